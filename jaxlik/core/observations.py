"""Exact, censored and truncated observations, with counts and covariates."""

import unicodedata
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, first_row, is_traced, namespace
from jaxlik.errors import DataError


def folded(name: object) -> str:
    """A column's name, without the differences of case and spacing that people do not see."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


class Columns(dict[str, Any]):
    """Covariates by name. A name that differs only in case or spaces finds its column too."""

    def find(self, name: str) -> str | None:
        near = [name] if name in self else [key for key in self if folded(key) == folded(name)]
        return near[0] if len(near) == 1 else None

    def __missing__(self, name: str) -> Any:
        if (key := self.find(name)) is None:
            raise KeyError(name)
        return self[key]


def numeric_column(values: Any, name: str) -> Array:
    """A private one-dimensional array of floats, or an error that names the bad entry."""
    if isinstance(values, jax.core.Tracer):
        return jnp.asarray(values, dtype=float)
    if getattr(getattr(values, "dtype", None), "kind", "f") in "mMc":
        raise DataError(
            f"{name} holds {values.dtype} values. Convert them to plain numbers, in a unit of "
            "your choice."
        )
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError):
        for row, value in enumerate(values if np.iterable(values) else [values]):
            try:
                float(value)
            except (TypeError, ValueError):
                raise DataError(f"{name} has {value!r} in row {row}: not a number.") from None
        raise DataError(f"{name} must be a sequence of numbers.") from None
    if column.ndim > 1:
        raise DataError(f"{name} must have one number for each row, not shape {column.shape}.")
    missing = np.isnan(column)
    if missing.any():
        raise DataError(
            f"{name} is NaN in {first_row(missing)}. Fill in the value or remove the row; "
            "an open bound is written inf or -inf."
        )
    return column


def _fit_to(column: Array, rows: int, name: str) -> Array:
    if column.ndim == 0:
        return namespace(column).full(rows, column)
    if len(column) != rows:
        raise DataError(f"{name} has {len(column)} rows, but the observations have {rows}.")
    return column


def columns_of(table: Any) -> dict[str, Any] | None:
    """The columns of a dict, or of a pandas or Polars frame; `None` for anything else."""
    if isinstance(table, dict):
        return table
    if not hasattr(table, "columns"):
        return None
    names = list(table.columns)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two columns are named {twice!r}. Rename one of them.")
    return {name: table[name] for name in names}


def covariate_columns(table: Any, rows: int | None = None) -> Columns:
    """Covariates as private arrays of one length. A pandas factor keeps the order of its levels."""
    given = {} if table is None else columns_of(table)
    if given is None:
        raise DataError(f"covariates must be a dict or a DataFrame, not {type(table).__name__}.")
    columns: dict[str, Any] = {}
    for name, values in given.items():
        if isinstance(values, jax.core.Tracer):
            columns[str(name)] = values
        elif str(getattr(values, "dtype", "")) == "category":
            columns[str(name)] = getattr(values, "array", values).copy()
        else:
            columns[str(name)] = np.array(values)
        if columns[str(name)].ndim > 1:
            raise DataError(f"Covariate {name!r} must have one value for each row.")
    if rows is None:
        rows = max((len(column) for column in columns.values() if column.ndim), default=1)
    return Columns(
        {name: _fit_to(each, rows, f"Covariate {name!r}") for name, each in columns.items()}
    )


@jax.tree_util.register_pytree_node_class
class Observations:
    """Values known to lie in (lower, upper].

    Equal bounds mean an exact value. An infinite bound means censoring, and so does a lower
    bound of 0 under a family of positive values. Messages count rows from 0.

    Args:
        lower, upper: The bounds of each row.
        count: How many units each row stands for; 1 by default.
        entry: Left truncation: the unit was seen only because its value exceeds this.
        covariates: A dict of columns, or a pandas or Polars frame.

    >>> Observations([2.5, 0, 6], [2.5, 6, np.inf], count=[1, 4, 2])
    Observations(3 rows, 7 units: 1 exact, 2 right-censored, 4 in intervals)
    """

    __slots__ = ("count", "covariates", "entry", "lower", "upper")

    def __init__(
        self,
        lower: Any,
        upper: Any,
        *,
        count: Any = None,
        entry: Any = None,
        covariates: Any = None,
    ) -> None:
        lower, upper = numeric_column(lower, "lower"), numeric_column(upper, "upper")
        rows = len(lower) if lower.ndim else upper.size
        if rows == 0:
            raise DataError("The sample is empty. Give at least one observation.")
        self.lower: Array = _fit_to(lower, rows, "lower")
        self.upper: Array = _fit_to(upper, rows, "upper")
        self.count: Array = (
            np.ones(rows)
            if count is None
            else _fit_to(numeric_column(count, "count"), rows, "count")
        )
        self.entry: Array | None = (
            None if entry is None else _fit_to(numeric_column(entry, "entry"), rows, "entry")
        )
        self.covariates = covariate_columns(covariates, rows)
        if namespace(self.lower, self.upper, self.count, self.entry) is np:
            self._check(count is not None)

    def _check(self, counted: bool) -> None:
        lower, upper, count = self.lower, self.upper, self.count
        if (bad := lower > upper).any():
            raise DataError(
                f"lower is above upper in {first_row(bad)}: {lower[bad][0]:g} > "
                f"{upper[bad][0]:g}. Check the order of the two columns."
            )
        if (bad := (lower == np.inf) | (upper == -np.inf)).any():
            raise DataError(
                f"lower and upper are both {lower[bad][0]:g} in {first_row(bad)}. An exact value "
                "must be finite; for a unit still running, give its age as lower."
            )
        if counted and (bad := (count < 0) | (count == np.inf)).any():
            raise DataError(
                f"count is {count[bad][0]:g} in {first_row(bad)}. A count is the number of units "
                "in the row, so it must be finite and not negative."
            )
        if counted and not count.any():
            raise DataError("The sample is empty: every count is 0.")
        if self.entry is not None:
            late = (self.entry > upper) | ((self.entry == upper) & (lower < upper))
            if (
                bad := late
                | (self.entry == np.inf)
                | ((upper == np.inf) & (self.entry > lower) & (lower > 0))
            ).any():
                raise DataError(
                    f"entry is {self.entry[bad][0]:g} in {first_row(bad)}, after the value it "
                    "belongs to. A unit must enter the study before it fails or is censored."
                )

    @classmethod
    def exact(
        cls, values: Any, *, count: Any = None, entry: Any = None, covariates: Any = None
    ) -> Self:
        """Values that were all observed exactly."""
        values = numeric_column(values, "values")
        return cls(values, values, count=count, entry=entry, covariates=covariates)

    @classmethod
    def right_censored(
        cls,
        values: Any,
        failed: Any,
        *,
        count: Any = None,
        entry: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Failure times where `failed` is 1 or True, and ages of survivors where it is 0."""
        values = numeric_column(values, "values")
        failed = _fit_to(numeric_column(failed, "failed"), values.size, "failed")
        if not is_traced(failed) and (bad := (failed != 0) & (failed != 1)).any():
            raise DataError(
                f"failed is {failed[bad][0]:g} in {first_row(bad)}. Use 1 or True for a failure, "
                "and 0 or False for a censored unit."
            )
        upper = namespace(values, failed).where(failed == 1, values, np.inf)
        return cls(values, upper, count=count, entry=entry, covariates=covariates)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Any) -> Self:
        """The rows picked by a slice, a mask or an array of indices."""
        index = np.atleast_1d(np.arange(len(self))[rows])
        return type(self)(
            self.lower[index],
            self.upper[index],
            count=self.count[index],
            entry=None if self.entry is None else self.entry[index],
            covariates={name: column[index] for name, column in self.covariates.items()},
        )

    def __repr__(self) -> str:
        if not isinstance(self.lower, np.ndarray) or not isinstance(self.count, np.ndarray):
            return "Observations(traced)"
        exact, right = self.lower == self.upper, self.upper == np.inf
        left = (self.lower == -np.inf) & ~right
        kinds = {
            "exact": exact,
            "right-censored": right,
            "left-censored": left,
            "in intervals": ~(exact | right | left),
        }
        parts = [f"{self.count[rows].sum():g} {kind}" for kind, rows in kinds.items() if rows.any()]
        text = f"{len(self)} rows, {self.count.sum():g} units: {', '.join(parts)}"
        text += "; left-truncated" * (self.entry is not None)
        text += f"; covariates {list(self.covariates)}" * bool(self.covariates)
        return f"Observations({text})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.lower, self.upper, self.count, self.entry, dict(self.covariates)), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> Self:
        self = object.__new__(cls)
        self.lower, self.upper, self.count, self.entry, covariates = leaves
        self.covariates = Columns(covariates)
        return self
