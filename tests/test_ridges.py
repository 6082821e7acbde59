"""Straight ridges are told from a few evaluations, and nothing else passes for one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import failed_fit

import jaxlik as jl
from jaxlik.verdict import smooth

SURFACES = {
    "sum": lambda a, b, s, t, w: -((a + 2 * b - 1) ** 2) - (s - 2) ** 2 - (t - 1) ** 2,
    "product": lambda a, b, s, t, w: -(a**2) - (b - 1) ** 2 - (s * t - 3) ** 2,
    "variances": lambda a, b, s, t, w: -(a**2) - (b - 1) ** 2 - (s + t - 3) ** 2,
    "two": lambda a, b, s, t, w: -((a - b) ** 2) - (s + t - 3) ** 2,
    "weights": lambda a, b, s, t, w: (
        -(a**2) - b**2 - (s - 2) ** 2 - (t - 1) ** 2 + (w[0] - 0.2) ** 2
    ),
    "asymptote": lambda a, b, s, t, w: -((a - b) ** 2) - jnp.exp(-a) - (s - 2) ** 2 - (t - 1) ** 2,
    "ridge and asymptote": lambda a, b, s, t, w: -((a - b) ** 2) - (s - 2) ** 2 - t,
    "quartic": lambda a, b, s, t, w: -((a - b) ** 2) - (a + b) ** 4 - (s - 2) ** 2 - (t - 1) ** 2,
}


def loglik(p, surface):
    """One program serves every surface."""
    weights = -((p["w"][0] - 0.2) ** 2) - (p["w"][1] - 0.3) ** 2
    return weights + jax.lax.switch(
        surface, list(SURFACES.values()), *(p[name] for name in "abstw")
    )


MODEL = jl.Model(
    loglik,
    {"a": jl.Real(), "b": jl.Real(), "s": jl.Positive(), "t": jl.Positive(), "w": jl.Simplex(3)},
)
START = {"a": 0.7, "b": 0.4, "s": 1.2, "t": 0.9, "w": [0.3, 0.3, 0.4]}


def fitted(surface):
    number = np.array(list(SURFACES).index(surface))
    return failed_fit(MODEL, number, START, solver=jl.TrustRegion())


@pytest.mark.parametrize(
    ("surface", "names"),
    [
        ("sum", "a and b"),
        ("product", "s and t"),
        ("variances", "s and t"),
        ("two", "a, b, s and t"),
        ("weights", "w[0] and w[2]"),
    ],
)
def test_a_straight_ridge_is_named_without_a_profile(surface, names, monkeypatch):
    monkeypatch.delattr(smooth, "scan_profiles")
    fit = fitted(surface)
    assert fit.status == jl.Status.FLAT
    assert f"along a ridge in {names}." in fit.message


@pytest.mark.parametrize(
    ("surface", "words"),
    [
        ("asymptote", "a runs to infinity"),
        ("ridge and asymptote", "t goes to its bound 0"),
        ("quartic", "no curvature"),
    ],
)
def test_a_null_direction_alone_is_no_ridge(surface, words):
    assert words in fitted(surface).message
