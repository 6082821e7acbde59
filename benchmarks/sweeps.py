"""What following the maxima adds to the searches of a sweep."""

import warnings

import numpy as np

import jaxlik as jl
from benchmarks.own_models import own_mixture
from benchmarks.timing import PAPER_RANGES, screen

_GROUPS, _BETAS = 5, np.linspace(7, 11, 9)


def _timed(name: str, model: jl.Model, data: object, count: int) -> None:
    starts = jl.Box(PAPER_RANGES).sample(model, count)

    def multistarts() -> None:
        for beta in _BETAS:
            jl.multistart(model, data, starts, fixed={"beta": beta}, progress=False)

    def sweep() -> jl.Sweep:
        return jl.sweep(model, data, {"beta": _BETAS}, starts, progress=False)

    ours, plain = screen({"sweep": sweep, "multistarts": multistarts}).values()
    branches, ratio = ours.result.branches["branch"].nunique(), ours.seconds / plain.seconds
    print(
        f"  {name:10}{count:6,} starts {ours.seconds:7.2f} against {plain.seconds:5.2f}   "
        f"{ratio:.2f}x, with {branches} branches"
    )


def run() -> None:
    print("\nA sweep of five groups over nine values of beta, against nine multistarts (seconds)")
    cables = jl.datasets.cable(4)
    with warnings.catch_warnings(action="ignore", category=jl.ConvergenceWarning):
        for count in (200, 1000):
            _timed("built in", jl.models.PowerLawMixture(_GROUPS), cables, count)
            _timed("own", *own_mixture(_GROUPS), count)
