"""Pickle what a fit can do without, such as a model with a lambda for `simulate`, or else drop it."""

import contextlib
import io
import pickle
from typing import Generic, TypeVar, cast

_Value = TypeVar("_Value")


def packed(value: object) -> bytes | None:
    """Functions are stored by value, and classes by name. `None` if that fails."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> object:
            # Loading a class by value would put its old attributes back on the user's own.
            is_in_main = isinstance(part, type) and part.__module__ == "__main__"
            return NotImplemented if is_in_main else super().reducer_override(part)

    with contextlib.suppress(Exception), io.BytesIO() as file:
        Pickler(file).dump(value)
        return file.getvalue()
    return None


def unpacked(content: bytes | None) -> object:
    """The value; or `None` if it was not stored, or this process lacks one of its classes."""
    with contextlib.suppress(AttributeError, ImportError):
        return None if content is None else pickle.loads(content)
    return None


class IfPicklable(Generic[_Value]):
    """Holds a value, which is `None` in a copy if it could not be pickled."""

    def __init__(self, value: _Value | None = None) -> None:
        self.value = value

    def __getstate__(self) -> dict[str, bytes | None]:
        return {"value": packed(self.value)}

    def __setstate__(self, state: dict[str, bytes | None]) -> None:
        self.value = cast(_Value | None, unpacked(state["value"]))
