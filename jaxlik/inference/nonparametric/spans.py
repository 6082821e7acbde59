"""A log-likelihood that is a weighted sum of the logs of masses in runs of intervals."""

from typing import NamedTuple

import numpy as np


class Spans(NamedTuple):
    """Each holds the intervals first, ..., stop - 1."""

    first: np.ndarray
    stop: np.ndarray
    weight: np.ndarray
    """Negative for a window of truncation."""

    def joined(self, other: "Spans") -> "Spans":
        return Spans(*map(np.concatenate, zip(self, other, strict=True)))

    def merged(self, size: int) -> "Spans":
        """Without repeats, and without those that hold all the mass."""
        keys, slot = np.unique(self.first * (size + 1) + self.stop, return_inverse=True)
        weight = np.bincount(slot, self.weight)
        kept = keys != size
        first, stop = np.divmod(keys[kept], size + 1)
        return Spans(first, stop, weight[kept])

    def within(self, kept: np.ndarray) -> "Spans":
        """The same spans, over the intervals that a mask keeps."""
        place = np.append(0, np.cumsum(kept))
        return Spans(place[self.first], place[self.stop], self.weight)

    def probabilities(self, mass: np.ndarray) -> np.ndarray:
        """Each from the end at which the sums are smaller, to keep the digits of a thin tail."""
        below, above = np.append(0.0, np.cumsum(mass)), np.append(np.cumsum(mass[::-1])[::-1], 0.0)
        from_below = below[self.stop] - below[self.first]
        probabilities = np.where(
            below[self.stop] < above[self.first], from_below, above[self.first] - above[self.stop]
        )
        return np.maximum(probabilities, mass[self.first])

    def at_ends(self, values: np.ndarray, size: int) -> np.ndarray:
        """At each boundary of the intervals: the values of the spans that stop, less those that begin."""
        return np.bincount(self.stop, values, size + 1) - np.bincount(self.first, values, size + 1)

    def totals(self, values: np.ndarray, size: int) -> np.ndarray:
        """For each interval, the sum of the values of the spans that hold it."""
        return -np.cumsum(self.at_ends(values, size))[:-1]
