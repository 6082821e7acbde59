"""The one rule for which of several runs is the best."""

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.engine.outcome import Outcome

SAME_HEIGHT = 1e-6
"""Log-likelihoods closer than this are equal, for choosing between runs."""


@np.errstate(all="ignore")
def _standing(setup: Setup, outcome: Outcome) -> np.ndarray:
    """2 for a proper maximum, 1 for a spurious one, and 0 for any other end."""
    groups = setup.likelihood.groups
    spurious = groups is not None and groups.spurious(outcome.flat, setup.data)
    return (outcome.status == Status.CONVERGED) * (2 - spurious)


def ranking(setup: Setup, outcome: Outcome) -> np.ndarray:
    """The runs from the best to the worst: by their standing, and then by their height."""
    return np.lexsort((outcome.loglik, _standing(setup, outcome)))[::-1]


def best_run(setup: Setup, outcome: Outcome) -> int:
    """The first of the `ranking`."""
    return int(ranking(setup, outcome)[0])


def outranks(setup: Setup, new: Outcome, old: Outcome) -> np.ndarray:
    """For each pair of runs, whether the new one is clearly the better, by the same rule."""
    lead = _standing(setup, new) - _standing(setup, old)
    return np.where(lead == 0, new.loglik > old.loglik + SAME_HEIGHT, lead > 0)
