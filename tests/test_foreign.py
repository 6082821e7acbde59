"""Other people's optimizers: each runs as its own library would, and cannot spoil a study."""

import contextlib
import itertools
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from common import (
    ROCKETTE,
    ROCKETTE_ESTIMATE,
    ROCKETTE_LOGLIK,
    WEIBULL,
    assert_params,
    failed_fit,
    quiet,
    weibull_terms,
)
from scipy.optimize import minimize

import jaxlik as jl
from jaxlik.solvers.foreign.scipy_solver import METHODS

START, X = {"scale": 6.0, "shape": 3.5}, np.log([6.0, 3.5])
STARTS = jl.Box({"scale": (4, 7), "shape": (3, 6)}).sample(WEIBULL, 30)


def loss(x, _=None):
    return -weibull_terms(dict(zip(START, jnp.exp(x), strict=True)), np.array(ROCKETTE)).sum()


def in_numpy(function):
    compiled = jax.jit(function)
    return lambda x: np.array(compiled(x))[()]


VALUE, GRADIENT, HESSIAN = map(in_numpy, (loss, jax.grad(loss), jax.hessian(loss)))


def end_of(fit):
    return np.log([fit.params["scale"], fit.params["shape"]])


def climb(problem, x):
    derivatives = {"jac": lambda y: -problem.gradient(y), "hess": lambda y: -problem.hessian(y)}
    return minimize(lambda y: -problem.value(y), x, method="trust-exact", tol=1e-5, **derivatives)


def test_cobyla_takes_the_same_path_on_the_same_values():
    """Its path turns on their last digits, so the direct call must get ours."""
    direct = jl.External(lambda p, x: minimize(lambda y: -p.value(y), x, method="COBYLA"))
    ours, theirs = (
        quiet(jl.fit, WEIBULL, ROCKETTE, START, solver=s) for s in (jl.SciPy("COBYLA"), direct)
    )
    assert (ours.params, ours.evaluations) == (theirs.params, theirs.evaluations)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "COBYLA"])
def test_scipy_ends_where_minimize_does_after_as_many_evaluations(method):
    spies = {"fun": Mock(wraps=VALUE), "jac": Mock(wraps=GRADIENT), "hess": Mock(wraps=HESSIAN)}
    given = {key: lambda x, spy=spy: spy(x) for key, spy in spies.items()}
    direct = minimize(
        x0=X, method=method, **dict(list(given.items())[: 1 + METHODS[method].highest])
    )
    fit = quiet(jl.fit, WEIBULL, ROCKETTE, START, solver=jl.SciPy(method.lower()))
    np.testing.assert_allclose(end_of(fit), direct.x, atol=1e-7)
    assert list(fit.evaluations.values())[:3] == [spy.call_count for spy in spies.values()]


@pytest.mark.parametrize("exact", [True, False])
def test_minuit_ends_where_migrad_does_after_as_many_evaluations(exact):
    direct = iminuit.Minuit(VALUE, X, grad=GRADIENT if exact else None)
    direct.errordef = 0.5
    direct.migrad()
    fit = quiet(jl.fit, WEIBULL, ROCKETTE, START, solver=jl.Minuit(gradient=exact))
    np.testing.assert_allclose(end_of(fit), direct.values, atol=1e-7)
    assert (fit.evaluations["value"], fit.evaluations["gradient"]) == (direct.nfcn, direct.ngrad)


@pytest.mark.parametrize("name", ["BFGS", "LBFGS", "NelderMead"])
def test_optimistix_ends_where_minimise_does_after_as_many_evaluations(name):
    minimiser, calls = getattr(optimistix, name)(rtol=1e-5, atol=1e-5), []

    def counted(x, _):
        jax.debug.callback(lambda y: calls.append(y), x)
        return loss(x)

    direct = optimistix.minimise(counted, minimiser, jnp.array(X), throw=False)
    fit = quiet(jl.fit, WEIBULL, ROCKETTE, START, solver=jl.Optimistix(minimiser))
    np.testing.assert_allclose(end_of(fit), direct.value, atol=1e-9)
    jax.effects_barrier()
    assert (fit.n_steps, fit.n_evals) == (direct.stats["num_steps"], len(calls))


def test_settings_reach_the_library():
    def fitted(solver):
        return quiet(jl.fit, WEIBULL, ROCKETTE, START, solver=solver)

    assert fitted(jl.SciPy("BFGS", maxiter=2)).status == jl.Status.MAX_STEPS
    assert fitted(jl.SciPy("Nelder-Mead", options={"maxfev": 9})).status == jl.Status.MAX_STEPS
    assert fitted(jl.SciPy("BFGS", jac=None)).evaluations["gradient"] == 0
    boxed = jl.SciPy(coordinates="natural", bounds=[(1, 9), (1, 4)])
    assert fitted(boxed).params["shape"] == 4
    with pytest.raises(jl.ModelError, match="no option gtoll"):
        jl.SciPy("BFGS", gtoll=1e-8)
    with pytest.raises(jl.ModelError, match="Did you mean 'L-BFGS-B'"):
        jl.SciPy("LBFGSB")
    with pytest.raises(jl.ModelError, match="needs a minimiser"):
        jl.Optimistix(optimistix.BFGS)


def test_claims_are_kept_beside_the_verdict():
    solvers = {
        "boaster": jl.External(lambda problem, x: (x, True)),
        "doubter": jl.External(lambda problem, x: (climb(problem, x).x, False)),
        "honest": jl.External(climb),
        "hasty": jl.External(lambda problem, x: tuple(climb(problem, x).x + 1e-3)),
    }
    result = jl.compare(WEIBULL, ROCKETTE, solvers, STARTS)
    columns = ["success", "false_claims", "false_alarms", "near_misses"]
    expected = [[0, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]]
    assert result.table()[columns].to_numpy().tolist() == expected
    assert result.claimed["boaster"].all() and not result.claimed["doubter"].any()
    assert result.paired("honest", "hasty", near_misses=True)["difference"] == 0
    assert max(map(len, repr(result).splitlines())) < 100


def endless(problem, x):
    while True:
        try:
            problem.value(x)
        except Exception:
            continue


def spinning(problem, x):
    while True:
        pass


FAULTS = {
    "ZeroDivisionError in test_foreign.py": lambda problem, x: 1 / 0,
    "SystemExit": lambda problem, x: sys.exit(),
    "returned NaN": lambda problem, x: x * np.nan,
    "True or False, not 0": lambda problem, x: (x, 0),
    "returned None": lambda problem, x: None,
    r"returned an array of shape \(3,\)": lambda problem, x: np.ones(3),
    r"must have shape \(2,\)": lambda problem, x: problem.value(x[:1]),
    "evaluated nothing for 0.3 s": spinning,
    "raise patience": lambda problem, x: threading.Event().wait(5),
}


def on_every_tenth(fault):
    calls = itertools.count()
    return jl.External(
        lambda problem, x: (fault if next(calls) % 10 == 9 else climb)(problem, x),
        name="<b>flaky",
        max_steps=200,
        patience=0.3,
    )


@pytest.mark.parametrize("text", FAULTS)
def test_a_fault_on_every_tenth_start_loses_those_alone(text):
    with pytest.warns(UserWarning, match=f"flaky failed from 3 of 30 starts.*{text}"):
        result = jl.compare(WEIBULL, ROCKETTE, {"<b>": on_every_tenth(FAULTS[text])}, STARTS)
    assert (result.success["<b>"] == (np.arange(30) % 10 != 9)).all()
    assert result.table()[["errors", "false_claims"]].to_numpy().tolist() == [[0.1, 0]]
    assert result.errors["<b>"] in repr(result)
    assert "&lt;b&gt; failed" in result._repr_html_()


def deaf(problem, x):
    while True:
        with contextlib.suppress(BaseException):
            problem.value(x)


@pytest.mark.parametrize("fault", [endless, deaf])
def test_one_that_never_stops_is_stopped_at_its_budget(fault):
    found = jl.multistart(WEIBULL, ROCKETTE, STARTS, solver=on_every_tenth(fault))
    assert (found.status[9::10] == jl.Status.MAX_STEPS).all() and found.fraction == 0.9
    assert (found.n_steps[9::10] == 200).all()


def test_a_fit_shows_the_error_and_a_chain_goes_on():
    broken = jl.External(lambda problem, x: {}["key"])
    assert "KeyError" in failed_fit(WEIBULL, ROCKETTE, ROCKETTE_ESTIMATE, solver=broken).message
    fit = jl.fit(WEIBULL, ROCKETTE, START, solver=jl.Chain(broken, jl.TrustRegion()))
    assert_params(fit.params, ROCKETTE_ESTIMATE)
    assert "KeyError" in fit.message


def test_fixed_values_and_many_data_sets():
    solver, datasets = jl.External(climb), [np.array(ROCKETTE) * k for k in (1, 2, 3)]
    fits = jl.fit_many(WEIBULL, datasets, START, solver=solver, fixed={"shape": 2.0})
    np.testing.assert_allclose(fits.params["scale"], np.sqrt(np.square(datasets).mean(1)), 1e-5)


def test_solve_refuses_a_host_solver():
    with pytest.raises(jl.ModelError, match="runs on the host"):
        jl.solve(WEIBULL, ROCKETTE, START, jl.Chain(jl.SciPy(), jl.Newton()))


@pytest.mark.parametrize(
    ("package", "extra", "make"),
    [("iminuit", "minuit", jl.Minuit), ("optimistix", "optimistix", lambda: jl.Optimistix(None))],
)
def test_a_missing_package_names_its_extra(package, extra, make, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"jaxlik\[{extra}\]"):
        make()


def test_a_checkpoint_tells_host_solvers_apart(tmp_path):
    def run(solver, folder):
        return quiet(
            jl.multistart, WEIBULL, ROCKETTE, STARTS, solver=solver, checkpoint=tmp_path / folder
        )

    pairs = {
        "options": (jl.SciPy("BFGS"), jl.SciPy("BFGS", gtol=1e-2)),
        "claim": (jl.External(lambda p, x: x), jl.External(lambda p, x: (x, False))),
        "code": (jl.External(lambda p, x: climb(p, x)), jl.External(lambda p, x: x)),
    }
    for folder, (first, other) in pairs.items():
        np.testing.assert_array_equal(run(first, folder).loglik, run(first, folder).loglik)
        with pytest.raises(jl.DataError, match="another study"):
            run(other, folder)


def test_a_checkpoint_runs_again_what_met_an_error(tmp_path):
    def flaky(problem, x):
        return 1 / 0 if broken and x[0] > np.log(6.8) else climb(problem, x)

    settings, broken = {"solver": jl.External(flaky), "checkpoint": tmp_path}, True
    with pytest.warns(UserWarning, match="flaky failed"):
        assert jl.multistart(WEIBULL, ROCKETTE, STARTS, **settings).fraction < 1
    broken = False
    for _ in range(2):
        assert jl.multistart(WEIBULL, ROCKETTE, STARTS, **settings).fraction == 1


def test_an_optimizer_may_evaluate_from_several_threads():
    points = X + np.random.default_rng(0).uniform(-0.3, 0.3, (1500, 2))

    def population(problem, x):
        with ThreadPoolExecutor(4) as pool:
            np.testing.assert_allclose(
                list(pool.map(problem.value, points)), [-VALUE(each) for each in points]
            )
        return climb(problem, x)

    assert jl.fit(WEIBULL, ROCKETTE, START, solver=jl.External(population)).n_evals > 1500


def test_near_misses_are_seen_although_no_solver_converges():
    hasty = jl.External(lambda problem, x: climb(problem, x).x + 1e-3)
    result = jl.compare(WEIBULL, ROCKETTE, {"hasty": hasty}, STARTS)
    assert result.best_loglik == pytest.approx(ROCKETTE_LOGLIK)
    assert result.table()["near_misses"]["hasty"] == 1


def test_a_map_marks_the_starts_that_stop_just_short():
    axes = {"scale": np.linspace(4, 7, 4), "shape": np.linspace(3, 6, 4)}
    hasty = jl.External(lambda problem, x: climb(problem, x).x + 1e-3, name="hasty (v2)")
    with ThreadPoolExecutor(2) as pool:
        ax = jl.attraction_map(WEIBULL, ROCKETTE, hasty, axes, executor=pool).plot()
    assert ax.get_title().startswith("hasty (v2)\n100% stop just short")


def test_bhhh_steps_by_the_outer_product_of_each_units_score():
    values, counts = np.array([1.0, 2.0, 4.0, 9.0]), np.array([3, 1, 2, 1])
    data = jl.Observations.exact(values, count=counts)
    fit = jl.fit(jl.models.Exponential(), data, {"scale": 2.0}, solver=jl.BHHH(), trace=True)
    scores = np.repeat(values, counts) / 2 - 1
    assert fit.trace["scale"][1] == pytest.approx(2 * np.exp(scores.sum() / (scores @ scores)))
    assert fit.evaluations["hessian"] == 0
    summed = jl.Model(lambda p, x: -((x - p["mu"]) ** 2).sum(), {"mu": jl.Real()})
    with pytest.raises(jl.ModelError, match="BHHH needs loglik to return one term"):
        jl.fit(summed, values, {"mu": 0}, solver=jl.BHHH())


def test_optimistix_has_the_last_word_on_where_its_run_ends():
    minimiser = optimistix.BestSoFarMinimiser(
        optimistix.OptaxMinimiser(optax.adam(1.0), 1e-8, 1e-8)
    )

    def loss(x, _):
        return -weibull_terms(
            {"scale": jnp.exp(x[0]), "shape": jnp.exp(x[1])}, np.array(ROCKETTE)
        ).sum()

    best = optimistix.minimise(loss, minimiser, jnp.array(X), max_steps=6, throw=False)
    fit = quiet(jl.fit, WEIBULL, ROCKETTE, START, solver=jl.Optimistix(minimiser, max_steps=6))
    assert fit.loglik == pytest.approx(-loss(best.value, None))
