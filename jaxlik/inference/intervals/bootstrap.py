"""The nonparametric and the parametric bootstrap, with the resamples fitted side by side."""

import collections
import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxlik.core.arrays import TINY, Array, Data, HostParams, Params, SimulationDesign, signature
from jaxlik.core.likelihoods.likelihood import Likelihood, call_jitted
from jaxlik.core.likelihoods.model import Model, bind, draw_sample, replica_of
from jaxlik.core.likelihoods.padding import Bound, can_pad, padded_rows
from jaxlik.core.linalg import row_norms
from jaxlik.core.samples.weights import units_in
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.errors import warn, whole_number
from jaxlik.execution.job import Job
from jaxlik.execution.runner import Runner
from jaxlik.inference.cautions import warn_of_fractions, warn_unless_varying
from jaxlik.limits import check_simulation, check_study
from jaxlik.progress import task
from jaxlik.search.estimate import DEFAULT, Estimate

_FIXED_PRIOR = (
    "The bootstrap varies the data, and not the prior. If the prior stands for a measurement, the "
    "intervals leave out its error and are too narrow: use a profile, or make the measurement a part "
    "of a Joint."
)
_BATCH_BYTES = 2e8
_ENOUGH_REPLICATES = 5
"""For each parameter, to tell that they vary in every direction."""


def _of_size(
    model: Model, params: HostParams, size: int, rng: np.random.Generator, design: SimulationDesign
) -> Bound:
    """One simulated data set. A Poisson number of rows can be 0: that is one row with no units."""
    likelihood, data = bind(model, draw_sample(model, params, max(size, 1), rng, **design))
    return likelihood, data if size else data._replace(count=0 * data.count)


def _expected(likelihood: Likelihood, params: Params, data: Data) -> Array:
    return likelihood.expected(params, data)


def _simulated(
    estimate: Estimate, design: SimulationDesign, rng: np.random.Generator, n: int
) -> Iterator[tuple[np.ndarray, Setup]]:
    """Data sets from the fitted model, stacked by shape, with the place of each among the `n`."""
    setup = estimate.setup
    setup.require_likelihood("The parametric bootstrap")
    model, data = setup.as_given("The parametric bootstrap")
    size, design = replica_of(model, data, design)
    check_simulation(size)
    params = setup.layout.unflatten(setup.evaluated(estimate.flat))
    if setup.likelihood.is_extended:
        mean = float(call_jitted(_expected, setup.likelihood, params, setup.data))
        bound = [
            _of_size(model, params, size, rng, design) for size in rng.poisson(mean, n).tolist()
        ]
        if can_pad(bound, params):
            bound = [padded_rows(*each) for each in bound]
    else:
        bound = [_of_size(model, params, size, rng, design) for _ in range(n)]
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
    if design is None and (units := _units(estimate)) is not None:
        warn_of_fractions(units, "The bootstrap")
    if setup.likelihood.is_penalized:
        warn(_FIXED_PRIOR, UserWarning)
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
                runner, job = Runner(), Job.batch(stack, DEFAULT, starts)
                outcome = runner.run(runner.with_quickest_precision(job, nearby=True))
                flat[first + places] = setup.ordering(outcome.flat)
                status[first + places] = outcome.status
    _check_variation(estimate, flat[status == Status.CONVERGED])
    return flat, status


def _units(estimate: Estimate) -> np.ndarray | None:
    likelihood, data = estimate.setup.likelihood, estimate.setup.data
    if (counts := likelihood.counts(data)) is None:
        return likelihood.units_within(estimate.params, data)
    return units_in(counts, likelihood.weights(data))


def _check_variation(estimate: Estimate, flat: np.ndarray) -> None:
    """Warn if the replicates all agree in some combination of the parameters."""
    if estimate.converged and len(flat) > _ENOUGH_REPLICATES * estimate.factor.shape[1] > 0:
        errors = np.maximum(row_norms(estimate.factor), TINY)[:, None]
        moves = np.linalg.lstsq(estimate.factor / errors, (flat - flat.mean(0)).T / errors)[0]
        warn_unless_varying(moves / np.sqrt(len(flat)), "The bootstrap")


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
