"""Find the best maximum: restarts of the default solver, and many starts where needed."""

import dataclasses
import functools

import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import largest_leaf
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.execution.job import Job, run
from jaxlik.execution.paths import Detail
from jaxlik.execution.runner import Runner
from jaxlik.search.estimate import DEFAULT, Estimate
from jaxlik.search.ranking import SAME_LOGLIK, best_answer, best_run, ranking
from jaxlik.search.rivals import lower_maxima, rivals_among
from jaxlik.search.screening import Screened, screen, short_climbs
from jaxlik.search.starts import Given, first_starts, scattered
from jaxlik.solvers.chain import Chain
from jaxlik.solvers.lbfgs import LBFGS
from jaxlik.solvers.nelder_mead import NelderMead
from jaxlik.solvers.precision import phases_of
from jaxlik.solvers.protocol import Solver
from jaxlik.solvers.reseeding import Reseeding
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict.diagnosis import NEGLIGIBLE
from jaxlik.verdict.messages import on_passed_over, on_set_aside
from jaxlik.verdict.results import Outcome, joined

_OTHER_RADII = [TrustRegion(radius=radius, max_steps=5000) for radius in (1.0, 0.5, 0.02)]
_FIRST_TRY = TrustRegion(max_steps=80)
"""From the centre of the constraints, which may be a hopeless place."""
_VERY_MANY_PARAMETERS, _GRADIENTS_FIRST = 1000, LBFGS(max_steps=1000)
"""From here on, a whole run on gradients costs about as much as a step or two of the trust region."""
_SEARCH_ROWS = 4096
"""A longer sample is searched on a subsample of this size, and the best ends are then refined."""
_SMALL = 20_000
"""Up to this many numbers in the data, extra runs cost less than compiling did."""
_DISTINCT = 1e-4
"""Ends of a subsample's search that differ by more than this are each worth refining."""
_MOST_REFINED = 4
_COSTLY = 3e5
"""With Hessians of more operations than this, a mixture's search stops once its runs agree."""
_AGREEING = 2
_VERY_COSTLY = 5e6
"""With Hessians of more than this, half the scattered starts are tried; a quarter, if one converged."""


@dataclasses.dataclass(frozen=True)
class Search:
    """The ways of getting one answer for a setup, from one run to a whole search."""

    setup: Setup
    seed: int = 0
    path_detail: Detail | None = None
    """How each run records its path, if it does."""
    may_mix_precision: bool = False
    """Whether a mixture's search climbs in 32 bits where that is quicker."""

    def _job(self, solver: Solver, starts: np.ndarray, **options: bool) -> Job:
        return Job(
            self.setup, solver, starts, covariance=True, path_detail=self.path_detail, **options
        )

    def attempt(self, solver: Solver, start: np.ndarray, persistent: bool = False) -> Estimate:
        return Estimate(
            self.setup, run(self._job(solver, start[None], persistent=persistent)), solver
        )

    def by_default(self, start: np.ndarray, persistent: bool = False) -> Estimate:
        """One run, where the user has named no solver."""
        return self._by_gradients(start) or self.attempt(DEFAULT, start, persistent)

    def _by_gradients(self, start: np.ndarray) -> Estimate | None:
        """With very many parameters, a strict maximum that L-BFGS reaches; else `None`."""
        if self.setup.frame().size < _VERY_MANY_PARAMETERS:
            return None
        outcome = run(self._job(_GRADIENTS_FIRST, start[None], diagnosed=False))
        found = Estimate(self.setup, outcome, _GRADIENTS_FIRST)
        return found if found.converged else None

    def climb(self, start: np.ndarray) -> Estimate:
        """The default solver, restarted with other settings if it fails."""
        return self._restarted(self.by_default(start, persistent=True), start)

    def _restarted(self, found: Estimate, start: np.ndarray) -> Estimate:
        setup = self.setup
        if found.converged or found.status == Status.NONFINITE:
            return found
        if not found.on_edge and setup.metric is None and self._is_small():
            # With no geometry to go by, the first few steps decide between a valley that leads
            # home and one that runs off.
            for solver in _OTHER_RADII:
                if found.is_supremum and not self._might_beat(found, solver, start):
                    continue
                other = self.attempt(solver, start)
                found = self._best_of([found, other]) if other.is_supremum else found
                if found.converged:
                    break
        return self._try_simplex(found, start) if found.on_edge else found

    def _might_beat(self, found: Estimate, solver: TrustRegion, start: np.ndarray) -> bool:
        """Spare a second diagnosis of the same supremum."""
        x = self.setup.frame().from_flat(start[None])
        _, loglik, strict = short_climbs(backend.examiner(self.setup), solver, x)
        # A strict maximum need only equal it. Any other end must be higher.
        return bool(loglik[0] > found.loglik + (-NEGLIGIBLE if strict[0] else NEGLIGIBLE))

    def _is_small(self) -> bool:
        few = self.setup.frame().size < _VERY_MANY_PARAMETERS
        return few and largest_leaf(self.setup.data) <= _SMALL

    def _try_simplex(self, found: Estimate, start: np.ndarray) -> Estimate:
        """A wall or a kink that runs across the axes stops the trust region. The simplex goes on."""
        end, blamed = found.flat, np.flatnonzero(found.blame)
        if found.is_supremum and len(blamed) == 1:
            held = Search(self.setup.holding(int(blamed[0]), end[blamed[0]]))
            if held.by_default(end).converged:  # It lies along the other axes.
                return found
        return self._best_of([found, self.attempt(Chain(DEFAULT, NelderMead()), start)])

    def _best_of(self, runs: list[Estimate]) -> Estimate:
        if len(runs) == 1:
            return runs[0]
        return runs[best_answer(self.setup, joined([each.outcome for each in runs]))]

    def best(self, runner: Runner | None = None, given: Given | None = None) -> Estimate:
        """The best maximum that can be found with no start from the user, or only part of one."""
        setup = self.setup
        if setup.frame().size == 0:
            return self.attempt(DEFAULT, setup.frame().to_flat(np.zeros(0)))
        if setup.likelihood.groups is not None and given is None:
            return self._regroup(runner or Runner())
        starts, informed = first_starts(setup, self.seed, given)
        runs = self._from_own(starts, given) if informed else self._from_centre(starts[0], given)
        if len(runs) == 1:  # Nothing was passed over, and it has no rival.
            return runs[0]
        found = self._best_of(runs)
        met = joined([each.outcome for each in runs])
        highest = met.loglik[met.cause != Cause.NOISY].max(initial=-np.inf)
        note = on_passed_over(highest - found.loglik) if found.converged else ""
        return dataclasses.replace(found, note=note, rivals=rivals_among(setup, met, found.outcome))

    def _from_own(self, starts: np.ndarray, given: Given | None) -> list[Estimate]:
        """Runs from the model's own starts; and from others, if those fail for no plain reason."""
        runs = self._finished(screen(self.setup, starts), []) if len(starts) > 1 else []
        if not any(each.converged for each in runs):
            runs.insert(0, self.climb(starts[0]))
        found = self._best_of(runs)
        if found.converged or found.on_edge or self.setup.likelihood.advice(self.setup.data):
            return runs
        others = scattered(self.setup, starts[0], True, self.seed, given)
        return self._finished(screen(self.setup, others), runs)

    def _from_centre(self, centre: np.ndarray, given: Given | None) -> list[Estimate]:
        """Runs from the centre of the constraints, and from scattered starts."""
        setup = self.setup
        first = self._by_gradients(centre) or Estimate(
            setup, run(self._job(_FIRST_TRY, centre[None], diagnosed=False))
        )
        if first.converged and not self._is_small():
            return [first]
        others = scattered(setup, centre, False, self.seed, given)
        if setup.hessian_operations > _VERY_COSTLY:
            others = others[:: 4 if first.converged else 2]
        result = screen(setup, others)
        maxima = [self.attempt(DEFAULT, point) for point in result.maxima[:1]]
        beaten = any(each.converged and each.loglik > first.loglik + NEGLIGIBLE for each in maxima)
        if not (first.converged or beaten):
            first = self.climb(centre)
        return self._finished(result._replace(maxima=result.maxima[1:]), [first, *maxima])

    def _finished(self, result: Screened, earlier: list[Estimate]) -> list[Estimate]:
        """The earlier runs, the screened maxima, and those leaders that are above every supremum."""
        runs = earlier + [self.attempt(DEFAULT, point) for point in result.maxima]
        for point, loglik in zip(result.leaders, result.logliks, strict=True):
            suprema = [each.loglik for each in runs if each.is_supremum]
            if loglik > max(suprema, default=-np.inf) + NEGLIGIBLE:
                found = self.attempt(DEFAULT, point, persistent=True)
                runs.append(self._try_simplex(found, point) if found.on_edge else found)
        return runs

    @functools.cached_property
    def first_job(self) -> Job | None:
        """For a mixture, the job that `best` begins with, so that it can be compiled ahead."""
        groups = self.setup.likelihood.groups
        if groups is None or self.setup.frame().size == 0:
            return None
        rng = np.random.default_rng(self.seed)
        small = self.setup.with_data(groups.subsample(self.setup.data, rng, _SEARCH_ROWS))
        starts = first_starts(small, self.seed)[0][: 8 + 2 * groups.count]
        job = self._job(Reseeding(seed=self.seed), starts, from_estimate=True, rivals=True)
        return dataclasses.replace(job, setup=small)

    def _regroup(self, runner: Runner) -> Estimate:
        """Grow and re-seed groups from many random starts."""
        first = self.first_job
        assert first is not None
        subsampled = first.setup.data is not self.setup.data
        costly = first.setup.hessian_operations > _COSTLY and not subsampled
        enough = functools.partial(_agree, first.setup) if costly else None
        if self.may_mix_precision:
            expected = first.part(slice(2 * _AGREEING)) if costly else first
            first = dataclasses.replace(
                first, solver=runner.with_quickest_precision(expected).solver
            )
        outcome = explored = runner.run(first, "searching", enough)
        order = ranking(first.setup, explored)
        job = first
        if subsampled:
            distinct = order[np.append(True, abs(np.diff(explored.loglik[order])) > _DISTINCT)]
            job = self._job(DEFAULT, explored.flat[distinct[:_MOST_REFINED]], from_estimate=True)
            outcome = runner.run(job, "refining")
        best = best_run(self.setup, outcome)
        met = outcome if subsampled else joined([outcome, *lower_maxima(self.setup, explored)])
        solver = first.solver if phases_of(first.solver) else job.solver
        found = Estimate(self.setup, outcome[[best]], solver)
        excess = explored.report["highest"].max() - explored.loglik[order[0]]
        note = (
            on_set_aside(bool(explored.report["spikes"].any()), excess) if found.converged else ""
        )
        rivals = rivals_among(self.setup, met, found.outcome)
        return dataclasses.replace(found, note=note, rivals=rivals)


def _agree(setup: Setup, outcome: Outcome) -> bool:
    """Whether enough whole searches, from different starts, have ended on the same maximum."""
    best = best_run(setup, outcome)
    same = abs(outcome.loglik - outcome.loglik[best]) < SAME_LOGLIK
    return bool((same & (outcome.status == Status.CONVERGED)).sum() >= _AGREEING)
