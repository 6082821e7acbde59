"""A finite value has finite derivatives where mathematics gives them, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from common import failed_fit
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxlik as jl
from jaxlik.core.tracing.zero_products import with_zero_products

RNG = np.random.default_rng(0)
X = RNG.uniform(-2, 4, 60)
Y = np.sqrt(3 * X.clip(0)) + RNG.normal(0, 0.2, 60)


def root_where_positive(p, d):
    return -((d["y"] - jnp.where(d["x"] > 0, jnp.sqrt(p["k"] * d["x"]), 0.0)) ** 2) / 2


THRESHOLD, DATA = jl.Model(root_where_positive, {"k": jl.Positive()}), {"x": X, "y": Y}
ROOT_K = Y @ X.clip(0) ** 0.5 / X.clip(0).sum()
"""The model is linear in the root of k."""


def test_the_unused_branch_of_a_where_spoils_no_estimate_error_or_interval(each_backend):
    fit, error = jl.fit(THRESHOLD, DATA, {"k": 1.0}), X.clip(0).sum() ** -0.5
    assert fit.params["k"] == pytest.approx(ROOT_K**2)
    assert fit.se["k"] == pytest.approx(2 * ROOT_K * error)
    ends = (ROOT_K + stats.norm.ppf([0.025, 0.975]) * error) ** 2
    np.testing.assert_allclose(fit.confint(method="profile").iloc[0], ends, rtol=1e-5)
    scores = (Y - ROOT_K * X.clip(0) ** 0.5) * X.clip(0) ** 0.5
    robust = (2 * ROOT_K * error**2) ** 2 * (scores @ scores)
    assert fit.sandwich()[0, 0] == pytest.approx(robust, rel=1e-6)


@pytest.mark.parametrize(
    "solver",
    [jl.Newton(), jl.SciPy("BFGS", gtol=1e-9), jl.Optimistix(optimistix.BFGS(1e-9, 1e-9))],
    ids=["newton", "scipy", "optimistix"],
)
def test_other_solvers_get_the_derivatives_too(solver):
    fit = jl.fit(THRESHOLD, DATA, {"k": 2.0}, solver=solver, trace=True)
    assert fit.params["k"] == pytest.approx(ROOT_K**2, rel=1e-5)
    assert np.isfinite(fit.trace["loglik"]).all()


def test_em_gets_them_for_its_m_step():
    latent = jl.Latent(lambda p, d, _: root_where_positive(p, d), expectations=lambda p, d: d["y"])
    model = jl.Model(root_where_positive, THRESHOLD.params, latent=latent)
    assert jl.fit(model, DATA, {"k": 2.0}, solver=jl.EM()).params["k"] == pytest.approx(ROOT_K**2)


def test_a_dose_of_zero_under_a_power():
    def curve(dose, half, power):
        return 1 / (1 + (dose / half) ** power)

    dose = np.repeat([0.0, 1, 3, 10, 30, 100], 3)
    y = curve(dose, 12, 1.3) + RNG.normal(0, 0.03, 18)
    model = jl.Model(
        lambda p, y: norm.logpdf(y, curve(dose, p["half"], p["power"]), 0.03),
        {"half": jl.Positive(), "power": jl.Positive()},
    )
    expected = optimize.least_squares(lambda v: curve(dose, *v) - y, [12, 1.3], xtol=1e-14).x
    # JAX's own second derivative is finite for powers above 2, so some runs begin well.
    runs = jl.multistart(model, y, {"half": 10.0, "power": np.array([0.5, 1.5, 3.0, 6.0])})
    assert runs.fraction == 1
    np.testing.assert_allclose(list(runs.best.params.values()), expected, rtol=1e-5)


def test_infinite_cut_points_and_an_empty_bin():
    edges, counts = np.array([-np.inf, -1, 0, 0, 1, np.inf]), np.array([9.0, 25, 0, 31, 35])

    def loglik(p, counts):
        mass = jnp.diff(norm.cdf((edges - p["mu"]) / p["sigma"]))
        return jnp.where(counts > 0, counts * jnp.log(mass), 0.0)

    def cost(v):
        return -counts[counts > 0] @ np.log(np.diff(stats.norm.cdf(edges, *v))[counts > 0])

    fit = jl.fit(jl.Model(loglik, {"mu": jl.Real(), "sigma": jl.Positive()}), counts)
    best = optimize.minimize(cost, [0, 1], method="Nelder-Mead", options={"xatol": 1e-9})
    np.testing.assert_allclose(list(fit.params.values()), best.x, rtol=1e-6)


def test_rows_with_a_missing_covariate_may_be_masked():
    design = np.c_[np.ones(60), np.where(X > 3, np.nan, X)]

    def loglik(p, d):
        return jnp.where(jnp.isnan(d["x"]).any(1), 0.0, -((d["y"] - d["x"] @ p["b"]) ** 2) / 2)

    fit = jl.fit(jl.Model(loglik, {"b": jl.Real(2)}), {"x": design, "y": Y}, {"b": 0.0})
    np.testing.assert_allclose(fit.params["b"], np.linalg.lstsq(design[X <= 3], Y[X <= 3])[0])


@pytest.mark.parametrize(
    ("function", "operation"),
    [(lambda u: jnp.log1p(jnp.sqrt(u * u)), "a square root"), (lambda u: abs(u) ** 1.5, "a power")],
)
def test_a_true_singularity_is_named_with_its_row(function, operation):
    model = jl.Model(lambda p, x: -function(x - p["a"]), {"a": jl.Real()})
    fit = failed_fit(model, np.array([1.0, 2.0, 4.0, 9.0]), {"a": 4.0})
    assert fit.status == jl.Status.NONFINITE
    assert f"a derivative of {operation} in row 2 is not" in fit.message


def test_a_zero_at_one_point_alone_gives_no_wrong_error_and_hides_no_singularity():
    grid = np.mgrid[-1:2, -1:2].reshape(2, 9).T * 1.0
    model = jl.Model(
        lambda p, x: -(jnp.linalg.norm(x - p["m"], axis=1) ** 2) / 2, {"m": jl.Real(2)}
    )
    assert failed_fit(model, grid, {"m": 0.0}).status == jl.Status.NONFINITE
    np.testing.assert_allclose(jl.fit(model, grid).se["m"], 1 / 3)
    cusp = jl.Model(
        lambda p, _: jnp.sqrt(abs(p["b"]) ** 3) / 100 - 100 * p["b"] ** 2, {"b": jl.Real()}
    )
    assert failed_fit(cusp, None, {"b": 0.0}).status == jl.Status.NONFINITE


def test_a_value_that_is_nan_stays_so():
    model = jl.Model(lambda p, x: x * jnp.log(x * p["a"]) - p["a"], {"a": jl.Positive()})
    assert "row 0 is NaN" in failed_fit(model, np.arange(3.0), {"a": 1.0}).message


ENTRIES = st.lists(st.sampled_from([0.0, 2.0, -3.0, np.inf, np.nan]), min_size=6, max_size=6)
PRODUCT = jax.jit(lambda a, b: with_zero_products(lambda a: a @ b, a))


@given(ENTRIES, ENTRIES)
def test_a_matrix_product_is_the_sum_of_its_products_without_a_zero(left, right):
    left, right = np.reshape(left, (2, 3, 1)), np.reshape(right, (3, 2))
    with np.errstate(invalid="ignore"):
        expected = np.where((left == 0) | (right == 0), 0.0, left * right).sum(1)
    np.testing.assert_array_equal(
        PRODUCT(left[..., 0], right), np.where(np.isfinite(expected), expected, np.nan)
    )
