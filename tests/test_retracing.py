"""Each call uses a user's functions as they are now, and an earlier fit never mixes two versions."""

import argparse
import dataclasses
import gc
import operator
import pickle
import sys
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import X, compiled_derivatives, estimate, quiet, squares
from jax.experimental.ode import odeint
from jax.extend.core import Jaxpr
from scipy import stats

import jaxlik as jl
from jaxlik.core.setup import Setup
from jaxlik.core.tracing import retracing

CENTRE = 2.0


def helper(x):
    return CENTRE


def test_a_change_in_what_a_function_reads_reaches_the_same_model(monkeypatch):
    table, settings, array = {"k": [1.0]}, types.SimpleNamespace(k=0.0), np.zeros(3)
    model = squares(lambda x: helper(x) * table["k"][0] + settings.k + array.sum())
    first = jl.fit(model, X, {"a": 1.0})
    assert first.params["a"] == pytest.approx(2)
    monkeypatch.setitem(globals(), "CENTRE", 3.0)
    assert estimate(model) == pytest.approx(3)
    table["k"][0] = 2.0
    assert estimate(model) == pytest.approx(6)
    settings.k, array[1] = 1.0, 0.5
    assert estimate(model) == pytest.approx(7.5)
    monkeypatch.setitem(globals(), "helper", lambda x: 5.0)
    assert estimate(model) == pytest.approx(11.5)
    # An earlier fit goes on with the function as it was, in programs that it has yet to compile.
    assert first.interval(lambda p: p["a"]).iloc[0].mean() == pytest.approx(2)


def test_changes_in_other_kinds_of_holder_are_seen_too():
    def function():
        pass

    function.k, options, chosen = 0.0, argparse.Namespace(k=0.0), {1}
    frame = pd.DataFrame({"lot": ["a", "b", "a"]})
    model = squares(lambda x: function.k + options.k + len(chosen) + (frame["lot"] == "b").sum())
    for expected, change in enumerate(
        [
            lambda: None,
            lambda: setattr(function, "k", 1.0),
            lambda: setattr(options, "k", 1.0),
            lambda: chosen.add(2),
            lambda: operator.setitem(frame, "lot", ["b", "b", "a"]),
        ],
        start=2,
    ):
        change()
        assert model.loglik({"a": 0.0}, X) == -(expected**2)


def test_a_changed_family_or_solver_is_compiled_again(monkeypatch):
    class Student(jl.models.Family):
        extra = 0.0

        def log_density(self, z):
            return jax.scipy.stats.t.logpdf(z, CENTRE + self.extra)

        def log_survival(self, z):
            return jax.nn.log_sigmoid(-z)

    @dataclasses.dataclass(frozen=True)
    class Jump(jl.Solver):
        def step(self, problem, state):
            return state.replace(x=0 * state.x + CENTRE).stop(True)

    family, model, at = Student(), squares(jnp.mean), {"mu": 1.0, "sigma": 2.0}
    for centre, extra in ((2.0, 0.0), (5.0, 0.0), (5.0, 3.0)):
        monkeypatch.setitem(globals(), "CENTRE", centre)
        family.extra = extra
        assert family.loglik(at, X) == pytest.approx(stats.t.logpdf(X, centre + extra, 1, 2).sum())
        assert quiet(estimate, model, solver=Jump()) == centre


def shifted(x):
    return x + CENTRE


def add_centre(total, _):
    return total + CENTRE, None


def with_rule(x):
    function = jax.custom_jvp(shifted)
    function.defjvp(lambda point, move: (shifted(*point), move[0]))
    return function(x)


def from_centre(y):
    return y - CENTRE


def one_step(function, y):
    return y - function(y)


def by_slope(linear, y):
    return y / linear(1.0)


def drift(y, time):
    return 0 * y + CENTRE


JITTED = jax.jit(shifted)
HIDING_PLACES = {
    "jit": JITTED,
    "jit in jit": jax.jit(lambda x: JITTED(x) * 1),
    "jit under vmap": jax.vmap(JITTED),
    "scan": lambda x: jax.lax.scan(add_centre, x, length=1)[0],
    "cond": lambda x: jax.lax.cond(x[0] > 0, shifted, jnp.negative, x),
    "checkpoint": jax.checkpoint(shifted),
    "custom_jvp": with_rule,
    "custom_root": lambda x: x + jax.lax.custom_root(from_centre, 0.0, one_step, by_slope),
    "odeint": lambda x: odeint(drift, x, jnp.arange(2.0))[1],
}


@pytest.mark.parametrize("name", HIDING_PLACES)
def test_a_global_is_read_again_where_jax_remembers_a_trace(name, monkeypatch):
    model = squares(lambda x: HIDING_PLACES[name](x).mean())
    for centre in (2.0, 10.0):
        monkeypatch.setitem(globals(), "CENTRE", centre)
        assert estimate(model) == pytest.approx(4 + centre)


def test_a_jitted_loglik_and_a_jitted_function_of_params_follow_their_globals(monkeypatch):
    model = jl.Model(jax.jit(lambda p, x: -((shifted(x) - p["a"]) ** 2) / 2), {"a": jl.Real()})
    function = jax.jit(lambda p: shifted(p["a"]))
    for centre in (2.0, 10.0):
        monkeypatch.setitem(globals(), "CENTRE", centre)
        assert model.loglik({"a": centre}, X) == -(X @ X) / 2
        assert jl.solve(model, X, {"a": 0.0}).params["a"] == pytest.approx(4 + centre)
        assert jl.fit(model, X).delta(function).iloc[0, 0] == pytest.approx(4 + 2 * centre)


def test_an_edit_of_a_large_array_gives_the_new_answer_and_compiles_nothing(compilations):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(20_000, 3)), rng.normal(size=20_000)
    model = jl.Model(lambda p, y: -((y - design @ p["b"]) ** 2) / 2, {"b": jl.Real(3)})
    first = jl.fit(model, y, {"b": 0.0})
    design[12_345, 1] = 500.0
    with compilations() as names:
        second = jl.fit(model, y, {"b": 0.0})
    assert compiled_derivatives(names) == 0
    np.testing.assert_allclose(second.params["b"], np.linalg.lstsq(design, y)[0], rtol=1e-8)
    # The first fit keeps its own copy. A quadratic's profile interval is Wald's.
    profiled = first.confint(method="profile", labels="b[1]")
    np.testing.assert_allclose(profiled, first.confint(labels="b[1]"), rtol=1e-6)


def test_an_unchanged_function_is_traced_once_a_call_and_compiled_once(compilations):
    traces = []
    model = squares(lambda x: (traces.append(1), x.mean() + 0.375)[1])
    jl.fit_many(model, [X, 2 * X, 3 * X], {"a": 1.0})
    assert len(traces) == 1
    with compilations() as names:
        jl.fit_many(model, [X, 2 * X, 3 * X], {"a": 1.0})
    assert (len(traces), names) == (2, [])


def test_tracing_again_and_again_does_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr(retracing, "_ATTEMPTS_KEPT", 10)
    model = squares(lambda x: JITTED(x).mean())

    def traces_alive_after(calls):
        for _ in range(calls):
            model.loglik({"a": 0.0}, X)
        gc.collect()
        return sum(type(each) is Jaxpr for each in gc.get_objects())

    # JAX's other caches have limits, and a few hundred calls fill them.
    filled = traces_alive_after(400)
    assert traces_alive_after(100) < filled + 100


def decay(x):
    rate = diffrax.ODETerm(lambda time, y, _: -y)
    return diffrax.diffeqsolve(rate, diffrax.Euler(), 0, 1, 0.5, x).ys


IN_JAX = {
    "where": lambda x: jnp.where(x > 2, x, 0),
    "interp": lambda x: jnp.interp(x, X, X),
    "random": lambda x: x + jax.random.normal(jax.random.key(0), x.shape),
    "custom_root": HIDING_PLACES["custom_root"],
}
WITH_CALLBACKS = {"diffrax": decay, "callback": lambda x: jax.pure_callback(np.sort, x, x)}


@pytest.mark.parametrize("name", IN_JAX | WITH_CALLBACKS)
def test_an_unchanged_function_is_known_again_and_other_processes_know_it_if_it_is_all_jax(name):
    model = squares(lambda x: (IN_JAX | WITH_CALLBACKS)[name](x).mean())
    first, second = (Setup.of(model, X).likelihood.identity.code for _ in range(2))
    assert first is second
    assert first.holds_objects == (name in WITH_CALLBACKS)


def test_solve_is_differentiable_in_an_array_that_the_model_closes_over():
    def estimate_with(weights):
        model = jl.Model(lambda p, x: -weights * (x - p["a"]) ** 2, {"a": jl.Real()})
        return jl.solve(model, X, {"a": 0.0}).params["a"]

    np.testing.assert_allclose(
        jax.jit(jax.grad(estimate_with))(np.ones(4)), (X - 4) / 4, atol=1e-12
    )


def test_a_changed_derivative_rule_is_seen(monkeypatch):
    function = jax.custom_jvp(lambda a: a)
    function.defjvp(lambda point, move: (point[0], CENTRE * move[0]))
    model = jl.Model(lambda p, _: -((function(p["a"]) - 1) ** 2) / 2, {"a": jl.Real()})
    for slope in (1.0, 1.001):
        monkeypatch.setitem(globals(), "CENTRE", slope)
        assert jl.fit(model, None, {"a": 1.0}).se["a"] == pytest.approx(slope**-0.5)


def test_a_changed_e_step_is_seen(monkeypatch):
    latent = jl.Latent(
        lambda p, x, missing: -((p["a"] - missing) ** 2) / 2,
        expectations=lambda p, x: shifted(x),
    )
    model = jl.Model(lambda p, x: -((p["a"] - x) ** 2) / 2, {"a": jl.Real()}, latent=latent)
    for centre in (0.0, 3.0):
        monkeypatch.setitem(globals(), "CENTRE", centre)
        assert quiet(estimate, model, solver=jl.EM(max_steps=2)) == pytest.approx(4 + centre)


class Extreme(jl.models.Family):
    def log_density(self, z):
        return jnp.log(CENTRE) + CENTRE * z - jnp.exp(CENTRE * z)

    def log_survival(self, z):
        return -jnp.exp(CENTRE * z)


def test_a_fit_refuses_to_predict_from_a_family_that_has_changed(monkeypatch):
    fit = jl.fit(Extreme(), X)
    with monkeypatch.context() as patch, pytest.raises(jl.ModelError, match="no longer computes"):
        patch.setitem(globals(), "CENTRE", 3.0)
        fit.survival([1.0])
    z = (1 - fit.params["mu"]) / fit.params["sigma"]
    assert fit.survival([1.0]).iloc[0]["estimate"] == pytest.approx(np.exp(-np.exp(2 * z)))


def centred(p, x):
    return -((shifted(x) - p["a"]) ** 2) / 2 + 0.625


def test_an_unpickled_fit_refuses_a_function_that_has_changed(monkeypatch):
    packed = pickle.dumps(jl.fit(jl.Model(centred, {"a": jl.Real()}), X))
    assert pickle.loads(packed).interval(lambda p: 2 * p["a"]).iloc[0].mean() == pytest.approx(12)
    monkeypatch.setitem(globals(), "CENTRE", 3.0)
    with pytest.raises(jl.ModelError, match="no longer computes"):
        pickle.loads(packed).interval(lambda p: 3 * p["a"])


def test_loading_a_fit_leaves_the_classes_of_a_script_as_they_are(monkeypatch):
    settings = type("Settings", (), {"__module__": "__main__", "centre": 2.0})
    monkeypatch.setattr(sys.modules["__main__"], "Settings", settings, raising=False)
    model = jl.Model(
        centred, {"a": jl.Real()}, simulate=lambda p, n, rng: np.full(n, settings.centre)
    )
    packed = pickle.dumps(jl.fit(model, X))
    settings.centre = 3.0
    with pytest.warns(UserWarning, match="cannot vary"):
        limits = pickle.loads(packed).confint(method="parametric", n=50)
    assert limits.iloc[0].tolist() == pytest.approx([5, 5])
    assert settings.centre == 3.0
