"""Logarithms and exponentials that are quicker than XLA's: its 64-bit `log` is scalar, and its
`exp` divides.

They are plain arithmetic, so they are right on any processor. Each agrees with its namesake in
`jax.numpy` at 0, infinity and NaN.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.options import traced_for_these_options

Array: TypeAlias = Any
_Function: TypeAlias = Callable[[Array], Array]

_MANTISSA_BITS = 52
_EXPONENT_MASK = np.int64(-(2**_MANTISSA_BITS))
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_LEAST_NORMAL = float(np.finfo(float).tiny)
"""XLA treats anything smaller as 0."""
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
_LOG_2_PARTS = 0.6931471803691238, 1.9082149292705877e-10
"""The first has so few digits that its product with any exponent is exact."""
_EXPONENT_BIAS = 1023
_UNDERFLOW = -709.0
_EXP_SERIES = [1 / math.factorial(k + 2) for k in range(12)]


def stored(array: Array) -> Array:
    """The same values, computed once into memory of their own.

    XLA overwrites an operand of the same shape when it can, and its older code generator then
    falls back on a scalar loop. An extra axis makes the shapes differ.
    """
    return jax.lax.squeeze(jax.lax.optimization_barrier(jax.lax.expand_dims(array, [0])), [0])


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """Horner's rule, for coefficients in ascending order."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _elsewhere(plain: _Function) -> Callable[[_Function], _Function]:
    """XLA's usual options drop `stored`, and would repeat a series in every kernel that reads it."""

    def choosing(tuned: _Function) -> _Function:
        @functools.wraps(tuned)
        def either(x: Array) -> Array:
            return tuned(x) if traced_for_these_options.value else plain(x)

        return either

    return choosing


def _split_exp(x: Array) -> tuple[Array, Array]:
    """(2^k, e), with exp(x) = 2^k (1 + e) and e small."""
    x = jax.lax.select(x < _UNDERFLOW, jnp.full_like(x, _UNDERFLOW), x)
    k = jax.lax.round(x * (1 / math.log(2)), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - k * _LOG_2_PARTS[0] - k * _LOG_2_PARTS[1]
    # Added to 2^52, a whole number stands in the lowest bits.
    bits = jax.lax.bitcast_convert_type(k + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS), jnp.int64)
    power_of_two = jax.lax.bitcast_convert_type(bits << _MANTISSA_BITS, float)
    return power_of_two, rest + rest * rest * polynomial(rest, _EXP_SERIES)


@jax.custom_jvp
@_elsewhere(jnp.exp)
@jax.jit
def bounded_exp(x: Array) -> Array:
    """exp(x), for x up to 709."""
    power_of_two, excess = _split_exp(x)
    return power_of_two + power_of_two * excess


@bounded_exp.defjvp
def _exp_slope(point: tuple[Array], move: tuple[Array]) -> tuple[Array, Array]:
    value = stored(bounded_exp(*point))
    return value, value * move[0]


@_elsewhere(lambda x: -jnp.expm1(x))
@jax.jit
def one_less_exp(x: Array) -> Array:
    """1 - exp(x), for x up to 0, with all its digits. It is not for differentiating."""
    power_of_two, excess = _split_exp(x)
    return (1 - power_of_two) - power_of_two * excess


@jax.custom_jvp
@_elsewhere(jnp.log)
def log(x: Array) -> Array:
    """log x, to within two roundings.

    The bits give x = m 2^e with m within a factor of sqrt(2) of 1, and log m is a short odd series
    in s = (m - 1) / (m + 1).
    """
    x = stored(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) & _EXPONENT_MASK
    mantissa = jax.lax.bitcast_convert_type(bits - exponent, float)
    whole = exponent.astype(float) * (math.log(2) / 2**_MANTISSA_BITS)
    whole = jax.lax.select(x < np.inf, whole, x)
    whole = jnp.where(x < _LEAST_NORMAL, jnp.where(x < 0, np.nan, -np.inf), whole)
    s = stored((mantissa - 1) / (mantissa + 1))
    return stored(whole + s * polynomial(s * s, _ATANH_SERIES))


@log.defjvp
def _log_slope(point: tuple[Array], move: tuple[Array]) -> tuple[Array, Array]:
    return log(*point), move[0] / point[0]


def log1p(x: Array) -> Array:
    """log(1 + x). What rounding takes from the sum is given back by the slope there."""
    total = stored(1 + x)
    lost = (x - (total - 1)) / total
    return log(total) + jnp.where(jnp.isfinite(lost), lost, 0.0)


def power(base: Array, exponent: Array) -> Array:
    """The exact power for an exponent within three roundings of this one, rounded."""
    logarithm = log(jnp.abs(base))
    is_one = (exponent == 0) | (logarithm == 0)
    size = stored(jnp.exp(jnp.where(is_one, 0.0, exponent * logarithm)))
    is_whole, is_even = (jnp.floor(each) == each for each in (exponent, exponent / 2))
    no_root = jnp.where(jnp.isinf(logarithm), size, np.nan)
    if_negative = jnp.where(is_even, size, jnp.where(is_whole, -size, no_root))
    return stored(jnp.where(jnp.signbit(base), if_negative, size))
