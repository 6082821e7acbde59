"""Find a start, and the best maximum, when the user gives neither."""

import dataclasses

import jax
import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.engine.job import Job, Outcome, run
from jaxlik.engine.runner import Runner
from jaxlik.solvers.chain import Chain
from jaxlik.solvers.nelder_mead import NelderMead
from jaxlik.solvers.protocol import Solver
from jaxlik.solvers.reseeding import Reseeding
from jaxlik.solvers.trust_region import TrustRegion

DEFAULT = TrustRegion()
_SEARCH_ROWS = 4096
"""A longer sample is searched on a subsample of this size, and the best ends are then refined."""
_SCATTERED = 24
_SMALL = 20_000
"""Up to this many numbers in the data, extra runs cost less than compiling did."""


@dataclasses.dataclass(frozen=True)
class Found:
    """One run: repeating `solver` from `start` gives `outcome`."""

    solver: Solver
    start: np.ndarray
    outcome: Outcome
    note: str = ""

    @property
    def converged(self) -> bool:
        return bool(self.outcome.status[0] == Status.CONVERGED)


def attempt(setup: Setup, solver: Solver, start: np.ndarray) -> Found:
    return Found(solver, start, run(Job(setup, solver, start[None], covariance=True)))


def climb(setup: Setup, start: np.ndarray) -> Found:
    """The default solver from one start, with a second chance where it is known to need one."""
    found = attempt(setup, DEFAULT, start)
    if found.converged or found.outcome.status[0] == Status.NONFINITE:
        return found
    if found.outcome.cause[0] in (Cause.WALL, Cause.KINK):
        return _slide(setup, start) if setup.frame().size > 1 else found
    if setup.likelihood.user_written and setup.likelihood.work(setup.data) <= _SMALL:
        # The first few steps decide between a valley that leads home and one that runs off.
        for radius in (1.0, 0.5, 0.02):
            other = attempt(setup, TrustRegion(radius=radius, max_steps=5000), start)
            if other.converged and other.outcome.loglik[0] > found.outcome.loglik[0]:
                return other
    if found.outcome.status[0] == Status.MAX_STEPS:
        _look_ahead(setup, found)
    return found


def _slide(setup: Setup, start: np.ndarray) -> Found:
    """A wall or a kink in one parameter stops the trust region in all of them. Go on along it."""
    chain = Chain(DEFAULT, NelderMead())
    found = attempt(setup, chain, start)
    end, blamed = found.outcome.flat[0], np.flatnonzero(found.outcome.blame[0])
    if found.outcome.cause[0] != Cause.WALL or len(blamed) != 1:
        return found
    # Pressed to the last digit against a wall, even the simplex cannot move without crossing it.
    along = attempt(setup.holding(int(blamed[0]), end[blamed[0]]), DEFAULT, end).outcome
    if along.loglik[0] > found.outcome.loglik[0] + 1e-6:
        return attempt(setup, chain, along.flat[0])
    return found


@np.errstate(all="ignore")
def _look_ahead(setup: Setup, found: Found) -> None:
    """Mark a crawl along a curved valley as diverged, if the profile still rises far beyond it."""
    outcome, layout = found.outcome, setup.layout
    end, travel = outcome.flat[0], outcome.flat[0] - found.start
    growth = np.where(abs(end) > abs(found.start), abs(travel) / abs(found.start), 0.0)
    leader = int(np.argmax(np.nan_to_num(growth, posinf=0.0)))
    if growth[leader] < 3:
        return
    height = outcome.loglik[0]
    for reach in (4, 16):
        ahead = found.start + reach * travel
        ahead = np.where(layout.contains(ahead), ahead, end)
        held = setup.holding(leader, ahead[leader])
        beyond = attempt(held, DEFAULT, held.imposed(ahead)).outcome
        if not beyond.loglik[0] > height:
            return
        height = beyond.loglik[0]
    outcome.status[0], outcome.cause[0] = Status.DIVERGED, Cause.ASYMPTOTE
    outcome.blame[0] = np.sign(end) * (abs(beyond.flat[0]) > 4 * abs(end))


def first_starts(setup: Setup, seed: int) -> tuple[np.ndarray, bool]:
    """The model's own starts, or else the centre of the constraints; and which it is."""
    own = setup.likelihood.starts(setup.data, seed)
    if own is None:
        return setup.frame().to_flat(np.zeros((1, setup.frame().size))), False
    return setup.imposed(np.asarray(own)), True


def best_lane(setup: Setup, outcome: Outcome) -> int:
    """The highest proper maximum; failing that a spurious one; failing that the highest end."""
    with np.errstate(all="ignore"):
        spurious = setup.likelihood.spurious(outcome.flat, setup.data)
    rank = (outcome.status == Status.CONVERGED) * (2 - spurious)
    return int(np.lexsort((outcome.loglik, rank))[-1])


def search(setup: Setup, seed: int, runner: Runner | None = None) -> Found:
    if setup.frame().size == 0:
        return attempt(setup, DEFAULT, setup.frame().to_flat(np.zeros(0)))
    if setup.likelihood.groups > 1:
        return _search_groups(setup, seed, runner or Runner())
    starts, informed = first_starts(setup, seed)
    found = _best(setup, starts)
    explained = found.outcome.cause[0] in (Cause.WALL, Cause.KINK) or (
        not found.converged and setup.likelihood.advice(setup.data)
    )
    if informed and (found.converged or explained):
        return found
    if found.converged and setup.likelihood.work(setup.data) > _SMALL:
        return found
    other = _best(setup, _scattered(setup, starts[0], informed, seed))
    lead = other.outcome.loglik[0] - max(found.outcome.loglik[0], -1e300)
    # A level end is a real supremum, and a lower maximum does not replace it. An unbounded one is not.
    unbounded = found.outcome.cause[0] in (Cause.POLE, Cause.RUNAWAY)
    if other.converged and not found.converged:
        return other if unbounded or lead > -1e-6 else found
    return other if lead > 1e-6 and other.converged == found.converged else found


def _best(setup: Setup, starts: np.ndarray) -> Found:
    if len(starts) > 1:
        starts = starts[[best_lane(setup, run(Job(setup, DEFAULT, starts)))]]
    return climb(setup, starts[0])


def _scattered(setup: Setup, centre: np.ndarray, informed: bool, seed: int) -> np.ndarray:
    """Random starts round `centre`. With no guess from the model, many are of the data's size."""
    rng, frame = np.random.default_rng(seed), setup.frame()
    x = frame.from_flat(centre)
    unit = np.where(frame.unit > 0, frame.unit, np.where(x == 0, 1.0, abs(x)))
    shape = (_SCATTERED, frame.size)
    flat = frame.to_flat(
        x + unit * rng.standard_normal(shape) * rng.uniform(0.2, 2, (_SCATTERED, 1))
    )
    columns = [leaf[np.isfinite(leaf)] for leaf in jax.tree.leaves(setup.data)]
    columns = [column for column in columns if column.size and column.dtype.kind in "fi"]
    if informed or not columns:
        return flat
    low, high = setup.layout.bounds
    for row in flat[_SCATTERED // 4 :]:
        column = columns[rng.integers(len(columns))]
        values = rng.choice(column, len(row)).astype(float)
        size = abs(values) + column.std() + 1e-300
        scales = np.where(rng.random(len(row)) < 0.7, size, 1 / size)
        borrowed = np.where(
            low == -np.inf,
            values + 0.1 * column.std() * rng.standard_normal(len(row)),
            low + scales,
        )
        changed = np.where((high == np.inf) & (rng.random(len(row)) < 0.65), borrowed, row)
        row[:] = changed if setup.layout.contains(changed).all() else row
    return setup.imposed(flat)


def _search_groups(setup: Setup, seed: int, runner: Runner) -> Found:
    """Grow and re-seed groups from many random starts.

    A block is one lane wide here, so that the fit compiles little beyond what it needs anyway.
    """
    likelihood = setup.likelihood
    small = setup.with_data(likelihood.thin(setup.data, np.random.default_rng(seed), _SEARCH_ROWS))
    starts = first_starts(small, seed)[0][: 8 + 2 * likelihood.groups]
    solver: Solver = Reseeding(seed=seed)
    outcome = explored = runner.run(Job(small, solver, starts, covariance=True), "searching")
    if small.data is not setup.data:
        order = np.lexsort((-outcome.loglik, outcome.status != Status.CONVERGED))
        distinct = order[np.append(True, abs(np.diff(outcome.loglik[order])) > 1e-4)]
        solver, starts = DEFAULT, outcome.flat[distinct[:4]]
        outcome = runner.run(Job(setup, solver, starts, covariance=True), "refining")
    lane = best_lane(setup, outcome)
    notes = []
    if outcome.status[lane] == Status.CONVERGED:
        if explored.report["spikes"].any():
            notes.append(
                "The search also met a group collapsing to a spike on a few values, where the "
                "log-likelihood can grow without bound; that degenerate fit was set aside."
            )
        excess = explored.report["highest"].max() - explored.loglik[best_lane(small, explored)]
        if excess > 1e-3:
            notes.append(
                f"A degenerate fit, with no strict maximum, is higher by {excess:.3g}: the data may "
                "not support this many groups."
            )
    return Found(solver, starts[lane], outcome[[lane]], " ".join(notes))
