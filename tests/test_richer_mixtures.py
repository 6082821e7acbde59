"""Different families, formulas for the weights and a shared coefficient, against SciPy."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxlik as jl
from jaxlik.cli.main import main
from jaxlik.models import CompetingRisks, Cure, LogNormal, Mixture, Normal, Weibull

RNG, N = np.random.default_rng(0), 250
X = RNG.normal(size=N)
FIRST = RNG.random(N) < special.expit(X)
EARLY, WEAR = RNG.lognormal(0, 0.5, N), 8 * RNG.weibull(4, N)


def censored(life, end, **covariates):
    return jl.Observations.right_censored(np.minimum(life, end), life < end, covariates=covariates)


def chance(law, data):
    return np.where(data.upper < np.inf, law.pdf(data.lower), law.sf(data.lower))


def assert_is_maximum(fit, likelihoods, start):
    best = optimize.minimize(lambda v: -np.log(likelihoods(v)).sum(), start, tol=1e-9)
    assert fit.converged and fit.n_params == len(start)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    return best.x


def early(v):
    return stats.lognorm(np.exp(v[1]), scale=np.exp(v[0]))


def wear(v):
    return stats.weibull_min(np.exp(v[3]), scale=np.exp(v[2]))


def test_a_mixture_of_different_families(tmp_path):
    model = Mixture({"early": LogNormal(), "wear": Weibull()})
    data = censored(np.where(FIRST, EARLY, WEAR), 9)
    fit = jl.fit(model, data)

    def likelihoods(v):
        return special.expit(v[4]) * chance(early(v), data) + special.expit(-v[4]) * chance(
            wear(v), data
        )

    v = assert_is_maximum(fit, likelihoods, [0, -1, 2, 1, 0])
    p = special.expit([v[4], -v[4]])
    assert fit.params["wear"]["scale"] == pytest.approx(np.exp(v[2]), rel=1e-4)
    each = np.array([early(v).sf(2), wear(v).sf(2)])
    assert fit.survival(2, by_group=True)["estimate"].tolist() == pytest.approx(each, rel=1e-4)
    assert fit.mean()["estimate"][0] == pytest.approx(
        p @ [early(v).mean(), wear(v).mean()], rel=1e-4
    )
    median = fit.quantile(0.5)["estimate"][0]
    assert p @ [early(v).cdf(median), wear(v).cdf(median)] == pytest.approx(0.5, abs=1e-4)
    joint = p * [early(v).pdf(3), wear(v).pdf(3)]
    assert fit.membership([3.0])[0] == pytest.approx(joint / joint.sum(), abs=1e-4)
    by_em = jl.fit(model, data, {"early": {"mu": 1}, "wear.scale": 5}, solver=jl.EM())
    assert by_em.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert (model.simulate(fit.params, 20_000).lower > 2).mean() == pytest.approx(
        p @ each, abs=0.015
    )
    fit.save(tmp_path / "fit")
    assert jl.load(tmp_path / "fit").summary().equals(fit.summary())


def test_a_positive_family_beside_a_regression_on_the_whole_line():
    y = np.where(FIRST, X + RNG.normal(size=N) / 2, WEAR)
    fit = jl.fit(
        Mixture({"line": Normal("x"), "wear": Weibull()}),
        jl.Observations.exact(y, covariates={"x": X}),
    )

    def likelihoods(v):
        line = stats.norm.pdf(y, v[0] + v[1] * X, np.exp(v[5]))
        return special.expit(v[4]) * line + special.expit(-v[4]) * wear(v).pdf(y)

    v = assert_is_maximum(fit, likelihoods, [0, 1, 2, 1, 0, -1])
    expected = special.expit(v[4]) * stats.norm.sf(-1, v[0] - v[1], np.exp(v[5])) + special.expit(
        -v[4]
    )
    assert fit.survival(-1, {"x": [-1.0]})["estimate"][0] == pytest.approx(expected, rel=1e-4)


def test_causes_of_different_families():
    sudden = RNG.lognormal(2.2, 1, N)
    data = censored(np.minimum(sudden, WEAR), 9, mode=np.where(sudden < WEAR, "shock", "wear"))
    fit = jl.fit(CompetingRisks({"wear": Weibull(), "shock": LogNormal()}, cause="mode"), data)

    def likelihoods(v):
        failed, (shock, worn), t = data.upper < np.inf, (early(v), wear(v)), data.lower
        hazard = np.where(sudden < WEAR, shock.pdf(t) / shock.sf(t), worn.pdf(t) / worn.sf(t))
        return shock.sf(t) * worn.sf(t) * np.where(failed, hazard, 1)

    v = assert_is_maximum(fit, likelihoods, [2, 0, 2, 1])
    alone = fit.survival(5, by_group=True)
    assert alone["cause"].tolist() == ["wear", "shock"]
    assert alone["estimate"].tolist() == pytest.approx([wear(v).sf(5), early(v).sf(5)], rel=1e-4)


def test_weights_that_depend_on_a_covariate():
    y, model = np.where(FIRST, 4, 0) + RNG.normal(size=N), Mixture(Normal(), 2, weights="x")
    data = jl.Observations.exact(y, covariates={"x": X})
    fit = jl.fit(model, data)

    def likelihoods(v):
        weights = special.expit(np.array([[1], [-1]]) * (v[4] + v[5] * X))
        return (weights * stats.norm.pdf(y, v[:2, None], np.exp(v[2:4, None]))).sum(0)

    v = assert_is_maximum(fit, likelihoods, [0, 4, 0, 0, 0, -1])
    switched = jl.fit(model, data, {"mu": [4, 0], "sigma": 1, "logit_p": 0}, solver=jl.EM())
    for each in (fit, switched):
        assert each.params["logit_p"][0] == pytest.approx(v[4:], abs=1e-3)
    low = special.expit(v[4] + v[5])
    assert fit.mean({"x": [1.0]})["estimate"][0] == pytest.approx(
        low * v[0] + (1 - low) * v[1], abs=1e-4
    )
    drawn = model.simulate(fit.params, 20_000, covariates={"x": np.ones(20_000)})
    assert drawn.lower.mean() == pytest.approx(low * v[0] + (1 - low) * v[1], abs=0.06)
    new = jl.Observations.exact(y[:3], covariates={"x": X[:3]})
    np.testing.assert_allclose(fit.membership(new), fit.membership()[:3])
    for start, words in (({"mu": 2}, "have merged"), ({"mu": [2, 90]}, "has emptied")):
        with pytest.warns(jl.ConvergenceWarning, match=words):
            logit = [[30.0 * (words == "has emptied"), 0]]
            jl.fit(model, data, start | {"sigma": 2, "logit_p": logit}, solver=jl.EM())


def test_one_coefficient_that_all_groups_share():
    y = np.where(RNG.random(N) < 0.4, 4, 0) + 0.7 * X + RNG.normal(size=N)
    fit = jl.fit(
        Mixture(Normal("x"), 2, shared=["x", "sigma"]),
        jl.Observations.exact(y, covariates={"x": X}),
    )

    def likelihoods(v):
        return special.expit([v[4], -v[4]]) @ stats.norm.pdf(
            y, v[:2, None] + v[2] * X, np.exp(v[3])
        )

    v = assert_is_maximum(fit, likelihoods, [0, 4, 1, 0, 0])
    np.testing.assert_allclose(fit.params["coef"], [[v[0], v[2]], [v[1], v[2]]], atol=1e-4)


def test_a_cured_share_for_each_arm_and_from_the_command_line(tmp_path, capsys):
    arm = np.arange(N) % 2
    data = censored(np.where(RNG.random(N) < 0.2 + 0.4 * arm, np.inf, WEAR), 14, arm=arm)
    fit = jl.fit(Cure(Weibull(), cured="arm"), data)

    def likelihoods(v):
        cured = special.expit(v[0] + v[1] * arm)
        return cured * (data.upper == np.inf) + (1 - cured) * chance(wear(v), data)

    v = assert_is_maximum(fit, likelihoods, [0, 0, 2, 1])
    plateaus = fit.survival(np.inf, {"arm": [0, 1]})["estimate"]
    assert plateaus.tolist() == pytest.approx(special.expit([v[0], v[0] + v[1]]), rel=1e-4)
    medians = fit.quantile(0.5, {"arm": [0, 1]})["estimate"]
    assert np.isfinite(medians).tolist() == [True, False]
    path = tmp_path / "trial.csv"
    np.savetxt(
        path,
        np.c_[data.lower, data.upper < np.inf, arm],
        "%.17g",
        ",",
        header="t,d,arm",
        comments="",
    )
    assert (
        main(
            [
                "fit",
                str(path),
                *["--model", "weibull", "--value", "t", "--failed", "d", "--cured", "arm"],
            ]
        )
        == 0
    )
    assert f"{fit.loglik:.6f}" in capsys.readouterr().out
