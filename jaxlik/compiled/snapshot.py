"""Notice when something that a user's function reads has changed.

Compiled code holds the globals, closures and helper functions as they were when it was traced.
A snapshot follows the same references, at a cost of microseconds, where tracing again would cost
milliseconds. Installed libraries are taken to stay as they are.
"""

import argparse
import collections
import contextlib
import dis
import functools
import operator
import site
import sys
import sysconfig
import types
import zlib
from array import ArrayType
from collections.abc import Collection, Hashable, Iterable
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.errors import PACKAGE_FOLDER

_MOST_OBJECTS = 5000
"""Beyond this many, an object is known by its identity and its contents are not followed."""
_MOST_NUMBERS = 2**17
"""A larger array is checked at this many evenly spaced entries."""
_SCALARS = int | float | complex | str | bytes | np.generic | None
_PLAIN_CONTAINERS = (np.ndarray, list, tuple, dict, set)
_CONTAINERS = (
    np.ndarray
    | list
    | tuple
    | dict
    | set
    | collections.deque
    | types.MappingProxyType
    | bytearray
    | ArrayType
)
_CODE = types.FunctionType | types.MethodType | functools.partial | types.ModuleType | type
_HOLDERS = types.SimpleNamespace | argparse.Namespace
_TABLE_LIBRARIES = ("pandas", "polars", "xarray")
_LIBRARY_FOLDERS = (
    PACKAGE_FOLDER,
    sysconfig.get_path("stdlib"),
    site.getusersitepackages(),
    *site.getsitepackages(),
)

_Look = tuple[Hashable, list[Any]]
"""What stands for a value in a snapshot, and the values within it. Those must outlast the look."""


class _Identity:
    """Equal only for the very same objects, which it keeps alive so that none takes their place."""

    __slots__ = ("targets",)

    def __init__(self, *targets: Any) -> None:
        self.targets = targets

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Identity)
            and len(other.targets) == len(self.targets)
            and all(map(operator.is_, other.targets, self.targets))
        )

    def __hash__(self) -> int:
        return hash(tuple(map(id, self.targets[:1])))


def is_built_in(kind: type) -> bool:
    """Whether a class is jaxlik's own, so that the version of jaxlik decides its code."""
    return kind.__module__.startswith("jaxlik.")


@functools.lru_cache(4096)
def _is_library(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if module == "__main__" or file is None:
        return module in sys.builtin_module_names
    return file.startswith(_LIBRARY_FOLDERS)


class _Names(NamedTuple):
    """What some code refers to."""

    globals: tuple[str, ...]
    imports: tuple[str, ...]
    attributes: tuple[str, ...]
    """All that may be one: every name, and the text that `getattr` may be given."""


@functools.lru_cache(1024)
def _names_in(code: types.CodeType) -> _Names:
    steps = list(dis.get_instructions(code))
    own = (
        [each.argval for each in steps if each.opname == "LOAD_GLOBAL"],
        [each.argval for each in steps if each.opname == "IMPORT_NAME"],
        [*code.co_names, *(each for each in code.co_consts if isinstance(each, str))],
    )
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return _Names(*(tuple(dict.fromkeys(chain(*kind))) for kind in zip(own, *inner, strict=True)))


def _is_users(function: types.FunctionType) -> bool:
    return not _is_library(function.__globals__.get("__name__"))


def _read_by(function: types.FunctionType) -> list[Any]:
    """What a function can reach without its arguments."""
    reached: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            reached.append(cell.cell_contents)
        except ValueError:  # A variable of the enclosing function that is not yet set.
            reached.append(None)
    if _is_users(function):
        names = _names_in(function.__code__)
        reached += [function.__globals__.get(name) for name in names.globals]
        reached += [sys.modules.get(name) for name in names.imports]
    return reached


def _sampled(rows: Any, size: int, most: int) -> Any:
    return rows[:: -(-size // most) or 1]


def _of_array(array: np.ndarray) -> _Look:
    if not array.dtype.hasobject:
        sample = _sampled(array.flat, array.size, _MOST_NUMBERS)
        return (array.shape, array.dtype, zlib.crc32(sample.tobytes())), []
    return array.shape, _sampled(array.ravel(), array.size, _MOST_OBJECTS).tolist()


def _package_of(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def _is_table(value: Any) -> bool:
    """Whether it is a table, a column or an array that can be edited in place, and is not NumPy's."""
    kind = type(value)
    is_array = hasattr(kind, "__array__") and hasattr(kind, "shape")
    return is_array and any(_package_of(each) in _TABLE_LIBRARIES for each in kind.__mro__)


def _of_table(table: Any) -> Hashable:
    """Its labels and entries. Text is slow to read, so less of it is."""

    def of_column(column: Any) -> Hashable:
        if np.asarray(column[:1]).dtype.kind in "biufmM":
            return _of_array(np.asarray(column))[0]
        return repr(np.asarray(_sampled(column, len(column), _MOST_OBJECTS)).tolist())

    if hasattr(table, "iloc"):
        columns = [each for _, each in table.items()] if table.ndim == 2 else [table]
        return *map(of_column, table.axes), *(of_column(each.array) for each in columns)
    if hasattr(table, "get_columns"):
        return *table.columns, *map(of_column, table.get_columns())
    return of_column(table if table.shape else np.atleast_1d(table))


def _of_entries(entries: Collection[Any]) -> _Look:
    """Those of a list or the like. If there are many, the later ones are not looked into."""
    listed = list(entries)
    return (len(listed), _Identity(*listed[_MOST_OBJECTS:])), listed[:_MOST_OBJECTS]


def _of_contents(value: Any) -> _Look:
    """What a container holds, as opposed to its attributes."""
    if isinstance(value, np.ndarray):
        return _of_array(value)
    if isinstance(value, list | tuple | collections.deque):
        return _of_entries(value)
    if isinstance(value, dict | types.MappingProxyType):
        return _of_entries([*value, *value.values()])
    if isinstance(value, set):
        return frozenset(value), []
    if isinstance(value, bytearray | ArrayType):
        return zlib.crc32(value), []
    return None, []


def _attributes(value: Any) -> dict[str, Any]:
    slots = (
        name
        for kind in type(value).__mro__
        for name in getattr(kind, "__slots__", ())
        if not name.startswith("__")
    )
    attributes = {name: getattr(value, name, None) for name in slots}
    # A `__getattr__` may pass the question on to a dict, which raises its own error.
    with contextlib.suppress(TypeError, KeyError):
        attributes |= vars(value)
    return attributes


def _is_machinery(value: Any) -> bool:
    """Whether it is a library's object, and not one that only holds a user's numbers or code."""
    holds = isinstance(value, _SCALARS | _CONTAINERS | _CODE | _HOLDERS | jax.Array)
    return not holds and _is_library(type(value).__module__) and not _is_table(value)


def _look_at(value: Any) -> _Look:
    kind: Any = type(value)
    if kind in _PLAIN_CONTAINERS:
        mark, parts = _of_contents(value)
        return (kind, mark), parts
    if isinstance(value, types.FunctionType):
        return _Identity(value.__code__), [*_read_by(value), vars(value)]
    if isinstance(value, types.MethodType):
        return kind, [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return kind, [value.func, value.args, value.keywords]
    if isinstance(value, staticmethod | classmethod):
        return kind, [value.__func__]
    if isinstance(value, property):
        return kind, [value.fget]
    if isinstance(value, type):
        own = [each for each in value.__mro__ if not _is_library(each.__module__)]
        return _Identity(value), [member for each in own for member in _members(each)]
    if isinstance(value, types.ModuleType | jax.Array):
        return _Identity(value), []
    if _is_table(value):
        with contextlib.suppress(Exception):
            return (_Identity(value), _of_table(value)), []
        return object(), []  # One that cannot be read counts as changed.
    (mark, parts), attributes = _of_contents(value), _attributes(value)
    if not _is_machinery(value):
        return (mark, *attributes), [kind, *attributes.values(), *parts]
    if _package_of(kind) in ("jax", "jaxlib") and callable(value):  # It wraps functions.
        return _Identity(value), list(filter(callable, attributes.values()))
    # One library object leads to another without end, so that next one is only recognised.
    inner = [name for name, each in attributes.items() if _is_machinery(each)]
    public = [attributes[name] for name in inner if not name.startswith("_")]
    settings = [each for name, each in attributes.items() if name not in inner]
    return _Identity(value, *public), settings


def _members(kind: type) -> list[Any]:
    """A class's methods and settings, without what Python adds to it as it is used."""
    return [
        member
        for name, member in vars(kind).items()
        if isinstance(member, types.FunctionType) or not name.startswith("__")
    ]


class _Walk:
    """Marks every value that can be reached from some others, the nearest first."""

    def __init__(self) -> None:
        self.marks: list[Hashable] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._modules: list[types.ModuleType] = []
        self._names: dict[str, None] = {}
        self._taken: set[tuple[str, str]] = set()

    def follow(self, values: Iterable[Any]) -> None:
        queue = list(values)
        for value in queue:  # It grows as it is read.
            if isinstance(value, _SCALARS):
                self.marks.append(repr(value))
            elif id(value) in self._seen:
                self.marks.append(self._seen[id(value)][0])
            elif len(self._seen) >= _MOST_OBJECTS:
                self.marks.append(_Identity(value))
            else:
                queue += self._visit(value)

    def _visit(self, value: Any) -> list[Any]:
        self._seen[id(value)] = len(self.marks), value
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            self._modules.append(value)
        if isinstance(value, types.FunctionType) and _is_users(value):
            self._names |= dict.fromkeys(_names_in(value.__code__).attributes)
        mark, parts = _look_at(value)
        self.marks.append(mark)
        return parts

    def named_in_modules(self) -> list[Any]:
        """The variables of the user's modules that any of their code names, each the first time."""
        named = [
            (module, name)
            for module in self._modules
            for name in self._names
            if name in vars(module) and (module.__name__, name) not in self._taken
        ]
        self._taken |= {(module.__name__, name) for module, name in named}
        return [vars(module)[name] for module, name in named]


def snapshot(*values: Any) -> Hashable:
    """Two snapshots of the same functions and objects are equal if nothing in them has changed."""
    walk = _Walk()
    walk.follow(values)
    while variables := walk.named_in_modules():
        walk.follow(variables)
    return tuple(walk.marks)
