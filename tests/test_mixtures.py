"""The power-law mixture, and mixtures of any component."""

import jax
import numpy as np
import pytest
from common import (
    NORMAL,
    OPTIMA,
    PAPER_BOX,
    assert_params,
    censored_sample,
    dielectric,
    failed_fit,
    mixture_data,
    optimum,
    quiet,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxlik as jl
from jaxlik import Observations, Status
from jaxlik.core.setup import Setup
from jaxlik.core.tracing.differentiation import derivatives_of
from jaxlik.models import Mixture, Normal, PowerLawMixture, Weibull

TWO = optimum("cable_g2.csv", 2)
derivatives = jax.jit(jl.Problem.derivatives)


@pytest.mark.parametrize(
    ("name", "groups"), [(n, e["groups"]) for n, entries in OPTIMA.items() for e in entries]
)
def test_with_no_start_the_best_known_maximum_is_found(name, groups):
    fit, best = jl.fit(PowerLawMixture(groups), mixture_data(name)), optimum(name, groups)
    assert fit.loglik == pytest.approx(best["loglik"], abs=1e-6)
    assert_params(fit.params, best["params"], 1e-4)


def power_law_joint(params, data):
    """Equations 22 to 25 of the paper, by SciPy: each group's share of each row's likelihood."""
    scale = (
        params["v0"] * (data.covariates["age"] / params["t0"]) ** -np.array(params["m"])[:, None]
    )
    law, weights = stats.weibull_min(params["beta"], scale=scale), np.array(params["p"])[:, None]
    entry = -np.inf if data.entry is None else data.entry
    cells = np.where(
        data.lower == data.upper, law.pdf(data.lower), law.cdf(data.upper) - law.cdf(data.lower)
    )
    return weights * cells / (weights * law.sf(entry)).sum(0)


def test_the_likelihood_and_the_membership_are_the_papers():
    model = PowerLawMixture(2)
    data = censored_sample(model.simulate(TWO["params"], 60, step=None).lower, entry=True)
    point = TWO["params"] | {"beta": 1.5}
    assert model.loglik(point, data) == pytest.approx(
        data.count @ np.log(power_law_joint(point, data).sum(0)), rel=1e-11
    )
    fit = jl.fit(model, jl.datasets.cable(2))
    joint = power_law_joint(fit.params, jl.datasets.cable(2))
    np.testing.assert_allclose(fit.membership(), (joint / joint.sum(0)).T, atol=1e-9)


CELL_MODELS = {
    "power law": PowerLawMixture(3),
    "regressions": Mixture(Weibull("x + age + x:age + I(x**2)"), 2, shared=["sigma"]),
    "normals": Mixture(Normal(), 3),
    "user's": Mixture(NORMAL, 2),
}


@pytest.mark.parametrize("name", CELL_MODELS)
def test_derivatives_by_cells_are_those_of_the_whole_sum(name):
    values = np.random.default_rng(0).uniform(3, 20, 40)
    setup = Setup.of(
        CELL_MODELS[name], values if name == "user's" else censored_sample(values, entry=True)
    )
    problem = setup.objective()
    whole = jax.jit(lambda p, x: derivatives_of(p.value, x))
    for x in np.random.default_rng(1).normal(0.3, 0.3, (4, problem.size)):
        for ours, theirs in zip(derivatives(problem, x), whole(problem, x), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-9 * np.abs(theirs).max())


@given(st.lists(st.floats(-12, 12), min_size=8, max_size=8))
def test_values_and_derivatives_stay_finite_far_from_the_estimate(x):
    data = censored_sample(np.random.default_rng(0).uniform(3, 20, 40), entry=True)
    assert all(
        np.isfinite(each).all()
        for each in derivatives(Setup.of(CELL_MODELS["power law"], data).objective(), np.array(x))
    )


def test_long_samples_are_summed_in_chunks_to_the_same_fit():
    model = PowerLawMixture(2)
    short = jl.datasets.cable(2)
    fit, once = jl.fit(model, short[np.arange(120).repeat(36)]), jl.fit(model, short)
    assert fit.loglik == pytest.approx(36 * once.loglik, rel=1e-12)
    np.testing.assert_allclose(36 * fit.cov, once.cov, rtol=1e-5)


def test_merged_and_emptied_groups_are_never_converged():
    model, data = PowerLawMixture(2), jl.datasets.cable(2)
    line = jl.fit(PowerLawMixture(1), data).params
    merged = {
        "beta": line["beta"],
        "v0": line["k"],
        "t0": 1.0,
        "m": [line["m"]] * 2,
        "p": [0.3, 0.7],
    }
    fit = failed_fit(model, data, merged, solver=jl.TrustRegion(max_steps=0))
    assert fit.status == Status.FLAT
    assert "merged (m[0] =" in fit.message
    fit = failed_fit(model, data, merged | {"m": [line["m"], -40], "p": [0.9, 0.1]})
    assert fit.status == Status.BOUNDARY
    assert "emptied (p[0] =" in fit.message


@pytest.mark.parametrize(("gap", "status"), [(0.02, Status.FLAT), (1.0, Status.MAX_STEPS)])
def test_a_run_that_stops_just_short_of_merging_has_merged(gap, status):
    """With tails heavier than a normal's, two equal groups that share a spread draw together."""
    data = stats.laplace.ppf(np.linspace(0.01, 0.99, 60))
    start = {"mu": [-gap / 2, gap / 2], "sigma": np.sqrt(data.var() - gap**2 / 4), "p": [0.5, 0.5]}
    model = Mixture(jl.models.Normal(), 2, shared=["sigma"])
    fit = failed_fit(model, data, start, solver=jl.TrustRegion(max_steps=0))
    assert fit.status == status
    assert ("merged" in fit.message) == (status == Status.FLAT)


def test_groups_are_reported_in_order_with_their_own_errors():
    model, data = PowerLawMixture(2), jl.datasets.cable(2)
    swapped = TWO["params"] | {key: TWO["params"][key][::-1] for key in ("m", "p")}
    straight, crossed = jl.fit(model, data, TWO["params"]), jl.fit(model, data, swapped)
    np.testing.assert_allclose(crossed.summary(), straight.summary(), rtol=1e-6)
    np.testing.assert_allclose(crossed.cov, straight.cov, rtol=1e-5)


def test_a_map_of_the_dielectric_shows_both_maxima():
    axes = {"m[0]": np.linspace(-0.3, 0.3, 12), "t0": np.linspace(1, 10, 12)}
    result = jl.attraction_map(PowerLawMixture(3), dielectric(), jl.TrustRegion(), axes)
    np.testing.assert_allclose(
        result.attractors["loglik"][:2], [-312.966816, -312.974785], atol=1e-6
    )
    assert (result.success == (result.labels == 0)).all()


def test_from_the_papers_box_reseeding_succeeds_where_the_others_fail():
    model = PowerLawMixture(4)
    solvers = {
        "newton": jl.Newton(),
        "trust": jl.TrustRegion(),
        "reseeding": jl.Reseeding(patience=2),
    }
    result = jl.compare(model, jl.datasets.cable(4), solvers, PAPER_BOX.sample(model, 200))
    table = result.table()
    assert result.best_loglik == pytest.approx(optimum("cable_g4.csv", 4)["loglik"], abs=1e-6)
    assert (
        table["success"]["newton"]
        < 0.02
        < 0.3
        < table["success"]["trust"]
        < 0.9
        < table["success"]["reseeding"]
    )
    assert table["flat"]["trust"] > 0.4


def test_step_stress_simulation_follows_the_model():
    model = PowerLawMixture(2, age="years")
    data = model.simulate(TWO["params"], 2000, seed=4, age=(5, 9), step=None)
    below = Observations(0, data.lower, covariates={"age": data.covariates["years"]})
    assert stats.kstest(power_law_joint(TWO["params"], below).sum(0), "uniform").pvalue > 0.01
    stepped = model.simulate(TWO["params"], 2000, seed=4, age=(5, 9), step=2.0)
    np.testing.assert_array_equal(
        [stepped.lower, stepped.upper], np.ceil(data.lower / 2) * 2 - [[2], [0]]
    )


def test_a_users_component_gives_the_built_in_mixture():
    values = (
        Mixture(Normal(), 2).simulate({"mu": [0, 4], "sigma": [1, 1.5], "p": [0.4, 0.6]}, 120).lower
        * 1e6
    )
    own, built_in = jl.fit(Mixture(NORMAL, 2), values), jl.fit(Mixture(Normal(), 2), values)
    np.testing.assert_allclose(own.summary(), built_in.summary(), rtol=1e-6)
    np.testing.assert_allclose(own.membership(), built_in.membership(), atol=1e-6)
    by_em = jl.fit(
        Mixture(NORMAL, 2),
        values,
        {"mu": [-1e6, 1e6], "sigma": [2e6, 2e6], "p": [0.5, 0.5]},
        solver=jl.Squarem(),
    )
    assert by_em.loglik == pytest.approx(own.loglik, abs=1e-8)

    law = stats.norm(built_in.params["mu"], built_in.params["sigma"])
    table = built_in.quantile([0.05, 0.5])
    np.testing.assert_allclose(
        law.cdf(table[["estimate"]].to_numpy()) @ built_in.params["p"], [0.05, 0.5]
    )
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert built_in.mean()["estimate"][0] == pytest.approx(values.mean())


def test_a_spike_is_set_aside_and_mentioned():
    values = (
        Mixture(Normal(), 2).simulate({"mu": [0, 6], "sigma": [1, 1], "p": [0.5, 0.5]}, 110).lower
    )
    fit = jl.fit(Mixture(Normal(), 2), np.append(values, [12.0] * 4))
    assert fit.params["sigma"].min() > 0.5
    assert "spike" in fit.message


def test_crossing_regression_lines_are_found():
    model, x = Mixture(Normal("x"), 2, shared=["sigma"]), np.linspace(-3, 3, 100)
    truth = {"coef": [[0.0, 2.0], [1.0, -1.5]], "sigma": 0.5, "p": [0.4, 0.6]}
    data = model.simulate(truth, 100, covariates={"x": x})
    fit = jl.fit(model, data)
    assert fit.labels[:4] == ["Intercept[0]", "x[0]", "Intercept[1]", "x[1]"]
    assert_params(fit.params, truth, 0, 0.2)
    cells = stats.norm.logpdf(
        data.lower, fit.params["coef"] @ [np.ones(100), x], fit.params["sigma"]
    )
    assert fit.loglik == pytest.approx(special.logsumexp(cells, 0, fit.params["p"][:, None]).sum())


def test_select_groups_tabulates_each_size(tmp_path):
    result = quiet(jl.select_groups, PowerLawMixture(2), jl.datasets.cable(2))
    table = result.table()
    assert list(table["n_params"]) == [3, 6]
    assert table["aic"][2] == pytest.approx(12 - 2 * TWO["loglik"])
    assert result.best() == result.best("bic") == 2
    result.save(tmp_path / "groups")
    assert jl.load(tmp_path / "groups").table().equals(table)
    assert len(result.plot().lines) == 2
    assert result.fits[2].plot().get_xscale() == result.fits[1].plot().get_yscale() == "log"


def test_the_fixed_point_path_keeps_to_its_branch_near_a_sharp_maximum():
    model, data = PowerLawMixture(2), jl.datasets.cable(2)
    for v0 in (36, 39, 42):
        start = TWO["params"] | {"v0": v0, "m": [0.39, 0.7]}
        fit = jl.fit(model, data, start, solver=jl.Continuation(max_steps=200), trace=True)
        assert fit.trace["t"].min() == 0
        assert fit.loglik == pytest.approx(TWO["loglik"])
