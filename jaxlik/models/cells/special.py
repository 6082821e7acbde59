"""Special functions in log space, written so that autodiff gives accurate derivatives of them.

Every `where` here feeds its unused branch a harmless input: otherwise the value would be right
and the gradient NaN.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import AnyArray, Array, Scalar, Tree, computed_once, polynomial

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_EXP_CAP = 300.0
_LEAST_ARGUMENT = 1e-150
"""A second derivative divides by its square, which must not underflow."""
_LEAST_LOG_FACTOR = -40.0
"""Below this log hazard, 1 - exp(-H) is H itself."""
_CERTAIN_LOG_HAZARD = 4.0
"""Above this, it is 1."""


class Probability(NamedTuple):
    """exp(log_part) times factor, which spares a mixture the logarithm of every cell.

    The factor lies between exp(-40) and 1, and is `None` if there is none. Autodiff sees it as a
    constant, and finds the derivatives of the whole logarithm in `log_part`.
    """

    log_part: Array
    factor: Array | None = None

    def log(self) -> Array:
        return self.log_part if self.factor is None else self.log_part + jnp.log(self.factor)

    def unless(self, condition: AnyArray, log_probability: Scalar) -> "Probability":
        """Another probability wherever the condition holds."""
        factor = None if self.factor is None else jnp.where(condition, 1.0, self.factor)
        return Probability(jnp.where(condition, log_probability, self.log_part), factor)


def pointwise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Have autodiff differentiate a function of one variable once, not once for each direction."""
    wrapped = jax.custom_jvp(function)

    def slope(x: Array) -> Array:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    @wrapped.defjvp
    def _(point: tuple[Array], move: tuple[Array]) -> tuple[Tree, Tree]:
        return wrapped(*point), pointwise(slope)(*point) * move[0]

    return wrapped


def at_most(x: Array, bound: Scalar) -> Array:
    """A minimum whose derivative at a tie is that of x, where `jnp.minimum` would halve it."""
    return jnp.where(x > bound, bound, x)


def at_least(x: Array, bound: Scalar) -> Array:
    return jnp.where(x < bound, bound, x)


# Each of the next three functions comes with what its derivatives are made of. So a cell takes
# one `exp` for each, whatever the order of the derivative.


def capped_exp(z: Array) -> Array:
    """exp(z), continued by its tangent beyond 1e130, so that even its square stays finite."""
    return _capped_exp_with_slope(z)[0]


@jax.custom_jvp
def _capped_exp_with_slope(z: Array) -> tuple[Array, Array]:
    capped = at_most(z, _EXP_CAP)
    slope = computed_once(jnp.exp(capped))
    return slope * (1 + (z - capped)), slope


@_capped_exp_with_slope.defjvp
def _(point: tuple[Array], move: tuple[Array]) -> tuple[Tree, Tree]:
    value, slope = _capped_exp_with_slope(*point)
    curvature = jnp.where(slope < math.exp(_EXP_CAP - 1e-9), slope, 0.0)
    return (value, slope), (slope * move[0], curvature * move[0])


def log_failing(hazard: Array) -> Array:
    """log(1 - exp(-H)). Where that is near 0 it is right to rounding, but not relatively so."""
    return _log_failing_with_odds(hazard)[0]


@jax.custom_jvp
def _log_failing_with_odds(hazard: Array) -> tuple[Array, Array]:
    failed = computed_once(-jnp.expm1(-hazard))
    return jnp.log(failed), computed_once((1 - failed) / failed)


@_log_failing_with_odds.defjvp
def _(point: tuple[Array], move: tuple[Array]) -> tuple[Tree, Tree]:
    value, odds = _log_failing_with_odds(*point)
    return (value, odds), (odds * move[0], -odds * (1 + odds) * move[0])


def failing(log_hazard: Array) -> Probability:
    """1 - exp(-H), from log H."""
    log_part, factor, _, _ = _failing_with_slope(log_hazard)
    return Probability(log_part, jax.lax.stop_gradient(factor))


@jax.custom_jvp
def _failing_with_slope(log_hazard: Array) -> tuple[Array, Array, Array, Array]:
    raised = at_least(log_hazard, _LEAST_LOG_FACTOR)
    hazard = computed_once(jnp.exp(at_most(raised, _CERTAIN_LOG_HAZARD)))
    failed = computed_once(-jnp.expm1(-hazard))
    return log_hazard - raised, failed, computed_once(hazard * (1 - failed) / failed), hazard


@_failing_with_slope.defjvp
def _(point: tuple[Array], move: tuple[Array]) -> tuple[Tree, Tree]:
    parts = _failing_with_slope(*point)
    _, failed, slope, hazard = parts
    curvature = slope * (1 - hazard - slope)
    return parts, (slope * move[0], jnp.zeros_like(failed), curvature * move[0], hazard * move[0])


@pointwise
def log1mexp(x: Array) -> Array:
    """log(1 - exp(-x)) for x > 0."""
    near = x < 0.7
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(-jnp.where(near, at_least(x, _LEAST_ARGUMENT), 1.0))),
        jnp.log1p(-jnp.exp(-jnp.where(near, 1.0, x))),
    )


def by_side(upper: Array, smaller: Array, larger: Array) -> tuple[Array, Array]:
    """(log cdf, log survival), given which of them is the tail."""
    return jnp.where(upper, larger, smaller), jnp.where(upper, smaller, larger)


def normal_tails(z: Array) -> tuple[Array, Array]:
    """The standard normal's log cdf and log survival function."""
    size = jnp.where(z > 0, z, -z)
    tail = jax.scipy.special.erfc(at_most(size, 20.0) / math.sqrt(2)) / 2
    far = at_least(size, 20.0)
    mills = polynomial(far**-2, [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(9)])
    beyond = size > 20
    smaller = jnp.log(jnp.where(beyond, mills / far, tail))
    smaller -= jnp.where(beyond, far * far / 2 + LOG_ROOT_2PI, 0.0)
    return by_side(z > 0, smaller, jnp.where(beyond, -jnp.exp(smaller), jnp.log1p(-tail)))


def logistic_tails(z: Array) -> tuple[Array, Array]:
    size = jnp.where(z > 0, z, -z)
    larger = -jnp.log1p(jnp.exp(-size))
    return by_side(z > 0, larger - size, larger)
