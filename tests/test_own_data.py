"""Gaps, counts, clusters and resampling in a user's own model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import NORMAL, normal_terms
from scipy import signal, stats

import jaxlik as jl
from jaxlik import Observations, Positive, Real, models

RNG = np.random.default_rng(0)
Y = RNG.normal(2, 1.5, 40)
GAPPY = np.where(np.arange(40) % 7 == 3, np.nan, Y)
MEAN = {"mu": Real()}


def test_integers_stay_integers_and_unread_gaps_are_no_error():
    frame = pd.DataFrame({"g": pd.array([0, 1] * 20, "Int16"), "y": Y, "other": GAPPY})
    terms = jax.jit(lambda p, d: -((d["y"] - p["mu"][d["g"]]) ** 2))
    fit = jl.fit(jl.Model(terms, {"mu": Real(2)}), frame)
    np.testing.assert_allclose(fit.params["mu"], [Y[::2].mean(), Y[1::2].mean()])


def test_a_gap_is_an_error_only_if_it_reaches_the_value():
    def safe(p, y):
        return -(~jnp.isnan(y) * (jnp.nan_to_num(y) - p["mu"]) ** 2)

    assert jl.fit(jl.Model(safe, MEAN), GAPPY).params["mu"] == pytest.approx(np.nanmean(GAPPY))
    late = jl.Model(lambda p, y: jnp.where(jnp.isnan(y), 0, -((y - p["mu"]) ** 2)), MEAN)
    assert jl.fit(late, GAPPY).params["mu"] == pytest.approx(np.nanmean(GAPPY))
    both = jl.Model(lambda p, d: safe(p, d["a"]) - (d["b"] - p["mu"]) ** 2, MEAN)
    with pytest.raises(jl.DataError, match=r"data\['b'\] is NaN in row 1 "):
        jl.fit(both, {"a": GAPPY, "b": GAPPY[::-1]})


VALUES, COUNTS = np.array([0.5, 1.0, 2.5, 4.0, 9.0, 11.0]), np.array([12, 20, 9, 0, 7, 10])
COUNTED = jl.Model(lambda p, d: normal_terms(p, d["y"]), NORMAL.params, count=lambda d: d["n"])
WEIGHTED = jl.Model(lambda p, d: d.count * normal_terms(p, d.lower), NORMAL.params)


@pytest.mark.parametrize(
    ("model", "data"),
    [(COUNTED, {"y": VALUES, "n": COUNTS}), (WEIGHTED, Observations.exact(VALUES, count=COUNTS))],
)
def test_counts_are_repeated_rows(model, data):
    fit, long = jl.fit(model, data), jl.fit(NORMAL, VALUES.repeat(COUNTS))
    assert (fit.n_obs, fit.bic) == (58, pytest.approx(long.bic))
    np.testing.assert_allclose(fit.sandwich(), long.sandwich())
    clusters = np.array([0, 1, 0, 1, 2, 2])
    np.testing.assert_allclose(
        fit.sandwich(clusters), long.sandwich(clusters.repeat(COUNTS)), atol=1e-12
    )
    assert fit.bootstrap(800)["mu"].std() == pytest.approx(long.se["mu"], rel=0.1)


def test_counts_reach_a_mixture_and_em():
    start = {"mu": [1, 10], "sigma": 1, "p": 0.5}
    long = jl.fit(models.Mixture(models.Normal(), 2), VALUES.repeat(COUNTS), start)
    for solver in (None, jl.EM()):
        fit = jl.fit(models.Mixture(COUNTED, 2), {"y": VALUES, "n": COUNTS}, start, solver=solver)
        assert fit.bic == pytest.approx(long.bic)

    def joint(p, d, group):
        return jnp.log(p["w"][group]) - (d["y"] - p["mu"][group]) ** 2 / 2

    def each(p, d):
        return jnp.stack([joint(p, d, 0), joint(p, d, 1)])

    hidden = jl.Model(
        lambda p, d: jax.nn.logsumexp(each(p, d), 0),
        {"mu": Real(2), "w": jl.Simplex(2)},
        count=lambda d: d["n"],
        latent=jl.Latent(
            joint, completions=lambda p, d: (jnp.arange(2), jax.nn.softmax(each(p, d), 0))
        ),
    )
    fit = jl.fit(hidden, {"y": VALUES, "n": COUNTS}, {"mu": [1, 9], "w": 0.5}, solver=jl.EM())
    assert fit.params["w"][1] == pytest.approx(17 / 58)


def test_bad_counts():
    with pytest.raises(jl.DataError, match="count is -1 in row 1"):
        jl.fit(COUNTED, {"y": VALUES[:2], "n": [1, -1]})
    with pytest.raises(jl.ModelError, match="one count for each term"):
        jl.fit(COUNTED, {"y": VALUES, "n": COUNTS[:5]})


SERIES = signal.lfilter([1], [1, -0.7], RNG.normal(size=200))


def autoregression(p, y):
    return -((y - p["mu"] * jnp.append(0.0, y[:-1])) ** 2) / 2


def in_clusters(p, d):
    sums = jax.ops.segment_sum(d["y"] - p["mu"], d["g"], 10)
    return -((d["y"] - p["mu"]) ** 2).sum() / 2 + (sums**2).sum() / 10


@pytest.mark.parametrize(
    ("terms", "data"),
    [
        (autoregression, SERIES),
        (lambda p, y: autoregression(p, y).sum(), SERIES),
        (lambda p, y: autoregression(p, y)[1:], SERIES),
        (lambda p, y: -((y - p["mu"] * np.arange(40)) ** 2), Y),
        (in_clusters, {"y": Y, "g": np.arange(40) // 4}),
    ],
)
def test_rows_that_depend_on_each_other_are_not_resampled(terms, data):
    with pytest.raises(jl.ModelError, match="method='parametric'"):
        jl.fit(jl.Model(terms, MEAN), data, {"mu": 0.1}).bootstrap(10)


@pytest.mark.parametrize("cut", [33, 20])
def test_each_of_two_samples_is_resampled(cut):
    def terms(p, d):
        return sum(-((d[k] - p["mu"][i]) ** 2).sum() for i, k in enumerate("ab"))

    table = jl.fit(
        jl.Model(terms, {"mu": Real(2)}), {"a": np.sort(Y[:cut]), "b": np.sort(Y[cut:])}
    ).bootstrap(1000)
    expected = [Y[:cut].std() / cut**0.5, Y[cut:].std() / (40 - cut) ** 0.5]
    assert abs(np.corrcoef(table["mu[0]"], table["mu[1]"])[0, 1]) < 0.15
    np.testing.assert_allclose(table[["mu[0]", "mu[1]"]].std(), expected, rtol=0.1)


def test_the_columns_of_a_summed_regression_are_drawn_together():
    x = np.linspace(-1, 1, 40)
    model = jl.Model(lambda p, d: -((d["y"] - p["mu"] * d["x"]) ** 2).sum(), MEAN)
    assert jl.fit(model, {"x": x, "y": 9 * x + Y / 100}).bootstrap(50)["mu"].min() > 8.9


def test_a_concentrated_likelihood_is_resampled():
    model = jl.Model(lambda p, y: -20 * jnp.log(((y - p["mu"]) ** 2).mean()), MEAN)
    assert jl.fit(model, Y).bootstrap(1000)["mu"].std() == pytest.approx(Y.std() / 40**0.5, rel=0.1)


def test_the_parametric_bootstrap_of_a_series():
    def simulate(p, n, rng, noise=1.0):
        return signal.lfilter([1], [1, -p["mu"]], noise * rng.normal(size=n))

    fit = jl.fit(jl.Model(autoregression, MEAN, simulate=simulate), SERIES)
    ends = fit.confint(method="parametric", design={"noise": 2.0})
    np.testing.assert_allclose(ends, fit.confint(), atol=0.04)
    with pytest.raises(jl.ModelError, match="cannot simulate"):
        jl.fit(jl.Model(autoregression, MEAN), SERIES).confint(method="parametric")


def test_the_parametric_bootstrap_of_a_family_repeats_its_design():
    exact = jl.fit(models.Exponential(), abs(Y))
    expected = stats.gamma.interval(0.95, 40, scale=exact.params["scale"] / 40)
    np.testing.assert_allclose(
        exact.confint(method="parametric", n=3000).loc["scale"], expected, rtol=0.03
    )
    model, x = models.Weibull("x"), {"x": np.tile([0.0, 1.0], 150)}
    truth = {"coef": [3, -0.5], "sigma": 0.5}
    for design in ({"censor": lambda n, rng: rng.uniform(2, 20, n)}, {"step": 4, "censor": 12}):
        fit = jl.fit(model, model.simulate(truth, 300, covariates=x, **design))
        widths = np.diff(fit.confint(method="parametric", n=100)) / np.diff(fit.confint())
        np.testing.assert_allclose(widths, 1, atol=0.35)


def test_clustered_errors_and_tests_are_those_of_least_squares():
    x, firm = RNG.normal(size=40), np.array(list("abcde")).repeat(8)
    fit = jl.fit(models.Normal("x"), Observations.exact(Y, covariates={"x": x, "firm": firm}))
    matrix = np.c_[np.ones(40), x]
    scores = matrix * (Y - matrix @ fit.params["coef"])[:, None]
    half = np.linalg.solve(matrix.T @ matrix, scores.reshape(5, 8, 2).sum(1).T)
    np.testing.assert_allclose(fit.sandwich(clusters="firm")[:2, :2], half @ half.T)
    np.testing.assert_allclose(fit.sandwich(clusters=range(40)), fit.sandwich())
    table = fit.summary(tests=True)
    expected = 2 * stats.norm.sf(abs(table["estimate"] / table["se"]))
    np.testing.assert_allclose(table["p"], [*expected[:2], np.nan])  # sigma cannot be 0.
    with pytest.raises(jl.DataError, match="each of the 40 terms"):
        fit.sandwich(clusters=[1, 2])


def gaussian_effect(p, y, nodes):
    def log_joint(u):
        within = jax.scipy.stats.norm.logpdf(y, p["mu"] + u[0] + u[1] * np.arange(4))
        return within.sum() + jax.scipy.stats.norm.logpdf(u, 0, p["sd"]).sum()

    return jl.integrate(log_joint, jnp.zeros(2), nodes=nodes)


@pytest.mark.parametrize("nodes", [1, 3])
def test_a_gaussian_integral_is_exact(nodes):
    p, z = {"mu": 0.4, "sd": np.array([1e-3, 70.0])}, np.c_[np.ones(4), np.arange(4)]
    exact = stats.multivariate_normal.logpdf(Y[:4], [0.4] * 4, z * p["sd"] ** 2 @ z.T + np.eye(4))
    assert jax.jit(lambda p: gaussian_effect(p, Y[:4], nodes))(p) == pytest.approx(exact, rel=1e-10)


def test_derivatives_pass_exactly_through_the_mode():
    """Laplace's approximation to a gamma integral is Stirling's formula."""

    def laplace(t, start):
        return jl.integrate(lambda u: t[0] * u - t[1] * jnp.exp(u), start)

    def stirling(t):
        return t[0] * (jnp.log(t[0] / t[1]) - 1) + jnp.log(2 * jnp.pi / t[0]) / 2

    for order in (lambda f: f, jax.grad, jax.hessian):
        t = jnp.array([2.5, 0.7])
        ours, exact = jax.jit(order(laplace)), jax.jit(order(stirling))(t)
        for start in (-30.0, 0.0, 25.0):
            np.testing.assert_allclose(ours(t, start), exact, rtol=1e-10)


def test_an_integral_with_no_mode_is_nan_and_bad_requests_are_refused():
    assert np.isnan(jl.integrate(lambda u: u**2, 1.0))
    assert jl.integrate(lambda u: -2 * jnp.log1p(u**2), 50.0) == pytest.approx(
        np.log(np.pi / 2) / 2
    )
    with pytest.raises(jl.ModelError, match="one number"):
        jl.integrate(lambda u: -((Y - u) ** 2), 0.0)
    with pytest.raises(jl.ModelError, match="Use fewer"):
        jl.integrate(lambda u: -u @ u, np.zeros(9), nodes=9)


def test_a_random_effect_with_no_variance_is_a_boundary():
    def terms(p, y):
        def group(own):
            return jl.integrate(
                lambda u: -(((own - p["mu"] - p["sd"] * u) ** 2).sum() + u**2) / 2, 0.0
            )

        return jax.vmap(group)(y)

    y = Y.reshape(10, 4)
    with pytest.warns(jl.ConvergenceWarning, match="sd goes to its bound 0"):
        jl.fit(jl.Model(terms, MEAN | {"sd": Positive()}), y - 0.9 * y.mean(1, keepdims=True))
