"""A likelihood-ratio test is quiet if it is sound, and says so if it is not."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import quiet
from jax.scipy.special import gammaln
from scipy import stats

import jaxlik as jl
from jaxlik.models import Cure, Exponential, LogNormal, Poisson, Weibull

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(1)
LIFE = np.where(RNG.random(100) < 0.1, np.inf, 5 * RNG.weibull(1.5, 100))
END, X, Z = RNG.uniform(2, 14, 100), RNG.normal(size=100), RNG.normal(size=100)
DATA = jl.Observations.right_censored(
    np.minimum(LIFE, END), LIFE < END, covariates={"x": X, "z": Z}
)
SHUFFLED = DATA[RNG.permutation(100)]


def reloaded(fit, folder):
    fit.save(folder / "fit")
    return jl.load(folder / "fit")


@pytest.mark.parametrize(
    ("null", "alternative", "data"),
    [
        (Exponential(), Weibull(), SHUFFLED),
        (Weibull(), Weibull("x"), SHUFFLED),
        (Weibull("I(2 * x + 1)"), Weibull("z + x"), DATA),
    ],
)
def test_a_sound_test_is_quiet(null, alternative, data):
    test = jl.likelihood_ratio_test(jl.fit(null, DATA), jl.fit(alternative, data))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1))


def test_other_rows_are_noticed_in_a_saved_fit_too(tmp_path):
    null, alternative = jl.fit(Exponential(), DATA[10:]), jl.fit(Weibull(), DATA[10:])
    moved = jl.Observations(DATA.lower[10:] * 1.2, DATA.upper[10:] * 1.2)
    assert jl.likelihood_ratio_test(reloaded(null, tmp_path), alternative).df == 1
    with pytest.warns(UserWarning, match="different data"):
        jl.likelihood_ratio_test(reloaded(jl.fit(Exponential(), moved), tmp_path), alternative)


@pytest.mark.parametrize(
    ("null", "alternative", "words"),
    [
        (Weibull(), LogNormal("x"), "LogNormal does not contain Weibull"),
        (Weibull("I(x * z)"), Weibull("z + x"), r"lacks I\(x \* z\)"),
    ],
)
def test_models_that_are_not_nested_are_warned_of(null, alternative, words):
    y = np.exp(X + Z + RNG.normal(size=100))
    data = jl.Observations.exact(y, covariates=DATA.covariates)
    with pytest.warns(UserWarning, match=words):
        jl.likelihood_ratio_test(jl.fit(null, data), jl.fit(alternative, data))


def test_no_cure_is_on_a_bound(tmp_path):
    null, cure = jl.fit(Weibull(), DATA), jl.fit(Cure(Weibull()), DATA)
    for each in (null, reloaded(null, tmp_path), jl.fit(Cure(Weibull()), DATA, fixed={"cured": 0})):
        test = jl.likelihood_ratio_test(each, cure)
        assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    test = jl.likelihood_ratio_test(jl.fit(Exponential(), DATA), cure)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())


def pooled(p, y):
    variance = 1 + p.get("between", 0.0)
    return -(jnp.log(variance) + (y - p["mean"]) ** 2 / variance) / 2


NO_VARIANCE = jl.Model(pooled, {"mean": jl.Real()})
VARIANCE = jl.Model(pooled, {"mean": jl.Real(), "between": jl.Positive()})
START = {"mean": 0.0, "between": 1.0}


def test_a_variance_that_an_own_model_leaves_out_is_on_its_bound():
    y = 1.2 * X / X.std()
    null, full = jl.fit(NO_VARIANCE, y, {"mean": 0.0}), jl.fit(VARIANCE, y, START)
    test = jl.likelihood_ratio_test(null, full)
    assert test.statistic == pytest.approx(100 * (1.44 - 1 - np.log(1.44)))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    inside = jl.likelihood_ratio_test(jl.fit(VARIANCE, y, START, fixed={"between": 0.1}), full)
    assert inside.p_value == pytest.approx(stats.chi2.sf(inside.statistic, 1))
    with pytest.warns(UserWarning, match="puts between on a bound"):
        jl.likelihood_ratio_test(jl.fit(NO_VARIANCE, y, fixed={"mean": 0.1}), full)


def test_an_estimate_on_the_tested_bound_has_a_p_value_of_one():
    null, full = jl.fit(NO_VARIANCE, X / 2, {"mean": 0.0}), quiet(jl.fit, VARIANCE, X / 2, START)
    assert jl.likelihood_ratio_test(null, full).p_value == 1


def test_an_own_models_other_data_are_noticed():
    null, full = jl.fit(NO_VARIANCE, 3 * X, {"mean": 0.0}), jl.fit(VARIANCE, 2 * Z, START)
    with pytest.warns(UserWarning, match="differ in data"):
        jl.likelihood_ratio_test(null, full)


def negative_binomial(y, mean, size):
    choices = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return choices + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))


@pytest.mark.parametrize(
    ("name", "constraint", "size"),
    [("rate", jl.Positive(), abs), ("rate", jl.Real(), jnp.exp), ("mean", jl.Positive(), abs)],
    ids=["size", "log size", "other labels"],
)
def test_a_poisson_is_on_a_negative_binomials_bound(name, constraint, size):
    y = np.random.default_rng(2).negative_binomial(8, 0.7, 300)
    model = jl.Model(
        lambda p, y: negative_binomial(y, p[name], size(p["r"])),
        {name: jl.Positive(), "r": constraint},
    )
    test = jl.likelihood_ratio_test(jl.fit(Poisson(), y), jl.fit(model, y, {name: 3.0, "r": 2.0}))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_a_standard_deviation_of_either_sign_is_bounded_by_zero():
    model = jl.Model(
        lambda p, y: pooled({"mean": p["mean"], "between": p["sd"] ** 2}, y),
        {"mean": jl.Real(), "sd": jl.Real()},
    )
    null, full = (
        jl.fit(NO_VARIANCE, 1.4 * X, {"mean": 0.0}),
        jl.fit(model, 1.4 * X, {"mean": 0, "sd": 1}),
    )
    test = jl.likelihood_ratio_test(null, full)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
