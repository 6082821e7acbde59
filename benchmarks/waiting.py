"""How long a researcher waits for a first answer. Every figure is from a new process."""

import json
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.published import ZOO, published_models
from benchmarks.timing import PAPER_RANGES, agree, screen
from benchmarks.workers import RELEASE, ROOT, installed_copy, launch, unpacked_release, worker


def _in_new_process(call: str, cache: str, package: Path = ROOT) -> Any:
    code = f"import json; from benchmarks.waiting import *; print(json.dumps({call}))"
    return json.loads(launch(code, package, cache).communicate()[0])


def five_calls() -> dict[str, tuple[float, float]]:
    """The seconds that each call of a first analysis takes, and a figure from its answer."""
    import jaxlik as jl

    model, data = jl.models.PowerLawMixture(4), jl.datasets.cable(4)
    starts = jl.Box(PAPER_RANGES).sample(model, 200)
    kinds = jl.Newton, jl.Continuation, jl.NelderMead, jl.TrustRegion, jl.LBFGS, jl.EMNewton
    solvers, fits = {kind.__name__: kind() for kind in kinds}, []
    calls = {
        "fit": lambda: fits.append(jl.fit(model, data)) or fits[0].loglik,
        "profile": lambda: fits[0].confint(method="profile").to_numpy().sum(),
        "bootstrap": lambda: fits[0].confint(method="bootstrap").to_numpy().sum(),
        "select_groups": lambda: jl.select_groups(model, data, 6).table()["loglik"].sum(),
        "compare": lambda: jl.compare(model, data, solvers, starts).best_loglik,
    }
    found = {}
    for name, call in calls.items():
        began = time.perf_counter()
        answer = float(call())
        found[name] = time.perf_counter() - began, answer
    return found


def analysis() -> None:
    columns = {}
    with unpacked_release() as old:
        for version, package in {"now": ROOT, RELEASE: old}.items():
            with tempfile.TemporaryDirectory() as cache:
                for process in ("first", "next"):
                    columns[f"{version}, {process}"] = _in_new_process(
                        "five_calls()", cache, package
                    )
    print("\nA first analysis of cable(4), in the first process and in the next (seconds)")
    print(f"  {'':16}" + "".join(f"{name:>16}" for name in columns))
    for call, (_, expected) in columns[f"{RELEASE}, first"].items():
        agree(call, [each[call][1] for each in columns.values()], expected, 1e-3)
        print(f"  {call:16}" + "".join(f"{each[call][0]:16.2f}" for each in columns.values()))
    totals = [sum(seconds for seconds, _ in each.values()) for each in columns.values()]
    print(f"  {'in all':16}" + "".join(f"{total:16.2f}" for total in totals))


def zoo_starts() -> dict[str, list[float]]:
    """For each model, a flat start drawn at about a standard error from its estimate."""
    import numpy as np

    import jaxlik as jl
    from jaxlik.core.setup import Setup

    starts, rng = {}, np.random.default_rng(0)
    for name, make in published_models().items():
        model, data, *_ = make()
        fit, setup = jl.fit(model, data), Setup.of(model, data)
        frame, flat = setup.frame(), setup.layout.flatten(fit.params)
        x, move = frame.from_flat(flat), rng.multivariate_normal(0 * flat, fit.cov)
        starts[name] = frame.to_flat(x + np.linalg.lstsq(frame.jacobian(x), move)[0]).tolist()
    return starts


def first_fit(name: str, flat: list[float], by_scipy: bool) -> tuple[float, float]:
    """The seconds and the log-likelihood. SciPy works in the same unconstrained coordinates."""
    import jax
    import numpy as np
    from scipy import optimize

    import jaxlik as jl
    from jaxlik.core.setup import Setup

    model, data, *_ = published_models()[name]()
    setup = Setup.of(*published_models()[name]()[:2])
    jax.devices()
    began = time.perf_counter()
    if not by_scipy:
        fit = jl.fit(model, data, setup.layout.unflatten(np.array(flat)))
        return time.perf_counter() - began, fit.loglik

    def loss(x: Any) -> Any:
        return -setup.likelihood.total(setup.objective().to_params(x), setup.data)

    both, hessian = jax.jit(jax.value_and_grad(loss)), jax.jit(jax.hessian(loss))
    result = optimize.minimize(
        lambda x: tuple(map(np.array, both(x))),
        setup.frame().from_flat(np.array(flat)),
        jac=True,
        hess=lambda x: np.array(hessian(x)),
        method="trust-exact",
    )
    return time.perf_counter() - began, -float(result.fun)


def warm_fit(name: str, start: dict[str, Any]) -> Callable[[], float]:
    import jaxlik as jl

    model, data, *_ = published_models()[name]()
    return lambda: jl.fit(model, data, start, progress=False).loglik


def zoo_warm() -> None:
    if not ZOO.exists():
        return
    import numpy as np

    from jaxlik.core.setup import Setup

    print(f"\nThe same fits once warm (milliseconds: now, of which retracing, and {RELEASE})")
    with tempfile.TemporaryDirectory() as cache:
        starts = _in_new_process("zoo_starts()", cache)
    with worker() as new, worker(release=True) as old:
        for name, flat in starts.items():
            model, data, *_ = published_models()[name]()
            start = Setup.of(model, data).layout.unflatten(np.array(flat))
            start = {key: value.tolist() for key, value in start.items()}
            jobs = {"now": new.job(warm_fit, name, start), "retracing": new.job(retracing, name)}
            timings = screen(jobs | {RELEASE: old.job(warm_fit, name, start)}, rounds=5)
            agree(name, timings["now"].result, timings[RELEASE].result, 1e-8)
            cells = "".join(f"{1e3 * each.seconds:10.1f}" for each in timings.values())
            print(f"  {name:10}{cells}", flush=True)


def retracing(name: str) -> Callable[[], int]:
    """What each call spends on seeing whether the user's function has changed."""
    from jaxlik.core.setup import Setup

    model, data, *_ = published_models()[name]()
    return lambda: Setup.of(model, data).layout.size


def zoo() -> None:
    if not ZOO.exists():
        print("\nThe zoo of published models is not at ../shared/zoo, so it is not timed.")
        return
    print("\nA first fit from a start, with an empty cache (seconds: jaxlik, jit and trust-exact)")
    ratios = []
    with tempfile.TemporaryDirectory() as cache:
        starts = _in_new_process("zoo_starts()", cache)
    for name, start in starts.items():
        with tempfile.TemporaryDirectory() as cache:
            ours, peer = (
                _in_new_process(f"first_fit({name!r}, {start}, {by})", cache)
                for by in (False, True)
            )
        agree(name, peer[1], ours[1], 1e-5)
        ratios.append(ours[0] / peer[0])
        print(
            f"  {name:10}{ours[0]:8.2f}{peer[0]:8.2f}{ratios[-1]:7.2f} of the peer's time",
            flush=True,
        )
    print(f"  {'median':26}{statistics.median(ratios):7.2f}")


def small_fit() -> None:
    def seconds(name: str, cache: str) -> float:
        began = time.perf_counter()
        code = f"from benchmarks.censored import *; FITTERS[{name!r}](*sample(50))"
        process = launch(code, package, cache)
        process.communicate()
        assert process.returncode == 0
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as cache, installed_copy() as package:
        empty, _ = seconds("jaxlik", cache), seconds("lifelines", cache)
        pairs = [(seconds("jaxlik", cache), seconds("lifelines", cache)) for _ in range(7)]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    print("\nA new process: import, and one censored Weibull fit (seconds)")
    print(f"  jaxlik {ours:.2f}, lifelines {theirs:.2f}: {theirs / ours:.2f} times as fast")
    print(f"  jaxlik with an empty cache {empty:.2f}")
