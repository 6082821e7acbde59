"""What a row stands for: sampling weights, extended likelihoods, and the number of observations."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxlik as jl
from jaxlik.cli.main import main
from jaxlik.models import Mixture, Normal, Weibull

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
Y, WEIGHT, COUNT = RNG.normal(3, 2, 60), RNG.uniform(40, 260, 60), RNG.integers(1, 4, 60)
NORMAL = {"mu": jl.Real(), "sigma": jl.Positive()}
START = {"mu": 2.0, "sigma": 1.0}
OWN = jl.Model(
    lambda p, d: norm.logpdf(d.lower, p["mu"], p["sigma"]), NORMAL, count=lambda d: d.count
)


def linearised(y, weight):
    """The weighted mean and standard deviation, and their errors as a survey would give them."""
    share = weight / weight.sum()
    mean = share @ y
    sd = np.sqrt(share @ (y - mean) ** 2)
    influence = share * np.array([y - mean, ((y - mean) ** 2 - sd**2) / (2 * sd)])
    return [mean, sd], influence @ influence.T


@pytest.mark.parametrize("model", [Normal(), OWN], ids=["built in", "own"])
@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_weights_of_any_scale_give_the_surveys_errors(model, scale):
    fit = jl.fit(model, jl.Observations.exact(Y, count=COUNT, weight=scale * WEIGHT), START)
    estimate, covariance = linearised(Y.repeat(COUNT), WEIGHT.repeat(COUNT))
    np.testing.assert_allclose(fit.summary()["estimate"], estimate, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, covariance, rtol=1e-6)
    np.testing.assert_allclose(fit.sandwich(), covariance, rtol=1e-6)
    assert fit.n_obs == pytest.approx(COUNT.sum())


def test_a_weight_function_and_many_fits_of_different_lengths():
    model = jl.Model(
        lambda p, d: norm.logpdf(d["y"], p["mu"], p["sigma"]), NORMAL, weight=lambda d: d["w"]
    )
    datasets = [{"y": Y[:rows], "w": WEIGHT[:rows]} for rows in (40, 50, 60)]
    for fit, data in zip(jl.fit_many(model, datasets, START), datasets, strict=True):
        np.testing.assert_allclose(fit.cov, linearised(data["y"], data["w"])[1], rtol=1e-6)
        assert "robust errors" in str(fit)


def test_the_bootstrap_draws_rows_with_their_weights():
    fit = jl.fit(Normal(), jl.Observations.exact(Y, weight=WEIGHT**2))
    assert fit.bootstrap(600)["mu"].std() == pytest.approx(fit.se["mu"], rel=0.1)


def test_a_weighted_mixture_has_the_estimate_of_repeated_rows():
    y = np.r_[Y[:30] / 2 - 6, Y[30:] / 2]
    weighted = jl.fit(Mixture(Normal(), 2), jl.Observations.exact(y, weight=100.0 * COUNT))
    counted = jl.fit(Mixture(Normal(), 2), jl.Observations.exact(y, count=COUNT))
    np.testing.assert_allclose(weighted.params["mu"], counted.params["mu"], rtol=1e-6)
    np.testing.assert_allclose(weighted.cov, counted.sandwich(np.arange(60)), rtol=1e-4, atol=1e-9)


def test_what_needs_a_true_likelihood_says_so(tmp_path):
    data = jl.Observations.exact(Y, weight=WEIGHT)
    fit = jl.fit(Normal(), data)
    fit.save(tmp_path / "fit")
    for refused in (
        lambda: fit.confint(method="profile"),
        lambda: fit.confint(method="parametric"),
        lambda: fit.plot_region("mu", "sigma"),
        lambda: jl.select_groups(Normal(), data, 2),
        lambda: jl.likelihood_ratio_test(fit, jl.load(tmp_path / "fit")),
    ):
        with pytest.raises(jl.ModelError, match="needs a true likelihood"):
            refused()
    with pytest.warns(UserWarning, match="AIC needs a true likelihood"):
        assert np.isnan(jl.load(tmp_path / "fit").aic)
    with pytest.warns(UserWarning, match="no standard errors"):
        steps = jl.nonparametric(data)
    assert steps["estimate"][0] == pytest.approx(1 - WEIGHT[Y.argmin()] / WEIGHT.sum())
    assert steps["se"].isna().all()


def test_a_column_of_weights_is_used_only_if_it_is_named(tmp_path, capsys):
    path = tmp_path / "survey.csv"
    np.savetxt(path, np.c_[Y, WEIGHT], delimiter=",", header="value,weight", comments="")
    assert jl.read_observations(path).weight is None
    assert main(["fit", str(path), "--model", "normal", "--weight", "weight", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["se"]["mu"] == pytest.approx(linearised(Y, WEIGHT)[1][0, 0] ** 0.5)
    assert record["aic"] is None


@pytest.mark.parametrize(
    ("weight", "words"), [([1, -1], "-1 in row 1"), ([np.inf, 1], "finite"), ([0, 0], "empty")]
)
def test_bad_weights_are_refused(weight, words):
    with pytest.raises(jl.DataError, match=words):
        jl.Observations.exact([1.0, 2.0], weight=weight)


def test_weights_are_never_applied_twice_or_left_out():
    data = jl.Observations.exact(Y, weight=WEIGHT)
    for loglik, words in (
        (lambda p, d: d.weight * norm.logpdf(d.lower, p["mu"], p["sigma"]), "applies itself"),
        (lambda p, d: norm.logpdf(d.lower, p["mu"], p["sigma"]).sum(), "their sum"),
    ):
        with pytest.raises(jl.ModelError, match=words):
            jl.fit(jl.Model(loglik, NORMAL), data, START)


def test_fractional_counts_are_suspected_of_being_weights():
    fit = jl.fit(Weibull(), jl.Observations.exact(np.exp(Y), count=WEIGHT))
    for method in (fit.sandwich, lambda: fit.bootstrap(5)):
        with pytest.warns(UserWarning, match="give them as weight="):
            method()


EVENTS = np.r_[RNG.normal(5, 0.3, 300), RNG.uniform(0, 10, 100)]
YIELDS = {"signal": jl.Positive(), "background": jl.Positive()}
EVEN = {"signal": 200.0, "background": 200.0}


def log_intensity(p, x):
    return jnp.log(p["signal"] * norm.pdf(x, 5, 0.3) + p["background"] / 10)


def total(p, _=None):
    return p["signal"] + p["background"]


def simulate(p, n, rng):
    in_peak = rng.random(n) < p["signal"] / total(p)
    return np.where(in_peak, rng.normal(5, 0.3, n), rng.uniform(0, 10, n))


EXTENDED = jl.Model(log_intensity, YIELDS, expected=total, simulate=simulate)


@pytest.mark.parametrize("method", ["wald", "sandwich", "profile", "bootstrap", "parametric"])
def test_the_total_of_an_extended_fit_has_poissons_interval(method):
    fit = jl.fit(EXTENDED, EVENTS, EVEN)
    estimate, lower, upper = fit.interval(total, method=method, n=400).iloc[0]
    assert estimate == pytest.approx(400)
    drawn = method in ("bootstrap", "parametric")
    assert upper - lower == pytest.approx(2 * 1.96 * 20, rel=0.15 if drawn else 0.01)


def test_the_expected_number_is_subtracted_once_by_every_kind_of_solver():
    def completions(p, x):
        in_peak = p["signal"] * norm.pdf(x, 5, 0.3) / jnp.exp(log_intensity(p, x))
        return jnp.array([1.0, 0.0]), jnp.stack([in_peak, 1 - in_peak])

    def complete(p, x, z):
        return z * jnp.log(p["signal"]) + (1 - z) * jnp.log(p["background"]) + 0 * x

    latent = jl.Latent(complete, completions=completions)
    model = jl.Model(log_intensity, YIELDS, expected=total, latent=latent)
    best = jl.fit(model, EVENTS, EVEN)
    assert best.loglik == pytest.approx(float(log_intensity(best.params, EVENTS).sum()) - 400)
    for solver in (jl.BHHH(), jl.EM()):
        assert jl.fit(model, EVENTS, EVEN, solver=solver).loglik == pytest.approx(best.loglik)


def test_a_total_that_resampling_cannot_vary_is_warned_of():
    model = jl.Model(lambda p, x: log_intensity(p, x) - total(p) / len(x), YIELDS)
    fit = jl.fit(model, EVENTS, EVEN)
    for method in ("bootstrap", "sandwich"):
        with pytest.warns(UserWarning, match="give the Model expected="):
            fit.confint(method=method, n=50)


def test_expected_must_be_one_number_beside_a_term_for_each_row():
    with pytest.raises(jl.ModelError, match=r"one number .* shape \(400,\)"):
        jl.fit(jl.Model(log_intensity, YIELDS, expected=log_intensity), EVENTS, EVEN)
    with pytest.raises(jl.ModelError, match="log intensity of each row"):
        jl.fit(
            jl.Model(lambda p, x: log_intensity(p, x).sum(), YIELDS, expected=total), EVENTS, EVEN
        )


def squares(p, y):
    return -((y - p["mu"]) ** 2)


MASKED = np.where(np.arange(60) < 7, np.nan, Y)
SIZES = {
    "one sample": (lambda p, d: squares(p, d["a"] - d["b"]).sum(), {"a": Y, "b": WEIGHT}, 60),
    "a longer array that is not read": (
        lambda p, d: squares(p, d["a"]).sum(),
        {"a": Y, "b": EVENTS},
        60,
    ),
    "a table for groups": (lambda p, d: squares(p, d[0] - d[1][d[2]]).sum(), (Y, Y[:4], COUNT), 60),
    "two samples": (
        lambda p, d: squares(p, d[0]).sum() + squares(p, d[1]).sum(),
        (Y, Y[:9]),
        np.nan,
    ),
    "two of one length": (lambda p, d: squares(p, jnp.concatenate(d)).sum(), (Y, WEIGHT), np.nan),
    "masked terms": (lambda p, y: jnp.where(jnp.isnan(y), 0.0, squares(p, y)), MASKED, 53),
    "a masked sum": (lambda p, y: jnp.nansum(squares(p, y)), MASKED, 53),
}


@pytest.mark.parametrize("kind", SIZES)
def test_the_number_of_observations_is_right_or_nan(kind):
    loglik, data, size = SIZES[kind]
    fit = jl.fit(jl.Model(loglik, {"mu": jl.Real()}), data, fixed={"mu": 1.0})
    np.testing.assert_equal(fit.n_obs, size)
    assert np.isnan(fit.bic) == np.isnan(size)


@pytest.mark.parametrize("n_obs", [69, lambda d: len(d[0]) + len(d[1])])
def test_the_number_of_observations_can_be_given(n_obs):
    loglik, data, _ = SIZES["two samples"]
    assert (
        jl.fit(jl.Model(loglik, {"mu": jl.Real()}, n_obs=n_obs), data, fixed={"mu": 1}).n_obs == 69
    )
    with pytest.raises(jl.ModelError, match="one positive number"):
        jl.Model(loglik, {"mu": jl.Real()}, n_obs="many")
