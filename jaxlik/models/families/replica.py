"""The design of a real test, read back from its observations, so that it can be simulated again."""

import functools
from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np

from jaxlik.core.arrays import SimulationDesign
from jaxlik.core.samples.observations import Observations
from jaxlik.data.table import strata
from jaxlik.errors import ModelError
from jaxlik.limits import check_simulation
from jaxlik.models.families.simulation import Censoring

_SAME_STEP = 1e-9
_UNITS_IN_LEVEL = 8
"""A covariate is left out if its levels would have fewer units than this, on average."""


def _refusal(reason: str) -> ModelError:
    return ModelError(
        f"The parametric bootstrap cannot tell how to repeat this test, since {reason}. Describe it "
        "in design=, as for simulate; or, for an interval, use method='bootstrap'."
    )


def _step(data: Observations) -> float | None:
    failed = np.isfinite(data.upper)
    widths = (data.upper - data.lower)[failed]
    if not widths.any():
        return None
    step, ends = widths[0], data.upper[failed]
    regular = 0 < step < np.inf and np.allclose(widths, step, _SAME_STEP, 0)
    if not (regular and np.allclose(ends / step, np.round(ends / step), _SAME_STEP, _SAME_STEP)):
        raise _refusal("its intervals are not steps of one width")
    return float(step)


def _censor(data: Observations) -> Censoring | None:
    """A censored unit keeps its time. One that failed draws a later one, from the Kaplan-Meier
    estimate of the censoring (Davison and Hinkley 1997, algorithm 3.1)."""
    censored = data.upper == np.inf
    if not censored.any():
        return None
    seen = np.where(censored, data.lower, data.upper)
    times, leaving = np.unique(seen[censored], return_counts=True)
    later = len(seen) - np.searchsorted(np.sort(seen), times, "right")
    if data.entry is not None:
        later -= len(seen) - np.searchsorted(np.sort(np.minimum(data.entry, seen)), times, "right")
    staying = np.append(1.0, np.cumprod(later / (later + leaving)))
    before = staying[np.searchsorted(times, seen)]

    def draw(n: int, rng: np.random.Generator) -> np.ndarray:
        place = np.searchsorted(-staying[1:], -before * rng.random(n))
        place = np.maximum(place, np.searchsorted(times, seen))  # A risk set may have run empty.
        return np.where(censored, seen, np.append(times, np.inf)[place])

    return draw


def _censor_by_level(data: Observations, names: Sequence[str]) -> Censoring | None:
    """The same within each level of these covariates, since each arm of a test may stop in its own time."""
    if not (data.upper == np.inf).any():
        return None
    arms: list[str] = []
    for name in names:
        if len(strata(data.covariates, [*arms, name], len(data))[0]) * _UNITS_IN_LEVEL <= len(data):
            arms.append(name)
    firsts, level = strata(data.covariates, arms, len(data))
    draws = [_censor(data[level == number]) for number in range(len(firsts))]

    def draw(n: int, rng: np.random.Generator) -> np.ndarray:
        limits = np.full(n, np.inf)
        for number, own in enumerate(draws):
            if own is not None:
                limits[level == number] = own(int(np.count_nonzero(level == number)), rng)
        return limits

    return draw


def design_of(
    data: Observations, given: SimulationDesign, covariates: Sequence[str]
) -> tuple[Observations, SimulationDesign]:
    """A row for each unit, and the settings of `simulate` that repeat the test, unless those are given."""
    if (data.count != np.round(data.count)).any():
        raise ModelError("The parametric bootstrap needs whole counts. Use method='bootstrap'.")
    check_simulation(int(data.count.sum()))
    units = data[np.arange(len(data)).repeat(data.count.astype(int))]
    readers: dict[str, Callable[[Observations], object]] = {
        "step": _step,
        "censor": functools.partial(_censor_by_level, names=covariates),
        "entry": attrgetter("entry"),
        "cutoff": attrgetter("cutoff"),
    }
    return units, {name: read(units) for name, read in readers.items() if name not in given} | given
