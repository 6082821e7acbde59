"""Cure, competing risks, known groups, a formula for the spread, offsets and right truncation."""

import numpy as np
import pandas as pd
import pytest
from common import assert_params, censored_sample, failed_fit, reference, scipy_loglik
from hypothesis import given
from hypothesis import strategies as st
from life_data import CENSORED, RIGHT_TRUNCATED, WITH_CURE, X
from scipy import integrate, stats

import jaxlik as jl
from jaxlik import Observations, models
from jaxlik.models import CompetingRisks, Cure, Mixture, Weibull

TWO = {"scale": np.array([9.0, 30.0]), "shape": np.array([4.0, 0.7])}
LAWS = [stats.weibull_min(shape, scale=scale) for scale, shape in zip(*TWO.values(), strict=True)]
RISKS, KNOWN = CompetingRisks(Weibull(), 2, cause="mode"), Mixture(Weibull(), 2, known="mode")


def varied(modes=("b", None, "a", "", "a")):
    """Every kind of row, with counts, both truncations, and a mode for some."""
    data = censored_sample(LAWS[0].rvs(30, random_state=1), entry=True)
    cutoff = np.where(np.arange(30) % 5 == 2, 25.0, np.inf)
    covariates = {**data.covariates, "mode": list(np.resize(np.array(modes, object), 30))}
    window = {"entry": data.entry, "cutoff": cutoff}
    return Observations(data.lower, data.upper, count=data.count, covariates=covariates, **window)


def by_rows(data, density, survival, labelled=lambda row: True):
    """From a density for each mode, by quadrature, and the survival of the whole."""
    total = 0.0
    for row, (lower, upper, entry, cutoff) in enumerate(
        zip(data.lower, data.upper, data.entry, data.cutoff, strict=True)
    ):
        modes = {"a": [0], "b": [1]}.get(
            data.covariates["mode"][row] if labelled(row) else None, [0, 1]
        )

        def own(t, modes=modes):
            return sum(density(t, mode) for mode in modes)

        low, high = max(lower, entry, 0), min(upper, cutoff)
        chance = (
            own(lower)
            if lower == upper
            else integrate.quad(own, low, high, epsrel=1e-12, epsabs=0)[0]
        )
        total += data.count[row] * np.log(chance / (survival(entry) - survival(cutoff)))
    return total


def first_density(t, mode):
    return LAWS[mode].pdf(t) * LAWS[1 - mode].sf(t)


def test_competing_risks_under_every_kind_of_row():
    data = varied()
    expected = by_rows(
        data,
        first_density,
        lambda t: LAWS[0].sf(t) * LAWS[1].sf(t),
        lambda row: data.upper[row] < np.inf,
    )
    assert RISKS.loglik(TWO, data) == pytest.approx(expected, abs=1e-8)


@given(st.floats(0.2, 30), st.floats(0.2, 30), st.floats(-2, 2), st.floats(0.3, 30))
def test_a_wide_interval_is_divided_between_a_sharp_cause_and_a_broad_one(first, second, gap, end):
    params = {"scale": np.array([1.0, np.exp(gap)]), "shape": np.array([first, second])}
    data = Observations([0, 0], [end, end], count=[1, 0], covariates={"mode": ["a", "b"]})
    y = np.linspace(-160, np.log(end), 2_000_001)
    hazards = np.exp(first * y), np.exp(second * (y - gap))
    expected = np.log(integrate.simpson(first * hazards[0] * np.exp(-hazards[0] - hazards[1]), x=y))
    assert RISKS.loglik(params, data) == pytest.approx(expected, abs=1e-6)


def test_known_groups_under_every_kind_of_row():
    weights = [0.3, 0.7]
    expected = by_rows(
        varied(),
        lambda t, g: weights[g] * LAWS[g].pdf(t),
        lambda t: weights @ np.array([law.sf(t) for law in LAWS]),
    )
    assert KNOWN.loglik(TWO | {"p": weights}, varied()) == pytest.approx(expected, abs=1e-8)


def test_a_cure_under_every_kind_of_row():
    class Cured:
        cdf = staticmethod(lambda t: np.where(t == np.inf, 1.0, 0.8 * LAWS[0].cdf(t)))
        sf = staticmethod(lambda t: 1 - Cured.cdf(t))
        logpdf = staticmethod(lambda t: np.log(0.8) + LAWS[0].logpdf(t))

    found = Cure(Weibull()).loglik({"scale": 9, "shape": 4, "cured": 0.2}, varied())
    assert found == pytest.approx(scipy_loglik(Cured, varied()), rel=1e-12)


def test_formulas_for_both_parameters_with_offsets():
    data = varied()
    x, age = data.covariates["x"], data.covariates["age"]
    model = models.LogNormal("x + offset(np.log(age) / 9)", spread="x + offset(age / 50)")
    law = stats.lognorm(np.exp(-1 + 0.2 * x + age / 50), scale=np.exp(2 + 0.1 * x) * age ** (1 / 9))
    found = model.loglik({"coef": [2, 0.1], "log_sigma": [-1, 0.2]}, data)
    assert found == pytest.approx(scipy_loglik(law, data), rel=1e-12)


# The values are those of lifelines 0.30.3 and surpyval 0.30.
CHECKED = {
    "cure": (
        Cure(Weibull()),
        WITH_CURE,
        -301.60603081,
        {"scale": 10.175156, "cured": 1 - 0.7141787},
    ),
    "cutoff": (Weibull(), RIGHT_TRUNCATED, -184.81388119, {"scale": 8.932513, "shape": 1.898851}),
    "spread": (
        Weibull("x", spread="x"),
        CENSORED,
        -318.93503414,
        {"coef": [2.281227, 0.663487], "log_sigma": [-0.685810, 0.192717]},
    ),
    "generalized": (
        models.GeneralizedGamma(),
        CENSORED,
        -341.31159647,
        {"mu": 2.116358, "sigma": np.exp(-0.351699), "q": 0.326614},
    ),
}


@pytest.mark.parametrize("name", CHECKED)
def test_a_fit_is_that_of_lifelines_or_surpyval(name):
    model, data, loglik, params = CHECKED[name]
    fit = jl.fit(model, data)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert_params(fit.params, params, rtol=2e-4)
    if name == "spread":
        assert fit.labels[2:] == ["log_sigma[Intercept]", "log_sigma[x]"]


@pytest.mark.parametrize(
    ("name", "params", "loglik"),
    [
        ("Exponential", {"scale": 9.663727272}, -359.52173618),
        ("Weibull", {"scale": 10.38173974, "shape": 1.561891118}, -344.58588928),
        ("LogLogistic", {"scale": 7.549006176, "shape": 2.390021716}, -342.57143300),
        ("LogNormal", {"mu": 2.004276436, "sigma": 0.731093391}, -342.12378149),
    ],
)
def test_the_parameters_of_lifelines_translate_as_the_manual_says(name, params, loglik):
    assert getattr(models, name)().loglik(params, CENSORED) == pytest.approx(loglik, abs=2e-8)


def test_the_armature_bars():
    data = jl.read_observations(reference("armature_bars.csv"), value="hours", failed="failed")
    fit = jl.fit(RISKS, data)
    assert_params(fit.params, {"shape": [5.602006, 0.635369], "scale": [344.2966, 1170.183]})
    assert fit.loglik == pytest.approx(-287.066218, abs=1e-6)
    assert "cause 0 is D and 1 is E" in fit.message


def test_the_armature_bars_with_their_causes_hidden():
    data = jl.read_observations(reference("armature_bars.csv"), value="hours", failed="failed")
    hidden = CompetingRisks(Weibull(), 2)
    starts = jl.Box({"scale": (20, 3000), "shape": (0.2, 10)}).sample(hidden, 1000)
    assert jl.fit(hidden, data).loglik == pytest.approx(
        jl.multistart(hidden, data, starts).best.loglik
    )


SIMULATED = {
    "cure": (Cure(Weibull()), {"scale": 9, "shape": 2, "cured": 0.3}, {"censor": 25}),
    "risks": (RISKS, TWO, {"censor": 11, "hidden": 0.4}),
    "inspected": (RISKS, TWO, {"censor": 12, "step": 3}),
    "known": (KNOWN, TWO | {"p": [0.6, 0.4]}, {"censor": 60, "hidden": 0.7}),
    "cutoff": (Weibull(), {"scale": 9, "shape": 2}, {"cutoff": np.linspace(5, 20, 120)}),
    "spread": (
        Weibull("x", spread="x"),
        {"coef": [2, 0.5], "log_sigma": [-1, 0.6]},
        {"censor": 12, "covariates": {"x": X}},
    ),
}


@pytest.mark.parametrize("name", SIMULATED)
def test_simulating_and_fitting_recovers_the_truth(name):
    """Twenty samples show a bias of less than one standard error."""
    model, truth, design = SIMULATED[name]
    fits = [
        jl.fit(model, model.simulate(truth, 120, seed=seed, **design), truth) for seed in range(20)
    ]
    flat = np.concatenate([np.ravel(each) for each in truth.values()])
    ends = np.array([fit.confint().to_numpy() for fit in fits])
    assert ((ends[..., 0] < flat) & (flat < ends[..., 1])).mean() > 0.85
    medians = np.median([fit.summary()[["estimate", "se"]] for fit in fits], 0)
    assert (abs(medians[:, 0] - flat) < 0.8 * medians[:, 1]).all()


@pytest.mark.parametrize("name", ["cure", "risks", "known", "spread"])
def test_fishers_identity_for_a_structure(name):
    model, truth, design = SIMULATED[name]
    table = jl.check_e_step(model, model.simulate(truth, 120, **design), truth)
    np.testing.assert_allclose(table["q"], table["loglik"], rtol=1e-7)


def test_em_fits_a_cure():
    fit = jl.fit(Cure(Weibull()), WITH_CURE, solver=jl.EM())
    assert fit.loglik == pytest.approx(CHECKED["cure"][2], abs=1e-6)
    assert fit.membership()[:, 1].mean() == pytest.approx(fit.params["cured"], abs=1e-6)


def test_known_groups_keep_the_order_of_their_levels():
    values = np.exp(np.tile([2.0, 0.0], 60) + X)
    modes = pd.Series(np.tile([1.0, 2.0], 60))
    fit = jl.fit(
        KNOWN, Observations.right_censored(values, values < 19, covariates={"mode": modes})
    )
    for group in (0, 1):
        own = Observations.right_censored(values, values < 19, count=modes == group + 1)
        assert fit.params["scale"][group] == pytest.approx(jl.fit(Weibull(), own).params["scale"])
    assert "group 0 is 1 and 1 is 2" in fit.message


def test_a_causes_spelling_may_vary_in_spaces_and_accents_and_its_case_is_warned_of():
    same = RISKS.loglik(TWO, varied(["é x", None, "a ", " ", " e\u0301  x"]))
    assert same == RISKS.loglik(TWO, varied(["b", None, "a", "", "b"]))
    with pytest.warns(UserWarning, match="differ only in case"):
        RISKS.loglik(TWO, varied(["Seal", "seal"]))


def test_a_poisson_offset_is_an_exposure():
    data = Observations.exact([3, 0, 7, 12], covariates={"years": [1.0, 0.5, 4.0, 5.5]})
    fit = jl.fit(models.Poisson("offset(log(years))"), data)
    assert np.exp(fit.params["coef"]) == pytest.approx([2.0])
    assert fit.mean({"years": [10.0]})["estimate"][0] == pytest.approx(20.0)


def test_what_has_no_maximum_is_named():
    one_mode = Observations(CENSORED.lower, CENSORED.upper, covariates={"mode": ["a"] * 120})
    fit = failed_fit(CompetingRisks(Weibull(), ["a", "rust"], cause="mode"), one_mode)
    assert "No unit failed from the cause 'rust'" in fit.message
    early = Observations.right_censored(CENSORED.lower, CENSORED.lower > 3)
    fit = failed_fit(Cure(Weibull()), early)
    assert fit.status == jl.Status.BOUNDARY and "cured goes to its bound 0" in fit.message
    assert np.isfinite(fit.mean()["estimate"][0])


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: Observations.exact([1, 5], cutoff=4), "row 1 is beyond its cutoff"),
        (
            lambda: Observations.right_censored([1, 4], [1, 0], cutoff=4),
            "row 1 is beyond its cutoff",
        ),
        (lambda: Observations.exact([2], entry=2, cutoff=2), "leaves no value"),
        (lambda: jl.fit(RISKS, varied(["a", "b", "c", "c", "a"])), r"3 levels, \['a', 'b', 'c'\]"),
        (lambda: jl.fit(RISKS, CENSORED), "no covariate 'mode'"),
        (lambda: models.Exponential(spread="x"), "no sigma"),
        (lambda: jl.fit(Weibull("x:offset(x)"), CENSORED), "term by itself"),
        (lambda: Weibull("x - offset(x)"), "would drop the offset"),
        (lambda: jl.design("offset(x)", {"x": X}), "Add it in your loglik"),
        (lambda: Cure(KNOWN), "needs a family"),
        (lambda: Mixture(RISKS, 2), "takes a family"),
        (lambda: CompetingRisks(models.Poisson(), 2), "continuous"),
        (lambda: Cure(Weibull()).simulate({"scale": 1, "shape": 1, "cured": 0.5}, 50), "censor="),
    ],
)
def test_bad_input_is_named(make, text):
    with pytest.raises((jl.DataError, jl.ModelError), match=text):
        make()
