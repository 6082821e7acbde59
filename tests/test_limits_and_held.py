"""Fits with held parameters, and fits that run into the limits of floating point."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import failed_fit, quiet
from hypothesis import given
from hypothesis import strategies as st

import jaxlik as jl
from jaxlik import models
from jaxlik.core.setup import Setup


@given(st.sets(st.integers(0, 3), max_size=3), st.integers(0, 99))
def test_the_groups_that_are_not_held_are_put_in_order(held, seed):
    rng, model = np.random.default_rng(seed), models.Mixture(models.Normal(), 4)
    means, free = rng.normal(size=4), [group for group in range(4) if group not in held]
    fixed = {f"mu[{group}]": means[group] for group in held} | {"sigma": 1.0}
    setup, weights = Setup.of(model, [0.0, 1.0], fixed), rng.dirichlet(np.ones(4))
    (ordered,) = setup.ordering(np.r_[means, np.ones(4), weights][None])
    order = np.arange(4)
    order[free] = np.array(free)[np.argsort(means[free])]
    np.testing.assert_array_equal(ordered, np.r_[means[order], np.ones(4), weights[order]])


def test_with_one_exponent_held_every_start_nearby_reaches_one_maximum():
    model, rng = models.PowerLawMixture(3), np.random.default_rng(0)
    m = np.c_[np.full(200, 0.45), rng.uniform(0.55, 0.85, 200), rng.uniform(0.1, 0.35, 200)]
    m[::2, 1:] = m[::2, :0:-1].copy()
    starts = {"beta": 6.55, "v0": 28.14, "t0": 2.26, "m": m, "p": [0.38, 0.31, 0.31]}
    found = jl.multistart(model, jl.datasets.cable(4), starts, fixed={"m[0]": 0.45})
    assert not (found.status == jl.Status.STALLED).any()
    assert np.isclose(found.attractors["loglik"], -705.64166).sum() == 1


def test_an_objective_that_rises_until_its_derivatives_underflow_has_diverged():
    model = jl.Model(
        lambda p, _: jnp.log((p["a"] - p["b"]) ** 2) / 2 - p["b"] ** 2,
        {"a": jl.Real(), "b": jl.Real()},
    )
    starts = jl.Box({"a": (-3, 3), "b": (-3, 3)}).sample(model, 20)
    assert (quiet(jl.multistart, model, None, starts).status == jl.Status.DIVERGED).all()


def test_a_truncated_weibull_that_tends_to_a_pareto_law_says_so():
    values = 2 * (1 + np.random.default_rng(0).pareto(1.5, 80))
    fit = failed_fit(models.Weibull(), jl.Observations.exact(values, entry=2.0))
    assert fit.status == jl.Status.BOUNDARY
    assert "Pareto" in fit.message and "scale goes to its bound 0" in fit.message


def test_a_generalised_gamma_whose_q_runs_off_says_so():
    fit = failed_fit(models.GeneralizedGamma(), np.random.default_rng(1).random(30))
    assert fit.status == jl.Status.DIVERGED
    assert "greatest value" in fit.message and "q runs to infinity" in fit.message


def test_a_mixture_of_timestamps_is_that_of_their_differences():
    rng, model = np.random.default_rng(0), models.Mixture(models.Normal(), 2)
    values = np.r_[rng.normal(0, 5, 150), rng.normal(25, 5, 100)].round()
    near, far = jl.fit(model, values), jl.fit(model, values + 1.7e12)
    assert far.loglik == pytest.approx(near.loglik, abs=1e-4)
    np.testing.assert_allclose(far.params["mu"] - 1.7e12, near.params["mu"], atol=1e-2)


def test_a_maximum_that_floating_point_cannot_resolve_is_not_called_flat():
    fit = failed_fit(models.Normal(), np.random.default_rng(0).normal(1.7e12, 1, 250))
    assert fit.status == jl.Status.STALLED and "centred data" in fit.message


def test_only_a_label_that_can_change_its_sign_has_a_z():
    table = jl.fit(models.Normal(), [1.0, 2.0, 4.0]).summary(tests=True)
    assert table["z"].isna().tolist() == table["p"].isna().tolist() == [False, True]


@pytest.mark.parametrize("model", [models.Weibull("x"), models.Cure(models.Weibull("x"))])
def test_a_formulas_coefficients_have_no_shape_without_data(model):
    assert list(model.params)[:2] == ["coef", "sigma"]
    with pytest.raises(jl.ModelError, match="depends on the data"):
        model.params["coef"]
