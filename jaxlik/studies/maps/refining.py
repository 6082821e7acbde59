"""Fill a grid by running only the points that lie beside a change of outcome.

A coarse lattice is run in full. Then its spacing is halved: each new point takes the outcome of a
neighbour, and is run if that differs from any other neighbour's, until no such point is left.
"""

import math
from collections.abc import Callable

import numpy as np

_COARSEST = 8
"""The first lattice takes every eighth point at most, and more of them on a small grid."""
_FEW, _LOOK_AHEAD = 5e-4, 3
"""A thin streak is followed a point or two in each round, and a round has a fixed cost. So when
fewer than this share of the points are in doubt, those this far round them are run too."""
_FOR_FAILURES = 0.03
"""Where a solver is flung about, its kind of failure changes from each start to the next. Once
following those edges would take this share of the points, all failures count as one outcome."""

Outcomes = Callable[[np.ndarray], np.ndarray]
"""Runs some points, given as indices into the flattened grid, and numbers each one's outcome:
a maximum from 0 up, and a kind of failure below 0."""


def refined(shape: tuple[int, ...], outcomes: Outcomes, also: np.ndarray) -> np.ndarray:
    """For each point, the one that stands for it: itself, if it was run.

    Args:
        also: Points to run whatever their neighbours do, since a small basin may lie round them.
    """
    from scipy.ndimage import binary_dilation

    index = np.arange(math.prod(shape)).reshape(shape)
    source, outcome = np.zeros(shape, int), np.zeros(index.size, np.int32)
    is_run = np.zeros(index.size, bool)

    def run(points: np.ndarray) -> None:
        outcome[points], is_run[points] = outcomes(points), True
        source.flat[points] = points

    stride = _first_stride(shape)
    coarse = _lattice(shape, stride)
    run(np.union1d(index[np.ix_(*coarse)], also))
    least = -math.inf
    while stride > 1:
        stride //= 2
        fine = _lattice(shape, stride)
        parents = [old[_nearest(old, new)] for old, new in zip(coarse, fine, strict=True)]
        points = index[np.ix_(*fine)]
        source.flat[points] = np.where(is_run[points], points, source[np.ix_(*parents)])
        shown, waiting = outcome[source.flat[points]], ~is_run[points]
        if _between_failures(shown).sum() > _FOR_FAILURES * index.size:
            least = -1
        while (doubtful := waiting & _beside_a_change(np.maximum(shown, least))).any():
            if doubtful.sum() < _FEW * index.size:
                doubtful = waiting & binary_dilation(doubtful, iterations=_LOOK_AHEAD)
            run(points[doubtful])
            shown[doubtful], waiting[doubtful] = outcome[points[doubtful]], False
        coarse = fine
    return source


def _between_failures(outcomes: np.ndarray) -> np.ndarray:
    return _beside_a_change(outcomes) & ~_beside_a_change(np.maximum(outcomes, -1))


def _first_stride(shape: tuple[int, ...]) -> int:
    return min(1 << int(np.log2(max((max(shape) - 1) / 2, 1)) / 2), _COARSEST)


def _lattice(shape: tuple[int, ...], stride: int) -> list[np.ndarray]:
    return [np.union1d(np.arange(0, size, stride), size - 1) for size in shape]


def _nearest(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.searchsorted((old[1:] + old[:-1]) / 2, new)


def _beside_a_change(outcomes: np.ndarray) -> np.ndarray:
    """Which points differ from the next along some axis, or from the one before."""
    beside = np.zeros(outcomes.shape, bool)
    for axis in range(outcomes.ndim):
        along, marked = np.moveaxis(outcomes, axis, 0), np.moveaxis(beside, axis, 0)
        change = along[1:] != along[:-1]
        marked[1:] |= change
        marked[:-1] |= change
    return beside
