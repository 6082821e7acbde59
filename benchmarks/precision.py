"""Mixed precision: where its time goes, and whether as many starts succeed as in 64 bits."""

import collections
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from benchmarks.mixture import SAME_LOGLIK, STARTS, by_jaxlik
from benchmarks.own_models import own_multistart
from benchmarks.published import published_models
from benchmarks.workers import ROOT, worker

_NIST = ROOT.parent / "shared" / "reference" / "nist"
_STARTS, _STARTS_IF_COSTLY, _COSTLY = 300, 40, 3e6
_Case = tuple[str, Any, Any, Any]
"""A name, a model, its data and some starts."""


def _zoo(rng: np.random.Generator) -> Iterator[_Case]:
    """Starts that are scattered round the estimate by half of each coordinate's size."""
    from jaxlik.core.setup import Setup

    for name, make in published_models().items():
        model, data, *_ = make()
        setup = Setup.of(model, data)
        frame = setup.frame()
        x = frame.from_flat(setup.layout.flatten(jl.fit(model, data).params))
        count = _STARTS if setup.hessian_operations < _COSTLY else _STARTS_IF_COSTLY
        moves = rng.normal(0, 0.5, (count, len(x))) * np.where(frame.unit > 0, 1, abs(x))
        yield name, model, data, setup.layout.unflatten(frame.to_flat(x + moves))


def _nist(rng: np.random.Generator) -> Iterator[_Case]:
    """Starts that are scattered by 30% round NIST's two."""
    if not _NIST.exists():
        print("NIST's problems are not at ../shared/reference, so they are left out.")
        return
    sys.path.insert(0, str(ROOT / "tests"))
    from test_reference import NIST

    for name, curve in NIST.items():
        text = (_NIST / f"{name}.dat").read_text()
        lines = re.findall(r"^\s+b\d+ =.*", text, re.MULTILINE)
        given = np.array([line.split()[2:4] for line in lines], float).T.repeat(_STARTS // 2, 0)
        y, x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T

        def loglik(p: Any, data: Any, curve: Any = curve) -> Any:
            squares = (data["y"] - curve(p["b"], data["x"])) ** 2
            return -len(squares) / 2 * jnp.log(squares.mean())

        starts = {"b": given * rng.lognormal(0, 0.3, given.shape)}
        yield name, jl.Model(loglik, {"b": jl.Real(len(lines))}), {"x": x, "y": y}, starts


def shares() -> None:
    print("\nThe share of starts that reach the best maximum (64 bits, and mixed precision)")
    rng, gaps = np.random.default_rng(0), []
    warnings.simplefilter("ignore", jl.ConvergenceWarning)
    for name, *study in (*_zoo(rng), *_nist(rng)):
        solvers = jl.TrustRegion(), jl.TrustRegion(precision="mixed")
        results = [jl.multistart(*study, solver=each, progress=False) for each in solvers]
        best = max(each.best.loglik for each in results)
        double, mixed = (
            np.mean((each.status == jl.Status.CONVERGED) & (each.loglik > best - SAME_LOGLIK))
            for each in results
        )
        gaps.append(100 * (mixed - double))
        print(f"  {name:12}{double:8.1%}{mixed:8.1%}", flush=True)
    if gaps:
        print(f"  The differences run from {min(gaps):+.1f} to {max(gaps):+.1f} points.")


def timed_phases(groups: int, own: bool) -> Callable[[], dict[str, float]]:
    from jaxlik.backend import mixed_precision
    from jaxlik.backend.tuned.refilling import RefillingStage
    from jaxlik.verdict import judge

    study = own_multistart(groups, STARTS, True) if own else by_jaxlik(groups, 4, True)
    seconds = collections.Counter[str]()

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = function(*arguments)
            seconds[name] += time.perf_counter() - began
            return result

        return call

    def timing(owner: Any, attribute: str, name: str) -> Any:
        return mock.patch.object(owner, attribute, timed(name, getattr(owner, attribute)))

    def job() -> dict[str, float]:
        study()
        seconds.clear()
        with (
            timing(RefillingStage, "run", "32 bits"),
            timing(mixed_precision._MixedStage, "run", "finish"),
            timing(judge, "_examined", "test"),
            timing(judge, "_diagnose", "diagnosis"),
        ):
            timed("the rest", study)()
        seconds["the rest"] -= seconds["finish"] + seconds["test"] + seconds["diagnosis"]
        seconds["finish"] -= seconds["32 bits"]
        return seconds

    return job


def phases() -> None:
    print("\nFour groups in mixed precision, on one core (microseconds for each start)")
    with worker(1) as one:
        for own in (False, True):
            seconds = one.job(timed_phases, 4, own)()
            parts = (f"{name} {1e6 * each / STARTS:.0f}" for name, each in seconds.items())
            print(f"  {'own Model' if own else 'built in':12}{', '.join(parts)}")
