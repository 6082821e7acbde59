"""Find the best maximum: second chances for the default solver, and many starts where needed."""

import dataclasses
import functools

import jax
import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.engine.blocks import Blocks
from jaxlik.engine.job import Job, run
from jaxlik.engine.outcome import Outcome
from jaxlik.engine.paths import Detail
from jaxlik.engine.runner import Runner
from jaxlik.search.ranking import SAME_HEIGHT, best_run, outranks, ranking
from jaxlik.search.starts import first_starts, scattered
from jaxlik.solvers.chain import Chain
from jaxlik.solvers.nelder_mead import NelderMead
from jaxlik.solvers.protocol import Solver
from jaxlik.solvers.reseeding import Reseeding
from jaxlik.solvers.trust_region import TrustRegion

DEFAULT = TrustRegion()
_SEARCH_ROWS = 4096
"""A longer sample is searched on a subsample of this size, and the best ends are then refined."""
_SMALL = 20_000
"""Up to this many numbers in the data, extra runs cost less than compiling did."""
_DISTINCT = 1e-4
"""Ends of a subsample's search that differ by more than this are each worth refining."""
_NOTABLE_EXCESS = 1e-3
_LOOK_AHEAD = 4
"""How many times the way already travelled a crawl is probed at."""


@dataclasses.dataclass(frozen=True)
class Found:
    """One run."""

    solver: Solver
    start: np.ndarray
    outcome: Outcome
    blocks: Blocks | None = None
    """Of the batch that it was part of, if any."""
    note: str = ""

    @property
    def converged(self) -> bool:
        return bool(self.outcome.status[0] == Status.CONVERGED)


@dataclasses.dataclass(frozen=True)
class Search:
    """The ways of getting one answer for a setup, from one run to a whole search."""

    setup: Setup
    seed: int = 0
    traced: Detail | None = None
    """How each run records its path, if it does."""

    def _job(self, solver: Solver, starts: np.ndarray) -> Job:
        return Job(self.setup, solver, starts, covariance=True, traced=self.traced)

    def attempt(self, solver: Solver, start: np.ndarray) -> Found:
        return Found(solver, start, run(self._job(solver, start[None])))

    def climb(self, starts: np.ndarray) -> Found:
        """The default solver from one start or the best of several, with its second chances."""
        starts = np.atleast_2d(starts)
        outcome = run(self._job(DEFAULT, starts))
        if len(starts) > 1:
            best = [best_run(self.setup, outcome)]
            starts, outcome = starts[best], outcome[best]
        found = Found(DEFAULT, starts[0], outcome)
        return found if found.converged else self._second_chance(found)

    def _second_chance(self, found: Found) -> Found:
        setup, status = self.setup, found.outcome.status[0]
        if status == Status.NONFINITE:
            return found
        if found.outcome.cause[0] in (Cause.WALL, Cause.KINK):
            return self._slide(found.start) if setup.frame().size > 1 else found
        if setup.metric is None and self._is_small():
            # With no geometry to go by, the first few steps decide between a valley that leads
            # home and one that runs off.
            for radius in (1.0, 0.5, 0.02):
                other = self.attempt(TrustRegion(radius=radius, max_steps=5000), found.start)
                if other.converged and other.outcome.loglik[0] > found.outcome.loglik[0]:
                    return other
        if status == Status.MAX_STEPS:
            _look_ahead(setup, found)
        return found

    def _is_small(self) -> bool:
        return max(map(np.size, jax.tree.leaves(self.setup.data)), default=0) <= _SMALL

    def _slide(self, start: np.ndarray) -> Found:
        """A wall or a kink in one parameter stops the trust region in all of them. Go on along it."""
        chain = Chain(DEFAULT, NelderMead())
        found = self.attempt(chain, start)
        end, blamed = found.outcome.flat[0], np.flatnonzero(found.outcome.blame[0])
        if found.outcome.cause[0] != Cause.WALL or len(blamed) != 1:
            return found
        # Pressed to the last digit against a wall, even the simplex cannot move without crossing it.
        held = Search(self.setup.holding(int(blamed[0]), end[blamed[0]]))
        along = held.attempt(DEFAULT, end).outcome
        if along.loglik[0] > found.outcome.loglik[0] + SAME_HEIGHT:
            return self.attempt(chain, along.flat[0])
        return found

    def best(self, runner: Runner | None = None) -> Found:
        """The best maximum that can be found with no start from the user."""
        setup = self.setup
        if setup.frame().size == 0:
            return self.attempt(DEFAULT, setup.frame().to_flat(np.zeros(0)))
        if setup.likelihood.groups is not None:
            return self._regroup(runner or Runner())
        starts, informed = first_starts(setup, self.seed)
        found = self.climb(starts)
        explained = found.outcome.cause[0] in (Cause.WALL, Cause.KINK) or (
            not found.converged and setup.likelihood.advice(setup.data)
        )
        if (informed and (found.converged or explained)) or (
            found.converged and not self._is_small()
        ):
            return found
        other = self.climb(scattered(setup, starts[0], informed, self.seed))
        # A level end is a real supremum, and a lower maximum does not replace it. An unbounded one is not.
        unbounded = found.outcome.cause[0] in (Cause.POLE, Cause.RUNAWAY)
        if not unbounded and other.outcome.loglik[0] < found.outcome.loglik[0] - SAME_HEIGHT:
            return found
        return other if outranks(setup, other.outcome, found.outcome)[0] else found

    @functools.cached_property
    def first_job(self) -> Job | None:
        """For a mixture, the job that `best` begins with, so that it can be compiled ahead."""
        groups = self.setup.likelihood.groups
        if groups is None or self.setup.frame().size == 0:
            return None
        rng = np.random.default_rng(self.seed)
        small = self.setup.with_data(groups.subsample(self.setup.data, rng, _SEARCH_ROWS))
        starts = first_starts(small, self.seed)[0][: 8 + 2 * groups.count]
        job = Job(small, Reseeding(seed=self.seed), starts, covariance=True, traced=self.traced)
        return dataclasses.replace(job, from_estimate=True)

    def _regroup(self, runner: Runner) -> Found:
        """Grow and re-seed groups from many random starts."""
        job = first = self.first_job
        assert job is not None and first is not None
        outcome = explored = runner.run(first, "searching")
        order = ranking(first.setup, explored)
        if first.setup.data is not self.setup.data:
            distinct = order[np.append(True, abs(np.diff(explored.loglik[order])) > _DISTINCT)]
            job = dataclasses.replace(
                self._job(DEFAULT, explored.flat[distinct[:4]]), from_estimate=True
            )
            outcome = runner.run(job, "refining")
        best = best_run(self.setup, outcome)
        notes = _notes(explored, order[0]) if outcome.status[best] == Status.CONVERGED else []
        return Found(job.solver, job.starts[best], outcome[[best]], note=" ".join(notes))


def _notes(explored: Outcome, best: int) -> list[str]:
    notes = []
    if explored.report["spikes"].any():
        notes.append(
            "The search also met a group collapsing to a spike on a few values, where the "
            "log-likelihood can grow without bound; that degenerate fit was set aside."
        )
    excess = explored.report["highest"].max() - explored.loglik[best]
    if excess > _NOTABLE_EXCESS:
        notes.append(
            f"A degenerate fit, with no strict maximum, is higher by {excess:.3g}: the data may "
            "not support this many groups."
        )
    return notes


@np.errstate(all="ignore")
def _look_ahead(setup: Setup, found: Found) -> None:
    """Mark a crawl along a curved valley as diverged, if the profile still rises far beyond it."""
    outcome, layout = found.outcome, setup.layout
    end, travel = outcome.flat[0], outcome.flat[0] - found.start
    growth = np.where(abs(end) > abs(found.start), abs(travel) / abs(found.start), 0.0)
    leader = int(np.argmax(np.nan_to_num(growth, posinf=0.0)))
    if growth[leader] < 3:
        return
    height, behind, last = outcome.loglik[0], found.start, end
    for _ in range(2):  # The second look goes on from two points that lie in the valley.
        ahead = behind + _LOOK_AHEAD * (last - behind)
        ahead = np.where(layout.contains(ahead), ahead, end)
        held = setup.holding(leader, ahead[leader])
        beyond = Search(held).attempt(DEFAULT, held.imposed(ahead)).outcome
        if not beyond.loglik[0] > height:
            return
        height, behind, last = beyond.loglik[0], end, beyond.flat[0]
    outcome.status[0], outcome.cause[0] = Status.DIVERGED, Cause.ASYMPTOTE
    outcome.blame[0] = np.sign(end) * (abs(beyond.flat[0]) > _LOOK_AHEAD * abs(end))
