"""The parametric bootstrap of the likelihood ratio between two numbers of groups (McLachlan 1987)."""

from collections.abc import Sequence

import numpy as np

from jaxlik.core.arrays import Data, SimulationDesign
from jaxlik.core.likelihoods.model import Model, draw_sample
from jaxlik.execution.runner import Runner
from jaxlik.fitting.result import Fit, reached_supremum
from jaxlik.search.ranking import SAME_LOGLIK
from jaxlik.studies.many import run_many, supremum_logliks


def is_testable(smaller: Fit, larger: Fit) -> bool:
    """A fit with coinciding or empty groups has a log-likelihood to compare. A spike has none."""
    return reached_supremum(smaller) and reached_supremum(larger)


def _statistic(smaller: np.ndarray | float, larger: np.ndarray | float) -> np.ndarray:
    """The larger model contains the smaller, so it is at least as high, whatever its search found."""
    return 2 * np.maximum(larger - smaller, 0.0)


def simulated(
    model: Model, fit: Fit, repeat: tuple[int, SimulationDesign], count: int, seed: Sequence[int]
) -> list[Data]:
    """Data sets from a fit, with the size and the design in `repeat`."""
    (size, design), rng = repeat, np.random.default_rng(seed)
    return [draw_sample(model, fit.params, size, rng, **design) for _ in range(count)]


def statistics(
    smaller: Model, larger: Model, datasets: list[Data], seed: int, runner: Runner
) -> np.ndarray:
    """That of each data set, from a search of both models; NaN where either failed."""
    searched = (
        run_many(model, datasets, None, None, None, seed, runner) for model in (smaller, larger)
    )
    return np.asarray(_statistic(*map(supremum_logliks, searched)))


def tested(smaller: Fit, larger: Fit, replicates: np.ndarray) -> tuple[float, float, float]:
    """The statistic, its p-value, and how many replicates failed. The data count as one more."""
    observed = float(_statistic(smaller.loglik, larger.loglik))
    sound = replicates[~np.isnan(replicates)]
    as_large = np.count_nonzero(sound >= observed - SAME_LOGLIK)
    return (
        observed,
        (1 + as_large) / (1 + len(sound)) if len(sound) else np.nan,
        len(replicates) - len(sound),
    )
