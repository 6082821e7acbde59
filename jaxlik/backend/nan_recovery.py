"""An examiner that takes derivatives again where they are NaN at a finite value.

The second way (`core.tracing.zero_products`) is slower, and is compiled only once a point needs it.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.tracing.zero_products import has_lost_derivatives
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict.diagnosis import Examiner
from jaxlik.verdict.strict import Examination


@dataclasses.dataclass
class RecoveringExaminer:
    """An `Examiner` for a setup whose likelihood `may_have_nan_derivatives`."""

    setup: Setup
    examiner_of: Callable[[Setup], Examiner]

    def __post_init__(self) -> None:
        self._first = self.examiner_of(self.setup)

    @functools.cached_property
    def _second(self) -> Examiner:
        return self.examiner_of(self.setup.with_zero_products())

    def examine(
        self,
        runs: np.ndarray,
        x: np.ndarray,
        tolerance: float | None = None,
        frozen: np.ndarray | None = None,
    ) -> Examination[np.ndarray]:
        found = self._first.examine(runs, x, tolerance, frozen)
        if len(lost := np.flatnonzero(has_lost_derivatives(*found.derivatives))):
            again = self._second.examine(runs[lost], x[lost], tolerance, _rows(frozen, lost))
            found = Examination(*map(np.array, found))
            for whole, part in zip(found, again, strict=True):
                whole[lost] = part
        return found

    def climb(
        self, runs: np.ndarray, x: np.ndarray, solver: TrustRegion, frozen: np.ndarray | None = None
    ) -> np.ndarray:
        ends = np.array(self._first.climb(runs, x, solver, frozen))
        stuck = np.flatnonzero((ends == x).all(1))
        found = self._first.examine(runs[stuck], x[stuck], None, _rows(frozen, stuck))
        if len(lost := stuck[has_lost_derivatives(*found.derivatives)]):
            ends[lost] = self._second.climb(runs[lost], x[lost], solver, _rows(frozen, lost))
        return ends


def _rows(frozen: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if frozen is None else frozen[rows]
