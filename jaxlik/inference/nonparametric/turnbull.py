"""Turnbull's (1976) estimate for any censoring and truncation, with Frydman's (1994) intervals.

His EM iteration can need many thousands of steps, and never quite empties an interval. So the masses
come from Newton's method behind a barrier. In the distribution function each row involves only its
two ends, which keeps the Hessian sparse.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlik import progress

_BARRIERS = 10.0 ** -np.arange(3, 13)
_LAST_BARRIER = 1e-16
_MOST_STEPS = 60
_VANISHING = 0.5
"""A mass that a tenth of the barrier cuts to less than this share is held up by the barrier alone."""
_ROUNDING = 1e-14
_COLUMNS_AT_ONCE = 256


class _Spans(NamedTuple):
    """The log-likelihood is the weighted sum of the logs of the mass in first, ..., stop - 1."""

    first: np.ndarray
    stop: np.ndarray
    weight: np.ndarray
    """Negative for a window of truncation."""

    def merged(self, size: int) -> "_Spans":
        """Without repeats, and without those that hold all the mass."""
        keys, slot = np.unique(self.first * (size + 1) + self.stop, return_inverse=True)
        weight = np.bincount(slot, self.weight)
        kept = keys != size
        first, stop = np.divmod(keys[kept], size + 1)
        return _Spans(first, stop, weight[kept])

    def within(self, kept: np.ndarray) -> "_Spans":
        place = np.append(0, np.cumsum(kept))
        return _Spans(place[self.first], place[self.stop], self.weight)

    def chances(self, mass: np.ndarray) -> np.ndarray:
        """Each from the end at which the sums are smaller, to keep the digits of a thin tail."""
        below, above = np.append(0.0, np.cumsum(mass)), np.append(np.cumsum(mass[::-1])[::-1], 0.0)
        from_below = below[self.stop] - below[self.first]
        chances = np.where(
            below[self.stop] < above[self.first], from_below, above[self.first] - above[self.stop]
        )
        return np.maximum(chances, mass[self.first])

    def with_barrier(self, size: int, weight: float) -> "_Spans":
        each = np.arange(size), np.arange(size) + 1, np.full(size, weight)
        return _Spans(*(np.concatenate(pair) for pair in zip(self, each, strict=True)))

    def slopes(self, size: int) -> Any:
        """Of the chances, in the distribution function after each interval but the last."""
        from scipy.sparse import coo_array

        rows, ones = np.arange(len(self.first)), np.ones(len(self.first))
        entries = np.append(ones, -ones), (np.tile(rows, 2), np.append(self.stop, self.first))
        return coo_array(entries, (len(rows), size + 1)).tocsc()[:, 1:-1]


def _solver(slopes: Any, curvatures: np.ndarray) -> Any:
    """Solves with the information matrix, or gives NaN if that is singular."""
    from scipy.sparse.linalg import splu

    try:
        return splu((slopes.T @ (slopes * curvatures[:, None])).tocsc(), "MMD_AT_PLUS_A", 0.0).solve
    except RuntimeError:
        return lambda right: np.nan * right


def _maximised(spans: _Spans, mass: np.ndarray, barrier: float) -> np.ndarray:
    if len(mass) == 1:
        return np.ones(1)
    spans = spans.with_barrier(len(mass), barrier)
    slopes = spans.slopes(len(mass))

    def loglik(mass: np.ndarray) -> float:
        return float(spans.weight @ np.log(spans.chances(mass)))

    for _ in range(_MOST_STEPS):
        progress.pulse(1)
        chances, before = spans.chances(mass), loglik(mass)
        gradient = slopes.T @ (spans.weight / chances)
        # Truncation can make the Hessian indefinite. Without its terms, the step is still uphill.
        for weight in (spans.weight, spans.weight.clip(0)):
            move = _solver(slopes, weight / chances**2)(gradient)
            if (gain := gradient @ move) > 0:
                break
        if not gain > 0:
            break
        change = np.diff(move, prepend=0.0, append=0.0)
        length = 1 / max(1.0, (-change / mass).max() / 0.99)
        while length > _ROUNDING and not loglik(mass + length * change) > before - _ROUNDING:
            length /= 2
        mass = mass + length * change
        if gain < barrier / 100:
            break
    return mass


def _innermost(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intervals from one of `starts` to one of `ends` with neither kind between."""
    starts, ends = np.unique(starts), np.unique(ends)
    following = np.searchsorted(ends, starts, "right")
    last = np.diff(following, append=len(ends)) > 0
    return starts[last], ends[following[last]]


def turnbull(
    lower: np.ndarray, upper: np.ndarray, count: np.ndarray, entry: np.ndarray, cutoff: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The intervals that have mass, as starts and ends; the survival after each; and its standard error."""
    opens = np.where(lower == upper, np.nextafter(lower, -np.inf), lower)
    entry = np.minimum(entry, opens)
    starts, ends = _innermost(np.append(opens, cutoff), np.append(upper, entry))

    def covering(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.searchsorted(starts, low), np.searchsorted(ends, high, "right")

    def in_some(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        size = len(starts) + 1
        return (
            np.cumsum(np.bincount(first, minlength=size) - np.bincount(stop, minlength=size))[:-1]
            > 0
        )

    possible = in_some(*covering(opens, upper))
    starts, ends, weight = starts[possible], ends[possible], count / count.sum()
    rows = _Spans(*covering(opens, upper), weight)
    pairs = zip(rows, (*covering(entry, cutoff), -weight), strict=True)
    spans = _Spans(*(np.concatenate(pair) for pair in pairs)).merged(len(starts))

    mass = np.full(len(starts), 1 / len(starts))
    for barrier in _BARRIERS:
        before, mass = mass, _maximised(spans, mass, barrier)
    kept = mass > _VANISHING * before
    left = rows.within(kept)  # Under truncation, all of a row's mass can vanish with its window's.
    kept |= in_some(*(each[left.first == left.stop] for each in rows[:2]))
    spans = spans.within(kept).merged(int(kept.sum()))
    mass = _maximised(spans, mass[kept] / mass[kept].sum(), _LAST_BARRIER)
    survival = np.append(np.cumsum(mass[::-1])[::-1][1:], 0.0)
    starts = np.where(np.nextafter(starts, np.inf) == ends, ends, starts)
    return starts[kept], ends[kept], survival, np.sqrt(_variances(spans, mass) / count.sum())


def _variances(spans: _Spans, mass: np.ndarray) -> np.ndarray:
    """From the observed information, with the intervals that have mass taken as given."""
    size, variances = len(mass) - 1, np.zeros(len(mass))
    if size:
        solve = _solver(spans.slopes(len(mass)), spans.weight / spans.chances(mass) ** 2)
        for first in range(0, size, _COLUMNS_AT_ONCE):
            columns = np.eye(size, min(_COLUMNS_AT_ONCE, size - first), -first)
            variances[first : first + columns.shape[1]] = np.diagonal(solve(columns), -first)
    return np.where(variances >= 0, variances, np.nan)
