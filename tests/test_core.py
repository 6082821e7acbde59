"""Constraints, labels, fixed parameters, and the forms that data may take."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from common import ROCKETTE, ROCKETTE_ESTIMATE, WEIBULL, assert_params, weibull_terms
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import jaxlik as jl
from jaxlik.core.setup import Setup

ALL = {
    "r": jl.Real((2, 2)),
    "s": jl.Positive(),
    "i": jl.Interval(-1, 3, 2),
    "h": jl.Interval(-np.inf, 2),
    "p": jl.Simplex(3),
    "o": jl.Ordered(4),
}
TARGET = {
    "r": [[1, -2], [3, 0]],
    "s": 2,
    "i": [0, 2.5],
    "h": -1,
    "p": [0.2, 0.3, 0.5],
    "o": [-1, 0, 2, 5],
}
BOWL = jl.Model(
    lambda p, _: -sum(((p[k] - np.array(v)) ** 2).sum() for k, v in TARGET.items()), ALL
)


@given(
    arrays(float, 14, elements=st.floats(-8, 8)),
    st.sampled_from([None, {"p[2]": 0.3, "o[2]": 1.0, "r[0,1]": 4.0}, {"o[0]": 1.0, "o[3]": 2.0}]),
)
def test_coordinates_map_onto_the_constraints_and_back(x, fixed):
    setup = Setup.of(BOWL, None, fixed)
    frame, natural = setup.frame(), setup.frame(natural=True)
    assert frame.size == 14 - len(fixed or ())
    flat = frame.to_flat(x[: frame.size])
    assert setup.layout.contains(flat).all()
    np.testing.assert_allclose(frame.from_flat(flat), x[: frame.size], atol=1e-4)
    np.testing.assert_allclose(natural.to_flat(natural.from_flat(flat)), flat, atol=1e-15)
    for label, value in (fixed or {}).items():
        assert flat[setup.layout.positions[label]] == value


def test_every_constraint_is_fitted_and_labelled():
    fit = jl.fit(BOWL, None)
    assert_params(fit.params, TARGET, atol=1e-8)
    assert fit.labels[:7] == ["r[0,0]", "r[0,1]", "r[1,0]", "r[1,1]", "s", "i[0]", "i[1]"]
    assert fit.n_params == 14
    assert isinstance(fit.params["p"], np.ndarray)
    assert isinstance(fit.params["s"], np.float64)


@pytest.mark.parametrize("coordinates", ["natural", "unconstrained"])
def test_a_fixed_weight_leaves_the_rest_to_the_others(coordinates):
    model = jl.Model(lambda p, n: n * jnp.log(p["p"]), {"p": jl.Simplex(3)})
    for index, expected in ((0, [0.6, 0.15, 0.25]), (2, [0.16, 0.24, 0.6])):
        solver = jl.TrustRegion(coordinates=coordinates)
        fit = jl.fit(
            model, [20, 30, 50], {"p": [1 / 3] * 3}, fixed={f"p[{index}]": 0.6}, solver=solver
        )
        np.testing.assert_allclose(fit.params["p"], expected)
        assert (fit.se["p"][index], fit.n_params) == (0, 1)


def test_fixed_parameters_need_no_start():
    fit = jl.fit(WEIBULL, ROCKETTE, {"scale": 3}, fixed={"shape": 2})
    assert fit.params["scale"] == pytest.approx(
        stats.weibull_min.fit(ROCKETTE, 2, f0=2, floc=0)[2], rel=1e-4
    )
    assert fit.aic == pytest.approx(2 - 2 * fit.loglik)


def test_with_everything_fixed_the_fit_is_one_evaluation():
    fit = jl.fit(WEIBULL, ROCKETTE, fixed={"scale": 5, "shape": 2})
    assert fit.loglik == pytest.approx(stats.weibull_min.logpdf(ROCKETTE, 2, scale=5).sum())
    assert (fit.n_params, fit.converged, fit.se["scale"]) == (0, True, 0)


def test_the_total_is_differentiable_for_own_and_built_in_models():
    point = {"scale": 5.0, "shape": 2.0}
    own, built_in = (jax.grad(m.loglik)(point, ROCKETTE) for m in (WEIBULL, jl.models.Weibull()))
    assert_params(own, built_in, 1e-12)


BY_COLUMN = jl.Model(lambda p, d: weibull_terms(p, d["x"]), WEIBULL.params)
TABLE = {"x": ROCKETTE, "note": list("abcd"), "unused": [1, np.nan, 2, 3]}


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (WEIBULL, tuple(ROCKETTE)),
        (WEIBULL, jnp.array(ROCKETTE)),
        (WEIBULL, pd.Series(ROCKETTE, index=[9, 8, 7, 6])),
        (WEIBULL, pl.Series(ROCKETTE)),
        (WEIBULL, np.array(ROCKETTE)[:, None]),
        (BY_COLUMN, {"x": ROCKETTE}),
        (BY_COLUMN, pd.DataFrame(TABLE)),
        (BY_COLUMN, pl.DataFrame(TABLE, strict=False)),
        (jl.Model(lambda p, d: weibull_terms(p, d.lower), WEIBULL.params), jl.datasets.rockette()),
        (jl.models.Weibull(), pl.DataFrame({"lower": ROCKETTE, "upper": ROCKETTE})),
        (jl.models.Weibull(), pd.Series(ROCKETTE, dtype="Float64")),
    ],
)
def test_data_may_come_in_any_usual_container(model, data):
    assert_params(jl.fit(model, data, {"scale": 5, "shape": 4}).params, ROCKETTE_ESTIMATE)


def test_observations_keep_their_own_copy():
    values = np.array(ROCKETTE)
    data = jl.Observations.exact(values, covariates={"x": values})
    values[0] = 99
    assert data.lower[0] == data.covariates["x"][0] == 3.1
    assert len(data[data.lower > 5]) == 2


def test_the_models_own_starts_are_all_tried():
    cauchy = jl.Model(
        lambda p, x: -jnp.log1p((x - p["m"]) ** 2),
        {"m": jl.Real()},
        start=lambda x: [{"m": v} for v in x],
    )
    assert jl.fit(cauchy, [-20.0, 0.0, 30.0, 30.5]).params["m"] == pytest.approx(30.2, abs=0.1)


@pytest.mark.parametrize("sort", [jnp.abs, lambda value: abs(float(value))])
def test_canonical_may_be_written_in_jax_or_in_python(sort):
    model = jl.Model(
        lambda p, x: -((x - p["a"] ** 2) ** 2),
        {"a": jl.Real()},
        canonical=lambda p: {"a": sort(p["a"])},
    )
    result = jl.multistart(model, [4.0], {"a": [-3.0, 1.0, -1.0]})
    np.testing.assert_allclose(result.params["a"], 2)
    assert len(result.attractors) == 1


def test_importing_loads_nothing_heavy_and_turns_on_float64():
    code = (
        "import sys, jaxlik, jax.numpy as jnp; print(jnp.ones(1).dtype, "
        "{'pandas', 'matplotlib', 'optax', 'formulaic', 'scipy.stats', 'tqdm'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "float64 set()"
    )
