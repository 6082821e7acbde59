"""Predictions and their limits, residuals, and the plots that check a fit."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from common import reference
from life_data import CENSORED, LEFT_TRUNCATED, RIGHT_TRUNCATED, WITH_CURE, X
from scipy import integrate, optimize, stats

import jaxlik as jl
from jaxlik.core.likelihoods.model import replica_of
from jaxlik.models import CompetingRisks, Cure, Weibull

AT = np.array([0.5, 4.0, 15.0])
RISKS = CompetingRisks(Weibull(), ["wear", "shock"], cause="mode")


def weibull(scale, shape):
    return stats.weibull_min(shape, scale=scale)


@functools.cache
def fitted(name):
    """A fit, and its survival and density by SciPy."""
    if name == "risks":
        truth = {"scale": [9.0, 30.0], "shape": [4.0, 0.7]}
        fit = jl.fit(RISKS, RISKS.simulate(truth, 120, censor=11))
        a, b = map(weibull, *fit.params.values())
        return fit, lambda t: a.sf(t) * b.sf(t), lambda t: a.pdf(t) * b.sf(t) + b.pdf(t) * a.sf(t)
    fit = jl.fit(*{"plain": (Weibull(), CENSORED), "cure": (Cure(Weibull()), WITH_CURE)}[name])
    law, cured = weibull(fit.params["scale"], fit.params["shape"]), fit.params.get("cured", 0)
    return fit, lambda t: cured + (1 - cured) * law.sf(t), lambda t: (1 - cured) * law.pdf(t)


def area(function, limit):
    return integrate.quad(function, 0, limit, epsabs=0, epsrel=1e-12, limit=200)[0]


def assert_estimates(table, expected, rtol=1e-9):
    np.testing.assert_allclose(table["estimate"], expected, rtol)
    inside = (table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])
    assert (inside | np.isinf(table["estimate"])).all()


@pytest.mark.parametrize("name", ["plain", "cure", "risks"])
def test_each_prediction_is_scipys(name):
    fit, survival, density = fitted(name)
    assert_estimates(fit.survival([-1, 0, *AT, np.inf]), survival(np.array([-1, 0, *AT, np.inf])))
    assert_estimates(fit.cumulative_hazard(AT), -np.log(survival(AT)))
    assert_estimates(
        fit.hazard([-1, 0, *AT]), [0, np.inf if name == "risks" else 0, *density(AT) / survival(AT)]
    )
    assert_estimates(fit.quantile(1 - survival(AT[:2])), AT[:2])
    assert_estimates(fit.mean(upto=[*AT, 900]), [area(survival, each) for each in [*AT, 900]])
    assert_estimates(fit.mean(), np.inf if name == "cure" else area(survival, 200))


def test_conditional_survival_and_a_quantile_that_is_never_reached():
    fit, survival, _ = fitted("cure")
    assert_estimates(fit.survival(AT, given=2), np.minimum(survival(AT) / survival(2), 1))
    table = fit.quantile([0.66, 0.75, 0.9], method="profile")
    assert (table["upper"] == np.inf).all() and table["estimate"][1] == table["lower"][2] == np.inf
    upper = fit.quantile([0.66, 0.9], method="profile", side="upper")
    assert upper[["lower", "upper"]].to_numpy().tolist() == [[0, np.inf]] * 2
    limits = fit.survival(table["lower"][:2], method="profile")["lower"]
    np.testing.assert_allclose(limits, [0.34, 0.25], 1e-5)


def test_covariates_that_play_no_part_are_warned_of():
    with pytest.warns(UserWarning, match="by_group=True"):
        fitted("risks")[0].survival(1, {"mode": ["wear"]})
    with pytest.warns(UserWarning, match="no formula"):
        fitted("plain")[0].survival(1, {"kv": [20, 30]})


def test_a_simulated_test_stops_each_arm_in_its_own_time():
    model, arm = Weibull("arm"), np.arange(60) % 2
    stops, params = np.where(arm, 3.0, 14.0), {"coef": [2.0, 0.3], "sigma": 0.6}
    data = model.simulate(params, 60, covariates={"arm": arm}, censor=stops)
    censor = replica_of(model, data, {})[1]["censor"]
    np.testing.assert_array_equal(censor(60, np.random.default_rng(0)), stops)


def test_a_simulated_cure_ends_with_the_last_unit_seen():
    data = jl.Observations.right_censored([2, 3, 5, 8, 90], [1, 0, 1, 1, 0], count=[1, 1, 1, 1, 0])
    censor = replica_of(jl.models.Cure(Weibull()), data, {})[1]["censor"]
    stops = [censor(4, np.random.default_rng(seed)) for seed in range(20)]
    assert np.unique(stops).tolist() == [3, 8]


def test_predictions_by_cause():
    fit = fitted("risks")[0]
    a, b = map(weibull, *fit.params.values())
    alone = fit.survival(AT, by_group=True)
    assert alone["cause"].tolist() == ["wear"] * 3 + ["shock"] * 3
    assert_estimates(alone, [*a.sf(AT), *b.sf(AT)])
    crude = [
        area(lambda t, one=one, other=other: one.pdf(t) * other.sf(t), end)
        for one, other in ((a, b), (b, a))
        for end in (4.0, 200.0)
    ]
    assert_estimates(fit.incidence([4.0, np.inf]), crude, 1e-7)


def test_the_b10_life_of_the_bearing_cage():
    data = jl.read_observations(
        reference("bearing_cage.csv"), value="hours", failed="failed", count="count"
    )
    fit = jl.fit(Weibull(), data)
    both, lower = (fit.quantile(0.1, method="profile", side=side) for side in ("both", "lower"))
    np.testing.assert_allclose(
        both.loc[0, ["estimate", "lower", "upper"]], [3903.127, 2094.281, 22144.43], 1e-6
    )
    np.testing.assert_allclose(lower.loc[0, ["lower", "upper"]], [2237.961, np.inf], 1e-6)
    claim = fit.survival(2237.961, method="profile", side="lower")
    np.testing.assert_allclose(claim.loc[0, ["lower", "upper"]], [0.9, 1], 1e-6)


def test_a_profile_limit_of_competing_risks_is_where_the_likelihood_has_fallen():
    fit = fitted("risks")[0]
    data = RISKS.simulate({"scale": [9.0, 30.0], "shape": [4.0, 0.7]}, 120, censor=11)
    limit = fit.quantile(0.3, method="profile", side="lower")["lower"][0]

    def loss(free):
        scale, *shapes = np.exp(free)
        rest = -np.log(0.7) - (limit / scale) ** shapes[0]
        return -RISKS.loglik(
            {"scale": [scale, limit / abs(rest) ** (1 / shapes[1])], "shape": shapes}, data
        )

    start = np.log([fit.params["scale"][0], *fit.params["shape"]])
    best = optimize.minimize(loss, start, method="Nelder-Mead", options={"fatol": 1e-9})
    assert 2 * (fit.loglik + best.fun) == pytest.approx(stats.chi2(1).ppf(0.9), abs=1e-5)


@pytest.mark.parametrize("method", ["wald", "sandwich", "bootstrap"])
def test_every_method_gives_the_limits_of_the_same_function(method):
    fit, settings = fitted("plain")[0], {"method": method, "side": "upper", "n": 40}
    direct = fit.interval(lambda p: p["scale"] * np.log(2) ** (1 / p["shape"]), **settings)
    median, upper = direct.loc[0, ["estimate", "upper"]]
    expected = upper if method == "bootstrap" else median * np.exp(upper / median - 1)
    np.testing.assert_allclose(
        fit.quantile(0.5, **settings).loc[0, ["lower", "upper"]], [0, expected], 1e-9
    )


def test_residuals_of_each_kind_of_row():
    for data in (LEFT_TRUNCATED, RIGHT_TRUNCATED):
        fit = jl.fit(Weibull(), data)
        law, table = weibull(*fit.params.values()), fit.residuals()
        beyond = law.sf(np.inf if data.cutoff is None else data.cutoff)
        expected = -np.log(
            (law.sf(data.lower) - beyond)
            / (law.sf(0 if data.entry is None else data.entry) - beyond)
        )
        np.testing.assert_allclose(table["cox_snell"], expected, 1e-9)
        failed = data.upper < np.inf
        martingale = failed - expected
        deviance = np.sign(martingale) * np.sqrt(-2 * (martingale + failed * np.log(expected)))
        np.testing.assert_allclose(
            table[["martingale", "deviance"]].T, [martingale, deviance], 1e-7
        )
    # The score of a Weibull's scale is the sum of the martingale residuals, whatever the censoring.
    assert jl.fit(Weibull(), jl.datasets.light_bulbs()).residuals().eval(
        "martingale * count"
    ).sum() == pytest.approx(0, abs=1e-7)


def legend_of(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_regression_is_drawn_at_each_level_in_the_datas_units():
    fit = jl.fit(Weibull("celsius"), jl.datasets.motorettes())
    for plot in (fit.plot_probability, fit.plot_survival):
        ax = plot(covariates={"celsius": [130]}, level=0.9)
        levels = [f"celsius = {each}" for each in (150, 170, 190, 220, 130)]
        assert legend_of(ax) == [*levels, "nonparametric estimate", "90% pointwise band"]
    line = next(each for each in ax.lines if each.get_label() == "celsius = 190")
    np.testing.assert_allclose(
        line.get_ydata(), fit.survival(line.get_xdata(), {"celsius": 190})["estimate"]
    )


def test_many_levels_are_drawn_as_residuals_or_as_an_average():
    fit = jl.fit(Weibull("x", spread="x"), CENSORED)
    assert fit.plot_probability().get_xlabel() == "Cox-Snell residual"
    values, curve = fit.plot_survival().lines[1].get_data()
    assert curve[60] == pytest.approx(
        fit.survival(values[60], {"x": X})["estimate"].mean(), abs=0.02
    )


def test_a_subclass_of_a_built_in_family_predicts_from_its_own_functions():
    class Logistic(jl.models.Weibull):
        def log_density(self, z):
            return -z - 2 * jnp.logaddexp(0, -z)

        def log_survival(self, z):
            return -jnp.logaddexp(0, z)

    data = jl.Observations([3.1, 4.6, 5.6, 0.0, 6.8, 14.0], [3.1, 4.6, 5.6, 4.0, np.inf, 15.0])
    fit = jl.fit(Logistic(), data)
    law = stats.fisk(fit.params["shape"], scale=fit.params["scale"])
    assert fit.loglik == pytest.approx(jl.fit(jl.models.LogLogistic(), data).loglik)
    np.testing.assert_allclose(fit.quantile([0.1, 0.5])["estimate"], law.ppf([0.1, 0.5]), 1e-7)
    assert fit.mean()["estimate"].iloc[0] == pytest.approx(law.mean(), rel=1e-5)
    drawn = Logistic().simulate(fit.params, 2000)
    assert stats.kstest(drawn.lower, law.cdf).pvalue > 0.01


def test_a_subclass_whose_density_and_survival_disagree_is_refused():
    class Half(jl.models.Weibull):
        def log_survival(self, z):
            return -jnp.logaddexp(0, z)

    with pytest.raises(jl.ModelError, match="Define both"):
        jl.fit(Half(), [3.1, 4.6, 5.6, 6.8])


def test_the_averaged_survival_curve_does_not_depend_on_the_order_of_the_rows():
    rng, arm = np.random.default_rng(0), np.arange(128) % 2
    covariates = {"arm": arm, "age": rng.normal(size=128)}
    data = jl.Observations.exact(np.exp(2 * arm) * rng.weibull(2, 128), covariates=covariates)
    fit = jl.fit(jl.models.Weibull("arm + age"), data)
    (line,) = [each for each in fit.plot_survival().lines if "averaged" in each.get_label()]
    values, drawn = (np.asarray(each)[5::20] for each in line.get_data())
    each_unit = fit.survival(values, covariates)["estimate"].to_numpy().reshape(128, -1)
    np.testing.assert_allclose(drawn, each_unit.mean(0), atol=0.005)
