"""Measure the rounding error of the log-likelihood, and step back from where it has taken over.

A small total can be made of huge terms, so the error cannot be told from the value. Moré and Wild
(2011) read it from a table of differences along a short line. Exact derivatives make that simpler:
they say what each difference should be, and what is left over is noise.
"""

from typing import NamedTuple

import numpy as np

from jaxlik.core.arrays import EPS
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.status import Cause, Status
from jaxlik.solvers.increments import MOST_NOISE, Increment
from jaxlik.verdict.diagnosis import (
    NEGLIGIBLE,
    ON_A_SLOPE,
    Diagnosis,
    Examiner,
    Finding,
    Points,
    Spectrum,
    logarithmic,
    typical_size,
)
from jaxlik.verdict.strict import COARSEST_RESOLUTION, GAIN, ROUNDING, resolution_of

_OFFSETS = np.array([3.0, 3.9, 5.1, 5.8, 7.1, 8.2, 9.0])
"""Along the line, in spacings. They are uneven, so as not to fall in step with the rounding."""
_SPACINGS = (1e-6, 1e-4, 1e-2)
"""As shares of a length. Values that do not move over one spacing are tried over the next."""
_LONGEST = 10.0
"""That length is at most this many standard errors."""
_LEAST_SPACING = 16 * EPS
_CLEAR = 0.01
"""The noise has been seen whole once it is this share of the change along the line."""
_SOUND = NEGLIGIBLE / 10
"""Up to this error, an end point is left where it is."""
_QUIETER = 30
"""A place is worth going back to if its error is this many times smaller."""
_MARGIN = 3
"""A value less this many times its error is a safe lower bound."""
_CURVED = 1e-3
"""With at least this scaled curvature in every direction, no direction is flat."""
_WAY_BACK = np.linspace(0, 1, 25)
_MOST_EXCUSED = 1e-5
"""Noise excuses a gain up to this, which leaves the estimate within 0.005 standard errors."""


class Noise(NamedTuple):
    error: np.ndarray
    """About the largest rounding error of a value."""
    one_sided: np.ndarray
    """Whether values and derivatives disagree in one direction all along the line."""


def measure(examiner: Examiner, points: Points, size: np.ndarray) -> Noise:
    """The noise at each point. `size` is a typical length for each coordinate."""
    error = EPS * abs(np.nan_to_num(points.value, posinf=0.0, neginf=0.0))
    one_sided = np.zeros(len(points), bool)
    length = np.minimum(size, _LONGEST / points.root_information)
    downhill = np.where(points.gradient > 0, -1.0, 1.0)  # Any wall lies the other way.
    rows = np.flatnonzero(points.finite)
    for share in _SPACINGS:
        if not len(rows):
            break
        spacing = downhill * np.maximum(share * length, _LEAST_SPACING * abs(points.x))
        line = points.x[rows] + _OFFSETS[:, None, None] * spacing[rows]
        found = Points.at(examiner, np.tile(points.runs[rows], len(line)), np.concatenate(line))
        behind, ahead = found[: -len(rows)], found[len(rows) :]
        steps = Increment.over(ahead.x - behind.x, behind.derivatives, ahead.derivatives)
        observed, implied, doubt, _ = (np.reshape(part, (-1, len(rows))) for part in steps)
        excess = np.nan_to_num(abs(observed - implied) - doubt, posinf=0.0).clip(0)
        error[rows] = np.maximum(error[rows], excess.max(0))
        unclear = error[rows] >= _CLEAR * np.nan_to_num(abs(implied)).max(0)
        same_sign = abs(np.sign(observed - implied).sum(0)) == len(observed)
        one_sided[rows] = unclear & same_sign & (excess.sum(0) > NEGLIGIBLE)
        rows = rows[unclear]
    return Noise(error, one_sided)


def spoils(error: np.ndarray, value: np.ndarray, limit: float = MOST_NOISE) -> np.ndarray:
    """Whether an error is beyond the limit, and beyond the last digits of a value of that size."""
    return error > limit + ROUNDING * abs(value)


def untrusted(
    examiner: Examiner, points: Points, size: np.ndarray, limit: float = MOST_NOISE
) -> np.ndarray:
    """Which values are spoilt by rounding, or tell another story than their derivatives."""
    found = measure(examiner, points, size)
    return spoils(found.error, points.value, limit) | found.one_sided


@np.errstate(all="ignore")
def is_noisy(examiner: Examiner, frame: Frame, x: np.ndarray, limit: float) -> bool:
    """The same for one point."""
    point = Points.at(examiner, np.zeros(1, int), x[None])
    return bool(untrusted(examiner, point, typical_size(frame, point, point.x), limit)[0])


def find_noise(diagnosis: Diagnosis) -> np.ndarray:
    """Measure it at each end. Move the ends that it has misled, and return which they are."""
    # On a plain slope, a formula that keeps its digits needs no measuring.
    needless = diagnosis.setup.likelihood.keeps_digits & ~(diagnosis.gain < ON_A_SLOPE)
    rows = diagnosis.rows(diagnosis.ends.finite & ~needless)
    diagnosis.noise[rows] = measure(
        diagnosis.examiner, diagnosis.ends[rows], diagnosis.size[rows]
    ).error
    moved = np.zeros(len(diagnosis.ends), bool)
    rows = diagnosis.rows(spoils(diagnosis.noise, diagnosis.ends.value, _SOUND))
    if len(rows):
        moved[_step_back(diagnosis, rows)] = True
    return moved


def _noise_at(diagnosis: Diagnosis, rows: np.ndarray, x: np.ndarray) -> tuple[Points, np.ndarray]:
    points = diagnosis.at(rows, x)
    error = measure(diagnosis.examiner, points, diagnosis.size[rows]).error
    return points, np.where(points.finite, error, np.inf)


def _quiet_way(diagnosis: Diagnosis, rows: np.ndarray) -> np.ndarray:
    """A move from each end to a much quieter place, or zeros.

    If moving one coordinate is enough, the others keep what they have gained. It goes to its start,
    or, since that may be in the noise too, to the centre of its constraint.
    """
    end, axes = diagnosis.ends.x[rows], np.eye(diagnosis.frame.size)
    back = diagnosis.start[rows] - end
    ways = [
        *(back * axis for axis in axes),
        *(-end * axis for axis in axes[logarithmic(diagnosis.frame)]),
        back,
    ]
    chosen = np.zeros(end.shape)
    for way in ways:
        ask = np.flatnonzero(~chosen.any(1) & way.any(1))
        error = _noise_at(diagnosis, rows[ask], (end + way)[ask])[1]
        quiet = ask[error < np.minimum(diagnosis.noise[rows[ask]] / _QUIETER, _SOUND / _MARGIN)]
        chosen[quiet] = way[quiet]
    return chosen


def _step_back(diagnosis: Diagnosis, rows: np.ndarray) -> np.ndarray:
    """Go towards a quieter place, to the best point whose log-likelihood is numerically reliable."""
    way = _quiet_way(diagnosis, rows)
    rows, way = rows[way.any(1)], way[way.any(1)]
    end = diagnosis.ends.x[rows]
    best, going = np.full(len(rows), -np.inf), np.arange(len(rows))
    for share in _WAY_BACK:
        points, error = _noise_at(diagnosis, rows[going], (end + share * way)[going])
        safe = np.where(spoils(error, points.value), -np.inf, points.loglik - _MARGIN * error)
        higher = safe > best[going]
        chosen = going[higher]
        best[chosen], diagnosis.noise[rows[chosen]] = safe[higher], error[higher]
        diagnosis.ends[rows[chosen]] = points[higher]
        going = going[error > _SOUND / _MARGIN]
    diagnosis.measure_gain(rows)
    return rows[(diagnosis.ends.x[rows] != end).any(1)]


def excusable(diagnosis: Diagnosis) -> tuple[np.ndarray, float]:
    """The ends that lack no more than their noise hides, and a tolerance that covers them."""
    hidden = np.minimum(_MARGIN * diagnosis.noise, _MOST_EXCUSED)
    sound = ~spoils(diagnosis.noise, diagnosis.ends.value)
    return diagnosis.rows(
        (diagnosis.gain > GAIN / 2) & (diagnosis.gain < hidden) & sound
    ), _MOST_EXCUSED


NOISY = Finding(
    Status.STALLED,
    Cause.NOISY,
    "The log-likelihood cannot be trusted near {point}: rounding error hides its shape, or its "
    "derivatives do not match its values. Rewrite the formula so that huge terms do not cancel, "
    "for example with log1p, expm1 or centred data, and check any derivative rule of your own.",
)


def swamped(diagnosis: Diagnosis) -> None:
    """The value itself means nothing."""
    diagnosis.decide(diagnosis.rows(spoils(diagnosis.noise, diagnosis.ends.value)), NOISY)


def unresolved(diagnosis: Diagnosis) -> None:
    """It looks like a maximum, but neighbouring floats are too far apart there to tell."""
    ends = diagnosis.ends
    resolution = resolution_of(ends.x, diagnosis.frame.unit, ends.root_information)
    coarse = (resolution >= COARSEST_RESOLUTION) & (resolution < 1)
    rows = diagnosis.rows(coarse & (diagnosis.gain < resolution**2))
    least = Spectrum.of(ends[rows], diagnosis.size[rows]).curvatures[:, 0]
    diagnosis.decide(rows[least > _CURVED], NOISY)


def halted_by_noise(diagnosis: Diagnosis, moved: np.ndarray) -> None:
    """Nothing else explains the end, and the solver could not have seen what was left to gain."""
    diagnosis.onward[diagnosis.rows(moved)] = diagnosis.ends.x[diagnosis.rows(moved)]
    blind = (diagnosis.noise > GAIN) & (diagnosis.gain < diagnosis.clear_change - NEGLIGIBLE)
    diagnosis.decide(diagnosis.rows(moved | blind), NOISY)
