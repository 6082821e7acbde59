"""The information matrix of Turnbull's estimate: solves with it, and the diagonal of its inverse.

Its variables are the distribution function after each interval but the last. A span involves only
its two ends, so the matrix is sparse, and banded if the spans are short.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlik.inference.nonparametric.spans import Spans

_FACTORED_ENTRIES = 1e6
"""A larger band is cut to this size, and conjugate gradients make up for the rest."""
_INVERTED_ENTRIES = 1e7
"""With a larger band, only some variances are computed, and the others are interpolated."""
_COMPUTED_VARIANCES = 100
_LEAST_BLOCK = 64
_SOLVED, _MOST_ITERATIONS = 1e-8, 500
_ROUNDING_MARGIN = 1 + 1e-15
"""On the diagonal, so that rounding cannot make a pivot negative."""


class Information(NamedTuple):
    """That of some spans over `size` intervals, with minus the second derivative of each one's term."""

    spans: Spans
    curvatures: np.ndarray
    size: int

    def _is_inner(self) -> np.ndarray:
        return (self.spans.first > 0) & (self.spans.stop < self.size)

    def _bandwidth(self) -> int:
        return int((self.spans.stop - self.spans.first)[self._is_inner()].max(initial=0))

    def _band(self, width: int) -> np.ndarray:
        """The diagonal, and then this many diagonals below it."""
        first, stop, _ = self.spans
        length, columns = stop - first, self.size + 1
        near = self._is_inner() & (length <= width)
        places = np.concatenate([first, stop, (length * columns + first)[near]])
        entries = np.concatenate([self.curvatures, self.curvatures, -self.curvatures[near]])
        return np.bincount(places, entries, (width + 1) * columns).reshape(-1, columns)[:, 1:-1]

    def _times(self, vector: np.ndarray) -> np.ndarray:
        padded = np.concatenate([[0.0], vector, [0.0]])
        changes = padded[self.spans.stop] - padded[self.spans.first]
        return self.spans.at_ends(self.curvatures * changes, self.size)[1:-1]

    def solver(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function that solves with the matrix. It gives NaN if that is not positive definite."""
        from scipy import linalg
        from scipy.sparse.linalg import LinearOperator, cg

        width = min(self._bandwidth(), max(int(_FACTORED_ENTRIES / self.size), 1))
        band = self._band(width)
        band[0] *= _ROUNDING_MARGIN
        try:
            factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
        except linalg.LinAlgError:
            return lambda right: np.nan * right

        def by_band(right: np.ndarray) -> np.ndarray:
            return np.asarray(linalg.cho_solve_banded((factor, True), right, check_finite=False))

        if width == self._bandwidth():
            return by_band
        matrix, preconditioner = (
            LinearOperator((self.size - 1,) * 2, each, dtype=float)
            for each in (self._times, by_band)
        )
        return lambda right: cg(
            matrix, right, rtol=_SOLVED, maxiter=_MOST_ITERATIONS, M=preconditioner
        )[0]

    def variances(self, survival: np.ndarray) -> np.ndarray:
        """The diagonal of the inverse; NaN where there is none. `survival` is 1 less each variable."""
        width = self._bandwidth()
        if width * self.size > _INVERTED_ENTRIES:
            return self._interpolated_variances(survival)
        try:
            return _diagonal_of_inverse(self._band(width))
        except np.linalg.LinAlgError:
            return np.full(self.size - 1, np.nan)

    def _interpolated_variances(self, survival: np.ndarray) -> np.ndarray:
        """As multiples of a binomial variance they vary slowly, but for the two tails."""
        steps, solve = np.arange(self.size - 1), self.solver()
        tail = np.geomspace(1, self.size / 2, _COMPUTED_VARIANCES // 4).astype(int) - 1
        evenly = np.linspace(0, steps[-1], _COMPUTED_VARIANCES // 2).astype(int)
        chosen = np.unique(np.concatenate([tail, evenly, steps[-1] - tail]))
        computed = np.array([solve((steps == step).astype(float))[step] for step in chosen])
        binomial = survival * (1 - survival)
        return np.asarray(binomial * np.interp(steps, chosen, computed / binomial[chosen]))


def _diagonal_of_inverse(band: np.ndarray) -> np.ndarray:
    """In blocks as wide as the band, the matrix is tridiagonal. Eliminate forwards, and sum backwards."""
    width, size = len(band) - 1, band.shape[1]
    blocks = np.array_split(np.arange(size), max(size // max(width, _LEAST_BLOCK), 1))

    def block(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        distance = abs(rows[:, None] - columns)
        entries = band[np.minimum(distance, width), np.minimum(rows[:, None], columns)]
        return np.where(distance <= width, entries, 0.0)

    eliminated, inverse = [], np.linalg.inv(block(blocks[0], blocks[0]))
    for this, following in itertools.pairwise(blocks):
        coupling = block(this, following)
        eliminated.append((inverse, gain := inverse @ coupling))
        inverse = np.linalg.inv(block(following, following) - coupling.T @ gain)
    diagonals = [inverse.diagonal().copy()]
    for own, gain in reversed(eliminated):
        inverse = own + gain @ inverse @ gain.T
        diagonals.append(inverse.diagonal().copy())
    return np.concatenate(diagonals[::-1])
