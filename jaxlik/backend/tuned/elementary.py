"""Logarithms and exponentials that are quicker than XLA's: its 64-bit `pow` is scalar, as is
its `log` before JAX 0.12, and its `exp` divides.

They are plain arithmetic, so they are right on any processor. Each agrees with its namesake in
`jax.numpy` at 0, infinity and NaN.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, computed_once, polynomial

_MANTISSA_BITS = 52
_EXPONENT_MASK = np.int64(-(2**_MANTISSA_BITS))
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_LEAST_NORMAL = float(np.finfo(float).tiny)
"""XLA treats anything smaller as 0."""
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
_LOG_2_PARTS = 0.6931471803691238, 1.9082149292705877e-10
"""The first has so few digits that its product with any exponent is exact."""
_EXPONENT_BIAS = 1023
_UNDERFLOW, _OVERFLOW = -708.5, 710.0
_EXP_SERIES = [1 / math.factorial(k + 2) for k in range(12)]


def _split_exp(x: Array) -> tuple[Array, Array]:
    """(2^k / 2, e), with exp(x) = 2^k (1 + e) and e small. 2^k itself could overflow too soon."""
    x = jnp.where(x < _UNDERFLOW, _UNDERFLOW, jnp.where(x > _OVERFLOW, _OVERFLOW, x))
    k = jax.lax.round(x * (1 / math.log(2)), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - k * _LOG_2_PARTS[0] - k * _LOG_2_PARTS[1]
    # Added to 2^52, a whole number stands in the lowest bits.
    bits = jax.lax.bitcast_convert_type(k + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS - 1), jnp.int64)
    half_power = jax.lax.bitcast_convert_type(bits << _MANTISSA_BITS, float)
    return half_power, rest + rest * rest * polynomial(rest, _EXP_SERIES)


def exp(x: Array) -> Array:
    """exp(x), to within a rounding."""
    half_power, excess = _split_exp(x)
    return computed_once((half_power + half_power * excess) * 2)


def expm1(x: Array) -> Array:
    """exp(x) - 1, with all its digits."""
    half_power, excess = _split_exp(x)
    return computed_once(((half_power - 0.5) + half_power * excess) * 2)


def log(x: Array) -> Array:
    """log x, to within two roundings.

    The bits give x = m 2^e with m within a factor of sqrt(2) of 1, and log m is a short odd series
    in s = (m - 1) / (m + 1).
    """
    x = computed_once(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) & _EXPONENT_MASK
    mantissa = jax.lax.bitcast_convert_type(bits - exponent, float)
    whole = exponent.astype(float) * (math.log(2) / 2**_MANTISSA_BITS)
    whole = jax.lax.select(x < np.inf, whole, x)
    whole = jnp.where(x < _LEAST_NORMAL, jnp.where(x < 0, np.nan, -np.inf), whole)
    s = computed_once((mantissa - 1) / (mantissa + 1))
    return computed_once(whole + s * polynomial(s * s, _ATANH_SERIES))


def log1p(x: Array) -> Array:
    """log(1 + x). What rounding takes from the sum is given back by the slope there."""
    total = computed_once(1 + x)
    lost = (x - (total - 1)) / total
    return log(total) + jnp.where(jnp.isfinite(lost), lost, 0.0)


def power(base: Array, exponent: Array) -> Array:
    """The exact power for an exponent within three roundings of this one, rounded."""
    logarithm = (log if base.dtype == float else jnp.log)(jnp.abs(base))
    is_one = (exponent == 0) | (logarithm == 0)
    size = computed_once(jnp.exp(jnp.where(is_one, 0.0, exponent * logarithm)))
    is_whole, is_even = (jnp.floor(each) == each for each in (exponent, exponent / 2))
    no_root = jnp.where(jnp.isinf(logarithm), size, np.nan)
    if_negative = jnp.where(is_even, size, jnp.where(is_whole, -size, no_root))
    return computed_once(jnp.where(jnp.signbit(base), if_negative, size))
