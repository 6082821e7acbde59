"""Maps, multistart, comparisons, batches of data sets and simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    GRID,
    NORMAL,
    PAPER_BOX,
    ROCKETTE,
    WEIBULL,
    assert_params,
    new_weibull,
    quiet,
)
from scipy import stats

import jaxlik as jl
from jaxlik import Observations, Status, models

NEWTON = jl.Newton(coordinates="natural")
WELLS = jl.Model(
    lambda p, _: -((p["a"] ** 2 - 1) ** 2) + 0.3 * p["a"] - p["b"] ** 2,
    {"a": jl.Real(), "b": jl.Real()},
)
WELL_AXES = {"b": np.linspace(-1, 1, 5), "a": np.linspace(-2, 2, 40)}


def test_a_map_is_shaped_like_its_axes_and_agrees_with_single_fits():
    axes = {"shape": np.array([6.0, 2.0]), "scale": np.array([8.0, 4.0, 5.5])}
    result = jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, axes)
    for i, j in np.ndindex(2, 3):
        fit = quiet(
            jl.fit,
            WEIBULL,
            ROCKETTE,
            {"shape": axes["shape"][i], "scale": axes["scale"][j]},
            solver=NEWTON,
        )
        assert (result.status[i, j], result.success[i, j], result.labels[i, j]) == (
            fit.status,
            fit.converged,
            fit.converged - 1,
        )


def test_two_wells_their_shares_and_their_entropy():
    result = jl.attraction_map(WELLS, None, jl.TrustRegion(), WELL_AXES)
    roots = np.sort(np.roots([-4, 0, 4, 0.3]))
    np.testing.assert_allclose(result.attractors["a"], roots[[2, 0]])
    np.testing.assert_array_equal(result.success, np.tile(WELL_AXES["a"] > roots[1], (5, 1)))
    assert list(result.attractors["share"]) == [21 / 40, 19 / 40]
    # One box in eight holds the border, with four columns on one side and one on the other.
    assert result.basin_entropy() == pytest.approx(stats.entropy([0.8, 0.2]) / 8)
    closer = result.zoom({"a": (-1.5, -0.5)})
    assert (closer.fraction, closer.basin_entropy(), len(closer.attractors)) == (0, 0, 1)


def test_a_maps_legend_names_what_is_in_it():
    ax = jl.attraction_map(WELLS, None, jl.Newton(), WELL_AXES).plot()
    names = [text.get_text().split(",")[0] for text in ax.get_legend().get_texts()]
    assert names == [
        "best maximum",
        "maximum 1",
        "saddle",
        "estimate",
        "contours 0.03",
    ]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    assert (
        jl.attraction_map(WELLS, None, jl.Newton(), {"a": WELL_AXES["a"]}).plot().get_ylabel()
        == "steps"
    )


def test_axes_on_weights_rescale_the_rest_and_mark_impossible_starts():
    model = jl.Model(lambda p, n: n * jnp.log(p["p"]), {"p": jl.Simplex(3)})
    result = jl.attraction_map(
        model, [20, 30, 50], jl.TrustRegion(), {"p[0]": [0.1, 0.7], "p[2]": [0.2, 0.6]}
    )
    assert result.status.tolist() == [[Status.CONVERGED] * 2, [Status.CONVERGED, Status.NONFINITE]]


@pytest.mark.parametrize("method", ["uniform", "sobol"])
def test_a_box_is_sampled_evenly_and_repeatably(method):
    model = models.PowerLawMixture(3)
    box = jl.Box({"m[1]": (2, 3), **PAPER_BOX.bounds, "t0": 2.5})
    starts = box.sample(model, 2000, seed=1, method=method)
    assert stats.kstest(starts["v0"], stats.uniform(10, 50).cdf).pvalue > 0.01
    assert stats.kstest(starts["m"][:, 1], stats.uniform(2, 1).cdf).pvalue > 0.01
    assert stats.kstest(starts["p"][:, 2], stats.beta(1, 2).cdf).pvalue > 0.01
    assert (starts["t0"] == 2.5).all()
    assert_params(box.sample(model, 2000, seed=1, method=method), starts, 0)


def test_multistart_estimates_the_chance_of_an_unseen_maximum():
    result = jl.multistart(WELLS, None, {"a": [-1.2, 0.8, 1.5, 2.0], "b": 0.5})
    assert result.labels.tolist() == [1, 0, 0, 0]
    assert result.unseen == 2 / 5
    assert result.best.se["b"] == pytest.approx(0.5**0.5)
    assert [bar.get_width() for bar in result.plot().patches] == [0.75, 0.25]


def test_best_is_common_to_all_the_solvers_compared():
    solvers = {
        "local": jl.TrustRegion(),
        "jumping": jl.Reseeding(),
        "_short": jl.TrustRegion(max_steps=1),
    }
    result = jl.compare(WELLS, None, solvers, {"a": np.linspace(-2, -0.5, 20), "b": 1.0})
    table = result.table()
    assert table[["success", "other_maxima", "max_steps"]].to_numpy().tolist() == [
        [0, 1, 0],
        [1, 0, 0],
        [0, 0, 1],
    ]
    wilson = stats.binomtest(20, 20).proportion_ci(method="wilson")
    assert tuple(table.loc["jumping", ["success_lower", "success_upper"]]) == pytest.approx(wilson)
    assert table["hessians"]["_short"] == 1
    for kind in ("profile", "convergence"):
        assert {text.get_text() for text in result.plot(kind=kind).get_legend().get_texts()} == set(
            solvers
        )
    assert len(result.plot(kind="outcomes").patches) == 9


def test_maps_side_by_side():
    result = jl.compare(
        WELLS, None, {"newton": jl.Newton(), "trust": jl.TrustRegion()}, axes=WELL_AXES
    )
    assert result.maps["trust"].fraction == result.table()["success"]["trust"] == 21 / 40
    assert [ax.get_title().split("\n")[0] for ax in result.plot(kind="maps")] == ["newton", "trust"]


def test_the_safe_radius_of_newton_on_a_known_function():
    # On 2 log x - x, Newton's error squares, so it converges exactly from (0, 2 x*).
    model = jl.Model(lambda p, _: 2 * jnp.log(p["x"]) - p["x"], {"x": jl.Positive()})
    result = jl.safe_radius(model, None, NEWTON, max_radius=1.5, n=3000)
    assert float(result) == pytest.approx(1, abs=0.005)
    assert jl.safe_radius(model, None, NEWTON, n=50).radius == 0.2
    assert result.plot().get_xlabel().startswith("relative distance")


def unequal_samples():
    rng = np.random.default_rng(0)
    return [rng.weibull(2, n) * 10.0 ** rng.integers(-1, 2) for n in (5, 31, 12, 70, 12, 33)]


@pytest.mark.parametrize("model", [WEIBULL, models.Weibull()])
def test_fit_many_equals_a_loop_of_fits(model):
    datasets = unequal_samples()
    fits = jl.fit_many(model, datasets)
    assert len(fits) == len(fits.table()) == 6
    for batched, data in zip(fits, datasets, strict=True):
        single = jl.fit(models.Weibull(), data)
        np.testing.assert_allclose(batched.summary(), single.summary(), rtol=1e-6)
        assert batched.bic == pytest.approx(single.bic)
    assert_params(fits[-1].se, {name: values[5] for name, values in fits.se.items()}, 0)


def test_a_likelihood_that_links_its_rows_is_not_padded():
    model = jl.Model(lambda p, x: -((x.mean() + 0 * x - p["m"]) ** 2), {"m": jl.Real()})
    np.testing.assert_allclose(
        jl.fit_many(model, [[1.0, 2, 6], [3.0, 4, 5, 6, 12]]).params["m"], [3, 6]
    )


def test_fit_many_takes_regressions():
    model, x = models.Normal("x"), np.arange(20.0)
    datasets = [
        model.simulate({"coef": [1, 2], "sigma": 1}, n, seed=n, covariates={"x": x[:n]})
        for n in (12, 20)
    ]
    expected = [np.polyfit(each.covariates["x"], each.lower, 1)[::-1] for each in datasets]
    np.testing.assert_allclose(jl.fit_many(model, datasets).params["coef"], expected)


def test_failed_fits_are_counted_and_kept():
    with pytest.warns(jl.ConvergenceWarning, match="1 DIVERGED"):
        fits = jl.fit_many(models.Weibull(), [ROCKETTE, Observations([1, 2], np.inf), ROCKETTE])
    assert fits.converged.tolist() == [True, False, True]
    assert "no failures" in fits[1].message
    assert np.isnan(fits.se["scale"][1])
    with pytest.warns(jl.ConvergenceWarning):
        study = jl.simulation_study(
            models.Exponential(), {"scale": 1}, {"n": [2], "censor": [0.5]}, replicates=400
        )
    assert study.table()["failed"][0] == pytest.approx(400 * np.exp(-1), abs=30)


def censored_rayleigh(params, n, rng, missing):
    life, limit = (
        rng.rayleigh(params["scale"], n),
        rng.rayleigh(params["scale"] * np.sqrt((1 - missing) / missing), n),
    )
    return Observations.right_censored(np.minimum(life, limit), life <= limit)


def test_the_rayleigh_study_matches_the_checked_table():
    design = {"missing": [0.05, 0.3, 0.45], "n": [50], "start": [{"scale": 0.1}, {"scale": 5}]}
    study = jl.simulation_study(
        models.Rayleigh(),
        {"scale": 0.5},
        design,
        replicates=4000,
        simulate=censored_rayleigh,
        solver=jl.EM(),
    )
    table = study.table()
    for column, checked in (
        ("mean", [0.4989, 0.5005, 0.5020]),
        ("mse", [0.00132, 0.00183, 0.00239]),
    ):
        assert (abs(table[column][::2] - checked) < 3 * table[f"{column}_se"][::2]).all()
        np.testing.assert_allclose(table[column][::2], table[column][1::2], rtol=1e-6)
    np.testing.assert_allclose(table["coverage"], 0.95, atol=0.015)
    assert study.plot().get_xlabel() == "missing"


def test_solve_is_differentiable_in_the_data():
    failed = np.array([1, 1, 0, 1])

    def estimate(values):
        solution = jl.solve(
            models.Weibull(), Observations.right_censored(values, failed), {"scale": 5, "shape": 2}
        )
        return jnp.stack([solution.params["scale"], solution.params["shape"], solution.loglik])

    def by_fit(values):
        fit = jl.fit(models.Weibull(), Observations.right_censored(values, failed))
        return np.array([*fit.params.values(), fit.loglik])

    values = np.array(ROCKETTE)
    differences = [(by_fit(values + h) - by_fit(values - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(estimate))(values).T, differences, rtol=1e-5, atol=1e-7
    )


def test_solve_under_vmap_and_to_second_order():
    chain = jl.Chain(jl.TrustRegion(max_steps=30), NEWTON)

    def solution(values):
        return jl.solve(NORMAL, values, {"mu": values[0], "sigma": 1.0}, chain)

    stack = np.array([ROCKETTE, [1.0, 9, 4, 2], [2.0, 2, 2, 2]])
    result = jax.jit(jax.vmap(solution))(stack)
    assert result.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(result.params["sigma"][:2], stack.std(1)[:2])
    second = jax.jit(jax.hessian(lambda values: solution(values).params["sigma"]))
    np.testing.assert_allclose(second(stack[0]), jax.hessian(jnp.std)(stack[0]), atol=1e-9)
    assert np.isnan(second(stack[2])).all()


def test_new_starts_tolerances_and_data_compile_nothing(compilations):
    model = new_weibull()

    def work(values, tol, n):
        solver = jl.TrustRegion(tol=tol, max_steps=n)
        quiet(jl.fit, model, values, {"scale": n, "shape": 2.0}, solver=solver, trace=True)
        quiet(
            jl.multistart, model, values, {"scale": np.linspace(2, 9, n), "shape": 3}, solver=solver
        )
        jl.attraction_map(model, values, solver, {key: axis[:n] for key, axis in GRID.items()})
        quiet(jl.fit, models.Weibull(), Observations.right_censored(np.arange(1.0, 10 + n % 20), 1))
        quiet(jl.fit, model, values, fixed={"scale" if n % 2 else "shape": 4})

    with compilations() as first:
        work(ROCKETTE, 1e-10, 30)
    with compilations() as later:
        work([1.0, 5.0, 2.5, 8.0], 1e-3, 3)
        work(np.array([2.0, 2.0, 2.0, 2.0]), 0, 5000)
    assert first
    assert later == []


def test_progress_goes_to_standard_error_when_asked(capsys):
    jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, GRID)
    assert capsys.readouterr() == ("", "")
    jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, GRID, progress=True)
    assert "100%" in capsys.readouterr().err
