"""Integrals over the levels (0, 1) of a quantile function."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array

_REACH = 3.5
"""The last node is at a share of about 1e-23."""
_TAIL_PLACES = (2.5, 2.625)
"""At shares of about 1e-9, which even a tail that is written as 1 - cdf resolves."""
_LOG_RESOLVED = np.log(1e-13)
_POWER_ERROR = 1e-5
AGREEMENT = 1e-4
"""An integral is believed if a coarser rule gives the same, to this share of its scale."""


class Rule(NamedTuple):
    """A tanh-sinh rule, which the infinite ends of a quantile function do not disturb."""

    places: np.ndarray
    log_levels: np.ndarray
    weights: np.ndarray

    @classmethod
    def with_step(cls, step: float) -> "Rule":
        places = np.linspace(-_REACH, _REACH, 2 * round(_REACH / step) + 1)
        log_levels = -np.logaddexp(0, -np.pi * np.sinh(places))
        weights = np.exp(log_levels + log_levels[::-1]) * np.cosh(places)
        return cls(places, log_levels, weights / weights.sum())


E_STEP_RULE = Rule.with_step(1 / 8)
MEAN_RULE, _HALF_RULE = Rule.with_step(1 / 128), Rule.with_step(1 / 64)


def checked_mean(quantiles: Array) -> Array:
    """From a quantile function at the nodes of `MEAN_RULE`, on the first axis; NaN if in doubt."""
    quantiles = _with_sound_tails(MEAN_RULE, quantiles)
    mean, rough = mean_by(MEAN_RULE, quantiles), mean_by(_HALF_RULE, quantiles[::2])
    median = quantiles[len(quantiles) // 2]
    spread = (along_first_axis(MEAN_RULE.weights, mean) * jnp.abs(quantiles - median)).sum(0)
    return jnp.where(jnp.abs(mean - rough) > AGREEMENT * spread, jnp.nan, mean)


def mean_by(rule: Rule, quantiles: Array) -> Array:
    """The mean, from a quantile function at the rule's nodes on the first axis.

    No rule reaches the end of a heavy tail. So each tail is taken to go on as the power that it is
    far out, and that part is added exactly: it is infinite if the power is 1 or more.
    """
    weights, log_levels = (
        along_first_axis(each, quantiles[0]) for each in (rule.weights, rule.log_levels)
    )
    mean = (weights * quantiles).sum(0)
    for outwards in (quantiles[::-1], quantiles):
        factor, power = _power_of_tail(rule, outwards)
        endless = power > 1 - _POWER_ERROR
        power = jnp.where(endless, 0.0, power)
        counted = (weights * jnp.exp(-power * log_levels)).sum(0)
        mean += jnp.where(endless, jnp.sign(factor) * jnp.inf, factor * (1 / (1 - power) - counted))
    return mean


def _power_of_tail(rule: Rule, outwards: Array) -> tuple[Array, Array]:
    """Far out, the last quantiles are about factor * share ** -power."""
    nodes = abs(rule.places[:, None] - _TAIL_PLACES).argmin(0)
    (near, far), (log_near, log_far) = outwards[nodes], rule.log_levels[::-1][nodes]
    growing = (near * far > 0) & (jnp.abs(far) > jnp.abs(near))
    growth = jnp.where(growing, far / jnp.where(growing, near, 1.0), 1.0)
    power = jnp.log(growth) / (log_near - log_far)
    return far * jnp.exp(jnp.minimum(power, 1.0) * log_far), power


def _with_sound_tails(rule: Rule, quantiles: Array) -> Array:
    """Where a tail that is written as 1 - cdf has lost its digits, its power stands in for it."""
    log_shares = along_first_axis(rule.log_levels[::-1], quantiles[0])
    for _ in ("upper", "lower"):
        factor, power = _power_of_tail(rule, quantiles)
        continued = factor * jnp.exp(-jnp.minimum(power, 1.0) * log_shares)
        is_sound = (log_shares > _LOG_RESOLVED) | (jnp.abs(quantiles) <= 2 * jnp.abs(continued))
        quantiles = jnp.where(is_sound, quantiles, continued)[::-1]
    return quantiles


def along_first_axis(values: np.ndarray, like: Array) -> np.ndarray:
    """`values` along a new first axis, ready to broadcast against `like`."""
    return values.reshape((-1,) + (1,) * jnp.ndim(like))
