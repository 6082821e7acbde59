"""How tangled the edges of basins are. Both measures take an array of outcomes."""

from typing import NamedTuple

import numpy as np

from jaxlik.errors import ModelError

_DISTANCES = np.array([1, 2, 3, 4, 6, 8])
"""In starts. Further apart, the uncertain share begins to level off."""
_STARTS_PER_DISTANCE = 8
_FEWEST_DISTANCES = 3
_STRIPS = 8
"""The map is cut into this many for the jackknife."""


class Dimension(NamedTuple):
    dimension: float
    error: float


def entropy(outcomes: np.ndarray, box: int) -> float:
    sides = [min(box, size) for size in outcomes.shape]
    whole = outcomes[
        tuple(slice(n - n % side) for n, side in zip(outcomes.shape, sides, strict=True))
    ]
    boxes = whole.reshape(
        [k for n, side in zip(whole.shape, sides, strict=True) for k in (n // side, side)]
    )
    total = 0.0
    for label in np.unique(whole):
        share = (boxes == label).mean(tuple(range(1, boxes.ndim, 2)))
        total -= float((share * np.log(np.where(share > 0, share, 1))).mean())
    return total


def dimension(outcomes: np.ndarray) -> Dimension:
    """The share of pairs of starts that end differently grows as their distance^(axes - dimension)."""
    distances = _DISTANCES[min(outcomes.shape) >= _STARTS_PER_DISTANCE * _DISTANCES]
    if len(distances) < _FEWEST_DISTANCES:
        least = _STARTS_PER_DISTANCE * _DISTANCES[_FEWEST_DISTANCES - 1]
        raise ModelError(
            f"boundary_dimension needs at least {least} starts on each axis, and this map has "
            f"{min(outcomes.shape)}. A few hundred give a good figure."
        )
    counts = np.array([_uncertain(outcomes, distance, distances[-1]) for distance in distances])
    if not counts.any(1).all():
        raise ModelError(
            "This map has no edge to measure: its starts all end alike, but for any at its rim. "
            "Map a wider window."
        )
    logs = np.log(distances)
    (exponent, _), covariance = np.polyfit(logs, np.log(counts.sum(1)), 1, cov=True)
    # Leaving out one strip at a time shows how much the figure depends on the place.
    without = counts.sum(1, keepdims=True) - counts
    exponents = np.polyfit(logs, np.log(without[:, without.all(0)]), 1)[0]
    variance = covariance[0, 0] + (len(exponents) - 1) * exponents.var()
    return Dimension(float(outcomes.ndim - exponent), float(np.sqrt(variance)))


def _uncertain(outcomes: np.ndarray, distance: int, longest: int) -> np.ndarray:
    """In each strip, how many pairs this far apart differ. Their middles are the same for all."""
    rim = longest // 2
    inner = [slice(rim, size - (longest - rim)) for size in outcomes.shape]
    pairs = 0
    for axis, own in enumerate(inner):

        def moved(by: int, axis: int = axis, own: slice = own) -> np.ndarray:
            return outcomes[
                (*inner[:axis], slice(own.start + by, own.stop + by), *inner[axis + 1 :])
            ]

        pairs = pairs + (moved(-(distance // 2)) != moved(distance - distance // 2))
    return np.array([strip.sum() for strip in np.array_split(np.asarray(pairs), _STRIPS)])
