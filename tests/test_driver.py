"""The driver keeps any state, counts truly, shows progress, stops when told, and never hangs."""

import dataclasses
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import ROCKETTE, ROOT, WEIBULL, new_weibull, quiet, weibull_terms
from hypothesis import given
from hypothesis import strategies as st

import jaxlik as jl
from jaxlik.backend import lapack
from jaxlik.backend.tuned.blocks import Blocks
from jaxlik.core.setup import Setup
from jaxlik.core.tracing.jaxprs import all_equations, evaluate
from jaxlik.execution.threads import CoreClock

START = {"scale": 5.0, "shape": 3.0}
BOWL = jl.Model(lambda p, _: -((p["a"] - 1) ** 2), {"a": jl.Real()})


@dataclasses.dataclass(frozen=True)
class Remembering(jl.Solver):
    """Takes as many steps as its start says, and fails if its memory changes on the way."""

    def _memory(self):
        keys = [jax.random.key(7, impl=kind) for kind in ("threefry2x32", "rbg")]
        return keys, [jnp.int64(2**53 + 1), jnp.uint8(255), jnp.complex128(1j), jnp.float32(0.1)]

    def init(self, problem, x):
        return jl.State(x, self._memory())

    def step(self, problem, state):
        def plain(memory):
            return [*map(jax.random.key_data, memory[0]), *memory[1]]

        same = map(jnp.array_equal, plain(state.memory), plain(self._memory()))
        state = state.stop(~jnp.array(list(same)).all(), jl.Status.NONFINITE)
        return state.replace(x=state.x - 1).stop(state.x[0] == 2)


def test_memory_of_any_type_survives_the_replacing_of_lanes():
    assert jl.fit(BOWL, None, {"a": 4.0}, solver=Remembering()).converged
    starts = np.random.default_rng(0).integers(2, 40, 40_000)
    result = jl.multistart(BOWL, None, {"a": starts}, solver=Remembering())
    assert result.fraction == 1
    np.testing.assert_array_equal(result.n_steps, starts - 1)


@dataclasses.dataclass(frozen=True)
class Busy(jl.Solver):
    """Evaluates in every kind of control flow. From a = n, it takes one step."""

    def init(self, problem, x):
        return jl.State(x, problem.value(x))

    def step(self, problem, state):
        x = state.x

        def twice_if_odd(total, index):
            more = jax.lax.cond(index % 2, lambda: problem.value(x + 1), lambda: 0.0)
            return total + more + problem.value(x), index

        def until(count):
            return (problem.value(x) < 1) & (count < x[0])

        total = jax.lax.while_loop(until, lambda count: count + 1 + 0 * problem.gradient(x)[0], 0.0)
        total += jax.lax.scan(twice_if_odd, 0.0, jnp.arange(5))[0]
        total += jax.vmap(problem.value)(x + np.ones((3, 1))).sum()
        total += jax.jit(jax.hessian(problem.value))(x).sum()
        return state.replace(x=0 * x + 1, memory=total).stop(True)


def test_evaluations_are_counted_inside_loops_and_branches():
    def expected(n):
        return {"value": 1 + (2 * n + 1) + 7 + 3 + 1, "gradient": n + 1, "hessian": 1, "em": 0}

    assert jl.fit(BOWL, None, {"a": 6.0}, solver=Busy()).evaluations == expected(6)
    table = jl.compare(BOWL, None, {"busy": Busy()}, {"a": [2.0, 4.0, 9.0]}).table()
    assert table[["values", "gradients", "hessians"]].iloc[0].tolist() == [23, 6, 1]


@pytest.mark.parametrize("search", ["backtracking", "zoom"])
def test_the_counts_of_a_line_search_are_the_models_own(search):
    calls = []

    def loglik(p, x):
        jax.debug.callback(lambda _: calls.append(1), p["scale"])
        return weibull_terms(p, x)

    backtracking = optax.chain(optax.sgd(5.0), optax.scale_by_backtracking_linesearch(30))
    solver = jl.Optax(optax.lbfgs() if search == "zoom" else backtracking, max_steps=6)
    model = jl.Model(loglik, WEIBULL.params)
    fit = quiet(jl.fit, model, ROCKETTE, START, solver=solver)
    jax.effects_barrier()
    with_solver, calls[:] = len(calls), []
    # The verdict on the same end point makes the other calls.
    quiet(jl.fit, model, ROCKETTE, fit.params, solver=jl.TrustRegion(max_steps=0))
    jax.effects_barrier()
    assert fit.evaluations["value"] == with_solver - len(calls) > 6


def test_a_trace_comes_from_the_run_itself():
    calls = []

    def loglik(p, x):
        jax.debug.callback(lambda _: calls.append(1), p["scale"])
        return weibull_terms(p, x)

    model, counts = jl.Model(loglik, WEIBULL.params), []
    for trace in (False, True):
        fit = jl.fit(model, ROCKETTE, START, trace=trace)
        jax.effects_barrier()
        counts.append((len(calls), fit.params))
        calls.clear()
    assert counts[1] == (counts[0][0] + len(fit.trace), counts[0][1])
    assert fit.trace[fit.labels].iloc[-1].to_dict() == fit.params


def test_solve_and_fit_take_the_same_way_through_a_chain():
    chain = jl.Chain(jl.Newton(coordinates="natural"), jl.TrustRegion())
    lost = {"scale": 9.0, "shape": 9.0}
    assert (
        quiet(jl.fit, WEIBULL, ROCKETTE, lost, solver=chain.solvers[0]).status
        == jl.Status.NONFINITE
    )
    fit, solution = (
        jl.fit(WEIBULL, ROCKETTE, lost, solver=chain),
        jl.solve(WEIBULL, ROCKETTE, lost, chain),
    )
    assert solution.converged
    assert solution.n_steps == fit.n_steps


KINDS = {
    "o": jl.Ordered(4),
    "w": jl.Simplex(3),
    "i": jl.Interval(-1, 2),
    "c": jl.Interval(-np.inf, 3),
    "r": jl.Real(),
    "s": jl.Positive(),
}
EVERY_KIND = jl.Model(lambda p, _: p["r"], KINDS)
VALUES = {"o[0]": -1, "o[1]": 0.5, "o[3]": 4, "w[1]": 0.25, "i": 0, "s": 2}


@given(st.sets(st.sampled_from(sorted(VALUES))), st.booleans(), st.integers(0, 99))
def test_the_general_frame_and_the_jacobian_agree_with_the_frame(held, natural, seed):
    setup = Setup.of(EVERY_KIND, None, {label: VALUES[label] for label in held})
    x = np.random.default_rng(seed).normal(0, 2, setup.frame().size)
    flat, frame = setup.frame().to_flat(x), setup.frame(natural)
    x, general = frame.from_flat(flat), frame.general()
    padded = np.pad(x, (0, general.size - frame.size))
    np.testing.assert_allclose(general.to_flat(padded), flat, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(general.from_params(setup.layout.unflatten(flat)), padded, atol=1e-9)
    by_autodiff = jax.jacfwd(general.to_flat)(padded)[:, : frame.size]
    np.testing.assert_allclose(frame.jacobian(x), by_autodiff, rtol=1e-12, atol=1e-14)


def test_a_healthy_fit_passes_jaxs_search_for_nan_and_a_faulty_one_is_shown():
    with jax.debug_nans(True), jax.debug_infs(True):
        fit = jl.fit(WEIBULL, ROCKETTE, START, solver=jl.hirose_komori())
        assert np.isfinite(fit.confint(method="profile")).all().all()
        with pytest.raises(FloatingPointError, match="log"):
            jl.fit(WEIBULL, [-1.0, 2.0, 3.0, 4.0], START)


def test_a_fit_runs_with_jit_disabled():
    with jax.disable_jit():
        assert jl.fit(BOWL, None, {"a": 3.0}).converged
        assert BOWL.loglik({"a": 3.0}, None) == -4


def test_a_slow_likelihood_gets_a_small_table():
    def loglik(p, _):
        return jax.lax.fori_loop(0, 10**7, lambda _, total: total / 2 - p["a"] ** 2, 0.0)

    assert Blocks.wide(Setup.of(jl.Model(loglik, BOWL.params), None)).lanes <= 2
    assert Blocks.wide(Setup.of(BOWL, None)).lanes > 1000


def test_32_bit_floats_are_refused():
    fit = jl.fit(WEIBULL, ROCKETTE)
    for ask in (lambda: jl.fit(jl.models.Weibull(), ROCKETTE), fit.sandwich):
        with jax.enable_x64(False), pytest.raises(jl.ModelError, match="64-bit"):
            ask()


def test_long_work_shows_progress_and_says_when_it_is_compiling(capsys, monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE_MB", "0")
    fit = jl.fit(new_weibull(), ROCKETTE, progress=True)
    assert "compiling" in capsys.readouterr().err
    for method in ("profile", "bootstrap"):
        quiet(fit.confint, method=method, n=20, progress=True)
        assert f"{method}: 100%" in capsys.readouterr().err
    fit.confint(method="profile")
    assert capsys.readouterr() == ("", "")


@dataclasses.dataclass(frozen=True)
class Endless(jl.Solver):
    """Ends at once from a negative start, and otherwise never."""

    max_steps: int = 2**30

    def step(self, problem, state):
        return state.replace(x=state.x + 1e-9 * jnp.sin(state.x)).stop(state.x[0] < 0)


@pytest.mark.parametrize("where", ["fit", "threads", "executor"])
def test_ctrl_c_stops_runs_that_would_never_end_and_keeps_the_checkpoint(where, tmp_path):
    starts = {"a": np.repeat([-1.0, 1.0], 2000)}
    quiet(jl.fit, BOWL, None, {"a": -1.0}, solver=Endless())

    def interrupt():
        while where != "fit" and not list(tmp_path.glob("*-*.jaxlik")):
            time.sleep(0.01)
        time.sleep(0.3)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        if where == "fit":
            jl.fit(BOWL, None, {"a": 1.0}, solver=Endless())
        executor = pool if where == "executor" else None
        jl.multistart(BOWL, None, starts, solver=Endless(), checkpoint=tmp_path, executor=executor)
    signal.signal(signal.SIGINT, previous)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxlik_"):
            thread.join()
    assert len(list(tmp_path.glob("*-*.jaxlik"))) == (where != "fit")


FACTORISING = """
import threading, jax, jax.numpy as jnp, numpy as np
jnp.ones(3).sum()  # JAX and its pool are running before jaxlik is imported.
import jaxlik as jl

def loglik(p, t):
    cov = p["signal"] * jnp.exp(-abs(t[:, None] - t)) + p["noise"] * jnp.eye(len(t))
    white = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(cov), jnp.cos(9 * t), lower=True)
    return -jnp.linalg.slogdet(cov)[1] - jnp.sin(t) @ jnp.linalg.solve(cov, jnp.sin(t)) - white @ white

model, t = jl.Model(loglik, {"signal": jl.Positive(), "noise": jl.Positive()}), np.linspace(0, 9, 50)
starts = {"signal": np.linspace(0.2, 3, 24), "noise": 0.5}
batched = jax.jit(jax.vmap(lambda signal: jl.solve(model, t, {"signal": signal, "noise": 0.5}).loglik))
found = []
jobs = [lambda: found.append(jl.multistart(model, t, starts).loglik)] * 2
jobs += [lambda: found.append(np.asarray(batched(starts["signal"])))] * 2
threads = [threading.Thread(target=job) for job in jobs]
[thread.start() for thread in threads], [thread.join() for thread in threads]
assert len(found) == 4 and np.ptp(found) < 1e-6
"""


def test_factorisations_from_many_threads_do_not_deadlock():
    assert (
        subprocess.run([sys.executable, "-c", FACTORISING], cwd=ROOT, timeout=600).returncode == 0
    )


@pytest.mark.parametrize(
    "operation",
    [
        jnp.linalg.cholesky,
        jnp.linalg.inv,
        jnp.linalg.eigh,
        jnp.linalg.svd,
        jnp.linalg.qr,
        jnp.linalg.eigvals,
        lambda a: jax.lax.linalg.tridiagonal_solve(0 * a[..., 0], a[..., 0] + 99, a[..., 1], a),
    ],
)
def test_a_large_batch_is_factorised_in_slices_with_the_same_result(operation, monkeypatch):
    monkeypatch.setattr(lapack, "_CAN_DEADLOCK", True)
    halves = np.random.default_rng(0).standard_normal((3, 5, 25, 30))
    matrices = halves @ halves.swapaxes(-1, -2)
    program = jax.make_jaxpr(lambda a: jax.lax.cond(True, operation, operation, a))(matrices)
    safe = lapack.without_deadlock(program)
    calls = [each for each in all_equations(safe) if each.primitive.name in lapack._CUBES]
    assert calls
    assert all(np.prod(each.invars[0].aval.shape) < 7 * 25 * 25 for each in calls)
    results = jax.jit(lambda a: (evaluate(safe, a), evaluate(program, a)))(matrices)
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_oversized_requests_are_refused_with_their_size():
    model = jl.models.Weibull()
    fit, serial = jl.fit(model, ROCKETTE), np.arange(50_000)
    units = jl.Observations.exact(serial + 1.0, covariates={"n": serial, "id": serial.astype(str)})
    sloped = jl.fit(
        jl.models.Weibull("x"), jl.Observations.exact(ROCKETTE, covariates={"x": [1, 3, 2, 5]})
    )
    for request in (
        lambda: fit.confint(method="bootstrap", n=10**10),
        lambda: model.simulate(fit.params, 10**11),
        lambda: jl.simulation_study(model, fit.params, {"n": [5, 10**6]}, replicates=10**5),
        lambda: jl.fit(jl.models.Weibull("id"), units),
        lambda: jl.fit(jl.models.Weibull("C(n % 100):C(n // 100)"), units),
        lambda: sloped.survival(serial, {"x": serial}),
    ):
        with pytest.raises(jl.ModelError, match=r"would need about [\d,.]+ GB"):
            request()
    assert "Intercept" in jl.fit(jl.models.Weibull("C(n % 7 > 3)"), units).labels


def test_threads_that_share_a_core_share_its_time():
    times = [0.0]
    clock = CoreClock(2, lambda: times[-1])
    with clock.stopwatch() as first, clock.stopwatch():
        times.append(1.0)
        with clock.stopwatch() as third, clock.stopwatch():
            times.append(5.0)
            assert third() == 2
        times.append(6.0)
        assert first() == 4


def test_strict_promotion_rules_for_the_users_code_do_not_stop_ours():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        model = jl.Model(lambda p, x: weibull_terms(p, x) + 0.875, WEIBULL.params)
        fit = jl.fit(model, ROCKETTE)
        assert jl.solve(model, ROCKETTE, START).converged
        assert np.isfinite(fit.delta(lambda p: p["scale"] / p["shape"])).all().all()
        assert np.isfinite(fit.sandwich()).all()
        assert np.isfinite(jl.fit(jl.models.Gumbel(), ROCKETTE).quantile([0.1, 0.5])).all().all()


@pytest.mark.parametrize("static", [True, False])
def test_a_setting_that_sizes_an_array_is_static_or_the_error_says_how(static):
    @dataclasses.dataclass(frozen=True)
    class Deep(jl.Solver):
        depth: int = dataclasses.field(default=3, metadata={"static": static})

        def step(self, problem, state):
            return state.replace(x=jnp.ones((self.depth, 1)).sum(0)).stop(True)

    if static:
        ends = [quiet(jl.fit, BOWL, None, {"a": 0.0}, solver=Deep(depth=n)) for n in (2, 5)]
        assert [each.params["a"] for each in ends] == [2, 5]
    else:
        with pytest.raises(jl.ModelError, match="'static': True"):
            jl.fit(BOWL, None, {"a": 0.0}, solver=Deep())
