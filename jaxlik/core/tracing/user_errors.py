"""Turn what JAX says of a user's function into an error with a remedy."""

import contextlib
import traceback
from collections.abc import Callable, Iterable, Iterator

import jax

from jaxlik.errors import DataError, ModelError, suggestion

_REMEDIES = {
    jax.errors.TracerBoolConversionError: "it uses `if`, `while`, `and`, `max` or the like on a "
    "parameter or on data. Use jnp.where, jnp.maximum and `&` instead",
    jax.errors.TracerArrayConversionError: "it hands a parameter or data to NumPy or SciPy. Use "
    "jax.numpy and jax.scipy instead",
    jax.errors.NonConcreteBooleanIndexError: "it picks rows with a mask, so its shapes depend on "
    "values. Use jnp.where(mask, a, b) instead",
    jax.errors.TracerIntegerConversionError: "it uses a parameter or data as a Python integer. "
    "Take sizes from `.shape` instead",
    jax.errors.ConcretizationTypeError: "it turns a parameter or data into a Python number, as "
    "float() and the math module do. Use jax.numpy instead",
}


def _place(error: BaseException, function: Callable[..., object]) -> str:
    """The user's own line that failed."""
    source = getattr(getattr(function, "__code__", None), "co_filename", None)
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == source]
    if not frames:
        return ""
    return f" (line {frames[-1].lineno}" + (f": `{frames[-1].line}`)" if frames[-1].line else ")")


@contextlib.contextmanager
def explained(
    what: str, function: Callable[..., object], keys: Iterable[object] = (), if_traced: str = ""
) -> Iterator[None]:
    """Report a failure inside the user's `function` as a `ModelError`.

    Args:
        keys: The names that the function may look up.
        if_traced: A further remedy, for when it has taken a traced value for a known one.
    """
    try:
        yield
    except (ModelError, DataError):
        raise
    except KeyError as error:
        name = error.args[0] if error.args else ""
        raise ModelError(
            f"{what} asks for {name!r}{_place(error, function)}, which is neither a parameter "
            f"nor a numeric column of the data. {suggestion(name, keys)}"
        ) from None
    except Exception as error:
        place, reason = _place(error, function), str(error).strip().split("\n")[0]
        is_about_tracing = "trace" in str(error).lower() and not isinstance(error, AttributeError)
        more = f" {if_traced}" if if_traced and is_about_tracing else ""
        for kind, remedy in _REMEDIES.items():
            if isinstance(error, kind):
                raise ModelError(f"JAX cannot trace {what}{place}: {remedy}.{more}") from None
        raise ModelError(
            f"{what} failed{place} with {type(error).__name__}: {reason.rstrip('.')}.{more}"
        ) from None
