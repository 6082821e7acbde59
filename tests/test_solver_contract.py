"""Every solver, over a table of problems, singly and in a batch."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from common import ROCKETTE, ROCKETTE_ESTIMATE, WEIBULL, assert_params, failed_fit, quiet

import jaxlik as jl


@dataclasses.dataclass(frozen=True)
class DampedNewton(jl.Solver):
    """A user's own solver."""

    damping: float = 0.5

    def step(self, problem, state):
        _, gradient, hessian = problem.derivatives(state.x)
        move = jnp.linalg.solve(-hessian, gradient)
        return state.replace(x=state.x + self.damping * move).stop(jnp.abs(gradient @ move) < 1e-14)


def linkage_terms(p, counts):
    theta = p["theta"]
    return counts * jnp.log(jnp.array([2 + theta, 1 - theta, 1 - theta, theta]) / 4)


def linkage_share(p):
    return p["theta"] / (2 + p["theta"])


# Dempster, Laird and Rubin's genetic linkage example, whose estimate solves a quadratic.
LINKAGE = jl.Model(
    linkage_terms,
    {"theta": jl.Interval(0, 1)},
    latent=jl.Latent(
        lambda p, n, hidden: (
            (hidden + n[3]) * jnp.log(p["theta"]) + (n[1] + n[2]) * jnp.log1p(-p["theta"])
        ),
        expectations=lambda p, n: n[0] * linkage_share(p),
        sample=lambda p, n, key: (jax.random.uniform(key, (125,)) < linkage_share(p)).sum(),
    ),
)
MULTINOMIAL = jl.Model(lambda p, n: n * jnp.log(p["p"]), {"p": jl.Simplex(3)})

PROBLEMS = {
    "rockette": (
        WEIBULL,
        ROCKETTE,
        {"scale": [5.3, 5.7, 5.0], "shape": [4.0, 4.6, 5.0]},
        ROCKETTE_ESTIMATE,
    ),
    "linkage": (
        LINKAGE,
        [125, 18, 20, 34],
        {"theta": [0.5, 0.6, 0.7]},
        {"theta": (15 + np.sqrt(53809)) / 394},
    ),
    "simplex": (
        MULTINOMIAL,
        [20, 30, 50],
        {"p": [[0.25, 0.3, 0.45], [0.2, 0.35, 0.45], [0.15, 0.3, 0.55]]},
        {"p": [0.2, 0.3, 0.5]},
    ),
    "bulbs": (
        jl.models.Exponential(),
        jl.datasets.flury_zoppe(),
        {"scale": [3.5, 4.0, 5.0]},
        {"scale": 4.420666},
    ),
}
GENERAL = {
    "newton": jl.Newton(),
    "trust region": jl.TrustRegion(),
    "simplex": jl.NelderMead(),
    "fixed point": jl.Continuation(),
    "newton homotopy": jl.Continuation("newton", adaptive=False),
    "euler": jl.EulerContinuation(),
    "lbfgs": jl.LBFGS(),
    "optax": jl.Optax(optax.adam(0.01)),
    "reseeding": jl.Reseeding(patience=2),
    "hirose komori": jl.hirose_komori(),
    "own": DampedNewton(),
    "bhhh": jl.BHHH(),
    "scipy": jl.SciPy("trust-exact", gtol=1e-8),
    "minuit": jl.Minuit(tol=1e-9),
    "optimistix": jl.Optimistix(optimistix.BFGS(rtol=1e-9, atol=1e-9)),
}
EM_FAMILY = {
    "em": jl.EM(),
    "em gradient": jl.EMGradient(),
    "squarem": jl.Squarem(),
    "anderson": jl.AndersonEM(),
    "annealed": jl.AnnealedEM(),
    "em newton": jl.EMNewton(),
    "monte carlo": jl.MonteCarloEM(),
}
CASES = [(s, "rockette", "unconstrained") for s in GENERAL]
CASES += [(s, "linkage", "unconstrained") for s in ("trust region", "simplex", "lbfgs", "scipy")]
CASES += [(s, "simplex", "natural") for s in GENERAL]
CASES += [
    (s, p, c) for s in EM_FAMILY for p, c in (("linkage", "natural"), ("bulbs", "unconstrained"))
]


@pytest.mark.parametrize(("name", "problem", "coordinates"), CASES)
def test_single_and_batched_runs_agree_with_the_truth(name, problem, coordinates):
    model, data, starts, truth = PROBLEMS[problem]
    solver = jl.Chain((GENERAL | EM_FAMILY)[name], coordinates=coordinates)
    rtol = 2e-2 if name == "monte carlo" else 1e-5
    batch = jl.multistart(model, data, starts, solver=solver)
    assert (batch.status == jl.Status.CONVERGED).all()
    assert len(batch.attractors) == 1
    for i in range(3):
        start = {key: values[i] for key, values in starts.items()}
        single = jl.fit(model, data, start, solver=solver, trace=name != "optax")
        assert_params(single.params, truth, rtol)
        assert_params(single.params, {key: values[i] for key, values in batch.params.items()}, 1e-5)
        assert single.loglik == pytest.approx(batch.loglik[i], abs=1e-9)
        assert single.n_evals >= 1
        if name in ("newton", "trust region", "euler", "em", "own"):
            assert single.n_steps == batch.n_steps[i]
        if single.trace is not None:
            first, last = single.trace[single.labels].to_numpy()[[0, -1]]
            np.testing.assert_array_equal(
                first, np.concatenate([np.ravel(v) for v in start.values()])
            )
            np.testing.assert_allclose(last, single.summary()["estimate"], rtol=1e-12)


@pytest.mark.parametrize(
    "name", ["newton", "trust region", "simplex", "fixed point", "lbfgs", "scipy"]
)
def test_a_bad_lane_leaves_the_others_exactly_as_they_were(name):
    good = {"scale": np.linspace(5, 6, 30), "shape": np.linspace(4, 5, 30)}
    mixed = {key: values.copy() for key, values in good.items()}
    mixed["scale"][::3], mixed["shape"][::3] = 1e-200, 1e5
    clean, dirty = (
        jl.multistart(WEIBULL, ROCKETTE, each, solver=GENERAL[name]) for each in (good, mixed)
    )
    kept = np.arange(30) % 3 > 0
    assert (dirty.status[~kept] == jl.Status.NONFINITE).all()
    np.testing.assert_array_equal(dirty.params["shape"][kept], clean.params["shape"][kept])
    np.testing.assert_array_equal(dirty.n_steps[kept], clean.n_steps[kept])


@pytest.mark.parametrize(
    "solver",
    [
        jl.Newton,
        jl.TrustRegion,
        jl.NelderMead,
        jl.Continuation,
        jl.LBFGS,
        jl.BHHH,
        jl.SciPy,
        jl.Minuit,
    ],
)
def test_the_budget_is_kept(solver):
    fit = failed_fit(WEIBULL, ROCKETTE, {"scale": 5, "shape": 5}, solver=solver(max_steps=2))
    assert (fit.status, fit.n_steps) == (jl.Status.MAX_STEPS, 2)
    assert "max_steps" in fit.message


def test_lanes_are_replaced_without_changing_any_result():
    rng = np.random.default_rng(0)
    starts = {"scale": rng.uniform(2, 10, 9000), "shape": rng.uniform(1, 9, 9000)}
    whole = jl.multistart(WEIBULL, ROCKETTE, starts)
    part = jl.multistart(WEIBULL, ROCKETTE, {key: values[::-90] for key, values in starts.items()})
    np.testing.assert_array_equal(whole.n_steps[::-90], part.n_steps)
    np.testing.assert_array_equal(whole.params["scale"][::-90], part.params["scale"])


def test_evaluations_are_counted_for_any_solver():
    start = {"scale": 5, "shape": 5}
    own, simplex = (
        jl.fit(WEIBULL, ROCKETTE, start, solver=s) for s in (DampedNewton(), jl.NelderMead())
    )
    assert own.evaluations == {
        "value": own.n_steps,
        "gradient": own.n_steps,
        "hessian": own.n_steps,
        "em": 0,
    }
    assert simplex.evaluations == {"value": simplex.n_steps, "gradient": 0, "hessian": 0, "em": 0}


def test_a_chain_passes_over_a_stage_that_left_the_constraints():
    chain = jl.Chain(jl.Newton(coordinates="natural"), jl.TrustRegion())
    fit = jl.fit(WEIBULL, ROCKETTE, {"scale": 8, "shape": 6}, solver=chain, trace=True)
    assert_params(fit.params, ROCKETTE_ESTIMATE)
    assert list(fit.trace["stage"].unique()) == [0, 1]


def test_a_solver_that_breaks_the_protocol_is_told_how():
    @dataclasses.dataclass(frozen=True)
    class Careless(jl.Solver):
        def init(self, problem, x):
            return jl.State(x, memory=0)

        def step(self, problem, state):
            return state.replace(memory=problem.value(state.x))

    with pytest.raises(jl.ModelError, match="keeps its shapes and types"):
        quiet(jl.fit, WEIBULL, ROCKETTE, ROCKETTE_ESTIMATE, solver=Careless())


def test_a_solver_may_carry_a_random_key():
    @dataclasses.dataclass(frozen=True)
    class RandomSearch(jl.Solver):
        def init(self, problem, x):
            return jl.State(x, (jax.random.key(0), problem.value(x)))

        def step(self, problem, state):
            key, fresh = jax.random.split(state.memory[0])
            trial = state.x + 0.05 * jax.random.normal(fresh, state.x.shape)
            value = problem.value(trial)
            better = value > state.memory[1]
            return state.replace(
                x=jnp.where(better, trial, state.x),
                memory=(key, jnp.maximum(value, state.memory[1])),
            )

    fit = failed_fit(
        WEIBULL, ROCKETTE, {"scale": 8, "shape": 2}, solver=RandomSearch(max_steps=600)
    )
    assert_params(fit.params, ROCKETTE_ESTIMATE, rtol=0.02)
