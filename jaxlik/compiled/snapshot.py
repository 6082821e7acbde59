"""Notice when something that a user's function reads has changed.

Compiled code holds the globals, closures and helper functions as they were when it was traced.
A snapshot follows the same references, at a cost of microseconds, where tracing again would cost
milliseconds. Installed libraries are taken to stay as they are.
"""

import dis
import functools
import site
import sys
import sysconfig
import types
import zlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxlik.errors import PACKAGE_FOLDER

_MOST_OBJECTS = 5000
"""Beyond this many, an object is known by its identity and its contents are not followed."""
_MOST_NUMBERS = 2**17
"""A larger array is checked at this many evenly spaced entries."""
_PLAIN = (int, float, str, np.generic, np.ndarray, list, tuple, dict, set)
_LIBRARY_FOLDERS = (
    PACKAGE_FOLDER,
    sysconfig.get_path("stdlib"),
    site.getusersitepackages(),
    *site.getsitepackages(),
)


class _Identity:
    """Equal only for the very same object, which it keeps alive so that no other takes its place."""

    __slots__ = ("target",)

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target

    def __hash__(self) -> int:
        return id(self.target)


def is_built_in(kind: type) -> bool:
    """Whether a class is jaxlik's own, so that the version of jaxlik decides its code."""
    return kind.__module__.startswith("jaxlik.")


@functools.lru_cache(4096)
def _is_library(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if module == "__main__" or file is None:
        return module in sys.builtin_module_names
    return file.startswith(_LIBRARY_FOLDERS)


@functools.lru_cache(1024)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that some code reads, and all the names that it uses, attributes included."""
    read = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    used = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = _names_in(constant)
            read, used = read + list(inner[0]), used + list(inner[1])
    return tuple(dict.fromkeys(read)), tuple(dict.fromkeys(used))


def _read_by(function: types.FunctionType) -> list[Any]:
    """What a function can reach without its arguments."""
    reached: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            reached.append(cell.cell_contents)
        except ValueError:  # A variable of the enclosing function that is not yet set.
            reached.append(None)
    if _is_library(function.__globals__.get("__name__")):
        return reached
    read, names = _names_in(function.__code__)
    reached += [function.__globals__[name] for name in read if name in function.__globals__]
    modules = [each for each in reached if isinstance(each, types.ModuleType)]
    for module in modules:
        if not _is_library(module.__name__):
            reached += [vars(module)[name] for name in names if name in vars(module)]
    return reached


def _checksum(array: np.ndarray) -> Hashable:
    sample = array.flat[:: -(-array.size // _MOST_NUMBERS) or 1]
    return array.shape, array.dtype, zlib.crc32(sample.tobytes())


def _mark_and_parts(value: Any) -> tuple[Hashable, list[Any]]:
    """What stands for a value in a snapshot, and the values within it."""
    if isinstance(value, np.ndarray):
        return _checksum(value), []
    if isinstance(value, list | tuple):
        return (isinstance(value, list), len(value)), list(value[:_MOST_OBJECTS])
    if isinstance(value, dict):
        return (dict, len(value)), [*value, *value.values()][: 2 * _MOST_OBJECTS]
    if isinstance(value, set):
        return frozenset(value), []
    if isinstance(value, types.FunctionType):
        return _Identity(value.__code__), [*_read_by(value), vars(value)]
    if isinstance(value, types.MethodType):
        return types.MethodType, [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return functools.partial, [value.func, value.args, value.keywords]
    if isinstance(value, staticmethod | classmethod):
        return types.MethodType, [value.__func__]
    if isinstance(value, property):
        return property, [value.fget]
    if isinstance(value, type):
        own = [kind for kind in value.__mro__ if not _is_library(kind.__module__)]
        return _Identity(value), [_members(kind) for kind in own]
    if type(value).__module__.split(".")[0] == "pandas" and hasattr(value, "iloc"):
        columns = [column for _, column in value.items()] if value.ndim == 2 else [value]
        return _Identity(value), list(map(_entries_of, columns))
    if isinstance(value, types.ModuleType | jax.Array):
        return _Identity(value), []
    names = [*getattr(value, "__dict__", ()), *getattr(type(value), "__slots__", ())]
    attributes = {name: getattr(value, name, None) for name in names}
    if not _is_library(type(value).__module__):
        return _Identity(type(value)), [type(value), attributes]
    # Of a library's object, only what the user may have put there: settings, and wrapped functions.
    return _Identity(value), [
        each
        for name, each in attributes.items()
        if isinstance(each, types.FunctionType) or (isinstance(each, _PLAIN) and name[0] != "_")
    ]


def _entries_of(column: Any) -> Any:
    """Those of a pandas column. Text is slow to read, so less of it is."""
    if column.dtype.kind in "biufmM":
        return column.to_numpy()
    return repr(column.array[:: -(-len(column) // _MOST_OBJECTS) or 1].tolist())


def _members(kind: type) -> list[Any]:
    """A class's methods and settings, without what Python adds to it as it is used."""
    return [
        member
        for name, member in vars(kind).items()
        if name == "__call__" or not name.startswith("__")
    ]


def snapshot(*values: Any) -> Hashable:
    """Two snapshots of the same functions and objects are equal if nothing in them has changed."""
    marks: list[Hashable] = []
    seen: dict[int, tuple[int, Any]] = {}
    queue = list(values)
    for value in queue:  # It grows as it is read, so the nearest values come first.
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
            marks.append(repr(value))
        elif id(value) in seen:
            marks.append(seen[id(value)][0])
        elif len(seen) >= _MOST_OBJECTS:
            marks.append(_Identity(value))
        else:
            seen[id(value)] = len(marks), value
            mark, parts = _mark_and_parts(value)
            marks.append(mark)
            queue += parts
    return tuple(marks)
