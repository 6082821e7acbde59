"""Intervals, tests and predictions against closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import NORMAL, ROCKETTE, WEIBULL, failed_fit, motorettes
from scipy import optimize, stats

import jaxlik as jl
from jaxlik import Observations, models

VALUES = np.random.default_rng(0).gamma(2, 3, 25)
HALF_CHI2 = stats.chi2.ppf(0.95, 1) / 2


@pytest.mark.parametrize("model", [NORMAL, models.Normal()])
def test_every_method_on_a_normal_mean(model):
    fit, n, mean, spread = jl.fit(model, VALUES), len(VALUES), VALUES.mean(), VALUES.std()
    sides = np.array([-1, 1])
    np.testing.assert_allclose(
        fit.confint(0.9).loc["mu"], stats.norm.interval(0.9, mean, spread / n**0.5)
    )
    np.testing.assert_allclose(
        fit.confint().loc["sigma"], spread * np.exp(sides * 1.959964 / (2 * n) ** 0.5), rtol=1e-6
    )
    np.testing.assert_allclose(
        fit.confint(method="profile").loc["mu"],
        mean + sides * spread * np.expm1(2 * HALF_CHI2 / n) ** 0.5,
    )
    robust = np.diagonal(fit.sandwich())
    np.testing.assert_allclose(
        robust, [spread**2 / n, spread**2 * (stats.kurtosis(VALUES) + 2) / (4 * n)]
    )
    theirs = stats.bootstrap([VALUES], np.mean, method="percentile", rng=0).confidence_interval
    ours = fit.confint(method="bootstrap", n=4000)
    np.testing.assert_allclose(ours.loc["mu"], theirs, atol=0.1)
    assert ours.equals(fit.confint(method="bootstrap", n=4000))
    assert fit.bic == pytest.approx(
        2 * np.log(n) - 2 * stats.norm.logpdf(VALUES, mean, spread).sum()
    )

    table = fit.delta(lambda p: {"cv": p["sigma"] / p["mu"], "ends": p["mu"] + sides * p["sigma"]})
    cv = spread / mean
    assert list(table.index) == ["cv", "ends[0]", "ends[1]"]
    np.testing.assert_allclose(
        table["se"], [cv * ((0.5 + cv**2) / n) ** 0.5, *[spread * (1.5 / n) ** 0.5] * 2]
    )


def test_intervals_of_a_weight_stay_inside_the_simplex():
    counts = np.array([1, 12, 7])
    fit = jl.fit(jl.Model(lambda p, n: n * jnp.log(p["p"]), {"p": jl.Simplex(3)}), counts)
    assert 0 < fit.summary()["lower"].min() < fit.summary()["upper"].max() < 1
    for count, ends in zip(counts, fit.confint(method="profile").to_numpy(), strict=True):
        drop = stats.binom.logpmf(count, 20, count / 20) - stats.binom.logpmf(count, 20, ends)
        np.testing.assert_allclose(drop, HALF_CHI2, rtol=1e-7)


def test_the_profile_of_a_slope_is_the_t_interval_of_the_likelihood_ratio():
    x = 1.7e9 + np.linspace(0, 9e4, 25)
    fit = jl.fit(models.Normal("x"), Observations.exact(VALUES, covariates={"x": x}))
    line = stats.linregress(x - 1.7e9, VALUES)
    reach = line.stderr * (23 * np.expm1(2 * HALF_CHI2 / 25)) ** 0.5
    table = fit.confint(method="profile")
    np.testing.assert_allclose(table.loc["x"], [line.slope - reach, line.slope + reach], rtol=1e-7)
    np.testing.assert_allclose(table.loc["Intercept"], -1.7e9 * table.loc["x"][::-1], atol=20)


def test_with_no_failures_the_profile_gives_a_one_sided_bound():
    fit = failed_fit(models.Exponential(), Observations([150, 400], np.inf, count=[5, 12]))
    np.testing.assert_allclose(
        fit.confint(method="profile").loc["scale"], [5550 / HALF_CHI2, np.inf]
    )


def test_a_profile_that_levels_off_is_open_ended():
    fit = jl.fit(jl.Model(lambda p, _: -2 * (jnp.exp(-p["a"]) - 0.5) ** 2, {"a": jl.Real()}), None)
    np.testing.assert_allclose(
        fit.confint(method="profile").loc["a"], [-np.log(0.5 + (HALF_CHI2 / 2) ** 0.5), np.inf]
    )


def test_the_profile_of_a_uniform_starts_at_its_wall():
    fit = failed_fit(models.Uniform(), ROCKETTE)
    np.testing.assert_allclose(
        fit.confint(method="profile").loc["scale"], [6.8, 6.8 * np.exp(HALF_CHI2 / 4)], rtol=1e-7
    )


def test_a_profile_says_when_it_finds_a_higher_maximum():
    two_peaks = jl.Model(lambda p, _: -((p["a"] ** 2 - 1) ** 2) + 0.3 * p["a"], {"a": jl.Real()})
    with pytest.warns(jl.ConvergenceWarning, match="higher than the fit's"):
        jl.fit(two_peaks, None, {"a": -1}).confint(method="profile")


def test_profile_intervals_cover_at_their_level():
    model, truth = models.Weibull(), {"scale": 100.0, "shape": 1.8}
    datasets = [model.simulate(truth, 60, seed=seed, censor=120) for seed in range(4000)]
    fits = jl.fit_many(model, datasets)
    # An interval covers the truth exactly when holding the parameter there costs little enough.
    covers = {
        name: fits.loglik - jl.fit_many(model, datasets, fixed={name: value}).loglik < HALF_CHI2
        for name, value in truth.items()
    }
    for i in range(100):
        for name, (lower, upper) in fits[i].confint(method="profile").iterrows():
            assert (lower < truth[name] < upper) == covers[name][i]
    np.testing.assert_allclose([each.mean() for each in covers.values()], 0.95, atol=0.01)


def test_the_likelihood_ratio_test():
    null, alternative = jl.fit(models.Exponential(), VALUES), jl.fit(models.Weibull(), VALUES)
    shape = optimize.brentq(
        lambda k: 1 / k + np.log(VALUES).mean() - np.average(np.log(VALUES), weights=VALUES**k),
        0.1,
        9,
    )
    gain = stats.weibull_min.logpdf(
        VALUES, shape, scale=np.mean(VALUES**shape) ** (1 / shape)
    ) - stats.expon.logpdf(VALUES, scale=VALUES.mean())
    assert jl.likelihood_ratio_test(null, alternative) == pytest.approx(
        (2 * gain.sum(), 1, stats.chi2.sf(2 * gain.sum(), 1))
    )
    with pytest.raises(jl.ModelError, match="smaller model first"):
        jl.likelihood_ratio_test(alternative, null)


def test_factors_transforms_and_prediction_on_new_rows():
    lot = pd.Categorical(list("bac" * 8), categories=list("bac"))
    frame = pd.DataFrame({"Lot": lot, "kv": np.linspace(1, 5, 24)}, index=range(100, 124))
    fit = jl.fit(
        models.LogNormal("center(np.log(kv)) + lot"),
        Observations.exact(VALUES[:24], covariates=frame),
    )
    assert fit.labels == ["Intercept", "center(np.log(kv))", "lot[T.a]", "lot[T.c]", "sigma"]
    centre = np.log(frame["kv"]).mean()
    design = np.c_[np.ones(24), np.log(frame["kv"]) - centre, lot == "a", lot == "c"]
    np.testing.assert_allclose(fit.params["coef"], np.linalg.lstsq(design, np.log(VALUES[:24]))[0])

    table = fit.survival([0, 2, 5], {"kv": [2.0, 9.0], "lot": "c"})
    location = fit.params["coef"] @ [
        np.ones(6),
        np.log(table["kv"]) - centre,
        np.zeros(6),
        np.ones(6),
    ]
    np.testing.assert_allclose(
        table["estimate"],
        stats.lognorm.sf(table["value"], fit.params["sigma"], scale=np.exp(location)),
    )
    assert (
        (table["lower"] > 0) & (table["lower"] <= table["estimate"]) & (table["upper"] <= 1)
    ).all()
    with pytest.raises(jl.DataError, match="never saw"):
        fit.mean({"kv": [2.0], "lot": ["z"]})


def test_a_users_own_model_is_pointed_to_the_delta_method():
    with pytest.raises(jl.ModelError, match=r"Fit\.delta"):
        jl.fit(WEIBULL, ROCKETTE).survival(5)


NASTY = "<b>$x^$ & _y"


def test_a_users_words_stay_text():
    model = jl.Model(
        lambda p, _: -((p[NASTY] - 1) ** 2) - p["loglik"] ** 2,
        {NASTY: jl.Real(), "loglik": jl.Real()},
        name="<script>",
    )
    fit = jl.fit(model, None, {NASTY: 2, "loglik": 1}, trace=True)
    assert NASTY in repr(fit)
    assert "<script>" not in fit._repr_html_()
    assert "&lt;b&gt;$x^$ &amp; _y" in fit._repr_html_()
    assert list(fit.trace.columns[:3]) == [NASTY, "loglik", "loglik_"]
    for ax in (fit.plot_profile(NASTY), jl.plot_paths({"_" + NASTY: fit})):
        ax.figure.canvas.draw()
        assert ax.get_xlabel() == NASTY.replace("$", r"\$")
    assert ax.get_legend().get_texts()[0].get_text().startswith("_<b>")


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (models.Weibull(), Observations.exact(VALUES[VALUES > 2], entry=2)),
        (models.Normal("x"), motorettes()),
        (models.Exponential(), jl.datasets.light_bulbs()),
    ],
)
def test_the_probability_plot_puts_the_data_near_the_fit(model, data):
    points, line = jl.fit(model, data).plot_probability(residuals=bool(model.formula)).lines[:2]
    x, y = points.get_data()
    assert np.nanmedian(abs(y - np.interp(x, *line.get_data()))) < 0.3
