"""Tell the maxima that runs have reached apart, up to label switching."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlik.core.linalg import row_norms
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.execution.ordering import factors_at
from jaxlik.io import tables
from jaxlik.search.ranking import SAME_LOGLIK
from jaxlik.solvers.protocol import Solver
from jaxlik.verdict.diagnosis import NEGLIGIBLE
from jaxlik.verdict.results import Outcome
from jaxlik.verdict.strict import GAIN, tolerance_for

_POINT_ROUNDING = 1e-12
"""Relative. It lets a fixed label, which has no error, differ by rounding."""
_LOGLIK_ROUNDING = 1e-13
_SAME_MAXIMUM = 0.01
"""The share of a standard error within which two ends are one maximum."""
_SHORTFALL = 1e-5
"""How far below a maximum an end at it may lie."""


def chance_of_new(found: np.ndarray) -> float:
    """That one more run finds something new, given what each run found, or -1 for nothing.

    This is Good and Turing's estimate, the share of runs that were alone in their find, with one
    added to each count so that a finite search never claims certainty.
    """
    alone = int((np.bincount(found[found >= 0]) == 1).sum())
    return (alone + 1) / (len(found) + 1)


def unfinished(status: np.ndarray) -> np.ndarray:
    """The runs in whose end the verdict found nothing but that the solver had stopped."""
    return np.asarray((status == Status.STALLED) | (status == Status.MAX_STEPS))


def near_misses(status: np.ndarray, loglik: np.ndarray, best: np.ndarray | float) -> np.ndarray:
    """The runs that stopped short of the best maximum by less than any interval or test would show."""
    return unfinished(status) & (abs(loglik - best) < NEGLIGIBLE)


@dataclasses.dataclass
class Attractors:
    """The distinct maxima met so far, by any solver, in the order of their discovery."""

    setup: Setup
    batch_size: int
    points: list[np.ndarray] = dataclasses.field(default_factory=list)
    logliks: list[float] = dataclasses.field(default_factory=list)
    errors: list[np.ndarray] = dataclasses.field(default_factory=list)

    def copy(self) -> "Attractors":
        return Attractors(
            self.setup, self.batch_size, [*self.points], [*self.logliks], [*self.errors]
        )

    def add(self, point: np.ndarray, loglik: float, error: np.ndarray) -> None:
        self.points.append(point)
        self.logliks.append(loglik)
        self.errors.append(error + _POINT_ROUNDING * abs(point))

    def assign(self, outcome: Outcome, solver: Solver) -> np.ndarray:
        """Each run's maximum, or -1."""
        found = np.full(len(outcome.status), -1, np.int32)
        runs = np.flatnonzero(outcome.status == Status.CONVERGED)
        flat = self.setup.ordering(outcome.flat[runs])
        tolerance = float(tolerance_for(solver, flat.shape[1]))
        found[runs] = self.gather(flat, outcome.loglik[runs], self._error, tolerance)
        return found

    @np.errstate(all="ignore")
    def gather(
        self,
        flat: np.ndarray,
        logliks: np.ndarray,
        error_at: Callable[[np.ndarray], np.ndarray],
        tolerance: float = GAIN,
    ) -> np.ndarray:
        """The number of each point. They are the same if they differ by a small share of their error."""
        found, runs, index = np.empty(len(flat), np.int32), np.arange(len(flat)), 0
        while len(runs):
            if index == len(self.points):
                highest = logliks.argmax()
                self.add(flat[highest], logliks[highest], error_at(flat[highest]))
            slack = tolerance + _LOGLIK_ROUNDING * abs(self.logliks[index])
            same = logliks >= self.logliks[index] - max(10 * slack, _SHORTFALL)
            reach = max(_SAME_MAXIMUM, 3 * np.sqrt(2 * slack)) * self.errors[index]
            for column, centre, limit in zip(flat.T, self.points[index], reach, strict=True):
                same &= ~(abs(column - centre) > limit)
            found[runs[same]] = index
            runs, flat, logliks, index = runs[~same], flat[~same], logliks[~same], index + 1
        return found

    def _error(self, point: np.ndarray) -> np.ndarray:
        if not self.setup.frame().size:
            return 0 * point
        return row_norms(factors_at(self.setup, np.zeros(1, int), point[None], self.batch_size)[0])

    def ranking(self) -> np.ndarray:
        """The order of the maxima from the highest. Equal log-likelihoods go by their parameters."""
        if not self.points:
            return np.empty(0, int)
        return np.lexsort((*np.array(self.points).T[::-1], -np.round(self.logliks, 6)))

    def others_than(self, index: int) -> np.ndarray:
        """A row for each of the other maxima, the highest first: its point, and then its log-likelihood."""
        rows = [[*self.points[i], self.logliks[i]] for i in self.ranking() if i != index]
        return np.reshape(rows, (-1, self.setup.layout.size + 1))

    @property
    def best(self) -> float:
        return float(max(self.logliks, default=np.nan))

    def success(self, found: np.ndarray) -> np.ndarray:
        """Which runs reached the best maximum, or one as high."""
        best = np.array(self.logliks) >= self.best - SAME_LOGLIK - _LOGLIK_ROUNDING * abs(self.best)
        return np.append(best, False)[found]

    def labelled(self, found: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        """Number the maxima that these runs reached from 0, highest first.

        Returns the runs' labels, the table of those maxima, and their ranks among all known ones.
        """
        order = self.ranking()
        counts = np.bincount(found + 1, minlength=len(order) + 1)[1:][order]
        reached = order[counts > 0]
        labels = np.full(len(order) + 1, -1, np.int32)
        labels[reached] = np.arange(len(reached))
        columns = tables.by_label(
            self.setup.layout.labels,
            np.reshape(self.points, (-1, self.setup.layout.size))[reached],
            loglik=np.array(self.logliks, float)[reached],
            count=counts[counts > 0],
            share=counts[counts > 0] / len(found),
        )
        return labels[found], tables.frame(columns, name="attractor"), np.flatnonzero(counts > 0)
