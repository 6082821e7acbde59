"""The one rule for which of several runs is the best."""

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status, is_supremum
from jaxlik.verdict.diagnosis import NEGLIGIBLE
from jaxlik.verdict.results import Outcome

SAME_LOGLIK = 1e-6
"""Log-likelihoods closer than this are equal, for choosing between runs."""


@np.errstate(all="ignore")
def is_spurious(setup: Setup, flat: np.ndarray) -> np.ndarray:
    """Which points are spurious maxima, where a group fits only a few units."""
    groups = setup.likelihood.groups
    return np.zeros(len(flat), bool) if groups is None else groups.spurious(flat, setup.data)


def _standing(setup: Setup, outcome: Outcome) -> np.ndarray:
    """2 for a proper maximum, 1 for a spurious one, -1 for an end lost in noise, 0 for any other."""
    converged, noisy = outcome.status == Status.CONVERGED, outcome.cause == Cause.NOISY
    return converged * (2 - is_spurious(setup, outcome.flat)) - noisy


def ranking(setup: Setup, outcome: Outcome) -> np.ndarray:
    """The runs from the best to the worst: by their standing, and then by their log-likelihood."""
    return np.lexsort((outcome.loglik, _standing(setup, outcome)))[::-1]


def best_run(setup: Setup, outcome: Outcome) -> int:
    """The first of the `ranking`."""
    return int(ranking(setup, outcome)[0])


def best_answer(setup: Setup, outcome: Outcome) -> int:
    """The `best_run`, unless a supremum that is no strict maximum is clearly higher. Ties go to the first.

    A boundary is a real supremum, and a lower maximum does not replace it. Nor does it replace the
    level at which the first run ended. Another plateau, far out, is more often the work of an
    approximation. In a mixture all these are only fits with fewer groups.
    """
    standing = _standing(setup, outcome)
    if setup.likelihood.groups is None:
        believed = (outcome.status == Status.BOUNDARY) | (np.arange(len(standing)) == 0)
        supremum = is_supremum(outcome.status, outcome.cause)
        standing = np.where(supremum, np.maximum(standing, 1 + believed), standing)
        if not (outcome.status == Status.CONVERGED).any():
            standing = np.minimum(standing, 1)
    logliks = np.where(standing == standing.max(), outcome.loglik, np.nan)
    logliks = logliks + NEGLIGIBLE * (outcome.status == Status.CONVERGED)
    return int(np.argmax(logliks >= np.nanmax(logliks) - SAME_LOGLIK))


def outranks(setup: Setup, new: Outcome, old: Outcome) -> np.ndarray:
    """For each pair of runs, whether the new one is clearly the better, by the same rule."""
    lead = _standing(setup, new) - _standing(setup, old)
    return np.where(lead == 0, new.loglik > old.loglik + SAME_LOGLIK, lead > 0)
