"""The strict maxima that a search met besides the one that it reports."""

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.execution.job import Job, run
from jaxlik.search.attractors import Attractors
from jaxlik.search.ranking import is_spurious
from jaxlik.solvers.reseeding import SAME_RIVAL
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict.results import Outcome, joined

_MOST_FINISHED = 16


@np.errstate(all="ignore")
def lower_maxima(setup: Setup, explored: Outcome) -> list[Outcome]:
    """Finish the climbs that `Reseeding` left just short of a maximum, as they could not be the best."""
    if "rivals" not in explored.report:  # The runs came from the checkpoint of an earlier version.
        return []
    met = explored.report["rivals"]
    met = met.reshape(-1, met.shape[-1])
    met = met[np.argsort(-met[:, -1], kind="stable")]
    logliks, known = met[:, -1], explored.loglik[explored.status == Status.CONVERGED]
    new = np.diff(logliks, prepend=np.inf) < -SAME_RIVAL
    new &= np.isfinite(logliks) & met[:, :-1].any(1)
    new &= ~(abs(logliks[:, None] - known) < SAME_RIVAL).any(1)
    starts = setup.frame().to_flat(met[new][:_MOST_FINISHED, : setup.frame().size])
    return [run(Job(setup, TrustRegion(), starts, covariance=True))] if len(starts) else []


def rivals_among(setup: Setup, met: Outcome, chosen: Outcome) -> np.ndarray | None:
    """The proper maxima in `met` other than the chosen run's, as `Estimate.rivals`."""
    if len(met.status) == 1:
        return None
    runs = joined([chosen, met])
    known = Attractors(setup, batch_size=0)
    return proper_rivals(known, known.assign(runs, TrustRegion())[0])


def proper_rivals(known: Attractors, chosen: int) -> np.ndarray:
    """The same, from the maxima of a study."""
    rows = known.others_than(chosen)
    return rows[~is_spurious(known.setup, rows[:, :-1])]
