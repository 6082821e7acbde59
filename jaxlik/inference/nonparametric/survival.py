"""The nonparametric estimate of survival from censored and truncated rows."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlik.core.arrays import Data
from jaxlik.core.public_calls import public_call
from jaxlik.core.samples.observations import Observations, bounds_of, weighted_counts, window_of
from jaxlik.data.table import strata
from jaxlik.errors import warn
from jaxlik.inference.intervals.wald import wald
from jaxlik.inference.nonparametric.turnbull import turnbull
from jaxlik.io import tables
from jaxlik.models.cells.rows import as_observations

if TYPE_CHECKING:
    from pandas import DataFrame

_CERTAIN = 1 - 1e-12
"""A hazard of 1, up to rounding."""


class Steps(NamedTuple):
    """Where the estimate of survival falls, and what it is after each fall."""

    value: np.ndarray
    survival: np.ndarray
    error: np.ndarray
    details: dict[str, np.ndarray]
    emptied: bool = False
    """Whether all the units at risk failed at some value, before others had entered."""

    @np.errstate(all="ignore")
    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """They are symmetric in the log of the cumulative hazard."""
        relative = np.where(self.error == 0, 0.0, self.error / self.survival)
        least, most = wald(-np.log(self.survival), relative, (0.0, np.inf), level)
        return np.exp(-most), np.exp(-least)


def steps_of(data: Observations) -> Steps:
    """Kaplan and Meier's for exact and right-censored rows with no cutoff, and otherwise Turnbull's."""
    steps = _counted_steps(*bounds_of(data), weighted_counts(data), *window_of(data))
    # Both errors take the counts for independent units.
    return steps if data.weight is None else steps._replace(error=steps.error * np.nan)


def _counted_steps(*columns: np.ndarray) -> Steps:
    lower, upper, count, entry, cutoff = (column[columns[2] > 0] for column in columns)
    if ((lower == upper) | (upper == np.inf)).all() and (cutoff == np.inf).all():
        return _kaplan_meier(lower, lower == upper, count, entry)
    since, value, survival, error = turnbull(lower, upper, count, entry, cutoff)
    seen = value < np.inf
    return Steps(value[seen], survival[seen], error[seen], {"since": since[seen]})


@np.errstate(all="ignore")
def _kaplan_meier(
    times: np.ndarray, failed: np.ndarray, count: np.ndarray, entry: np.ndarray
) -> Steps:
    points, slot = np.unique(times[failed], return_inverse=True)

    def passed(moments: np.ndarray) -> np.ndarray:
        order = np.argsort(moments)
        return np.append(0.0, np.cumsum(count[order]))[np.searchsorted(moments[order], points)]

    at_risk = passed(
        np.where(failed, np.minimum(entry, np.nextafter(times, -np.inf)), entry)
    ) - passed(times)
    failures = np.bincount(slot, count[failed], len(points))
    certain = failures / at_risk > _CERTAIN
    # With late entries the few units at risk early on may all fail, which is not the end.
    emptied = certain & (points < times.max())
    survival = np.cumprod(np.where(certain, emptied * np.exp(-1.0), 1 - failures / at_risk))
    greenwood = np.cumsum(np.where(certain, 1 / at_risk, failures / at_risk / (at_risk - failures)))
    details = {"at_risk": at_risk, "failures": failures}
    return Steps(points, survival, survival * np.sqrt(greenwood), details, bool(emptied.any()))


def _table(data: Observations, level: float) -> dict[str, np.ndarray]:
    steps = steps_of(data)
    if steps.emptied:
        warn(
            "Every unit at risk failed before some others had entered, which would end the curve. It "
            "falls by Nelson and Aalen's factor 1/e there instead. Leave out the earliest entries.",
            UserWarning,
        )
    lower, upper = steps.limits(level)
    columns = {"value": steps.value, "estimate": steps.survival, "se": steps.error}
    return columns | {"lower": lower, "upper": upper} | steps.details


@public_call
def nonparametric(
    data: Data, level: float = 0.95, *, by: str | list[str] | None = None
) -> "DataFrame":
    """The estimate of survival that assumes no family, with a row for each `value` at which it falls.

    For exact and right-censored rows it is Kaplan and Meier's, with `at_risk` and `failures`. For any
    others it is Turnbull's, and each fall lies somewhere between `since` and `value`. Under truncation
    it describes only the units between the least entry and the greatest cutoff.

    Args:
        data: `Observations`, or exact values.
        level: The confidence level.
        by: Covariates. Each combination of their values gets an estimate of its own.

    Returns:
        A table of the estimate, with its limits.

    Raises:
        DataError: If the data are not valid, or lack a column of `by`.

    Examples:
        >>> data = Observations.right_censored([3, 5, 6, 9], failed=[1, 0, 1, 0])
        >>> nonparametric(data)["estimate"].tolist()
        [0.75, 0.375]
    """
    import pandas as pd

    data, names = as_observations(data), [by] if isinstance(by, str) else list(by or ())
    present = weighted_counts(data) > 0
    data = data if present.all() else data[present]
    if data.weight is not None:
        warn("With sampling weights, this estimate has no standard errors or limits.", UserWarning)
    (firsts, stratum), parts = strata(data.covariates, names, len(data)), []
    for number, first in enumerate(firsts):
        columns = _table(data[stratum == number] if names else data, level)
        keys = {
            name: data.covariates[name][np.full(len(columns["value"]), first)] for name in names
        }
        parts.append(tables.frame(tables.beside(keys, columns)))
    return pd.concat(parts, ignore_index=True)
