"""One step of the trust region. `TrustRegion`, `Reseeding` and the numerical M-step all take it."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxlik.core.arrays import (
    EPS,
    AnyArray,
    Array,
    Scalar,
    all_finite,
    computed_once,
    select,
)
from jaxlik.core.linalg import MANY_PARAMETERS, diagonal, inverse_sqrt
from jaxlik.core.objective import Objective
from jaxlik.core.status import RUNNING, Status
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.core.tracing.single_precision import SINGLE_EPS
from jaxlik.solvers import ladder
from jaxlik.solvers.increments import MOST_NOISE, Increment
from jaxlik.solvers.state import State, rounding
from jaxlik.solvers.subproblem import Move, exact_move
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
_HAND_OVER = 0.3
"""It ends once it expects the gain after next to be this share of the rounding in a gain."""
_SINGLE_ROUNDING = 100 * SINGLE_EPS
"""The share by which a log-likelihood in 32 bits may be wrong, beyond `MOST_NOISE`."""
USUAL_RADIUS = 0.1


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
    handed_over: AnyArray
    """The log-likelihood that a 32-bit phase saw at the start; NaN if there was none."""

    @property
    def is_inside(self) -> Array:
        """Whether the trial falls short of the ball's edge."""
        return self.length < 0.9 * self.radius


def new_climb(x: Array, radius: Scalar = 1.0) -> State:
    """The first trial is the start itself, so that evaluation is compiled in one place only."""
    zero, zeros = jnp.zeros(()), jnp.zeros_like(x)
    hessian = jnp.zeros((len(x), len(x)))
    if len(x) >= MANY_PARAMETERS:
        radius *= len(x) ** 0.5
    region = Region(
        zero - jnp.inf,
        zeros,
        hessian,
        zeros,
        zero + radius,
        x,
        zero,
        zero,
        zero,
        zero,
        zero + jnp.nan,
    )
    return State(x, region, jnp.int32(RUNNING), zero == 0)


def region_step(objective: Objective, state: State, derivatives: Derivatives, tol: Scalar) -> State:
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
    scale = _scale(objective, x, gradient, hessian, old.scale)

    strides = _strides(objective)
    spans = computed_once(scale if strides is None else scale * strides)
    slope, information = gradient * spans, -hessian * spans * spans[:, None]
    move, predicted, bound, curvature, shift = _move(
        objective, slope, information, radius, old.shift
    )
    length = jnp.sqrt((move * move).sum())
    trial = x + move * spans
    region = Region(
        value,
        gradient,
        hessian,
        scale,
        radius,
        trial,
        predicted,
        length,
        curvature,
        shift,
        old.handed_over,
    )

    if objective.epsilon > EPS:
        ending = _handing_over(old, region, accept)
    else:
        ending = _converging(old, region, accept, bound, tol)
    stuck = ~(jnp.abs(move) * spans > EPS * jnp.maximum(jnp.abs(x), _LEAST_SIZE * scale)).any()
    state = state.replace(
        x=jnp.where(ending.at_trial, trial, x), memory=region, accepted=accept & ~first
    )
    misled = abs(value - old.handed_over) > MOST_NOISE + _SINGLE_ROUNDING * abs(value)
    state = state.stop(first & (~finite | misled), Status.NONFINITE)
    return state.stop(ending.at_trial | ending.here).stop(stuck, Status.STALLED)


def _takes_ladder(objective: Objective) -> bool:
    """The ladder needs a model that is well scaled. Steps in 32 bits only lead to a start, so for
    them it is enough that most coordinates are logarithms or logits."""
    if objective.size not in ladder.SIZES:
        return False
    has_units = objective.likelihood.layout.ends.any(1).mean() >= 1 / 2
    return objective.likelihood.strides is not None or bool(objective.epsilon > EPS and has_units)


def _move(
    objective: Objective, slope: Array, information: Array, radius: Array, shift: Array
) -> Move:
    """Solve the subproblem."""
    if _takes_ladder(objective):
        return ladder.ladder_move(slope, information, radius, shift)
    if len(slope) >= MANY_PARAMETERS:
        return subspace_move(slope, information, radius, shift)
    return exact_move(slope, information, radius)


class _Ending(NamedTuple):
    """Whether a climb is over."""

    here: Array
    at_trial: Array
    """Once the gains fall quadratically, the last Newton step needs no evaluation to confirm it."""


def _converging(old: Region, new: Region, accepted: Array, bound: Array, tol: Scalar) -> _Ending:
    """In 64 bits. No step inside the ball gains more than `bound`."""
    first = old.value == -jnp.inf
    settled = (bound < tol) & ((bound < tol * _FAR_BELOW) | (~first & (old.predicted < tol)))
    # A small gain counts only if the radius is not what made it small.
    settled &= new.is_inside | (new.radius > WIDE_RADIUS)
    is_newton = accepted & new.is_inside & (new.shift == 0) & (new.curvature > _CURVED)
    sure = is_newton & (new.predicted < jnp.minimum(100 * tol, _QUADRATIC_FALL * old.predicted))
    # After a 32-bit phase, a small gain is confirmed already. A gain grows at most as the square
    # of the radius, so that tells what the usual radius would promise.
    finishing = ~jnp.isnan(old.handed_over)
    settled |= finishing & (bound * jnp.maximum(USUAL_RADIUS / new.radius, 1) ** 2 < tol)
    sure |= finishing & first & new.is_inside & (bound < 100 * tol)
    return _Ending(settled, sure)


def _handing_over(old: Region, new: Region, accepted: Array) -> _Ending:
    """In 32 bits. A small gain is measured by derivatives, and so to the square of a value's error."""
    error = SINGLE_EPS * abs(new.value)
    is_falling = accepted & new.is_inside & (new.predicted < old.predicted)
    next_gain = new.predicted * jnp.where(is_falling, new.predicted / old.predicted, 1) ** 2
    over = next_gain < _HAND_OVER * jnp.minimum(error, error * error)
    return _Ending(over, over & new.is_inside)


def _gain(old: Region, move: Array, derivatives: Derivatives) -> Array:
    """What a trial has gained. Rounding can hide a small gain, or fake one, so ask the derivatives."""
    observed, implied, doubt, last_slope = Increment.over(move, old[:3], derivatives)
    could_be_noise = jnp.maximum(old.predicted, jnp.abs(observed)) < MOST_NOISE + rounding(
        old.value
    )
    fake = observed > _MOST_SURPRISE * jnp.maximum(old.predicted, last_slope)
    confirmed = jnp.where(implied > _COHERENT * doubt, implied, jnp.where(fake, 0.0, observed))
    return jnp.where(could_be_noise, confirmed, observed)


def _strides(objective: Objective) -> Array | None:
    """The model's strides, for each coordinate. In natural ones they are all 1."""
    strides: AnyArray | None = objective.likelihood.strides
    frame = objective.frame
    if strides is None:
        return None
    return jnp.where(frame.natural, 1.0, jnp.maximum(frame.largest_moved(strides), 1.0))


def _scale(objective: Objective, x: Array, gradient: Array, hessian: Array, old: Array) -> Array:
    """The size of each coordinate. Where the model knows none, the largest met so far."""
    information = jnp.abs(diagonal(hessian))
    # A coordinate at zero has no size of its own, so it borrows one from the derivatives.
    borrowed = jnp.where(
        information > 0,
        jnp.maximum(jnp.abs(gradient) / information, inverse_sqrt(information)),
        1.0,
    )
    size = jnp.where((x == 0) & (old == 0), borrowed, jnp.maximum(old, jnp.abs(x)))
    if objective.epsilon > EPS and _takes_ladder(objective):
        # It cannot resolve a coordinate that starts far nearer to zero than its standard error.
        error = jnp.where((old == 0) & (information > 0), inverse_sqrt(information), 0.0)
        size = jnp.maximum(size, error)
    size = jnp.where(objective.frame.unit > 0, objective.scale(x), size)
    # Keep the scaled Hessian within the range that an eigensolver resolves.
    ceiling = 1e10 * jnp.maximum((information * size * size).min(), 1.0)
    return jnp.minimum(size, jnp.sqrt(ceiling / information))
