"""Quantiles, survival, means and draws agree with each other, also where a support ends."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxlik as jl
from jaxlik import models

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class GEV(models.Family):
    """NaN beyond its end, which is above for a negative shape and below for a positive one."""

    shapes: ClassVar = {"xi": jl.Real()}

    def log_density(self, z, xi):
        t = jnp.log1p(xi * z) / xi
        return -(1 + xi) * t - jnp.exp(-t)

    def log_survival(self, z, xi):
        return jnp.log(-jnp.expm1(-jnp.exp(-jnp.log1p(xi * z) / xi)))


class Kumaraswamy(models.Family):
    """On (0, 1). Outside, its formulas give NaN or numbers that are no probabilities."""

    shapes: ClassVar = {"b": jl.Positive()}

    def log_density(self, z, b):
        return jnp.log(2 * b * z) + (b - 1) * jnp.log1p(-z * z)

    def log_survival(self, z, b):
        return b * jnp.log1p(-z * z)


class Triangular(models.Family):
    """With a corner at 0, and an end on each side."""

    def log_density(self, z):
        return jnp.log(jnp.where(z < 0, 2 * (z + 1) / 3, (2 - z) / 3))

    def log_survival(self, z):
        return jnp.log(jnp.where(z < 0, 1 - (z + 1) ** 2 / 3, (2 - z) ** 2 / 6))


BUILT_IN = [getattr(models, name) for name in models.__all__ if name != "Family"]
FAMILIES = [kind for kind in BUILT_IN if issubclass(kind, models.Family)] + [
    GEV,
    Kumaraswamy,
    Triangular,
]
SHAPES = {"xi": (-1.5, 0.4), "q": (-0.5, 2), "sigma": (0.2, 0.7), "shape": (2.5, 6), "b": (0.5, 4)}
LEVELS = np.array([1e-6, 0.03, 0.5, 0.8, 1 - 1e-6])


def known(family, params):
    """A fit that holds every parameter, to one value that they allow."""
    value = family.simulate(params, 1).lower
    return jl.fit(family, value, fixed=params)


def estimates(table):
    return table["estimate"].to_numpy()


@pytest.mark.parametrize("kind", FAMILIES, ids=lambda kind: kind.__name__)
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_quantile_survival_mean_and_draws_agree(kind, seed):
    family, rng = kind(), np.random.default_rng(seed)
    params = {name: rng.uniform(*SHAPES.get(name, (0.5, 9))) for name in family.params}
    fit, draws = known(family, params), family.simulate(params, 2000, seed=seed).lower
    quantiles, (mean,) = estimates(fit.quantile(LEVELS)), estimates(fit.mean())

    def survival(values):
        return estimates(fit.survival(values))

    if kind is models.Poisson:
        assert (survival(quantiles) <= 1 - LEVELS).all() and (
            survival(quantiles - 1) > 1 - LEVELS
        ).all()
        assert mean == pytest.approx(survival(np.arange(100)).sum())
        assert draws.mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / 2000))
        return
    np.testing.assert_allclose(1 - survival(quantiles), LEVELS, rtol=1e-4, atol=1e-7)
    assert stats.kstest(1 - survival(draws), "uniform").pvalue > 1e-4
    odds = np.linspace(-30, 30, 2000)
    levels = 1 / (1 + np.exp(-odds))
    area = integrate.simpson(estimates(fit.quantile(levels)) * levels * (1 - levels), x=odds)
    assert mean == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("xi", [-0.05, -1.2, 0.3])
def test_an_extreme_value_law_on_both_sides_of_its_end(xi):
    fit = known(GEV(), {"mu": 3.9, "sigma": 0.2, "xi": xi})
    law, values = stats.genextreme(-xi, 3.9, 0.2), np.array([-50, 3.0, 4.0, 4.5, 50])
    np.testing.assert_allclose(estimates(fit.quantile(LEVELS)), law.ppf(LEVELS), rtol=1e-9)
    np.testing.assert_allclose(estimates(fit.survival(values)), law.sf(values), rtol=1e-9)
    np.testing.assert_allclose(estimates(fit.mean()), law.mean(), rtol=1e-7)
    restricted = law.expect(lambda y: y, ub=4.0) + 4 * law.sf(4.0)
    np.testing.assert_allclose(estimates(fit.mean(upto=4.0)), restricted, rtol=1e-6)


def test_a_survival_function_that_is_not_the_densitys_is_warned_of():
    class Mistaken(models.Family):
        def log_density(self, z):
            return z - jnp.exp(z)

        def log_survival(self, z):
            return -jnp.exp(2 * z)

    with pytest.warns(UserWarning, match="slope of its survival function"):
        jl.fit(Mistaken(), [1.0], fixed={"mu": 0, "sigma": 1}).quantile(0.9)


def test_a_level_that_is_never_reached_gives_no_number():
    class Defective(models.Family):
        def log_density(self, z):
            return z - jnp.exp(z) - jnp.log(2)

        def log_survival(self, z):
            return jnp.log1p(jnp.exp(-jnp.exp(z))) - jnp.log(2)

    params = {"mu": 0, "sigma": 1}
    with pytest.warns(UserWarning, match="could not be verified|cannot be matched"):
        found = estimates(jl.fit(Defective(), [1.0], fixed=params).quantile([0.25, 0.9]))
    np.testing.assert_allclose(found, [np.log(np.log(2)), np.nan])
    with pytest.raises(jl.ModelError, match="cannot be simulated"):
        Defective().simulate(params, 20)


def test_the_mean_of_two_modes_whose_lower_tail_is_lost_to_rounding():
    def mixed(function, z):
        return jnp.logaddexp(np.log(0.3) + function(z), np.log(0.7) + function(z - 4))

    class TwoModes(models.Family):
        def log_density(self, z):
            return mixed(norm.logpdf, z)

        def log_survival(self, z):
            return mixed(lambda y: norm.logcdf(-y), z)

    fit = jl.fit(TwoModes(), [1.0], fixed={"mu": 1, "sigma": 2})
    np.testing.assert_allclose(estimates(fit.mean()), 1 + 2 * 2.8, rtol=1e-9)


def test_competing_causes_whose_supports_end():
    model = models.CompetingRisks(Kumaraswamy(), 2)
    fit = jl.fit(model, [0.5], fixed={"mu": 0.0, "sigma": 1.0, "b": [1.0, 3.0]})
    values = np.array([0.3, 0.9, 2.0, np.inf])
    failed = 1 - (1 - np.minimum(values, 1) ** 2) ** 4
    np.testing.assert_allclose(
        estimates(fit.incidence(values)), np.r_[failed / 4, 3 * failed / 4], 1e-5
    )
    np.testing.assert_allclose(estimates(fit.quantile(failed[:2])), values[:2], 1e-9)
