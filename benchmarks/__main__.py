"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all of them."""

import importlib
import importlib.metadata
import os
import platform
import sys
from collections.abc import Callable

BENCHMARKS = {
    "growth": "scaling.growth",
    "mixture": "mixture.run",
    "mixture2": "mixture.run_on_two",
    "cores": "mixture.cores",
    "own": "own_models.mixture",
    "shares": "precision.shares",
    "phases": "precision.phases",
    "composing": "composing.run",
    "paired": "own_models.paired",
    "solvers": "release.solvers",
    "scipy": "hosted.run",
    "groups": "groups.bootstrap",
    "level": "groups.level",
    "map": "newton_map.run",
    "small": "censored.small",
    "large": "censored.large",
    "many": "censored.many",
    "landscape": "landscapes.dielectric",
    "sweep": "sweeps.run",
    "refine": "landscapes.refining",
    "waiting": "waiting.analysis",
    "coverage": "coverage.run",
    "zoo": "waiting.zoo",
    "zoo_warm": "waiting.zoo_warm",
    "cold": "waiting.small_fit",
    "search": "published.search",
    "minos": "published.minos",
    "integrate": "random_effects.growth",
    "warm": "release.warm",
    "dropped": "scaling.dropped_models",
    "step": "scaling.step_cost",
}


def benchmark(name: str) -> Callable[[], None]:
    module, function = BENCHMARKS[name].split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), function)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        raise SystemExit(f"No benchmark {sorted(unknown)}. The choices are {list(BENCHMARKS)}.")
    packages = ("jax", "optimistix", "scipy", "iminuit", "surpyval", "lifelines")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages))
    for name in names or BENCHMARKS:
        benchmark(name)()


if __name__ == "__main__":
    main(sys.argv[1:])
