"""The search for maxima at each value of a sweep."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxlik.core.arrays import Values
from jaxlik.core.setup import Setup
from jaxlik.execution.job import Job
from jaxlik.execution.runner import Runner
from jaxlik.search.attractors import Attractors
from jaxlik.search.estimate import DEFAULT, Estimate
from jaxlik.search.ranking import is_spurious
from jaxlik.search.search import Search
from jaxlik.search.starts import scattered
from jaxlik.solvers.protocol import Solver
from jaxlik.studies.landscapes.launching import for_maxima
from jaxlik.studies.multistart import read_starts

_SCATTERINGS = 5
FAR_BELOW = 30.0
"""A mixture's scattered starts reach scores of maxima that are further than this below the highest end."""


class Searched(NamedTuple):
    """What is known at one value."""

    value: float
    maxima: Attractors
    reached: np.ndarray
    """For each start, the maximum that the solver reached, or -1."""
    solver: Solver
    lowest: float
    """A maximum below this log-likelihood begins no branch."""

    def proper(self) -> list[int]:
        """The maxima that are not spurious, from the highest."""
        order = self.maxima.ranking()
        if not len(order):
            return []
        return order[~is_spurious(self.maxima.setup, np.array(self.maxima.points)[order])].tolist()

    def competitive(self) -> list[int]:
        """Those of them that begin a branch."""
        return [maximum for maximum in self.proper() if not self.is_low(maximum)]

    def is_low(self, maximum: int) -> bool:
        return self.maxima.logliks[maximum] < self.lowest


def _own_starts(setup: Setup, found: Estimate, seed: int) -> np.ndarray:
    """A landscape's starts stay near the model's own. So half of them are scattered more widely."""
    near = for_maxima(setup, found.flat if found.converged else None, seed)
    if setup.likelihood.groups is not None:
        return near
    seeds = np.random.default_rng([seed, 1]).integers(2**31, size=_SCATTERINGS).tolist()
    wide = np.concatenate([scattered(setup, near[0], False, each) for each in seeds])
    return np.concatenate([near[: -len(wide)], wide])


def search_at(
    value: float,
    setup: Setup,
    starts: Values | None,
    solver: Solver | None,
    runner: Runner,
    seed: int,
) -> Searched:
    """Run the solver from each start. The default solver runs too, so a weak one hides no maximum."""
    is_own = starts is None
    found = Search(setup, seed).best(runner) if is_own else None
    flat = read_starts(setup, starts or {}) if found is None else _own_starts(setup, found, seed)
    job = Job.batch(setup, DEFAULT, flat, from_estimate=is_own, diagnosed=not is_own)
    jobs = [runner.with_quickest_precision(job)]
    jobs += [] if solver in (None, jobs[0].solver) else [dataclasses.replace(job, solver=solver)]

    maxima, highest = Attractors(setup, job.batch_size), -np.inf
    for each in jobs:
        outcome = runner.run(each, "sweep")
        reached = maxima.assign(outcome, each.solver)
        highest = outcome.loglik[~is_spurious(setup, outcome.flat)].max(initial=highest)
    for estimate in [] if found is None else [found, *found.rival_estimates()]:
        maxima.assign(estimate.outcome, DEFAULT)
    lowest = highest - FAR_BELOW if is_own and setup.likelihood.groups is not None else -np.inf
    return Searched(value, maxima, reached, jobs[-1].solver, lowest)
