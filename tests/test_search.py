"""Fits with no start, or with part of one."""

import importlib.util

import jax.numpy as jnp
import numpy as np
import pytest
from common import NORMAL, ROCKETTE, ROCKETTE_ESTIMATE, ROOT, WEIBULL, assert_params, failed_fit

import jaxlik as jl
from jaxlik import Positive, Real, Simplex, models


def test_a_partial_start_is_completed_and_kept():
    assert_params(jl.fit(WEIBULL, ROCKETTE, {"scale": 5}).params, ROCKETTE_ESTIMATE)
    assert_params(
        jl.fit(models.Weibull(), ROCKETTE, {"shape": 3}, solver=jl.Newton()).params,
        ROCKETTE_ESTIMATE,
    )
    peaks = jl.Model(
        lambda p, _: jnp.cos(p["a"]) - p["a"] / 99 - p["b"] ** 2, {"a": Real(), "b": Real()}
    )
    assert jl.fit(peaks, None, {"a": 12}).params["a"] == pytest.approx(4 * np.pi, abs=0.02)
    with pytest.raises(jl.ModelError, match="scale = -1, but it must be positive"):
        jl.fit(WEIBULL, ROCKETTE, {"scale": -1})


def test_a_partial_start_of_a_mixture_and_of_many_fits():
    y = np.random.default_rng(0).normal(np.repeat([0, 7], 30))
    model = models.Mixture(models.Normal(), 2)
    assert jl.fit(model, y, {"mu": [1, 6]}).loglik == pytest.approx(jl.fit(model, y).loglik)
    fits = jl.fit_many(NORMAL, [y[:30], y[30:]], {"mu": [0.5, 6]})
    np.testing.assert_allclose(fits.params["sigma"], [y[:30].std(), y[30:].std()])


def test_one_number_serves_for_a_vector():
    def terms(p, _):
        return -((p["b"] - np.arange(3)) ** 2).sum() + np.arange(1, 5) @ jnp.log(p["w"])

    model = jl.Model(terms, {"b": Real(3), "w": Simplex(4)})
    assert_params(jl.fit(model, None, {"b": 1, "w": 0.25}).params, {"b": [0, 1, 2]}, atol=1e-9)
    assert jl.fit(model, None, fixed={"b": 0}).params["b"].tolist() == [0, 0, 0]


def test_a_lower_maximum_does_not_replace_a_higher_bound():
    def terms(p, _):
        return jnp.logaddexp(-8 * jnp.log(p["v"]) ** 2, 1 - 4 * p["v"] - 3 * jnp.sqrt(p["v"]))

    fit = failed_fit(jl.Model(terms, {"v": Positive()}), None)
    assert (fit.status, fit.loglik) == (jl.Status.BOUNDARY, pytest.approx(1, abs=1e-4))
    assert len(fit.rivals) == 1


@pytest.mark.parametrize("name", ["heckman", "lsat", "ode"])
def test_published_models_reach_their_best_maximum_with_no_start(name):
    path = ROOT.parent / "shared" / "zoo" / "zoo.py"
    if not path.exists():
        pytest.skip("the published models of ../shared/zoo are not here")
    zoo = importlib.util.module_from_spec(
        spec := importlib.util.spec_from_file_location("zoo", path)
    )
    spec.loader.exec_module(zoo)
    model, data, loglik, _ = zoo.ZOO[name]()
    assert jl.fit(model, data).loglik == pytest.approx(loglik, abs=1e-4)


def test_an_empty_start_is_no_start():
    model, data = jl.models.PowerLawMixture(4), jl.datasets.cable(4)
    assert jl.fit(model, data, {}).params["m"].tolist() == jl.fit(model, data).params["m"].tolist()
