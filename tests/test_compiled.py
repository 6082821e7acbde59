"""Compiled code is made once, dies with its model, and is kept safely on disk."""

import gc
import itertools
import os
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    ROCKETTE,
    ROOT,
    WEIBULL,
    X,
    compiled_derivatives,
    estimate,
    squares,
    weibull_terms,
)

import jaxlik as jl
from jaxlik.backend.tuned import cache as programs
from jaxlik.backend.tuned import disk
from jaxlik.core.likelihoods.model import bind

SHIFTS = itertools.count(0.125)
START = {"scale": 5.0, "shape": 3.0}


def new_weibull():
    """One that no other test has compiled."""
    shift = next(SHIFTS)
    return jl.Model(lambda p, x: weibull_terms(p, x) + shift, WEIBULL.params)


def test_derivatives_compile_once_for_single_fits_and_once_for_batches(compilations):
    model = new_weibull()
    solvers = [jl.Newton(coordinates="natural"), jl.Continuation(), jl.Reseeding(patience=1)]
    with compilations() as single:
        fit = jl.fit(model, ROCKETTE, trace=True)
        fit.confint(method="profile")
        for solver in solvers:
            assert jl.fit(model, ROCKETTE, START, solver=solver).converged
        assert jl.fit(model, ROCKETTE, START, solver=jl.Newton(), fixed={"shape": 4}).converged
    assert compiled_derivatives(single) == 1
    assert "jit(whole_steps)" not in single
    with compilations() as batch:
        starts = {"scale": [4.0, 5.0], "shape": 3.0}
        jl.multistart(model, ROCKETTE, starts)
        natural = jl.TrustRegion(coordinates="natural")
        jl.multistart(model, ROCKETTE, starts, solver=natural, fixed={"shape": 4})
    assert compiled_derivatives(batch) == 1


def test_slow_derivatives_are_shared_by_the_solvers_of_a_batch_too(compilations):
    def loglik(p, y):
        level = jax.lax.scan(lambda old, _: (0.5 * old + p["a"], None), 0.0, length=3000)[0]
        return -((y - level) ** 2) - (p["b"] - 1) ** 2

    model, starts = jl.Model(loglik, {"a": jl.Real(), "b": jl.Real()}), {"a": X, "b": 2.0}
    with compilations() as names:
        result = jl.compare(model, X, {"newton": jl.Newton(), "path": jl.Continuation()}, starts)
    assert result.attractors["a"].tolist() == pytest.approx([X.mean() / 2])
    assert result.table()["success"].tolist() == [1, 1]
    assert compiled_derivatives(names) == 1
    assert "jit(whole_steps)" not in names


def test_equal_built_in_models_share_their_programs(compilations):
    jl.fit(jl.models.LogLogistic(), ROCKETTE)
    with compilations() as names:
        jl.fit(jl.models.LogLogistic(), X, fixed={"shape": 2})
    assert names == []


def use_fully(model):
    fit = jl.fit(model, ROCKETTE)
    fit.sandwich()
    jl.fit(model, ROCKETTE, START, solver=jl.Reseeding(patience=0))
    jl.multistart(model, ROCKETTE, {"scale": [4.0, 5.0], "shape": 3.0}, solver=jl.NelderMead())
    assert jax.jit(lambda x: jl.solve(model, x, START))(np.array(ROCKETTE)).converged


def test_a_dropped_model_takes_its_programs_with_it():
    class Own(jl.models.Weibull):
        pass

    for make in (new_weibull, Own):
        model = make()
        use_fully(model)
        code = bind(model, ROCKETTE)[0].identity.code
        held = [weakref.ref(each) for each in (model, code, *programs._programs[code].values())]
        assert len(held) > 4
        del model, code
        gc.collect()
        assert [each() for each in held] == [None] * len(held)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's memory maps")
def test_dropped_models_leave_no_machine_code_behind(monkeypatch):
    def maps_after(count):
        for shift in itertools.islice(SHIFTS, count):
            estimate(squares(lambda x, shift=shift: x.mean() + shift))
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setenv("JAXLIK_CACHE_MB", "0")
    before = maps_after(2)
    assert maps_after(6) - before < 60  # One model's code takes about that many.


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("JAXLIK_CACHE_MB", raising=False)
    return tmp_path / "programs"


def test_the_disk_knows_a_function_by_what_it_computes(compilations, cache):
    def with_slope(slope):
        """The same values, and so the same trace, but another derivative."""
        function = jax.custom_jvp(lambda a: a)
        function.defjvp(lambda point, move: (point[0], slope * move[0]))
        return jl.Model(lambda p, _: -((function(p["a"]) - 1) ** 2) / 2, {"a": jl.Real()})

    data = {"u": X, "v": 2 * X}
    assert estimate(squares(lambda d: d["u"].mean()), data) == pytest.approx(4)
    with compilations() as names:
        assert estimate(squares(lambda other: other["u"].mean()), data) == pytest.approx(4)
    assert names == []
    assert estimate(squares(lambda d: d["v"].mean()), data) == pytest.approx(8)
    for large in (np.zeros(50_000), np.arange(50_000) == 30_000):
        model = squares(lambda x, large=1.0 * large: jnp.sum(jnp.abs(large * x[0])))
        assert estimate(model) == pytest.approx(large.sum(), abs=1e-9)
    errors = [jl.fit(with_slope(slope), None, {"a": 1.0}).se["a"] for slope in (1.0, 1.001)]
    assert errors == pytest.approx([1, 1.001**-0.5])


def test_a_program_that_calls_python_is_not_stored(cache):
    def through_python(centre):
        return squares(lambda x: jax.pure_callback(lambda _: np.float64(centre), x[0], x))

    assert [estimate(through_python(centre)) for centre in (2, 3)] == pytest.approx([2, 3])


def test_a_damaged_shared_or_missing_cache_only_costs_time(compilations, cache, monkeypatch):
    def compiles():
        gc.collect()  # The last model takes its programs out of memory with it.
        with compilations() as names:
            assert estimate(squares(lambda x: x.mean() + 0.25)) == pytest.approx(4.25)
        return compiled_derivatives(names)

    assert [compiles(), compiles()] == [1, 0]
    assert cache.stat().st_mode & 0o777 == 0o700
    for damage in (lambda whole: whole[:-9], lambda whole: whole[:99] + b"?!" + whole[101:]):
        for path in cache.iterdir():
            path.write_bytes(damage(path.read_bytes()))
        assert [compiles(), compiles()] == [1, 0]
    cache.chmod(0o777)
    assert compiles() == 1
    (cache.parent / "file").write_text("")
    monkeypatch.setenv("JAXLIK_CACHE_DIR", str(cache.parent / "file"))
    assert compiles() == 1


def test_the_cache_keeps_to_its_size_and_its_own_files(cache, monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE_MB", "0.0035")
    for age, key in enumerate("abc"):
        disk.write(key, bytes(1000))
        os.utime(cache / f"{key}.program", (age, age))
    (cache / "notes.txt").write_bytes(bytes(9000))
    assert disk.read("a") == bytes(1000)
    disk.write("d", bytes(1000))
    assert sorted(path.stem for path in cache.iterdir()) == ["a", "c", "d", "notes"]

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full_disk)
    disk.write("e", bytes(10))
    assert len(list(cache.iterdir())) == 4
    monkeypatch.setenv("JAXLIK_CACHE_MB", "lots")
    with pytest.raises(jl.ModelError, match="JAXLIK_CACHE_MB"):
        estimate(squares(lambda x: x.mean() + 0.75))


NEW_PROCESS = """
import jax, jaxlik as jl
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
print(f"{jl.fit(jl.models.Weibull3(), [3.1, 4.6, 5.6, 6.8, 5.2, 4.9, 8.1, 4.0]).loglik:.9f}")
print(sum("backend_compile" in event for event in events) > 0)
"""


def test_new_processes_share_the_default_cache_and_importing_writes_nothing(tmp_path):
    settings = {name: value for name, value in os.environ.items() if "JAXLIK" not in name}
    settings |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}

    def launch(code):
        command = [sys.executable, "-c", code]
        return subprocess.Popen(command, env=settings, cwd=ROOT, stdout=subprocess.PIPE, text=True)

    launch("import jaxlik").communicate()
    assert list(tmp_path.iterdir()) == []
    at_once = [each.communicate()[0].split() for each in [launch(NEW_PROCESS) for _ in range(2)]]
    later = launch(NEW_PROCESS).communicate()[0].split()
    assert at_once[0][0] == at_once[1][0] == later[0]
    assert "True" in (at_once[0][1], at_once[1][1])
    assert later[1] == "False"


def test_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    code = "import jaxlik as jl; assert jl.fit(jl.models.Exponential(), [1.0, 3.0]).converged"
    jaxs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for ours in ("first", "second", "second"):
        settings = os.environ | jaxs | {"JAXLIK_CACHE_DIR": str(tmp_path / ours)}
        assert subprocess.run([sys.executable, "-c", code], env=settings, cwd=ROOT).returncode == 0
