"""Wald intervals that respect constraints."""

import math
import numbers
import statistics
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxlik.errors import ModelError
from jaxlik.io import tables

if TYPE_CHECKING:
    from pandas import DataFrame

Bounds: TypeAlias = tuple[float, float] | np.ndarray
"""The lower and the upper: for all the estimates, or as two rows with an entry for each."""


def normal_quantile(level: float) -> float:
    """The multiple of a standard error that a two-sided interval spans each way."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


@np.errstate(all="ignore")
def wald(
    estimate: np.ndarray, error: np.ndarray, bounds: Bounds, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Intervals that are symmetric on the scale on which (low, high) is the whole line."""
    low, high = bounds
    reach = normal_quantile(level) * error
    above, below = estimate - low, high - estimate
    ends = []
    for way in (-1, 1):
        odds = np.exp(way * reach * (1 / above + 1 / below))
        two_sided = low + (high - low) / (1 + below / (above * odds))
        one_sided = np.where(np.isfinite(low), low + above * odds, high - below / odds)
        sides = 1 * np.isfinite(low) + np.isfinite(high)
        end = np.where(
            sides == 2, two_sided, np.where(sides == 1, one_sided, estimate + way * reach)
        )
        ends.append(np.where(error == 0, estimate, end))
    return ends[0], ends[1]


@np.errstate(all="ignore")
def wald_test(
    estimate: np.ndarray, error: np.ndarray, bounds: Bounds
) -> tuple[np.ndarray, np.ndarray]:
    """z, and its two-sided p-value. Both are NaN for a label that is fixed, or is bounded at 0."""
    z = np.where((error > 0) & (bounds[0] < 0) & (bounds[1] > 0), estimate / error, np.nan)
    return z, np.array([math.erfc(abs(each) / math.sqrt(2)) for each in z])


def wald_table(
    estimate: np.ndarray, error: np.ndarray, bounds: Bounds, level: float, index: Any
) -> "DataFrame":
    """Estimates, their errors and their Wald intervals, as a table."""
    lower, upper = wald(estimate, error, bounds, level)
    return tables.frame({"estimate": estimate, "se": error, "lower": lower, "upper": upper}, index)
