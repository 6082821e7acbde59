"""The gamma distribution in log space, and Prentice's generalisation of it.

Nothing here loops, so every function has derivatives of any order in all its arguments, and costs
the same for any shape. As in `special`, each `where` feeds its unused branch a harmless input.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, Array, polynomial
from jaxlik.models.cells.special import LOG_ROOT_2PI, by_side, capped_exp, log1mexp, pointwise

_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_SHAPE = 10
"""From this shape on, that series is exact to rounding."""
_EXP_SERIES, _EXP_SERIES_REACH = [1 / math.factorial(k + 2) for k in range(13)], 0.4
_SERIES_VALUE = 2.0
"""Below this value of the gamma variable, its lower tail is a power series."""
_ORDERS = np.arange(1.0, 27)
_SIGNED_INVERSE_FACTORIALS = np.cumprod(-1 / _ORDERS)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_DEPTH = 42.0
"""A tail is integrated until the log density has fallen by this."""


@pointwise
def _stirling_error(inverse: Array) -> Array:
    """log Gamma(a), less Stirling's (a - 1/2) log a - a + log sqrt(2 pi), as a function of 1 / a."""
    small = inverse > 1 / _STIRLING_SHAPE
    low = 1 / jnp.where(small, inverse, 1.0)
    raised = low + _STIRLING_SHAPE
    rising = jnp.log(low[..., None] + np.arange(_STIRLING_SHAPE)).sum(-1)
    recurrence = (
        (raised - 0.5) * jnp.log(raised) - (low - 0.5) * jnp.log(low) - _STIRLING_SHAPE - rising
    )
    inverse = jnp.where(small, 1 / raised, inverse)
    return polynomial(inverse**2, _STIRLING_SERIES) * inverse + jnp.where(small, recurrence, 0.0)


@pointwise
def _exp_remainder(d: Array) -> Array:
    """(exp(d) - 1 - d) / d^2."""
    small = jnp.abs(d) < _EXP_SERIES_REACH
    far = jnp.where(small, 1.0, d)
    series = polynomial(jnp.where(small, d, 0.0), _EXP_SERIES)
    return jnp.where(small, series, (capped_exp(far) - 1 - far) / far / far)


def _exp_slope(d: Array) -> Array:
    """(exp(d) - 1) / d."""
    return 1 + d * _exp_remainder(d)


@pointwise
def _log_factorial(a: Array) -> Array:
    """log Gamma(1 + a), with all its digits as a goes to 0: Stirling's formula, as a difference."""
    growth = jnp.log1p(a / _STIRLING_SHAPE)
    leading = (_STIRLING_SHAPE + a - 0.5) * growth + a * (math.log(_STIRLING_SHAPE) - 1)
    powers = 1.0 + 2 * np.arange(len(_STIRLING_SERIES))
    terms = _STIRLING_SERIES / _STIRLING_SHAPE**powers * jnp.expm1(-growth[..., None] * powers)
    return leading + terms.sum(-1) - jnp.log1p(a[..., None] / np.arange(1, _STIRLING_SHAPE)).sum(-1)


def _series_tail(z: Array, a: Array) -> Array:
    """The log of the lower tail at exp(z). Each part vanishes with a, and so does the upper tail."""
    terms = _SIGNED_INVERSE_FACTORIALS * jnp.exp(z[..., None] * _ORDERS) / (a[..., None] + _ORDERS)
    return a * z - _log_factorial(a) + jnp.log1p(a * terms.sum(-1))


def _integral_ratio(slope: Array, curvature: Array, growth: Array) -> Array:
    """The log of the tail that leads away from the mode over the density, by Gauss-Legendre.

    At its near end the log density falls with this slope and this curvature, and at a distance t
    the curvature
    is exp(growth t) times as large.
    """

    def fall(t: Array, slope: Array, curvature: Array, growth: Array) -> Array:
        return t * (slope + curvature * t * _exp_remainder(growth * t))

    shape = jnp.broadcast_arrays(slope, curvature, growth)
    slope, curvature, growth = jax.lax.stop_gradient(shape)
    reach = jnp.sqrt(2 * _DEPTH / curvature) + _DEPTH * jnp.maximum(-growth, 0.0) / curvature
    reach = jnp.minimum(reach, _DEPTH / (slope + TINY))
    for _ in range(3):  # Newton's method on a convex function, from above: never too short.
        steepness = slope + curvature * reach * _exp_slope(growth * reach)
        reach -= (fall(reach, slope, curvature, growth) - _DEPTH) / steepness
    falls = fall(reach[..., None] * _NODES, *(each[..., None] for each in shape))
    return jnp.log((jnp.exp(-falls) * _WEIGHTS).sum(-1)) + jnp.log(reach)


@jax.jit
def log_gamma_density(z: Array, a: Array) -> Array:
    """The log density of log X at z, for X ~ Gamma(a). No large terms cancel when a is large."""
    a = jnp.asarray(a, float)
    d = z - jnp.log(a)
    return jnp.log(a) / 2 - LOG_ROOT_2PI - _stirling_error(1 / a) - a * d * (d * _exp_remainder(d))


@jax.jit
def gamma_tails(z: Array, a: Array) -> tuple[Array, Array]:
    """The logs of the regularised incomplete gamma functions P(a, x) and Q(a, x), at x = exp(z)."""
    a = jnp.asarray(a, float)
    small = z < math.log(_SERIES_VALUE)
    x = capped_exp(jnp.where(small, 1.0, z))
    upper = ~small & (x > a)
    side = jnp.where(upper, 1.0, -1.0)
    integral = _integral_ratio(jnp.where(small, 1.0, side * (x - a)), x, side)
    series = _series_tail(jnp.where(small, z, 0.0), a)
    tail = jnp.where(small, series, log_gamma_density(z, a) + integral)
    return by_side(upper, tail, log1mexp(-tail))


@jax.jit
def log_prentice_density(w: Array, q: Array) -> Array:
    """That of w, where exp(q w) / q^2 is Gamma(1 / q^2). Nothing is divided by q."""
    return -LOG_ROOT_2PI - _stirling_error(jnp.asarray(q * q)) - w * (w * _exp_remainder(q * w))


@jax.jit
def prentice_tails(w: Array, q: Array) -> tuple[Array, Array]:
    """Its log cdf and log survival function."""
    small = q * w < jnp.log(_SERIES_VALUE * jax.lax.stop_gradient(q * q) + TINY)
    safe = jnp.where(small, q, 1.0)
    log_shape = -jnp.log(safe * safe)
    series = _series_tail(jnp.where(small, q * w + log_shape, 0.0), 1 / (safe * safe))
    near = jnp.where(small, 0.0, w)
    side = jnp.where(near > 0, 1.0, -1.0)
    slope = side * near * _exp_slope(q * near)
    integral = _integral_ratio(slope, capped_exp(q * near), side * jnp.where(small, 0.0, q))
    tail = jnp.where(small, series, log_prentice_density(w, q) + integral)
    return by_side(jnp.where(small, q < 0, near > 0), tail, log1mexp(-tail))


def prentice_mean(sigma: Array, q: Array) -> Array:
    """The mean of exp(sigma w), from Stirling's formula for Gamma(a + sigma / q) / Gamma(a)."""
    finite = sigma * q > -1
    growth = jnp.log1p(jnp.where(finite, sigma * q, 0.0))
    leading = sigma**2 * jnp.exp(growth) * _exp_remainder(-growth) / _exp_slope(growth) ** 2
    errors = _stirling_error(q * q * jnp.exp(-growth)) - _stirling_error(jnp.asarray(q * q))
    return jnp.where(finite, jnp.exp(leading - growth / 2 + errors), jnp.inf)
