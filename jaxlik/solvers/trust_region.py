"""The exact-Hessian trust region."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxlik.core.arrays import EPS, AnyArray, Array, Scalar, all_finite, computed_once, select
from jaxlik.core.linalg import MANY_PARAMETERS, diagonal, inverse_sqrt
from jaxlik.core.problem import Problem
from jaxlik.core.status import RUNNING, Status
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers import ladder
from jaxlik.solvers.increments import MOST_NOISE, Increment
from jaxlik.solvers.protocol import State, Traits, rounding
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.subproblem import exact_move
from jaxlik.solvers.subspace import subspace_move

_COHERENT = 3
"""The gain that the derivatives imply is believed if it is this many times its error."""
_MOST_SURPRISE = 2
"""A small gain of more than this many times what they can explain is rounding."""
_LEAST_RATIO = 1e-4
"""The share of the predicted gain for which a trial is accepted."""
_CURVED = 1e-3
"""The least scaled curvature at which Newton's last step is taken on trust."""
_QUADRATIC_FALL = 1e-3
"""A fall in the predicted gain by this factor shows quadratic convergence."""
_FAR_BELOW = 1e-8
"""A gain this far below `tol` needs no second step to confirm it."""
_LEAST_SIZE = 1e-2
"""A coordinate near zero is resolved as if it were this share of its scale."""
WIDE_RADIUS = 1e-2
"""With a radius above this, a small predicted gain is not the radius's doing."""


class Region(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array
    scale: Array
    radius: Array
    trial: Array
    """The point that the next step evaluates."""
    predicted: Array
    """The gain that the quadratic model promises there."""
    length: Array
    curvature: Array
    """At most the least eigenvalue of -H in scaled coordinates."""
    shift: Array
    """That of the last subproblem."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrustRegion(SecondOrder):
    """Maximise the exact quadratic model of the log-likelihood inside a ball.

    The ball grows when the model predicts well and shrinks when it does not (Moré and Sorensen
    1983). The step follows negative curvature, so it leaves saddles. Each coordinate is measured
    against its own size, so units do not matter. A small gain is checked against the derivatives,
    so rounding neither stops nor prolongs the run. Where the verdict finds a higher point, as
    beside an inflection, the climb goes on from there. This is the default: choose it to get an
    answer.

    Args:
        radius: The first radius, as a share of each coordinate's size. With 128 parameters or
            more, it lets all of them move that far at once.
    """

    radius: float = 0.1

    _traits = Traits(is_trust_region=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_positive("radius", self.radius)

    def init(self, problem: Problem, x: Array) -> State:
        return new_climb(x, self.radius)

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        return state, state.memory.trial

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        return region_step(problem, state, derivatives, self.tol)


def new_climb(x: Array, radius: Scalar = 1.0) -> State:
    """The first trial is the start itself, so that evaluation is compiled in one place only."""
    zero, zeros = jnp.zeros(()), jnp.zeros_like(x)
    hessian = jnp.zeros((len(x), len(x)))
    if len(x) >= MANY_PARAMETERS:
        radius *= len(x) ** 0.5
    region = Region(zero - jnp.inf, zeros, hessian, zeros, zero + radius, x, *[zero] * 4)
    return State(x, region, jnp.int32(RUNNING), zero == 0)


def region_step(problem: Problem, state: State, derivatives: Derivatives, tol: Scalar) -> State:
    """Judge the pending trial by its derivatives, and propose the next."""
    old: Region = state.memory
    value, gradient, hessian = derivatives
    first = old.value == -jnp.inf
    finite = all_finite(value, gradient, hessian)
    ratio = _gain(old, old.trial - state.x, derivatives) / old.predicted
    accept = finite & (first | (ratio > _LEAST_RATIO))

    x = jnp.where(accept, old.trial, state.x)
    value, gradient, hessian = select(accept, (value, gradient, hessian), old[:3])
    poor = ~accept | (ratio < 0.25)
    grown = jnp.where(ratio > 0.75, jnp.maximum(old.radius, 2 * old.length), old.radius)
    radius = jnp.where(first, old.radius, jnp.where(poor, old.length / 4, grown))
    scale = _scale(problem, x, gradient, hessian, old.scale)

    strides = _strides(problem)
    spans = computed_once(scale if strides is None else scale * strides)
    slope, information = gradient * spans, -hessian * spans * spans[:, None]
    if strides is not None and len(x) in ladder.SIZES:
        proposal = ladder.ladder_move(slope, information, radius, old.shift)
    elif len(x) >= MANY_PARAMETERS:
        proposal = subspace_move(slope, information, radius, old.shift)
    else:
        proposal = exact_move(slope, information, radius)
    move, predicted, bound, curvature, shift = proposal
    length = jnp.sqrt((move * move).sum())
    trial = x + move * spans
    region = Region(
        value, gradient, hessian, scale, radius, trial, predicted, length, curvature, shift
    )

    # A small gain counts only if the radius is not what made it small.
    inside = length < 0.9 * radius
    settled = (bound < tol) & ((bound < tol * _FAR_BELOW) | (~first & (old.predicted < tol)))
    # Once the gains fall quadratically, the last Newton step needs no evaluation to confirm it.
    sure = (
        accept
        & inside
        & (shift == 0)
        & (curvature > _CURVED)
        & (predicted < jnp.minimum(100 * tol, _QUADRATIC_FALL * old.predicted))
    )
    stuck = ~(jnp.abs(move) * spans > EPS * jnp.maximum(jnp.abs(x), _LEAST_SIZE * scale)).any()
    state = state.replace(x=jnp.where(sure, trial, x), memory=region, accepted=accept & ~first)
    state = state.stop(first & ~finite, Status.NONFINITE)
    return state.stop(sure | (settled & (inside | (radius > WIDE_RADIUS)))).stop(
        stuck, Status.STALLED
    )


def _gain(old: Region, move: Array, derivatives: Derivatives) -> Array:
    """What a trial has gained. Rounding can hide a small gain, or fake one, so ask the derivatives."""
    observed, implied, doubt, last_slope = Increment.over(move, old[:3], derivatives)
    could_be_noise = jnp.maximum(old.predicted, jnp.abs(observed)) < MOST_NOISE + rounding(
        old.value
    )
    fake = observed > _MOST_SURPRISE * jnp.maximum(old.predicted, last_slope)
    confirmed = jnp.where(implied > _COHERENT * doubt, implied, jnp.where(fake, 0.0, observed))
    return jnp.where(could_be_noise, confirmed, observed)


def _strides(problem: Problem) -> Array | None:
    """The model's strides, for each coordinate. In natural ones they are all 1."""
    strides: AnyArray | None = problem.likelihood.strides
    frame = problem.frame
    if strides is None:
        return None
    return jnp.where(frame.natural, 1.0, jnp.maximum(frame.largest_moved(strides), 1.0))


def _scale(problem: Problem, x: Array, gradient: Array, hessian: Array, old: Array) -> Array:
    """The size of each coordinate. Where the model knows none, the largest met so far."""
    information = jnp.abs(diagonal(hessian))
    # A coordinate at zero has no size of its own, so it borrows one from the derivatives.
    borrowed = jnp.where(
        information > 0,
        jnp.maximum(jnp.abs(gradient) / information, inverse_sqrt(information)),
        1.0,
    )
    size = jnp.where((x == 0) & (old == 0), borrowed, jnp.maximum(old, jnp.abs(x)))
    size = jnp.where(problem.frame.unit > 0, problem.scale(x), size)
    # Keep the scaled Hessian within the range that an eigensolver resolves.
    ceiling = 1e10 * jnp.maximum((information * size * size).min(), 1.0)
    return jnp.minimum(size, jnp.sqrt(ceiling / information))
