"""Hold what the verdict blames, one label at a time, until the rest is a strict maximum."""

from collections.abc import Iterator

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause
from jaxlik.errors import ModelError
from jaxlik.search.estimate import Estimate
from jaxlik.search.search import Search
from jaxlik.verdict.diagnosis import NEGLIGIBLE

_END_OF_AXIS = 300.0
"""A coordinate this far out leaves a gap that is lost beside any real number."""
_SAME_MAXIMUM = 10 * NEGLIGIBLE
"""How far the bound's own log-likelihood may lie from where the run stopped short of it."""


def staying(setup: Setup, flat: np.ndarray, index: int) -> Setup:
    """Keep a label where it is. Under a joint constraint, it is its coordinate that stays."""
    if not setup.layout.joint[index]:
        return setup.holding(index, flat[index])
    frame = setup.frame()
    return setup.pinning(index, frame.spread(frame.from_flat(flat))[index])


def _ways_to_hold(estimate: Estimate, index: int, exactly: bool) -> Iterator[Setup]:
    """On the bound that it is heading for, if any; and else where it stopped."""
    setup, way = estimate.setup, int(estimate.blame[index] > 0)
    layout = setup.layout
    if exactly and estimate.cause in (Cause.ASYMPTOTE, Cause.EMPTIED) and layout.ends[index, way]:
        if layout.joint[index]:
            yield setup.pinning(index, _END_OF_AXIS * estimate.blame[index])
        else:
            yield setup.holding(index, layout.bounds[way, index])
    yield staying(setup, estimate.flat, index)


def _hold_one(estimate: Estimate, exactly: bool) -> Estimate:
    """Labels that run off together need only one of them held: the others are then determined."""
    setup = estimate.setup
    for index in np.flatnonzero((estimate.blame != 0) & setup.free):
        for held in _ways_to_hold(estimate, int(index), exactly):
            found = Search(held).by_default(held.imposed(estimate.flat), persistent=True)
            if found.is_supremum and abs(found.loglik - estimate.loglik) < _SAME_MAXIMUM:
                return found
    raise ModelError(
        "Holding the parameters at fault leaves no maximum in the others. Use a profile interval."
    )


def hold_boundary(estimate: Estimate, exactly: bool = True) -> Estimate:
    """The estimate with all held that must be. The given one is no strict maximum.

    Args:
        exactly: Whether to put a label on its bound, and not only leave it where it stopped.
    """
    if not estimate.is_supremum or estimate.cause == Cause.MERGED:
        raise ModelError(
            f"This fit is {estimate.status}, with no boundary or limit to hold: follow its message."
        )
    while True:
        estimate = _hold_one(estimate, exactly)
        if estimate.converged or estimate.cause == Cause.MERGED:
            return estimate


def labels_to_hold(estimate: Estimate) -> np.ndarray:
    """The indices of those that `hold_boundary` holds; none if it cannot."""
    try:
        found = hold_boundary(estimate, exactly=False)
    except ModelError:
        return np.zeros(0, int)
    return np.flatnonzero(estimate.setup.free & ~found.setup.free & found.converged)
