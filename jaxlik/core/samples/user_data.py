"""The data of a user's own model, turned into a pytree of arrays and otherwise left as they are."""

import contextlib
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlik.core.arrays import Data, Tree
from jaxlik.core.samples.observations import Observations
from jaxlik.data.column import Kind, read_column
from jaxlik.data.table import columns_of
from jaxlik.errors import DataError


def as_arrays(data: Data, path: str = "data") -> Tree:
    """Frames become dicts of columns and lists of numbers become arrays.

    Columns of a frame that hold text or times are left out, since JAX cannot take them.
    """
    if data is None or isinstance(data, jax.core.Tracer):
        return data
    if isinstance(data, Observations):
        fields, _ = data.tree_flatten()
        return Observations.tree_unflatten(None, (*fields[:-1], _numeric(data.covariates, path)))
    if not isinstance(data, dict) and (columns := columns_of(data)) is not None:
        return _numeric(columns, path)
    if type(data) in (list, tuple) and _is_numbers(data):
        return _leaf(data, path)
    pairs, structure = jax.tree_util.tree_flatten_with_path(data, lambda node: node is not data)
    if len(pairs) == 1 and pairs[0][1] is data:
        return _leaf(data, path)
    parts = [as_arrays(child, path + jax.tree_util.keystr(key)) for key, child in pairs]
    return jax.tree.unflatten(structure, parts)


def _is_numbers(items: Any) -> bool:
    if items and all(type(item) is list for item in items):
        return (
            len({len(item) for item in items}) == 1
            and type(items) is list
            and all(map(_is_numbers, items))
        )
    if type(items) is tuple and any(item is None for item in items):
        return False
    return all(item is None or isinstance(item, numbers.Number | np.bool_ | str) for item in items)


def _numeric(columns: Mapping[str, Tree], path: str) -> dict[str, Tree]:
    kept = {}
    for name, column in columns.items():
        with contextlib.suppress(*[DataError] * bool(len(column))):
            kept[name] = as_arrays(column, f"{path}[{name!r}]")
    return kept


def _leaf(value: Data, path: str) -> np.ndarray:
    column = read_column(value, path)
    if column.values.size == 0:
        raise DataError(f"The sample is empty: {path} has no values.")
    if column.values.dtype.kind == "c":
        return column.values
    if column.kind is Kind.FACTOR:
        numbers = column.numbers()
        # Levels that are numbers will do. Text that spells numbers is more likely a slip.
        if any(isinstance(level, str) for level in column.levels):
            raise column.not_a_number(int(np.argmin(column.missing)))
        return numbers
    return column.numbers()


def row_count(data: Data) -> int | None:
    """The length of the longest leading axis."""
    return max((len(leaf) for leaf in jax.tree.leaves(data) if np.ndim(leaf)), default=None)
