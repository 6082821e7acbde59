"""The nonparametric and the parametric bootstrap, with the resamples fitted side by side."""

import collections
import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxlik.core.arrays import SimulationDesign, signature
from jaxlik.core.likelihoods.model import bind, draw_sample, replica_of
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.errors import warn, whole_number
from jaxlik.execution.job import Job
from jaxlik.execution.runner import Runner
from jaxlik.limits import check_simulation, check_study
from jaxlik.progress import task
from jaxlik.search.estimate import DEFAULT, Estimate

_BATCH_BYTES = 2e8


def _simulated(
    estimate: Estimate, design: SimulationDesign, rng: np.random.Generator, n: int
) -> Iterator[tuple[np.ndarray, Setup]]:
    """Data sets from the fitted model, stacked by shape, with the place of each among the `n`."""
    setup = estimate.setup
    model, data = setup.as_given("The parametric bootstrap")
    size, design = replica_of(model, data, design)
    check_simulation(size)
    params = setup.layout.unflatten(setup.evaluated(estimate.flat))
    bound = [bind(model, draw_sample(model, params, size, rng, **design)) for _ in range(n)]
    by_shape = collections.defaultdict(list)
    for place, (_, arrays) in enumerate(bound):
        by_shape[signature(arrays)].append(place)
    for places in by_shape.values():
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(bound[i][1] for i in places))
        likelihood = bound[places[0]][0]
        yield (
            np.array(places),
            dataclasses.replace(setup, likelihood=likelihood, data=stacked, stacked=True),
        )


def _resampled(
    estimate: Estimate, rng: np.random.Generator, n: int
) -> list[tuple[np.ndarray, Setup]]:
    setup = estimate.setup
    resamples = setup.likelihood.resample(estimate.params, setup.data, rng, n)
    return [(np.arange(n), setup.with_data(resamples, stacked=True))]


def replicates(
    estimate: Estimate, n: int, seed: int, design: SimulationDesign | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each resample's estimate, from the fit's own as the start, and its status.

    With a `design`, even an empty one, the resamples are simulated.
    """
    setup, rng = estimate.setup, np.random.default_rng(seed)
    size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(setup.data))
    batch = max(int(_BATCH_BYTES / (size + 1)), 1)
    check_study(whole_number(n, "n", least=2), setup.layout.size)
    flat, status = np.empty((n, setup.layout.size)), np.empty(n, np.int8)
    with task("bootstrap", n, "run"):
        for first in range(0, n, batch):
            count = min(batch, n - first)
            stacks = (
                _resampled(estimate, rng, count)
                if design is None
                else _simulated(estimate, design, rng, count)
            )
            for places, stack in stacks:
                starts = np.tile(estimate.flat, (len(places), 1))
                outcome = Runner().run(Job.batch(stack, DEFAULT, starts))
                flat[first + places] = setup.ordering(outcome.flat)
                status[first + places] = outcome.status
    return flat, status


def percentiles(
    estimate: Estimate,
    level: float,
    n: int,
    seed: int,
    of: Callable[[np.ndarray], np.ndarray],
    design: SimulationDesign | None,
) -> np.ndarray:
    """The lower and the upper ends of the interval of each column that `of` makes of flat points."""
    nothing = np.full((2, of(estimate.flat[None]).shape[1]), np.nan)
    if estimate.status not in (Status.CONVERGED, Status.BOUNDARY):
        return nothing
    flat, status = replicates(estimate, n, seed, design)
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
    values, shares = of(flat[usable]), [(1 - level) / 2, (1 + level) / 2]
    with np.errstate(invalid="ignore"):  # Nothing can be interpolated beside an infinite value.
        ends = np.quantile(values, shares, axis=0)
    return np.where(np.isnan(ends), np.quantile(values, shares, axis=0, method="nearest"), ends)
