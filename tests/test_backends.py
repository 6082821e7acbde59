"""The tuned backend computes what the plain one does, on built-in and on generated models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import ROCKETTE, WEIBULL, censored_sample, dielectric, quiet
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxlik as jl
from jaxlik import backend
from jaxlik.core.setup import Setup
from jaxlik.models import CompetingRisks, Cure, LogNormal, Mixture, PowerLawMixture, Weibull

RNG = np.random.default_rng(0)
ROWS = 48
DATA = {"x": RNG.uniform(0.2, 2, ROWS), "y": RNG.normal(1, 0.7, ROWS), "unit": np.arange(ROWS) % 2}
OFFSETS = RNG.normal(0, 0.2, ROWS)
PARAMS = {"a": jl.Real(), "b": jl.Real(2), "s": jl.Positive(), "w": jl.Interval(0, 1)}


def smoothed(u, p):
    return jax.lax.scan(lambda level, new: (p["w"] * level / 2 + new,) * 2, 0.0, u)[1]


OPERATIONS = {
    "exp": lambda u, p, d: jnp.exp(-u * u),
    "expm1": lambda u, p, d: jnp.expm1(u / 4),
    "log": lambda u, p, d: jnp.log(d["x"] + u * u),
    "log1p": lambda u, p, d: jnp.log1p(jnp.exp(u)),
    "power": lambda u, p, d: d["x"] ** jnp.tanh(u),
    "where": lambda u, p, d: jnp.where(d["x"] > 1, u, u * p["w"]),
    "closure": lambda u, p, d: u + OFFSETS * p["a"],
    "jit": lambda u, p, d: jax.jit(jnp.sin)(u) + u,
    "scan": lambda u, p, d: smoothed(u, p),
    "solve": lambda u, p, d: u * jnp.linalg.solve(jnp.eye(2) + p["w"] / 2, jnp.ones(2))[0],
}


def generated(operations):
    """A normal regression, whose mean goes through these operations in turn."""

    def loglik(p, data):
        mean = p["a"] * data["x"] + p["b"][data["unit"]]
        for name in operations:
            mean = OPERATIONS[name](mean, p, data)
        prior = jnp.log(p["w"] * (1 - p["w"])) - (p["a"] ** 2 + p["b"] @ p["b"]) / 2
        return -jnp.log(p["s"]) - ((data["y"] - mean) / p["s"]) ** 2 / 2 + prior / ROWS

    return jl.Model(loglik, PARAMS)


def on_both(function):
    results = []
    for name in ("tuned", "plain"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("JAXLIK_BACKEND", name)
            results.append(quiet(function))
    return results


def assert_same_derivatives_and_ends(model, data, centre, seed, solver=None):
    """From enough starts for wide blocks, with every other one far from the maximum."""
    setup, count = Setup.of(model, data), 300
    frame, runs = setup.frame(), np.zeros(count, int)
    spread = np.where(np.arange(count) % 2, 0.02, 0.3)[:, None]
    x = centre + spread * np.random.default_rng(seed).normal(size=(count, frame.size))
    tuned, plain = on_both(lambda: backend.examiner(setup, count).examine(runs, x).derivatives)
    for ours, theirs in zip(tuned, plain, strict=True):
        ours, theirs = (np.reshape(each, (count, -1)) for each in (ours, theirs))
        assert (abs(ours - theirs) <= 1e-10 * abs(theirs).max(1, keepdims=True)).all()

    starts = setup.layout.unflatten(frame.to_flat(x))
    tuned, plain = on_both(lambda: jl.multistart(model, data, starts, solver=solver))
    # Rounding may send a rare start elsewhere, or cost it a step.
    same = (tuned.status == plain.status) & np.isclose(tuned.loglik, plain.loglik, 1e-9, 1e-7)
    assert same.mean() > 0.97
    assert np.mean(abs(tuned.n_steps - plain.n_steps) <= 1) > 0.9
    assert (plain.status == jl.Status.CONVERGED).any()


@settings(max_examples=3, phases=[Phase.generate])
@given(st.lists(st.sampled_from(sorted(OPERATIONS)), min_size=3, max_size=5), st.integers(0, 99))
def test_on_generated_models(operations, seed):
    assert_same_derivatives_and_ends(generated(operations), DATA, 0.0, seed)


def test_on_a_model_with_every_operation():
    assert_same_derivatives_and_ends(generated(OPERATIONS), DATA, 0.0, seed=1)


LIVES = censored_sample(np.r_[RNG.weibull(4, 30) * 5, RNG.weibull(6, 30) * 16], entry=True)
BUILT_IN = {
    "regression": (Weibull("x"), LIVES),
    "mixture": (Mixture(LogNormal(), 2), LIVES),
    "power law": (PowerLawMixture(2), jl.datasets.cable(2)),
    "cure": (
        Cure(Weibull()),
        jl.Observations.right_censored([*ROCKETTE, 20, 25], [1] * 4 + [0] * 2),
    ),
    "causes": (
        CompetingRisks(Weibull(), 2),
        jl.Observations.exact(np.r_[LIVES.upper[::6] / 99, 9:19]),
    ),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_on_built_in_models(name):
    model, data = BUILT_IN[name]
    setup = Setup.of(model, data)
    centre = setup.frame().from_flat(setup.layout.flatten(jl.fit(model, data).params))
    assert_same_derivatives_and_ends(model, data, centre, seed=2)


@pytest.mark.parametrize(
    "solver",
    [jl.Newton(coordinates="natural"), jl.hirose_komori(), jl.LBFGS(), jl.SciPy("BFGS")],
    ids=["newton", "chain", "lbfgs", "scipy"],
)
def test_each_kind_of_solver_takes_the_same_path(solver):
    start = {"scale": 5.0, "shape": 3.0}
    tuned, plain = on_both(lambda: jl.fit(WEIBULL, ROCKETTE, start, solver=solver, trace=True))
    assert (tuned.status, tuned.evaluations) == (plain.status, plain.evaluations)
    np.testing.assert_allclose(tuned.trace, plain.trace, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(tuned.cov, plain.cov, rtol=1e-6)


def test_resamples_held_parameters_and_diagnoses_agree():
    ridge = jl.Model(lambda p, x: -((x - p["a"] - p["b"]) ** 2), {"a": jl.Real(), "b": jl.Real()})

    def results():
        fit = jl.fit(WEIBULL, [*ROCKETTE, 2.0, 9.0, 4.4])
        tables = fit.bootstrap(30)[fit.labels], fit.confint(method="profile")
        return np.vstack(tables), jl.fit(ridge, ROCKETTE).message

    tuned, plain = on_both(results)
    np.testing.assert_allclose(tuned[0], plain[0], rtol=1e-6)
    assert tuned[1] == plain[1]


def test_three_groups_of_the_dielectric_data(each_backend):
    assert jl.fit(PowerLawMixture(3), dielectric()).loglik == pytest.approx(-312.966816, abs=1e-6)


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("JAXLIK_BACKEND", "quick")
    with pytest.raises(jl.ModelError, match="'tuned' or 'plain'"):
        jl.fit(WEIBULL, ROCKETTE)
