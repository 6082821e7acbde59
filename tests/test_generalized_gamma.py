"""Prentice's density and tails against mpmath, on both sides of q = 0 and at it."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxlik.models.cells.gamma import log_prentice_density, prentice_mean, prentice_tails

STEP = mp.mpf(10) ** -7


def log_density(w, q):
    if q == 0:
        return -w * w / 2 - mp.log(2 * mp.pi) / 2
    with mp.workdps(80):
        a = q**-2
        return mp.log(abs(q)) + a * mp.log(a) - mp.loggamma(a) + a * (q * w - mp.exp(q * w))


def log_tail(w, q):
    """The one away from the mode."""
    if abs(q) > 0.05:
        ends = (q**-2 * mp.exp(q * w), mp.inf) if q * w > 0 else (0, q**-2 * mp.exp(q * w))
        return mp.log(mp.gammainc(q**-2, *ends, regularized=True))
    peak, reach = log_density(w, q), mp.sign(w) / (1 + abs(w))
    area = mp.quad(
        lambda t: mp.exp(log_density(w + t * reach, q) - peak),
        [0, 4, 20, 120],
        method="gauss-legendre",
    )
    return peak + mp.log(area * abs(reach))


@jax.jit
def ours(w, q):
    def both(w, q):
        return jnp.stack(
            [log_prentice_density(w, q), jnp.where(w > 0, *prentice_tails(w, q)[::-1])]
        )

    def in_q(function):
        return lambda q: jax.jvp(function, (q,), (1.0,))[1]

    def value(q):
        return both(w, q)

    return jnp.stack([value(q), in_q(value)(q), in_q(in_q(value))(q)], 1)


@pytest.mark.parametrize("q", [0.0, 1e-9, -1e-4, 0.02, 0.31, -0.33, 1.0, -2.0, 5.0])
def test_the_values_and_two_derivatives_in_q(q):
    for w in (-30.0, -4.0, -0.1, 0.6, 25.0):
        with mp.workdps(30):
            around = [
                [f(mp.mpf(w), q + k * STEP) for k in (-1, 0, 1)] for f in (log_density, log_tail)
            ]
            exact = [[b, (c - a) / (2 * STEP), (a - 2 * b + c) / STEP**2] for a, b, c in around]
        np.testing.assert_allclose(
            ours(w, q), np.array(exact, float), 1e-9, 1e-10, err_msg=f"w = {w}"
        )


def test_the_mean_is_smooth_through_the_log_normal_and_can_be_infinite():
    q = np.array([0.0, 1e-12, 1.0, 0.5, -2.0])
    expected = [np.exp(0.125), np.exp(0.125), np.sqrt(np.pi) / 2, 1.0, np.inf]
    np.testing.assert_allclose(jax.jit(prentice_mean)(0.5, q), expected, 1e-12)
