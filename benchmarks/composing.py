"""What a prior or a tie adds to each step of a multistart."""

from collections.abc import Callable

import jax.numpy as jnp

import jaxlik as jl
from benchmarks.mixture import STARTS
from benchmarks.timing import PAPER_RANGES, screen
from benchmarks.workers import worker

_GROUPS = 4


def _models() -> dict[str, jl.Model]:
    plain = jl.models.PowerLawMixture(_GROUPS)
    return {
        "plain": plain,
        "penalised": jl.Penalized(plain, lambda p: jnp.log(p["p"]).sum() - p["beta"] / 10),
        "tied by a label": jl.Tied(plain, {"p[1]": "p[0]"}),
        "tied by a function": jl.Tied(plain, {"v0": lambda p: 15 * p["t0"]}),
    }


def seconds_per_step(precision: str) -> Callable[[], dict[str, float]]:
    models, data = _models(), jl.datasets.cable(_GROUPS)
    starts = jl.Box(PAPER_RANGES).sample(models["plain"], STARTS)
    solver = jl.TrustRegion(precision=precision)

    def study(model: jl.Model) -> Callable[[], object]:
        return lambda: jl.multistart(model, data, starts, solver=solver, progress=False)

    def job() -> dict[str, float]:
        timings = screen({name: study(model) for name, model in models.items()})
        return {name: t.seconds / float(t.result.n_steps.sum()) for name, t in timings.items()}

    return job


def run() -> None:
    print("\nA multistart of four groups, on one core (microseconds for each step)")
    with worker(1) as one:
        for precision in ("double", "mixed"):
            seconds = one.job(seconds_per_step, precision)()
            for name, each in seconds.items():
                ratio = each / seconds["plain"]
                print(f"  {precision:8}{name:20}{1e6 * each:8.1f}   {ratio:.2f}x the plain model")
