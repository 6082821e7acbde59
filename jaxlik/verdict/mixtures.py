"""Ends at which a mixture is really a smaller one, or has a group on a few values alone."""

import numpy as np

from jaxlik.core.likelihoods.likelihood import GroupMeasures
from jaxlik.core.status import Cause, Status
from jaxlik.verdict.diagnosis import Diagnosis, Finding, Points

_REGROUP = "Fit fewer groups, leave out start= so that fit searches, or use solver=Reseeding()."

COLLAPSED = Finding(
    Status.DIVERGED,
    Cause.COLLAPSED,
    "A group has collapsed to a spike on one value or a few tied ones ({values}), where the "
    "log-likelihood grows without bound. Share the spread with shared=, record rounded values as "
    "intervals, or fit fewer groups.",
)
EMPTIED = Finding(
    Status.BOUNDARY,
    Cause.EMPTIED,
    "A group has emptied ({values}), so its parameters mean nothing. " + _REGROUP,
)
MERGED = Finding(
    Status.FLAT,
    Cause.MERGED,
    "Groups have merged ({values}), so their weights are not identifiable. " + _REGROUP,
)
_SAME = 3e-3
"""Groups closer than this, in standard deviations of one observation, have merged."""
_EMPTY = 1e-4
"""A group that expects fewer units than this has emptied."""


def distinct_groups(found: GroupMeasures) -> int:
    """How many groups one point has, without those that have emptied or merged into another."""
    present = found.units[0] >= _EMPTY
    twins = (found.distances[0] < _SAME) & present & np.tri(len(present), dtype=bool)
    return int((present & ~twins.any(1)).sum())


def degenerate_groups(diagnosis: Diagnosis) -> None:
    """Apply the three tests to each end."""
    rows = diagnosis.rows(np.isfinite(diagnosis.ends.value))
    # A run that was only passing through when its steps ran out has not ended there.
    cut_off = diagnosis.claim[rows] == Status.MAX_STEPS
    for finding, blame in _degeneracies(diagnosis, rows, diagnosis.ends.x[rows]).items():
        found = diagnosis.undecided[rows] & blame.any(1)
        if finding is not COLLAPSED:
            diagnosis.measure_gain(rows[found & cut_off])
            found &= ~cut_off | diagnosis.stationary[rows]
        diagnosis.decide(rows[found], finding, blame[found])


def nearly_degenerate(diagnosis: Diagnosis, rows: np.ndarray, climbed: Points) -> None:
    """A slow solver has stopped beside such an end, which a short climb reaches with no real gain."""
    rise = climbed.loglik - diagnosis.ends.value[rows]
    beside = np.maximum(diagnosis.gain[rows], abs(rise)) < diagnosis.clear_change[rows]
    rows = rows[beside]
    for finding, blame in _degeneracies(diagnosis, rows, climbed.x[beside]).items():
        found = diagnosis.undecided[rows] & blame.any(1)
        diagnosis.decide(rows[found], finding, blame[found])


def is_smaller(diagnosis: Diagnosis, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Whether a group has emptied or merged at each x, and none has collapsed."""
    none = np.zeros((len(rows), 1))
    found = _degeneracies(diagnosis, rows, x)
    emptied, merged, collapsed = (
        found.get(each, none).any(1) for each in (EMPTIED, MERGED, COLLAPSED)
    )
    return np.asarray((emptied | merged) & ~collapsed)


def _degeneracies(
    diagnosis: Diagnosis, rows: np.ndarray, x: np.ndarray
) -> dict[Finding, np.ndarray]:
    """What each test blames at each x, as in `Diagnosis.blame`. Held labels alone are not at fault."""
    setup, groups = diagnosis.setup, diagnosis.setup.likelihood.groups
    if groups is None or not len(rows):
        return {}
    found = groups.measure(diagnosis.frame.to_flat(x), setup.data_of(diagnosis.ends.runs[rows]))
    empty = found.units < _EMPTY

    def blame(guilty: np.ndarray, shown: np.ndarray) -> np.ndarray:
        labels = guilty[:, found.owners] & (found.owners >= 0) & shown
        return (labels & (labels & setup.free).any(1, keepdims=True)).astype(np.int8)

    # Where weights are log odds against the last group, that group is named by its other labels.
    has_no_weight = ~np.isin(found.owners, found.owners[found.weights])
    return {
        COLLAPSED: blame(found.spike & ~empty, ~found.weights),
        EMPTIED: -blame(empty, found.weights | has_no_weight),
        MERGED: blame((found.distances.min(-1) < _SAME) & ~empty, ~found.weights),
    }
