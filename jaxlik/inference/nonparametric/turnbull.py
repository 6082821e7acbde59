"""Turnbull's (1976) estimate for any censoring and truncation, with Frydman's (1994) intervals.

His EM iteration can need many thousands of steps, and never quite empties an interval. So the masses
come from Newton's method with a log barrier. Few intervals end with any mass, so it works on an active
set of them, to which each round adds those that would raise the likelihood (Wang 2008).
"""

import numpy as np

from jaxlik import backend, progress
from jaxlik.inference.nonparametric.information import Information
from jaxlik.inference.nonparametric.spans import Spans

_BARRIERS = 10.0 ** -np.arange(3, 13)
_LAST_BARRIER = 1e-16
_MOST_STEPS, _MOST_ROUNDS = 60, 100
_VANISHING = 0.5
"""A mass that a tenth of the barrier cuts to less than this share is held up by the barrier alone."""
_ROUNDING = 1e-14
_FIRST_INTERVALS = 128
_WORTH_ADDING = 1e-9
"""The least slope, of the mean log-likelihood in its mass, at which an interval is tried."""


def _maximised(spans: Spans, mass: np.ndarray, barrier: float, last_barrier: float) -> np.ndarray:
    """The best masses for one weight of the barrier, from those for the last."""
    if (size := len(mass)) == 1:
        return np.ones(1)
    spans = spans.joined(Spans(np.arange(size), np.arange(size) + 1, np.full(size, barrier)))
    # The first step has the last barrier's curvature, and so follows the path of the maxima.
    weight = np.append(spans.weight[:-size], np.full(size, last_barrier))
    probabilities = spans.probabilities(mass)
    loglik = spans.weight @ np.log(probabilities)
    for _ in range(_MOST_STEPS):
        progress.pulse(1)
        gradient = spans.at_ends(spans.weight / probabilities, size)[1:-1]
        # Truncation can make the Hessian indefinite. Without its terms, the step is still uphill.
        for each in (weight, weight.clip(0)):
            move = Information(spans, each / probabilities**2, size).solver()(gradient)
            if (gain := gradient @ move) > 0:
                break
        if not gain > 0:
            break
        change, before = np.diff(move, prepend=0.0, append=0.0), loglik
        length = 1 / max(1.0, (-change / mass).max() / 0.99)
        while True:
            probabilities = spans.probabilities(mass + length * change)
            loglik = spans.weight @ np.log(probabilities)
            if loglik > before - _ROUNDING or length < _ROUNDING:
                break
            length /= 2
        mass, weight = mass + length * change, spans.weight
        if gain < barrier / 100:
            break
    return mass


def _covered(spans: Spans, size: int) -> np.ndarray:
    """Which intervals lie in some span."""
    return spans.totals(np.ones(len(spans.first)), size) > 0


def _best_on(working: np.ndarray, rows: Spans, spans: Spans) -> np.ndarray:
    """The masses of all intervals, if only those in the mask `working` may have any."""
    size = int(working.sum())
    rows, spans = rows.within(working), spans.within(working).merged(size)
    mass = np.full(size, 1 / size)
    for last, barrier in zip(np.append(_BARRIERS[0], _BARRIERS), _BARRIERS, strict=False):
        before, mass = mass, _maximised(spans, mass, barrier, last)
    kept = mass > _VANISHING * before
    left = rows.within(kept)  # Under truncation, all of a row's mass can vanish with its window's.
    kept |= _covered(Spans(*(each[left.first == left.stop] for each in rows)), size)
    spans, mass = spans.within(kept).merged(int(kept.sum())), mass[kept] / mass[kept].sum()
    masses = np.zeros(len(working))
    masses[np.flatnonzero(working)[kept]] = _maximised(spans, mass, _LAST_BARRIER, _LAST_BARRIER)
    return masses


def _first_intervals(rows: Spans, size: int) -> np.ndarray:
    """A mask of some evenly spread ones, and of the fewest that give every row one."""
    chosen = np.zeros(size, bool)
    chosen[np.linspace(0, size - 1, _FIRST_INTERVALS).round().astype(int)] = True
    stops = np.full(size + 1, size + 1)
    np.minimum.at(stops, rows.first, rows.stop)
    earliest_stop, place = np.minimum.accumulate(stops[::-1])[::-1].tolist(), 0
    while (place := earliest_stop[place]) <= size:
        chosen[place - 1] = True
    return chosen


def _steepest_intervals(spans: Spans, mass: np.ndarray) -> np.ndarray:
    """A mask of the best interval to add in each gap between those that have mass."""
    has_mass = mass > 0
    slopes = spans.totals(
        spans.weight / spans.within(has_mass).probabilities(mass[has_mass]), len(mass)
    )
    slopes[has_mass] = 0.0
    gap, steepest = np.cumsum(has_mass), np.full(has_mass.sum() + 1, _WORTH_ADDING)
    np.maximum.at(steepest, gap, slopes)
    return np.asarray(slopes == steepest[gap])


def _masses(rows: Spans, spans: Spans, size: int) -> np.ndarray:
    """Those that maximise the likelihood of `spans`, which are the rows and their windows."""
    mass = _best_on(_first_intervals(rows, size), rows, spans)
    for _ in range(_MOST_ROUNDS):
        if not (added := _steepest_intervals(spans, mass)).any():
            break
        had_mass, mass = mass > 0, _best_on((mass > 0) | added, rows, spans)
        if np.array_equal(had_mass, mass > 0):
            break
    return mass


def _innermost(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intervals from one of `starts` to one of `ends` with neither kind between."""
    starts, ends = np.unique(starts), np.unique(ends)
    following = np.searchsorted(ends, starts, "right")
    last = np.diff(following, append=len(ends)) > 0
    return starts[last], ends[following[last]]


@backend.one_blas_thread()
def turnbull(
    lower: np.ndarray, upper: np.ndarray, count: np.ndarray, entry: np.ndarray, cutoff: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The intervals that have mass, as starts and ends; the survival after each; and its standard error."""
    opens = np.where(lower == upper, np.nextafter(lower, -np.inf), lower)
    entry, weight = np.minimum(entry, opens), count / count.sum()
    starts, ends = _innermost(np.append(opens, cutoff), np.append(upper, entry))

    def covering(low: np.ndarray, high: np.ndarray, weight: np.ndarray) -> Spans:
        return Spans(np.searchsorted(starts, low), np.searchsorted(ends, high, "right"), weight)

    possible = _covered(covering(opens, upper, weight), len(starts))
    starts, ends = starts[possible], ends[possible]
    rows = covering(opens, upper, weight)
    spans = rows.joined(covering(entry, cutoff, -weight))
    mass = _masses(rows, spans, len(starts))
    kept = mass > 0
    survival = np.append(np.cumsum(mass[kept][::-1])[::-1][1:], 0.0)
    variances = _variances(spans.within(kept).merged(len(survival)), mass[kept], survival)
    starts = np.where(np.nextafter(starts, np.inf) == ends, ends, starts)
    return starts[kept], ends[kept], survival, np.sqrt(variances / count.sum())


def _variances(spans: Spans, mass: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """From the observed information, with the intervals that have mass taken as given."""
    if len(mass) == 1:
        return np.zeros(1)
    information = Information(spans, spans.weight / spans.probabilities(mass) ** 2, len(mass))
    variances = np.append(information.variances(survival[:-1]), 0.0)
    return np.where(variances >= 0, variances, np.nan)
