"""The EM family, against the published iterates and against its own guarantees."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    ROCKETTE,
    WEIBULL,
    assert_params,
    censored_sample,
    failed_fit,
    motorettes,
    optimum,
    quiet,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxlik as jl
from jaxlik import Observations, models

DETERMINISTIC = [jl.EM, jl.EMGradient, jl.Squarem, jl.EMNewton]
DEATHS = models.Mixture(models.Poisson(), 2), jl.datasets.hasselblad_deaths()
DEATHS_START = {"rate": [5.3433981, 0.8713513], "p": [0.4462944, 0.5537056]}
VALUES = np.random.default_rng(0).gamma(4, 2, 30)


@pytest.mark.parametrize(
    ("start", "iterates"),
    [
        (5, [4.5656, 4.4575, 4.4301, 4.4231, 4.4213, 4.4208, 4.4207]),
        (60, [15.7800, 6.8801, 5.0038, 4.5665, 4.4578, 4.4302, 4.4231, 4.4213, 4.4208, 4.4207]),
    ],
)
def test_flury_and_zoppes_iterates(start, iterates):
    fit = jl.fit(
        models.Exponential(),
        jl.datasets.flury_zoppe(),
        {"scale": start},
        solver=jl.EM(),
        trace=True,
    )
    np.testing.assert_allclose(
        fit.trace["scale"][: len(iterates) + 1], [start, *iterates], atol=5e-5
    )
    s = fit.params["scale"]
    assert s == pytest.approx(4.420666, abs=1e-6)
    np.testing.assert_allclose(fit.imputed(), [2.5, 3, 1, 7.5, s - 6 / np.expm1(6 / s), 6 + s])


def test_if_all_inspected_bulbs_survive():
    data = Observations.right_censored([2.5, 3, 1, 7.5, 6], [1, 1, 1, 1, 0], count=[1, 1, 1, 1, 6])
    assert_params(
        jl.fit(models.Exponential(), data, {"scale": 5}, solver=jl.EM()).params,
        {"scale": (14 + 36) / 4},
    )


def test_the_light_bulbs():
    data = jl.datasets.light_bulbs()
    as_printed = Observations([0, 210.011063 / 40], [1, 210.011063 / 40], count=[60, 40])
    for each, rate in ((data, 0.442948), (data[1:], 0.314269), (as_printed, 0.420317)):
        assert 1 / jl.fit(models.Exponential(), each, {"scale": 1}, solver=jl.EM()).params[
            "scale"
        ] == pytest.approx(rate, abs=1e-6)


@pytest.mark.parametrize("start", [1e-8, 0.3, 1e8])
def test_the_rayleigh_update_and_its_single_limit(start):
    failed = np.arange(30) % 3 > 0
    fit = jl.fit(
        models.Rayleigh(),
        Observations.right_censored(VALUES, failed),
        {"scale": start},
        solver=jl.EM(),
        trace=True,
    )
    squares = fit.trace["scale"].to_numpy() ** 2
    np.testing.assert_allclose(
        squares[1:], (VALUES @ VALUES + 2 * 10 * squares[:-1]) / 60, rtol=1e-12
    )
    assert squares[-1] == pytest.approx(VALUES @ VALUES / 40, rel=1e-7)


def test_iterated_least_squares_pass_by_pass():
    data = motorettes()
    result = jl.iterated_least_squares(models.Normal("x"), data)
    censored = [
        np.flatnonzero((data.upper == np.inf) & (data.covariates["x"] == x))[0]
        for x in np.unique(data.covariates["x"])[::-1]
    ]
    table = {
        0: [-4.93051, 3.74704, 0.157218, 4.03838, 3.80889, 3.32947, 2.82984],
        1: [-5.26009, 3.92621, 0.179867, 4.09853, 3.83973, 3.36555, 2.85842],
        -1: [-5.81813, 4.20419, 0.204348, 4.17300, 3.87678, 3.40093, 2.87984],
    }
    for row, expected in table.items():
        np.testing.assert_allclose(
            [*result.trace.iloc[row], *result.imputed[row, censored]], expected, atol=6e-6
        )
    assert 21 <= len(result.trace) <= 25


@pytest.mark.parametrize("solver", DETERMINISTIC)
def test_em_on_the_motorettes_reaches_the_maximum(solver):
    data = motorettes()
    fit = jl.fit(models.Normal("x"), data, {"coef": [-4.93, 3.75], "sigma": 0.157}, solver=solver())
    assert_params(fit.params, {"coef": [-6.019250, 4.311247], "sigma": 0.259183}, 0, 2e-6)
    mu, sigma = fit.params["coef"] @ [np.ones(40), data.covariates["x"]], fit.params["sigma"]
    tail = stats.truncnorm.mean((data.lower - mu) / sigma, np.inf, mu, sigma)
    np.testing.assert_allclose(fit.imputed(), np.where(data.upper == np.inf, tail, data.lower))


@functools.cache
def deaths(solver):
    return jl.fit(*DEATHS, DEATHS_START, solver=solver(), trace=True)


def test_acceleration_on_hasselblads_data():
    for solver in DETERMINISTIC:
        assert_params(
            deaths(solver).params,
            {"rate": [1.2560951, 2.6634044], "p": [0.3598854, 0.6401146]},
            0,
            3e-7,
        )
    assert deaths(jl.EM).evaluations["em"] >= 20 * deaths(jl.Squarem).evaluations["em"]
    assert (
        deaths(jl.EMNewton).evaluations["em"]
        < deaths(jl.EMNewton).n_steps
        < deaths(jl.Squarem).n_steps
    )


def test_ems_rate_is_the_fraction_of_missing_information():
    moves = np.diff(deaths(jl.EM).trace["p[0]"])
    assert moves[2001] / moves[2000] == pytest.approx(deaths(jl.EM).missing_information(), abs=1e-6)


def test_a_slow_crawl_is_not_convergence():
    assert (
        failed_fit(*DEATHS, DEATHS_START, solver=jl.EM(max_steps=600)).status == jl.Status.MAX_STEPS
    )
    assert failed_fit(*DEATHS, DEATHS_START, solver=jl.EM(tol=1e-4)).status == jl.Status.STALLED


@pytest.mark.parametrize("solver", DETERMINISTIC)
@settings(max_examples=8)
@given(rates=st.lists(st.floats(0.05, 15), min_size=2, max_size=2), weight=st.floats(0.02, 0.98))
def test_the_log_likelihood_never_falls(solver, rates, weight):
    fit = quiet(
        jl.fit,
        *DEATHS,
        {"rate": rates, "p": [weight, 1 - weight]},
        solver=solver(max_steps=60),
        trace=True,
    )
    assert np.diff(fit.trace["loglik"]).min(initial=0) > -1e-10


TWO_LINES = {"beta": 3, "v0": 12, "t0": 4, "m": [0.1, 0.6], "p": [0.4, 0.6]}
E_STEPS = [
    (models.Exponential("x"), {"coef": [2, 0.1]}),
    (models.Rayleigh(), {"scale": 6}),
    (models.Normal("x"), {"coef": [8, 0.5], "sigma": 3}),
    (models.LogNormal(), {"mu": 2, "sigma": 0.5}),
    (models.Weibull(), {"scale": 9, "shape": 2}),
    (models.LogLogistic(), {"scale": 8, "shape": 3}),
    (models.Gamma(), {"scale": 2, "shape": 4}),
    (
        models.Mixture(models.Weibull(), 2, impute=True),
        {"scale": [6, 11], "shape": [2, 3], "p": [0.4, 0.6]},
    ),
    (models.PowerLawMixture(2), TWO_LINES),
    (models.PowerLawMixture(2, impute=True), TWO_LINES),
]


@pytest.mark.parametrize(("model", "params"), E_STEPS, ids=lambda each: getattr(each, "name", ""))
@given(seed=st.integers(0, 10**6))
def test_fishers_identity(model, params, seed):
    rng = np.random.default_rng(seed)
    point = {
        key: value if key == "p" else value * rng.uniform(0.5, 2, np.shape(value))
        for key, value in params.items()
    }
    table = jl.check_e_step(model, censored_sample(VALUES, seed, entry=True), point)
    assert abs(table["difference"]).max() < 1e-8 * max(abs(table["loglik"]).max(), 1)


NEAR_TRUTH = {
    2: {"beta": 5.5, "v0": 30, "t0": 2.3, "m": [0.33, 0.75], "p": [0.5, 0.5]},
    4: {"beta": 8.5, "v0": 29, "t0": 2.4, "m": [0.22, 0.43, 0.72, 0.92], "p": [0.25] * 4},
}


@pytest.mark.parametrize("solver", DETERMINISTIC)
@pytest.mark.parametrize(("groups", "impute"), [(2, True), (4, False)])
def test_em_reaches_the_best_maximum_of_the_cables(groups, impute, solver):
    fit = jl.fit(
        models.PowerLawMixture(groups, impute=impute),
        jl.datasets.cable(groups),
        NEAR_TRUTH[groups],
        solver=solver(),
    )
    assert fit.loglik == pytest.approx(optimum(f"cable_g{groups}.csv", groups)["loglik"], abs=1e-7)


def test_em_holds_fixed_parameters():
    held = {"fixed": {"sigma": 0.3}}
    by_em, direct = (
        jl.fit(models.Normal("x"), motorettes(), solver=each, **held) for each in (jl.EM(), None)
    )
    assert_params(by_em.params, direct.params)


def bulb_terms(p, d):
    return jnp.where(
        d["early"], jnp.log(-jnp.expm1(-p["rate"])), jnp.log(p["rate"]) - p["rate"] * d["life"]
    )


def bulb_draw(p, d, key):
    u = jax.random.uniform(key, d["life"].shape)
    return jnp.where(d["early"], -jnp.log1p(u * jnp.expm1(-p["rate"])) / p["rate"], d["life"])


def bulb_means(p, d):
    return jnp.where(d["early"], 1 / p["rate"] - 1 / jnp.expm1(p["rate"]), d["life"])


def bulb_nodes(p, d):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    lives = (nodes[:, None] + 1) / 2
    weights = weights[:, None] * jnp.exp(-p["rate"] * lives) + 0 * d["life"]
    return jnp.where(d["early"], lives, d["life"]), weights / weights.sum(0)


def bulb_model(**law):
    return jl.Model(
        bulb_terms,
        {"rate": jl.Positive()},
        latent=jl.Latent(lambda p, d, life: jnp.log(p["rate"]) - p["rate"] * life, **law),
    )


BULBS = {
    "life": np.append(np.ones(34), jl.datasets.light_bulbs().lower[1:]),
    "early": np.arange(100) < 34,
}


@pytest.mark.parametrize(
    "law",
    [
        {"expectations": bulb_means},
        {"expectations": bulb_means, "maximize": lambda d, life: {"rate": 1 / life.mean()}},
        {"completions": bulb_nodes},
        {
            "completions": bulb_nodes,
            "maximize": lambda d, life, w: {"rate": 100 / (life * w).sum()},
        },
    ],
)
def test_each_form_of_a_users_latent(law):
    model = bulb_model(**law)
    assert abs(jl.check_e_step(model, BULBS, {"rate": 2.0})["difference"]).max() < 1e-8
    fit = jl.fit(model, BULBS, {"rate": 2.0}, solver=jl.EM(), trace=True)
    assert fit.trace["rate"][1] == pytest.approx(
        1 / float(bulb_means({"rate": 2.0}, BULBS).mean()), rel=1e-8
    )
    assert fit.params["rate"] == pytest.approx(0.442948, abs=1e-6)
    np.testing.assert_allclose(fit.imputed(), bulb_means(fit.params, BULBS))


def test_a_wrong_e_step_is_caught():
    model = bulb_model(expectations=lambda p, d: jnp.where(d["early"], 0.5, d["life"]))
    with pytest.raises(jl.ModelError, match=r"Fisher's identity.*in rate"):
        jl.check_e_step(model, BULBS, {"rate": 2.0})
    assert "check_e_step" in failed_fit(model, BULBS, {"rate": 2.0}, solver=jl.EM()).message


@pytest.mark.parametrize("kind", ["built in", "sampler"])
def test_monte_carlo_em_on_the_light_bulbs(kind):
    model, data, name = (
        (bulb_model(sample=bulb_draw), BULBS, "rate")
        if kind == "sampler"
        else (models.Exponential(), jl.datasets.light_bulbs(), "scale")
    )
    exact = jl.fit(model, data).params[name]
    fits = [jl.fit(model, data, {name: 1.0}, solver=jl.MonteCarloEM(seed)) for seed in range(30)]
    errors = np.array([fit.params[name] - exact for fit in fits])
    assert abs(errors / exact).max() * 0.442948 < 0.002
    assert 0.6 < np.sqrt(np.mean((errors / [fit.mc_error[name] for fit in fits]) ** 2)) < 1.5
    assert jl.fit(model, data, {name: 1.0}, solver=jl.MonteCarloEM(0)).params == fits[0].params


def test_where_em_does_not_apply():
    for model, data, words in (
        (models.Uniform(), ROCKETTE, "support moves with the parameter scale"),
        (models.Weibull3(), ROCKETTE, "support moves with the parameter threshold"),
        (WEIBULL, ROCKETTE, "latent=Latent"),
        (bulb_model(sample=bulb_draw), BULBS, "only a sampler"),
    ):
        with pytest.raises(jl.ModelError, match=words):
            jl.fit(model, data, solver=jl.EM())


def test_em_stops_once_a_parameter_has_run_off_to_overflow():
    model, data, _ = jl.datasets.power_law_suite()["2 groups, 400 rows, gap 0.15, step 0.5"]
    start = {
        "beta": 8.35,
        "v0": 1.36e-45,
        "t0": 1.79e308,
        "m": [0.15015, 0.15056],
        "p": [0.54, 0.46],
    }
    assert failed_fit(model, data, start, solver=jl.EM()).n_steps < 5
