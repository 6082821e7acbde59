"""Simulated power-law mixtures on which to benchmark solvers."""

import itertools

import numpy as np

from jaxlik.core.arrays import HostParams
from jaxlik.core.samples.observations import Observations
from jaxlik.errors import whole_number
from jaxlik.models import PowerLawMixture
from jaxlik.studies.box import Box

_GROUPS, _ROWS, _GAPS, _STEPS = (2, 3, 4), (100, 400), (0.15, 0.3), (0.5, 2.0)
_SHARED = {"beta": 8.0, "v0": 28.0, "t0": 2.5}
_LEAST_M = 0.1
_PAPER_BOX = Box({"beta": (1, 10), "v0": (10, 60), "t0": (1, 5), "m": (0, 1)})


def power_law_suite(
    starts: int = 20, seed: int = 0
) -> dict[str, tuple[PowerLawMixture, Observations, HostParams]]:
    """24 **simulated** problems for `benchmark`, each with this many starts from Hirose and Komori's box.

    They cross 2, 3 or 4 groups; 100 or 400 rows; a gap of 0.15 or 0.3 between the groups' m; and a
    step of 0.5 or 2. The weights are equal, beta = 8, v0 = 28, t0 = 2.5, and the least m is 0.1.

    Args:
        starts: How many starts each problem gets.
        seed: The same seed gives the same result.

    Returns:
        `(model, data, starts)` for each problem, by name.
    """
    whole_number(starts, "starts")
    problems, rng = {}, np.random.default_rng(whole_number(seed, "seed", least=0))
    for groups, rows, gap, step in itertools.product(_GROUPS, _ROWS, _GAPS, _STEPS):
        model = PowerLawMixture(groups)
        for_data, for_starts = rng.integers(2**31, size=2).tolist()
        truth = _SHARED | {
            "m": _LEAST_M + gap * np.arange(groups),
            "p": np.full(groups, 1 / groups),
        }
        problems[f"{groups} groups, {rows} rows, gap {gap:g}, step {step:g}"] = (
            model,
            model.simulate(truth, rows, seed=for_data, step=step),
            _PAPER_BOX.sample(model, starts, for_starts),
        )
    return problems
