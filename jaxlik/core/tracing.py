"""Trace a user's function once, and turn what JAX says into an error with a remedy."""

import contextlib
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.jaxprs import all_equations, evaluate, inputs_read, work_of
from jaxlik.core.arrays import Array, Params, is_traced, signature
from jaxlik.core.layout import Layout
from jaxlik.errors import DataError, ModelError, suggestion

_COUPLING = ("scatter-add", "scatter_add", "cholesky", "lu", "triangular_solve")
"""Operations by which models of clusters and of processes tie their rows together."""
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


def _place(error: BaseException, function: Callable[..., Any]) -> str:
    """The user's own line that failed."""
    source = getattr(getattr(function, "__code__", None), "co_filename", None)
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == source]
    if not frames:
        return ""
    return f" (line {frames[-1].lineno}" + (f": `{frames[-1].line}`)" if frames[-1].line else ")")


@contextlib.contextmanager
def explained(what: str, function: Callable[..., Any], keys: Iterable[Any] = ()) -> Iterator[None]:
    """Report a failure inside the user's `function` as a `ModelError`."""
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
        place = _place(error, function)
        for kind, remedy in _REMEDIES.items():
            if isinstance(error, kind):
                raise ModelError(f"JAX cannot trace {what}{place}: {remedy}.") from None
        reason = str(error).strip().split("\n")[0]
        raise ModelError(f"{what} failed{place} with {type(error).__name__}: {reason}") from None


class TracedLoglik:
    """A user's `loglik`, as it was when it first met data of one shape.

    Every program for such data is built from this one trace. So the Python function runs once, and
    a fit's later intervals use the same function as the fit, even if a global has changed since.
    """

    def __init__(self, loglik: Callable[..., Any], layout: Layout, data: Any) -> None:
        params = {name: np.ones(each.shape) for name, each in layout.constraints.items()}
        keys = [*params, *(data if isinstance(data, dict) else getattr(data, "covariates", ()))]
        with explained("loglik", loglik, keys), jax.disable_jit(False):
            # A new function each time, or JAX would answer with an earlier trace of this one.
            program, result = jax.make_jaxpr(lambda *a: loglik(*a), return_shape=True)(params, data)
        _check_result(result, data)
        self.function, self.signature = loglik, signature(data)
        self.program = program.replace(jaxpr=program.jaxpr, consts=list(map(_kept, program.consts)))
        self.shape: tuple[int, ...] = result.shape
        self.reads = inputs_read(program)[len(params) :]
        """Whether it reads each leaf of the data."""
        self.couples_rows = any(each.primitive.name in _COUPLING for each in all_equations(program))
        self.work = work_of(program)

    def __call__(self, params: Params, data: Any) -> Array:
        if signature(data) != self.signature:
            return self.function(params, data)
        return evaluate(self.program, *jax.tree.leaves((params, data)))[0]

    def __getstate__(self) -> dict[str, Any]:
        # A trace cannot be pickled, so a worker calls the function.
        return vars(self) | {"program": None, "signature": None}


def _kept(constant: Any) -> Any:
    """A constant of a trace, safe from a later change in place."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _check_result(result: Any, data: Any) -> None:
    if not hasattr(result, "shape") or not jnp.issubdtype(result.dtype, jnp.floating):
        found = result.dtype if hasattr(result, "shape") else type(result).__name__
        raise ModelError(
            f"loglik must return real numbers, one term per observation or their sum, not {found}."
        )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    if not (_plausible(result.shape, shapes) or _one_for_each_group(result.shape, data)):
        raise ModelError(
            f"loglik returned shape {result.shape} for data of shape "
            f"{', '.join(map(str, shapes)) or 'None'}. "
            "It must give one term per observation, or their sum: look for an axis that was "
            "broadcast by accident or not summed over."
        )


def _plausible(shape: tuple[int, ...], data_shapes: list[tuple[int, ...]]) -> bool:
    if not shape or shape in data_shapes:
        return True
    sizes = [size for each in data_shapes for size in each]
    # A time series conditions on its first few values, so it may have a few terms fewer.
    nearly_all = any(0.75 * n <= shape[0] <= n for n in sizes)
    # Several samples may be laid end to end.
    lengths = [each[0] for each in data_shapes if each]
    joined = shape[0] in (sum(lengths), sum(set(lengths)))
    return len(shape) == 1 and (not sizes or nearly_all or joined)


def _one_for_each_group(shape: tuple[int, ...], data: Any) -> bool:
    """Whether there are as many terms as some column has distinct values."""
    columns = [leaf for leaf in jax.tree.leaves(data) if np.ndim(leaf) == 1]
    if len(shape) != 1 or is_traced(columns):
        return len(shape) == 1
    return any(len(np.unique(column)) == shape[0] for column in columns)
