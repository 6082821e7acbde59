"""The nonparametric bootstrap, with the resamples fitted side by side."""

from collections.abc import Callable

import jax
import numpy as np

from jaxlik.core.limits import check_study
from jaxlik.core.status import Status
from jaxlik.engine.job import Job
from jaxlik.engine.runner import Runner
from jaxlik.errors import warn, whole_number
from jaxlik.inference.estimate import Estimate
from jaxlik.progress import task
from jaxlik.search.search import DEFAULT

_BATCH_BYTES = 2e8


def replicates(estimate: Estimate, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each resample's estimate, from the fit's own as the start, and its status."""
    setup, rng = estimate.setup, np.random.default_rng(seed)
    size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(setup.data))
    batch = max(int(_BATCH_BYTES / (size + 1)), 1)
    check_study(whole_number(n, "n", least=2), setup.layout.size)
    flats, statuses = [], []
    with task("bootstrap", n, "run"):
        for first in range(0, n, batch):
            count = min(batch, n - first)
            resamples = setup.with_data(setup.likelihood.resample(setup.data, rng, count), True)
            outcome = Runner().run(
                Job.batch(resamples, DEFAULT, np.tile(estimate.flat, (count, 1)))
            )
            flats.append(setup.ordering(outcome.flat))
            statuses.append(outcome.status)
    return np.concatenate(flats), np.concatenate(statuses)


def percentiles(
    estimate: Estimate, level: float, n: int, seed: int, of: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The lower and the upper ends of the interval of each column that `of` makes of flat points."""
    nothing = np.full((2, of(estimate.flat[None]).shape[1]), np.nan)
    if estimate.status not in (Status.CONVERGED, Status.BOUNDARY):
        return nothing
    flat, status = replicates(estimate, n, seed)
    # An estimate that ran to a bound or to infinity is a real extreme, and belongs in the tails.
    usable = np.isin(status, [Status.CONVERGED, Status.BOUNDARY, Status.DIVERGED, Status.FLAT])
    odd = status[(status != Status.CONVERGED) & (status != estimate.status)]
    if len(odd):
        kinds = ", ".join(f"{(odd == each).sum()} {each}" for each in Status if each in odd)
        warn(
            f"{len(odd)} of {n} resamples did not converge ({kinds}), and {(~usable).sum()} of them "
            "were left out. Look at Fit.bootstrap(), or use a profile interval."
        )
    if not usable.any():
        return nothing
    return np.quantile(of(flat[usable]), [(1 - level) / 2, (1 + level) / 2], axis=0)
