"""The data of a user's own model, turned into a pytree of checked arrays."""

import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxlik.core.arrays import first_row
from jaxlik.core.observations import Observations, columns_of
from jaxlik.errors import DataError


def as_arrays(data: Any, path: str = "data") -> Any:
    """Frames become dicts of columns and lists of numbers become arrays.

    Text columns of a frame are left out, since JAX cannot take them.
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


def _numeric(columns: dict[str, Any], path: str) -> dict[str, Any]:
    kept = {}
    for name, column in columns.items():
        try:
            kept[name] = as_arrays(column, f"{path}[{name!r}]")
        except DataError:
            if len(column) == 0:
                raise
    return kept


def _leaf(value: Any, path: str) -> np.ndarray:
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.array(value)
    if array.size == 0:
        raise DataError(f"The sample is empty: {path} has no values.")
    kind = array.dtype.kind
    if kind in "bc":
        return array
    if kind in "iuf":
        # Narrow types would pull a float64 formula down to float32.
        return array.astype(float if kind == "f" else np.int64, copy=False)
    entries = np.array(value, dtype=object).ravel()
    for row, entry in enumerate(entries):
        missing = entry is None or type(entry).__name__ == "NAType"
        if kind in "mM" or not (missing or isinstance(entry, numbers.Number | np.bool_)):
            raise DataError(
                f"{path} has {entry!r} in row {row}: not a number. Convert it, or code its levels "
                "as numbers."
            )
        entries[row] = np.nan if missing else entry
    return entries.astype(float).reshape(array.shape)


def nan_complaints(data: Any) -> Iterator[tuple[int, str]]:
    """For each leaf that holds NaN, its position among the leaves and a message."""
    for position, (path, leaf) in enumerate(jax.tree_util.tree_leaves_with_path(data)):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" and np.isnan(leaf).any():
            rows = np.isnan(np.atleast_1d(leaf)).reshape(len(np.atleast_1d(leaf)), -1).any(1)
            yield (
                position,
                (
                    f"data{jax.tree_util.keystr(path)} is NaN in {first_row(rows)}. Fill in the value "
                    "or remove the row."
                ),
            )


def row_count(data: Any) -> int | None:
    """The length of the longest leading axis."""
    return max((len(leaf) for leaf in jax.tree.leaves(data) if np.ndim(leaf)), default=None)


def take_rows(data: Any, rows: int, index: np.ndarray) -> Any:
    """Index every leaf that has `rows` rows. The others are repeated along any extra axes."""

    def take(leaf: np.ndarray) -> np.ndarray:
        if leaf.shape[:1] == (rows,):
            return leaf[index]
        return np.broadcast_to(leaf, index.shape[:-1] + leaf.shape)

    return jax.tree.map(take, data)
