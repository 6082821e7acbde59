"""Tables from any source, and the two things that models take from them: numbers and covariates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.data.column import folded, read_column, warn_of_similar_levels
from jaxlik.errors import DataError, suggestion


class Columns(dict[str, Any]):
    """Covariates by name. A name that differs only in case or spaces finds its column too."""

    def find(self, name: str) -> str | None:
        near = [name] if name in self else [key for key in self if folded(key) == folded(name)]
        return near[0] if len(near) == 1 else None

    def __missing__(self, name: str) -> Any:
        if (key := self.find(name)) is None:
            raise KeyError(name)
        return self[key]


def columns_of(table: Any) -> dict[Any, Any] | None:
    """The columns of a dict, a record array, or a frame of any library; `None` for anything else."""
    if isinstance(table, dict):
        return table
    if isinstance(table, np.ndarray):
        return {name: table[name] for name in table.dtype.names} if table.dtype.names else None
    if type(table).__name__ == "LazyFrame":
        raise DataError("This is a lazy frame. Call its collect() first.")
    if not hasattr(table, "columns"):
        return None
    names = list(table.column_names if hasattr(type(table), "column_names") else table.columns)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two columns are named {twice!r}. Rename one of them.")
    return {name: table[name] for name in names}


def numeric_column(values: Any, name: str) -> Any:
    """A private array of floats with one axis at most, or an error that names the bad entry."""
    if isinstance(values, jax.core.Tracer):
        return jnp.asarray(values, dtype=float)
    numbers = read_column(values, name).numbers().astype(float, copy=False)
    if numbers.ndim > 1:
        raise DataError(f"{name} must have one number for each row, not shape {numbers.shape}.")
    if np.count_nonzero(np.isnan(numbers)):
        read_column(numbers, name).complete("; an open bound is written inf or -inf")
    return numbers


def to_rows(column: Any, rows: int, name: str) -> Any:
    """The column, if it has this many rows. A single value is repeated."""
    if column.ndim == 0:
        return np.full(rows, column) if isinstance(column, np.ndarray) else jnp.full(rows, column)
    if len(column) != rows:
        raise DataError(f"{name} has {len(column)} rows, but the observations have {rows}.")
    return column


def covariate_columns(table: Any, rows: int | None = None) -> Columns:
    """Covariates as private arrays of one length. A pandas factor keeps the order of its levels."""
    given = {} if table is None else columns_of(table)
    if given is None:
        raise DataError(f"covariates must be a dict or a DataFrame, not {type(table).__name__}.")
    columns: dict[str, Any] = {}
    for name, values in given.items():
        traced = isinstance(values, jax.core.Tracer)
        columns[str(name)] = (
            values if traced else read_column(values, f"Covariate {name!r}").exported()
        )
        if columns[str(name)].ndim > 1:
            raise DataError(f"Covariate {name!r} must have one value for each row.")
    if rows is None:
        rows = row_total(columns)
    return Columns(
        {name: to_rows(each, rows, f"Covariate {name!r}") for name, each in columns.items()}
    )


def row_total(columns: dict[str, Any]) -> int:
    """How many rows some covariates describe. With none, that is one."""
    return max((len(column) for column in columns.values() if column.ndim), default=1)


def strata(covariates: Columns, names: list[str], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each combination of these covariates, in order; and each row's combination."""
    codes = np.zeros((rows, len(names)), int)
    for place, name in enumerate(names):
        if covariates.find(name) is None:
            raise DataError(f"There is no covariate {name!r}. {suggestion(name, covariates)}")
        column = read_column(covariates[name], f"Covariate {name!r}").complete()
        warn_of_similar_levels(column.name, column.levels)
        rank = {level: number for number, level in enumerate(column.levels)}
        codes[:, place] = [rank[each] for each in column.values.tolist()]
    if not names:
        return np.zeros(1, int), np.zeros(rows, int)
    _, firsts, stratum = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return firsts, stratum.ravel()
