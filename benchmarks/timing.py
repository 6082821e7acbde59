"""Time rivals in turn, so that a machine whose speed drifts treats them alike."""

import dataclasses
import statistics
import time
from collections.abc import Callable
from typing import Any

PAPER_RANGES = {"beta": (1, 10), "v0": (10, 60), "t0": (1, 5), "m": (0, 1)}
"""The box from which Hirose and Komori draw their starts."""


@dataclasses.dataclass
class Timing:
    seconds: float
    """The median of the warm runs."""
    setup: float
    """What the first run took beyond that: compilation, and imports made on first use."""
    result: Any


def _mean_seconds(run: Callable[[], Any], at_least: float) -> float:
    began, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - began < at_least:
        run()
        calls += 1
    return (time.perf_counter() - began) / calls


def screen(
    rivals: dict[str, Callable[[], Any]], rounds: int = 3, turn_seconds: float = 0.0
) -> dict[str, Timing]:
    """In each round, every rival runs once, and then again until its turn has lasted this long."""
    first, results = {}, {}
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for name, run in rivals.items():
        began = time.perf_counter()
        results[name] = run()
        first[name] = time.perf_counter() - began
    for _ in range(rounds):
        for name, run in rivals.items():
            times[name].append(_mean_seconds(run, turn_seconds))
    warm = {name: statistics.median(each) for name, each in times.items()}
    return {
        name: Timing(warm[name], max(first[name] - warm[name], 0), results[name]) for name in rivals
    }


def report(
    title: str,
    unit: str,
    figures: dict[str, float],
    timings: dict[str, Timing],
    higher: bool = False,
) -> None:
    """Print each figure. Names that start with jaxlik get their ratio to the best of the others."""
    peers = [figure for name, figure in figures.items() if not name.startswith("jaxlik")]
    print(f"\n{title} ({unit})")
    for name, figure in figures.items():
        line = f"  {name:42}{figure:12.4g}   set-up {timings[name].setup:5.1f} s"
        if name.startswith("jaxlik"):
            ratio = figure / max(peers) if higher else min(peers) / figure
            line += f"   {ratio:.3g}x the best peer"
        print(line, flush=True)


def agree(name: str, found: Any, expected: Any, tolerance: float) -> None:
    import numpy as np

    if not np.allclose(found, expected, rtol=tolerance, atol=0):
        raise SystemExit(f"{name} disagrees with jaxlik: {found} against {expected}")
