"""Quantiles that are read off the survival and its limits: those of counts, and those beyond a cure."""

import dataclasses

import numpy as np

from jaxlik.core.parameters.constraints import Interval
from jaxlik.inference.intervals.limits import Limits
from jaxlik.inference.members import fitted_member
from jaxlik.inference.predictions import prediction
from jaxlik.inference.predictions.prediction import Query
from jaxlik.search.estimate import Estimate

_ESTIMATE, _LOWER, _UPPER = 0, 2, 3
"""Rows of what `prediction.predict` gives."""
_LARGEST_COUNT = 2.0**40
_WIDENINGS, _PRECISION = 8, 1e-7


def of_counts(estimate: Estimate, query: Query, limits: Limits) -> np.ndarray:
    """As `prediction.predict`. A count's quantile jumps, so it has no standard error."""
    found = np.tile([[np.nan], [np.nan], [0.0], [np.inf]], len(query.at))
    found[_ESTIMATE] = _count_where(estimate, query, Limits(), _ESTIMATE)
    for curve, unwanted in ((_LOWER, "upper"), (_UPPER, "lower")):
        if limits.side != unwanted:
            found[curve] = _count_where(estimate, query, limits, curve)
    return found


def _count_where(estimate: Estimate, query: Query, limits: Limits, curve: int) -> np.ndarray:
    """The least count at which one curve of the survival has fallen to 1 - q."""
    below, above = np.full(len(query.at), -1.0), np.full(len(query.at), np.inf)
    while (open_rows := (above - below > 1) & (below < _LARGEST_COUNT)).any():
        middle = np.where(above < np.inf, np.ceil((below + above) / 2), 2 * below + 2)
        survival = prediction.survival(estimate, query._replace(at=middle), limits)[curve]
        too_early = survival > 1 - query.at
        below = np.where(open_rows & too_early, middle, below)
        above = np.where(open_rows & ~too_early, middle + 0 * survival, above)
    return above


def with_cure(estimate: Estimate, axis: Interval, query: Query, limits: Limits) -> np.ndarray:
    """As `prediction.predict`. A quantile, or its limit, is infinite if survival never falls so far."""
    at_infinity = query._replace(at=np.full(len(query.at), np.inf))
    lasting = prediction.survival(estimate, at_infinity, limits)
    infinite = lasting >= 1 - query.at
    # Following a profile to infinity would end in a doubt, so there only its lower end is sought.
    lower_only = dataclasses.replace(limits, level=(1 + limits.two_sided_level) / 2, side="lower")
    endless = infinite[_UPPER] & (limits.method == "profile" and limits.side != "lower")
    found = np.empty((4, len(query.at)))
    for rows, own in ((~endless, limits), (endless, lower_only)):
        if rows.any():
            part = query.pick(rows)
            found[:, rows] = prediction.predict(estimate, prediction.quantile, axis, part, own)
    for row in np.flatnonzero(infinite[_ESTIMATE] & ~np.isnan(lasting[_LOWER])):
        found[[_LOWER, _UPPER], row] = np.inf
        if limits.side != "upper" and not infinite[_LOWER, row]:
            found[_LOWER, row] = _earliest(estimate, axis, query.pick([row]), lower_only)
    if limits.side == "upper":
        found[_LOWER] = axis.low
    return found


def _earliest(estimate: Estimate, axis: Interval, query: Query, limits: Limits) -> float:
    """Where the lower limit of the survival falls to 1 - q."""
    from scipy.optimize import brentq

    def value_at(position: float) -> np.ndarray:
        return np.asarray(axis.constrain(np.array([position]), None, None))

    def excess(position: float) -> float:
        survival = prediction.survival(estimate, query._replace(at=value_at(position)), limits)
        return float(survival[_LOWER, 0] - (1 - query.at[0]))

    # The quartiles of the units that do fail give a place to start from, and a length.
    quartiles = query.pick([0, 0])._replace(at=np.array([0.25, 0.75]), group=np.zeros(2, int))
    likelihood = prediction.family_of(estimate, "Prediction")
    flat = fitted_member(estimate).flat
    low, high = prediction.evaluate(likelihood, prediction.quantile, quartiles, flat)[1]
    for _ in range(_WIDENINGS):
        too_late, too_early, width = excess(low) < 0, excess(high) > 0, high - low
        if not (too_late or too_early):
            return float(value_at(brentq(excess, low, high, xtol=_PRECISION * width))[0])
        low, high = low - too_late * width, high + too_early * width
    return np.nan
