"""Why a solver goes where it does: rates, orders, turning points, inertia, and EM as a public step."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import ROCKETTE, WEIBULL, assert_params, quiet
from scipy import optimize, stats

import jaxlik as jl

BULBS = jl.models.Exponential(), jl.datasets.flury_zoppe()
DEATHS = jl.models.Mixture(jl.models.Poisson(), 2), jl.datasets.hasselblad_deaths()
DEATHS_START = {"rate": [5.3433981, 0.8713513], "p": [0.4462944, 0.5537056]}
DEATHS_ESTIMATE = {"rate": [1.2560951, 2.6634044], "p": [0.3598854, 0.6401146]}
NEWTON = jl.Newton(coordinates="natural")
AXES = {"scale": np.linspace(2, 10, 17), "shape": np.linspace(1, 9, 17)}


def derivatives(scale, shape):
    """The Weibull's gradient and Hessian on Rockette's data, by hand."""
    log_z = np.log(np.array(ROCKETTE) / scale)
    power = np.exp(shape * log_z)
    gradient = [shape / scale * (power - 1).sum(), (1 / shape + log_z * (1 - power)).sum()]
    mixed = ((power - 1) + shape * power * log_z).sum() / scale
    in_scale = -shape / scale**2 * ((shape + 1) * power - 1).sum()
    return np.array(gradient), np.array(
        [[in_scale, mixed], [mixed, -(shape**-2 + log_z**2 * power).sum()]]
    )


@dataclasses.dataclass(frozen=True)
class Ascent(jl.Solver):
    def step(self, problem, state):
        gradient = problem.gradient(state.x)
        return state.replace(x=state.x + 0.2 * gradient).stop(gradient @ gradient < 1e-16)


@dataclasses.dataclass(frozen=True)
class OverRelaxedEM(jl.Solver):
    def step(self, problem, state):
        move = problem.em_step(state.x) - state.x
        return state.replace(x=state.x + 1.2 * move).stop(jnp.abs(move).max() < 1e-10)


@pytest.mark.parametrize(
    "solver", [jl.EM(), jl.EMGradient(), jl.AnnealedEM()], ids=["em", "gradient", "annealed"]
)
@pytest.mark.parametrize(
    ("problem", "start"),
    [(BULBS, {"scale": 60}), (DEATHS, DEATHS_ESTIMATE)],
    ids=["bulbs", "deaths"],
)
def test_ems_rate_equals_the_missing_information(problem, start, solver):
    fit = jl.fit(*problem, start, solver=solver, trace=problem is BULBS)
    matrix, rate, order = fit.convergence()
    assert matrix.shape == (fit.n_params,) * 2
    assert rate == pytest.approx(fit.missing_information(), abs=1e-6)
    if problem is DEATHS:
        assert np.isnan(order)
    elif not isinstance(solver, jl.AnnealedEM):
        assert order == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("solver", [NEWTON, jl.TrustRegion(), jl.Continuation(), None], ids=repr)
def test_newtons_order_is_near_two(solver):
    found = jl.fit(
        WEIBULL, ROCKETTE, {"scale": 4, "shape": 6}, solver=solver, trace=True
    ).convergence()
    assert found.rate < 1e-5 and found.order == pytest.approx(2, abs=0.3)


def test_the_matrix_of_a_users_solver_is_in_its_coordinates():
    fit = jl.fit(WEIBULL, ROCKETTE, {"scale": 5, "shape": 4}, solver=Ascent(coordinates="natural"))
    expected = np.eye(2) + 0.2 * derivatives(**fit.params)[1]
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(fit)).convergence().matrix, expected, atol=1e-6
    )


@pytest.mark.parametrize(
    "solver",
    [jl.NelderMead(), jl.LBFGS(), jl.SciPy(), jl.Squarem(), jl.Newton(max_steps=1)],
    ids=lambda s: type(s).__name__,
)
def test_what_a_solver_does_not_have_is_nan(solver):
    found = quiet(jl.fit, *BULBS, {"scale": 9}, solver=solver).convergence()
    assert np.isnan([*found.matrix.ravel(), found.rate, found.order]).all()


def test_a_turning_point_of_the_newton_homotopy_has_a_singular_hessian(tmp_path):
    solver = jl.Continuation("newton", coordinates="natural")
    fit = jl.fit(WEIBULL, ROCKETTE, {"scale": 8, "shape": 2}, solver=solver, trace=True)

    def conditions(unknown):
        gradient, hessian = derivatives(*unknown[:2])
        return [*(gradient + (unknown[2] - 1) * derivatives(8, 2)[0]), np.linalg.det(hessian)]

    fit.save(tmp_path / "fit")
    (found,) = jl.load(tmp_path / "fit").turning_points[["scale", "shape", "t"]].to_numpy()
    np.testing.assert_allclose(found, optimize.fsolve(conditions, [6.7, 2.4, -0.1]), rtol=1e-6)
    assert jl.fit(
        WEIBULL, ROCKETTE, {"scale": 5, "shape": 4}, solver=solver, trace=True
    ).turning_points.empty
    assert jl.fit(WEIBULL, ROCKETTE, trace=True).turning_points is None


@functools.cache
def newtons_map():
    return jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, AXES)


def test_the_inertia_is_in_the_solvers_coordinates(tmp_path):
    def upward(scale, shape, in_logs):
        gradient, hessian = derivatives(scale, shape)
        point = np.array([scale, shape])
        hessian = (
            hessian * np.outer(point, point) + np.diag(gradient * point) if in_logs else hessian
        )
        return (np.linalg.eigvalsh(hessian) > 0).sum()

    jl.attraction_map(WEIBULL, ROCKETTE, jl.Newton(), AXES, refine=True).save(tmp_path / "map")
    for basins, in_logs in ((newtons_map(), False), (jl.load(tmp_path / "map"), True)):
        expected = [[upward(a, b, in_logs) for b in AXES["shape"]] for a in AXES["scale"]]
        np.testing.assert_array_equal(basins.inertia, expected)
    assert basins.plot(show="inertia").has_data()
    with pytest.raises(jl.ModelError, match="saved result"):
        basins.plot(show="flow")


def test_the_flow_points_along_newtons_first_step():
    arrows = [each for each in newtons_map().plot(show="flow").collections if hasattr(each, "U")]
    assert sum(each.N for each in arrows) == 17 * 17
    for each in arrows:
        for start, drawn in zip(each.XY, np.c_[each.U, each.V], strict=True):
            gradient, hessian = derivatives(*start)
            step = -np.linalg.solve(hessian, gradient)
            np.testing.assert_allclose(drawn / np.hypot(*drawn), step / np.hypot(*step), atol=1e-6)


@pytest.mark.parametrize("show", ["steps", "inertia", "flow"])
def test_a_map_over_one_axis_shows_each_view(show):
    assert (
        jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, {"shape": AXES["shape"]})
        .plot(show=show)
        .has_data()
    )


def test_degenerate_ends_are_listed_by_level():
    model = jl.models.Mixture(jl.models.Poisson(), 2)
    counts = np.array([2, 3, 3, 4, 3, 2, 4, 3])  # Less spread than one Poisson law.
    found = quiet(jl.multistart, model, counts, jl.Box({"rate": (0.5, 9)}).sample(model, 20))
    (level,) = found.degenerate.to_dict("records")
    assert found.attractors.empty and (level["groups"], level["count"]) == (1, 20)
    assert level["loglik"] == pytest.approx(stats.poisson.logpmf(counts, 3).sum(), abs=1e-6)
    assert (level["lower"], level["upper"]) == pytest.approx(
        stats.binomtest(20, 20).proportion_ci(method="wilson")
    )


def test_a_point_is_the_inverse_of_params():
    tied = jl.Tied(
        jl.models.Mixture(jl.models.Normal(), 3), {"sigma[1]": lambda p: 2 * p["sigma"][0]}
    )
    params = {"mu": [0.0, 1, 5], "sigma": [1.0, 2, 4], "p": [0.2, 0.3, 0.5]}
    for coordinates in ("natural", "unconstrained"):
        problem = jl.problem(tied, ROCKETTE, fixed={"p[0]": 0.2}, coordinates=coordinates)
        x = problem.point(params)
        assert len(x) == problem.size == 6
        assert_params(problem.params(x), params, atol=1e-15)
        assert_params(problem.params(jax.jit(problem.point)(problem.params(x))), params, atol=1e-15)
    with pytest.raises(jl.ModelError, match="no value for 'mu"):
        problem.point({"sigma": 1.0, "p": params["p"]})


@pytest.mark.parametrize("temperature", [1.0, 3.0])
def test_an_em_step_and_q_by_hand(temperature):
    problem, data = jl.problem(*DEATHS), DEATHS[1]
    rate, weight = (np.array(DEATHS_START[name])[:, None] for name in ("rate", "p"))
    joint = weight * stats.poisson.pmf(data.lower, rate)
    units = data.count * joint ** (1 / temperature) / (joint ** (1 / temperature)).sum(0)
    x = problem.point(DEATHS_START)
    expected = {"rate": units @ data.lower / units.sum(1), "p": units.sum(1) / units.sum()}
    assert_params(problem.params(problem.em_step(x, temperature=temperature)), expected)
    if temperature == 1:
        assert problem.q(x, x) == pytest.approx((units * np.log(joint)).sum())
        np.testing.assert_allclose(jax.grad(lambda y: problem.q(y, y))(x), problem.gradient(x))


def test_a_solver_on_the_public_step_is_charged_for_just_its_work():
    own, plain = (jl.fit(*BULBS, {"scale": 60}, solver=each) for each in (OverRelaxedEM(), jl.EM()))
    assert own.evaluations == {"value": 0, "gradient": 0, "hessian": 0, "em": own.n_steps}
    assert own.convergence().rate == pytest.approx(
        abs(1 - 1.2 * (1 - plain.missing_information())), abs=1e-6
    )
    numerical = jl.fit(*DEATHS, DEATHS_ESTIMATE, solver=jl.EM()).evaluations
    assert numerical["em"] <= numerical["hessian"] <= 3 * numerical["em"]


def test_anderson_accelerates_and_never_falls():
    fit = jl.fit(*DEATHS, DEATHS_START, solver=jl.AndersonEM(), trace=True)
    assert_params(fit.params, DEATHS_ESTIMATE, 0, 3e-7)
    assert fit.evaluations["em"] < 72 and np.diff(fit.trace["loglik"]).min() > -1e-11


def test_annealing_parts_groups_that_start_alike():
    start = {"rate": [2.0, 2.0], "p": [0.5, 0.5]}
    assert quiet(jl.fit, *DEATHS, start, solver=jl.EM()).status == jl.Status.FLAT
    assert_params(jl.fit(*DEATHS, start, solver=jl.AnnealedEM()).params, DEATHS_ESTIMATE, 0, 3e-7)


def test_a_profile_by_e_steps_leaves_out_solvers_that_take_none():
    solvers = {"em": jl.EM(), "own": OverRelaxedEM(), "trust": jl.TrustRegion()}
    result = jl.compare(*BULBS, solvers, {"scale": [1.0, 60.0]})
    lines = {line.get_label(): line for line in result.plot(kind="data", by="e_steps").lines}
    assert set(lines) == {"em", "own"}
    budget, solved = lines["em"].get_data()
    assert budget[np.argmax(solved == 1)] == pytest.approx(result.n_steps["em"].max(), rel=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jl.problem(*BULBS).em_step(np.zeros(1), temperature=0), "temperature"),
        (lambda: jl.problem(WEIBULL, ROCKETTE).em_step(np.zeros(2)), "missing data"),
        (lambda: jl.problem(*BULBS, coordinates="log"), "coordinates"),
        (lambda: jl.problem(*BULBS).em_step({"scale": 1.0}), r"point\(params"),
        (lambda: jl.AnnealedEM(temperature=0.5), "at least 1"),
        (lambda: jl.AndersonEM(depth=0), "depth"),
        (lambda: newtons_map().plot(show="step"), "'steps'"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(jl.ModelError, match=words):
        call()
