"""A trust region that tries again from where it ended."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import EPS, TINY, Array, Scalar, all_finite, select
from jaxlik.core.linalg import diagonal
from jaxlik.core.status import RUNNING, Status
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.errors import whole_number
from jaxlik.solvers.gating import only_if
from jaxlik.solvers.precision import Phases, WithPrecision
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Traits
from jaxlik.solvers.region import WIDE_RADIUS, Region, new_climb, region_step
from jaxlik.solvers.state import State
from jaxlik.solvers.trust_region import phases_for

_HIGHER = 1e-5
_CLIMB = 120
"""The most steps for one climb. A longer one is crawling along a ridge, or off to infinity."""
_CURVED = 1e-4
"""The least scaled curvature of a proper maximum."""
_GAIN_IF_BEATEN, _GAIN_IF_FLAT = 1e-3, 1e-7
"""The predicted gains at which a climb that can be no record is left."""
SAME_RIVAL = 2 * _GAIN_IF_BEATEN
"""Climbs that were left at log-likelihoods closer than this are taken to be on one maximum."""
_RIVALS = 6
_SINGLE_ROUNDINGS = 4
"""In 32 bits, a rise or a curvature must also exceed this many roundings."""


class _Hops(NamedTuple):
    climb: State
    steps: Array
    best: Array
    best_value: Array
    regular: Array
    """Whether `best` is a proper maximum, which outranks any degenerate point."""
    highest: Array
    """The highest end of any kind but a spike."""
    spikes: Array
    hops: Array
    misses: Array
    phase: Array
    rivals: Array | None
    """The highest proper maxima met, if they are wanted. A row is a point and then its log-likelihood."""


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Reseeding(WithPrecision):
    """Climb with the trust region, re-seed one group of the mixture, and climb again.

    Most climbs on a mixture end with two groups merged or one emptied. That is a fit with fewer
    groups, so the spare group is put down elsewhere: beside another, to split it, or through a
    random row (after Ueda, Nakano, Ghahramani and Hinton 2000). From a proper maximum a random
    group is moved, and now and then all are. Other models get a random jump. The best proper
    maximum is returned. Choose it to reach the best maximum from one start.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the predicted gain in log-likelihood is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
        precision: "double", or "mixed" to search in 32 bits and finish the best climb in 64. A
            search that then has no strict maximum starts again in 64.
        patience: How many climbs in a row may fail to find a higher maximum.
        seed: With the start, it decides the random moves.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.Reseeding()).converged
        True
    """

    max_steps: int = 20_000
    patience: int = 25
    seed: int = 0
    _traits = Traits(is_reseeding=True)
    reads_model = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(patience=whole_number(self.patience, "patience", least=0))
        self._set(seed=whole_number(self.seed, "seed", least=0))

    def init(self, problem: Problem, x: Array) -> State:
        return State(x, first_hops(new_climb(x), self.seed))

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        return state, state.memory.climb.memory.trial

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        climb = region_step(problem, state.memory.climb, derivatives, self.tol)
        return self.follow_climb(problem, state, climb)

    def follow_climb(self, problem: Problem, state: State, climb: State) -> State:
        """The state after one step of the climb: if that is over, keep the record and re-seed."""
        old: _Hops = state.memory
        region = climb.memory
        groups, flat = problem.likelihood.groups, problem.frame.to_flat(climb.x)
        spurious = np.False_ if groups is None else groups.spurious(flat, problem.data)
        margin, least_curvature = _thresholds(problem, region)
        curved = region.curvature > least_curvature
        # A climb that is nearly over, and can be no record, is not worth finishing.
        beaten = old.regular & (region.value < old.best_value + margin - 100 * region.predicted)
        futile = (region.predicted < jnp.where(beaten, _GAIN_IF_BEATEN, _GAIN_IF_FLAT)) & (
            beaten | ~curved
        )
        over = (
            (climb.status != RUNNING)
            | (futile & (region.radius > WIDE_RADIUS))
            | (old.steps >= _CLIMB)
        )

        regular = (climb.status == Status.CONVERGED) & curved & ~spurious
        higher = (region.value > old.best_value + margin) | (old.best_value == -jnp.inf)
        record = over & jnp.where(regular == old.regular, higher, regular)
        best, best_value, best_regular = select(
            record, (climb.x, region.value, regular), (old.best, old.best_value, old.regular)
        )
        misses = jnp.where(record & regular, 0.0, old.misses + over)
        # A degenerate point above all others is a good smaller mixture: grow from there.
        grow = ~regular & ~spurious & (region.value > old.highest + margin)
        highest = jnp.where(over & ~spurious, jnp.maximum(old.highest, region.value), old.highest)
        base = jnp.where(grow | ~best_regular, climb.x, best)
        start = only_if(
            over, lambda: _hop(problem, base, best_regular & ~grow, old.phase, old.hops)
        )

        met = over & curved & ~spurious & (regular | futile)
        rivals = _with_rival(old.rivals, climb.x, jnp.where(met, region.value, -jnp.inf))
        climb = select(over, new_climb(start), climb)
        steps = jnp.where(over, 0.0, old.steps + 1)
        hops = _Hops(
            climb,
            steps,
            best,
            best_value,
            best_regular,
            highest,
            old.spikes + (over & spurious),
            old.hops + over,
            misses,
            old.phase,
            rivals,
        )
        x = jnp.where(best_value > -jnp.inf, best, climb.x)
        state = state.replace(x=x, memory=hops, accepted=(x != state.x).any())
        done = over & (misses >= jnp.where(best_regular, self.patience, self.patience + 10))
        return state.stop(done & (best_value == -jnp.inf), Status.NONFINITE).stop(done)

    def _phases(self) -> Phases:
        return phases_for(self._in_doubles(), self.max_steps)._replace(needs_strict_maximum=True)

    def _single_init(self, problem: Problem, x: Array) -> State:
        return State(x, first_hops(new_climb(x), self.seed, keep_rivals=True))

    def _loglik(self, state: State) -> Array:
        return state.memory.best_value

    def _report(self, state: State) -> dict[str, Array]:
        hops: _Hops = state.memory
        report = {"highest": hops.highest[None], "spikes": hops.spikes[None]}
        return report if hops.rivals is None else report | {"rivals": hops.rivals}


def _thresholds(problem: Problem, region: Region) -> tuple[Scalar, Scalar]:
    """The least rise that is a record, and the least curvature of a proper maximum."""
    if problem.epsilon == EPS:
        return _HIGHER, _CURVED
    rounding = _SINGLE_ROUNDINGS * problem.epsilon
    largest = (abs(diagonal(region.hessian)) * region.scale**2).max()
    return jnp.maximum(_HIGHER, rounding * abs(region.value)), jnp.maximum(
        _CURVED, rounding * largest
    )


def _with_rival(rivals: Array | None, x: Array, value: Array) -> Array | None:
    """Put a maximum in the place of the same one, or else of the lowest, if it is higher."""
    if rivals is None:
        return None
    values = rivals[:, -1]
    place = jnp.argmin(
        jnp.where(jnp.abs(values - value) < SAME_RIVAL, -jnp.inf, jnp.maximum(values, -1 / TINY))
    )
    replaced = (np.arange(len(rivals)) == place) & (value > values)
    return jnp.where(replaced[:, None], jnp.append(x, value), rivals)


def first_hops(climb: State, seed: Array | int, keep_rivals: bool = False) -> _Hops:
    rivals = jnp.full((_RIVALS, len(climb.x) + 1), -np.inf, float) if keep_rivals else None
    zero = jnp.zeros(())
    phase, lowest = (jnp.abs(climb.x).sum() * 1e3 + seed * np.sqrt(0.5)) % 1, zero - jnp.inf
    return _Hops(climb, zero, climb.x, lowest, zero > 0, lowest, zero, zero, zero, phase, rivals)


def _hop(problem: Problem, x: Array, regular: Array, phase: Array, hops: Array) -> Array:
    """A new start. Its random numbers are a Weyl sequence, far cheaper than a generator's."""
    groups = problem.likelihood.groups
    count = problem.frame.layout.size if groups is None else groups.n_uniforms
    strides, offsets = np.random.default_rng(0).random((2, count))
    uniforms = (strides * (hops + 1) + 997 * offsets * phase) % 1
    jump = x + (4 * jnp.resize(uniforms, x.shape) - 2) * problem.scale(x)
    if groups is None:
        return jump
    params = groups.reseed(problem.to_params(x), problem.data, uniforms, regular)
    start = problem.frame.from_params(params)
    return jnp.where(all_finite(start), start, jump)
