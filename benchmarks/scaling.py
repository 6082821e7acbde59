"""How time and memory grow, and what a step costs against a bare value."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlik as jl
from benchmarks.censored import by_jaxlik, sample
from benchmarks.newton_map import DATA, MODEL, loglik, newton_map
from benchmarks.timing import PAPER_RANGES, agree, screen
from jaxlik.core.setup import Setup

MIXTURE, BOX = jl.models.PowerLawMixture(4), jl.Box(PAPER_RANGES)
TRUTH = {"beta": 9, "v0": 28, "t0": 2.5, "m": [0.2, 0.45, 0.7, 0.95], "p": [0.2, 0.35, 0.3, 0.15]}


def _starts(n: int) -> Callable[[], Any]:
    data, starts = jl.datasets.cable(4), BOX.sample(MIXTURE, n)
    return lambda: jl.multistart(MIXTURE, data, starts, progress=False)


def _rows(n: int) -> Callable[[], Any]:
    data = sample(n)
    return lambda: by_jaxlik(*data)


def _mixture_rows(n: int) -> Callable[[], Any]:
    data = MIXTURE.simulate(TRUTH, n)
    return lambda: jl.fit(MIXTURE, data, TRUTH | {"beta": 7, "v0": 30})


def _datasets(n: int) -> Callable[[], Any]:
    datasets = [jl.Observations.right_censored(*sample(50, seed)) for seed in range(n)]
    return lambda: jl.fit_many(jl.models.Weibull(), datasets, progress=False)


def _inspected_units(n: int) -> Callable[[], Any]:
    """Each unit has its own first inspection, and its own time between inspections."""
    rng = np.random.default_rng(0)
    life, gap = 10 * rng.weibull(2, n), rng.uniform(1, 3, n)
    first = gap * rng.random(n)
    last_seen = first + gap * np.floor((life - first) / gap)
    data = jl.Observations(np.maximum(last_seen, 0), last_seen + gap)

    def estimate() -> None:
        table = jl.nonparametric(data)
        agree("Weibull", np.interp(10, table["value"], table["estimate"]), np.exp(-1), 0.1)

    return estimate


JOBS: dict[str, tuple[Callable[[int], Callable[[], Any]], int]] = {
    "starts of the mixture": (_starts, 1000),
    "starts of the Newton map": (lambda n: lambda: newton_map(round(n**0.5)), 100_000),
    "rows of a Weibull fit": (_rows, 100_000),
    "rows of a four-group fit": (_mixture_rows, 100_000),
    "data sets of 50 rows": (_datasets, 10_000),
    "units of Turnbull's estimate": (_inspected_units, 10_000),
}


def peak_memory(name: str, size: int) -> None:
    JOBS[name][0](size)()
    print(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        / (1e9 if sys.platform == "darwin" else 1e6)
    )


def growth() -> None:
    print("\nTen times the work: the ratio of times, and the peak memory of a new process")
    memory = {}
    for name, (_, size) in JOBS.items():  # First, since a child inherits its parent's peak.
        calls = (
            f"from benchmarks.scaling import *; peak_memory({name!r}, {n})"
            for n in (size, 10 * size)
        )
        memory[name] = [
            float(subprocess.check_output([sys.executable, "-c", call])) for call in calls
        ]
    for name, (make, size) in JOBS.items():
        few, many = screen({"few": make(size), "many": make(10 * size)}, rounds=5).values()
        print(
            f"  {10 * size:>9,} {name:28}{many.seconds:7.2f} s {many.seconds / few.seconds:5.1f}x"
            f"   {memory[name][0]:.2f} GB to {memory[name][1]:.2f} GB",
            flush=True,
        )


def dropped_models() -> None:
    print("\nFitting and dropping models: resident memory, and memory maps (Linux)")
    with tempfile.TemporaryDirectory() as cache:
        code = "from benchmarks.scaling import fit_and_drop; fit_and_drop(1000)"
        settings = os.environ | {"JAXLIK_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", code], env=settings, check=True)


def fit_and_drop(count: int) -> None:
    for made in range(1, count + 1):
        # Every tenth is a new function, which is compiled. The others are loaded.
        model = jl.Model(lambda p, x, k=made // 10: loglik(p, x) + k, MODEL.params)
        assert jl.fit(model, DATA, {"scale": 5.0, "shape": 4.0}).converged
        if made % (count // 5) == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            megabytes = pages * resource.getpagesize() / 1e6
            print(f"  after {made:5,}{megabytes:8.0f} MB{maps:8,} maps", flush=True)


def step_cost() -> None:
    setup = Setup.of(MIXTURE, jl.datasets.cable(4))
    problem = setup.objective()
    x = setup.frame().from_flat(setup.layout.flatten(BOX.sample(MIXTURE, 4096)))

    def mapped(function: Callable[[Any], Any]) -> Callable[[], Any]:
        run = jax.jit(lambda points: jax.lax.map(function, points, batch_size=16))
        return lambda: jax.block_until_ready(run(x))

    def ours() -> Any:
        return (
            jl.compare(MIXTURE, data, {"": jl.TrustRegion()}, starts, progress=False)
            .table()
            .iloc[0]
        )

    data, starts = jl.datasets.cable(4), BOX.sample(MIXTURE, 1000)
    timings = screen(
        {
            "value": mapped(problem.value),
            "value and gradient": mapped(problem.value_and_gradient),
            "value, gradient and Hessian, by cells": mapped(problem.derivatives),
            "the Hessian by jax.hessian": mapped(jax.hessian(problem.value)),
        },
        rounds=5,
    )
    costs = {name: each.seconds / len(x) for name, each in timings.items()}
    rows = [ours() for _ in range(3)]
    costs["a trust-region step, all included"] = np.median(
        [row.seconds / row.steps / 1000 for row in rows]
    )
    print("\nFour groups, 200 rows (microseconds on one thread)")
    for name, cost in costs.items():
        print(f"  {name:42}{1e6 * cost:8.1f} {cost / costs['value']:6.1f} values")
