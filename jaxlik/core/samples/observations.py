"""Exact, censored and truncated observations, with counts and covariates."""

from typing import Any, Self, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import Data, Index, namespace
from jaxlik.core.samples.weights import check_weights, with_mean_one
from jaxlik.data.table import Columns, columns_of, covariate_columns, numeric_column, to_rows
from jaxlik.errors import DataError, first_row


@jax.tree_util.register_pytree_node_class
class Observations:
    """Values known to lie in (lower, upper].

    Equal bounds mean an exact value. An infinite bound means censoring, and so does a lower
    bound of 0 under a family of positive values. Messages count rows from 0.

    Args:
        lower: The lower bound of each row.
        upper: The upper bound of each row.
        count: How many units each row stands for; 1 by default.
        weight: Sampling weights, as from a survey: how much of the population each of a row's units
            represents. Only their proportions matter. Standard errors are then the sandwich's.
        entry: Left truncation: the unit was seen only because its value exceeds this.
        cutoff: Right truncation: the unit was seen only because its value is at most this.
        covariates: A dict of columns, or a pandas, Polars or Arrow table.

    Raises:
        DataError: If a column is not numeric, has the wrong length or holds a value that cannot be. It
            names the row.

    Examples:
        >>> Observations([2.5, 0, 6], [2.5, 6, np.inf], count=[1, 4, 2])
        Observations(3 rows, 7 units: 1 exact, 2 right-censored, 4 in intervals)
    """

    __slots__ = ("count", "covariates", "cutoff", "entry", "lower", "upper", "weight")

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        count: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        cutoff: ArrayLike | None = None,
        covariates: Data = None,
    ) -> None:
        lower, upper = numeric_column(lower, "lower"), numeric_column(upper, "upper")
        rows = len(lower) if lower.ndim else upper.size
        if rows == 0:
            raise DataError("The sample is empty. Give at least one observation.")
        self.lower: np.ndarray = to_rows(lower, rows, "lower")
        self.upper: np.ndarray = to_rows(upper, rows, "upper")
        self.count: np.ndarray = (
            np.ones(rows)
            if count is None
            else to_rows(numeric_column(count, "count"), rows, "count")
        )
        self.entry: np.ndarray | None = (
            None if entry is None else to_rows(numeric_column(entry, "entry"), rows, "entry")
        )
        self.cutoff: np.ndarray | None = (
            None if cutoff is None else to_rows(numeric_column(cutoff, "cutoff"), rows, "cutoff")
        )
        self.weight: np.ndarray | None = None
        if weight is not None:
            self.weight = to_rows(numeric_column(weight, "weight"), rows, "weight")
        self.covariates = covariate_columns(covariates, rows)
        if namespace(self.lower, self.upper, self.count, self.entry, self.cutoff) is np:
            self._check(count is not None)
            self._check_cutoff()
        if self.weight is not None:
            check_weights(self.weight, self.count, "weight")

    def _check_cutoff(self) -> None:
        lower, cutoff = self.lower, self.cutoff
        if cutoff is None:
            return
        if (bad := (lower > cutoff) | ((lower == cutoff) & (lower < self.upper))).any():
            raise DataError(
                f"The value in {first_row(bad)} is beyond its cutoff, {cutoff[bad][0]:g}. A cutoff is "
                "the largest value with which the unit would have been seen; write inf for none."
            )
        if self.entry is not None and (bad := self.entry >= cutoff).any():
            raise DataError(
                f"entry is {self.entry[bad][0]:g} and cutoff {cutoff[bad][0]:g} in {first_row(bad)}, "
                "which leaves no value with which the unit could have been seen."
            )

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
        cls,
        values: ArrayLike,
        *,
        count: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        cutoff: ArrayLike | None = None,
        covariates: Data = None,
    ) -> Self:
        """Values that were all observed exactly.

        Args:
            values: The observed values.
            count: How many units each row stands for.
            weight: Sampling weights, as in `Observations`.
            entry: Left truncation, as in `Observations`.
            cutoff: Right truncation, as in `Observations`.
            covariates: A dict of columns, or a pandas, Polars or Arrow table.

        Returns:
            The `Observations`.

        Raises:
            DataError: If a column is not numeric, has the wrong length or holds a value that cannot be.
                It names the row.

        Examples:
            >>> len(jl.Observations.exact([3.1, 4.6]))
            2
        """
        values = numeric_column(values, "values")
        return cls(
            values,
            values,
            count=count,
            weight=weight,
            entry=entry,
            cutoff=cutoff,
            covariates=covariates,
        )

    @classmethod
    def right_censored(
        cls,
        values: ArrayLike,
        failed: ArrayLike,
        *,
        count: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        cutoff: ArrayLike | None = None,
        covariates: Data = None,
    ) -> Self:
        """Times at which units either failed or were last seen working.

        Args:
            values: Each unit's time.
            failed: 1 or true for a failure, and 0 or false for a survivor.
            count: How many units each row stands for.
            weight: Sampling weights, as in `Observations`.
            entry: Left truncation, as in `Observations`.
            cutoff: Right truncation, as in `Observations`.
            covariates: A dict of columns, or a pandas, Polars or Arrow table.

        Returns:
            The `Observations`.

        Raises:
            DataError: If a column is not numeric, has the wrong length or holds a value that cannot be.
                It names the row.

        Examples:
            >>> jl.Observations.right_censored([3.1, 4.6], [1, 0]).upper.tolist()
            [3.1, inf]
        """
        values = numeric_column(values, "values")
        failed = to_rows(_flags(failed), values.size, "failed")
        upper = namespace(values, failed).where(failed, values, np.inf)
        return cls(
            values,
            upper,
            count=count,
            weight=weight,
            entry=entry,
            cutoff=cutoff,
            covariates=covariates,
        )

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        lacking_in_older_pickles = {"cutoff": None, "weight": None}
        for name, value in (lacking_in_older_pickles | state[1]).items():
            setattr(self, name, value)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Index) -> Self:
        """The rows picked by a slice, a mask or an array of indices."""
        index = np.atleast_1d(np.arange(len(self))[rows])
        return type(self)(
            self.lower[index],
            self.upper[index],
            count=self.count[index],
            weight=None if self.weight is None else self.weight[index],
            entry=None if self.entry is None else self.entry[index],
            cutoff=None if self.cutoff is None else self.cutoff[index],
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
        text += "; weighted" * (self.weight is not None)
        text += "; left-truncated" * (self.entry is not None)
        text += "; right-truncated" * (self.cutoff is not None)
        text += f"; covariates {list(self.covariates)}" * bool(self.covariates)
        return f"Observations({text})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (
            self.lower,
            self.upper,
            self.count,
            self.entry,
            self.cutoff,
            self.weight,
            dict(self.covariates),
        ), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> Self:
        self = object.__new__(cls)
        self.lower, self.upper, self.count, self.entry, self.cutoff, self.weight, covariates = (
            leaves
        )
        self.covariates = Columns(covariates)
        return self


def _flags(failed: ArrayLike) -> np.ndarray:
    failed = numeric_column(failed, "failed")
    flags = namespace(failed).asarray(failed == 1)
    if isinstance(failed, np.ndarray) and np.count_nonzero(bad := failed != flags):
        raise DataError(
            f"failed is {failed[bad][0]:g} in {first_row(bad)}. Use 1 or True for a failure, "
            "and 0 or False for a censored unit."
        )
    return flags


def weights_of(data: Observations) -> np.ndarray | None:
    """The sampling weights, with a mean of 1."""
    return None if data.weight is None else cast(np.ndarray, with_mean_one(data.weight, data.count))


def weighted_counts(data: Observations) -> np.ndarray:
    """What each row's term is multiplied by."""
    weights = weights_of(data)
    return data.count if weights is None else data.count * weights


def is_truncated(data: Observations) -> bool:
    """Whether some units could have gone unseen, on either side."""
    return data.entry is not None or data.cutoff is not None


def last_seen(data: Observations) -> float:
    """The greatest value at which a unit failed, or was still running."""
    return float(np.where(data.upper < np.inf, data.upper, data.lower)[data.count > 0].max())


def covariates_in(data: Data) -> Columns:
    """Those of `Observations`, or the columns of any table; none for other data."""
    return Columns(getattr(data, "covariates", None) or columns_of(data) or {})


def window_of(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each row's entry and cutoff, which are infinite where it has none."""
    entry = np.full(len(data), -np.inf) if data.entry is None else data.entry
    return entry, np.full(len(data), np.inf) if data.cutoff is None else data.cutoff


def bounds_of(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each row's bounds, narrowed to its window."""
    if not is_truncated(data):
        return data.lower, data.upper
    entry, cutoff = window_of(data)
    xp = namespace(data.lower, data.upper, entry, cutoff)
    lower = xp.where(data.lower == data.upper, data.lower, xp.maximum(data.lower, entry))
    return lower, xp.minimum(data.upper, cutoff)
