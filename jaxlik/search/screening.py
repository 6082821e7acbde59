"""Climb from many starts a few steps at a time, and drop the hopeless after each round.

No verdict is spent on a start that is dropped, and no start can use up a long budget unless it leads.
"""

from typing import NamedTuple

import numpy as np

from jaxlik import backend
from jaxlik.core.setup import Setup
from jaxlik.execution.threads import in_threads
from jaxlik.search.ranking import SAME_LOGLIK
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict.diagnosis import NEGLIGIBLE, Examiner
from jaxlik.verdict.strict import GAIN

_ROUNDS = ((10, 1 / 3), (25, 1 / 2), (40, 1 / 2))
"""The steps of each round, and the share of its runs that may go on."""
_BATCHES = 2
"""The runs are dealt into this many batches, which run side by side."""


class Screened(NamedTuple):
    """Flat points, the highest first."""

    maxima: np.ndarray
    """One for each log-likelihood at which a strict maximum was reached."""
    leaders: np.ndarray
    """Those that are no strict maxima, but higher than all that are."""
    logliks: np.ndarray
    """Of the leaders."""


def short_climbs(examiner: Examiner, solver: TrustRegion, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where each climb gets to, how high that is, and whether it is a strict maximum."""
    runs = np.zeros(len(x), int)
    ends = examiner.climb(runs, x, solver)
    found = examiner.examine(runs, ends, GAIN)
    return ends, found.value, found.certified


def _round(examiner: Examiner, x: np.ndarray, steps: int) -> tuple[np.ndarray, ...]:
    def run(share: int) -> tuple[np.ndarray, ...]:
        return short_climbs(examiner, TrustRegion(max_steps=steps), x[share::_BATCHES])

    parts = dict(in_threads(run, list(range(_BATCHES))))
    return tuple(
        map(np.concatenate, zip(*(parts[share] for share in range(_BATCHES)), strict=True))
    )


def _highest_first(x: np.ndarray, logliks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the points with no finite log-likelihood, and all but the first of equal ones."""
    order = np.argsort(-logliks, kind="stable")
    order = order[np.isfinite(logliks[order])]
    order = order[np.diff(logliks[order], prepend=np.inf) < -SAME_LOGLIK]
    return x[order], logliks[order]


@np.errstate(all="ignore")
def screen(setup: Setup, starts: np.ndarray) -> Screened:
    frame, examiner = setup.frame(), backend.examiner(setup)
    x, maxima, at_maxima = frame.from_flat(starts), np.zeros((0, frame.size)), np.zeros(0)
    for steps, share in _ROUNDS:
        places = int(np.ceil(share * len(x)))
        x, logliks, strict = _round(examiner, x, steps)
        maxima, at_maxima = _highest_first(
            np.vstack([maxima, x[strict]]), np.append(at_maxima, logliks[strict])
        )
        x, logliks = (each[:places] for each in _highest_first(x[~strict], logliks[~strict]))
    leading = logliks > at_maxima.max(initial=-np.inf) + NEGLIGIBLE
    return Screened(frame.to_flat(maxima), frame.to_flat(x[leading]), logliks[leading])
