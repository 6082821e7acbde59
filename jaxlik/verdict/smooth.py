"""Ends where the log-likelihood is smooth, and yet has no strict maximum."""

import numpy as np

from jaxlik.core.status import ON_AN_EDGE, Cause, Status
from jaxlik.verdict import mixtures
from jaxlik.verdict.diagnosis import (
    NEGLIGIBLE,
    ON_A_SLOPE,
    Diagnosis,
    Finding,
    Points,
    Spectrum,
    logarithmic,
)
from jaxlik.verdict.profile_scan import ProfileScan, scan_profiles

_FAR = 12.0
"""A move in a logarithm that counts as running off: a factor of 160,000."""
_SADDLE_RISE = NEGLIGIBLE / 10
"""What the probe of a saddle aims to gain, beyond the noise."""
_SADDLE_REACH = 0.3
"""At most, as a share of any coordinate's size."""
_UNFORESEEN = 100
"""A rise of this many times what the derivatives promise is no unfinished climb."""
_LEADING = 0.05
"""The least share of a move with which a coordinate is named."""


def far_moves(diagnosis: Diagnosis) -> np.ndarray:
    """The way travelled in the coordinates that have run off, and 0 in the others."""
    unit, start, travel = diagnosis.frame.unit, diagnosis.start, diagnosis.ends.x - diagnosis.start
    own = np.where(unit > 0, unit, np.where(start == 0, 1.0, abs(start)))
    far = abs(travel) > own * np.where(logarithmic(diagnosis.frame), _FAR, np.exp(_FAR))
    return np.where(far, travel, 0.0)


FLUNG = Finding(
    Status.DIVERGED,
    Cause.NONE,
    "The solver's path ran off to infinity. Try another start, or leave out start= and solver=.",
)


def went_downhill(diagnosis: Diagnosis) -> None:
    """A solver without a safeguard has ended on a slope below its start. That is its own doing."""
    rows = diagnosis.rows((diagnosis.gain > ON_A_SLOPE) & (diagnosis.ends.value > -np.inf))
    rows = rows[
        diagnosis.ends.value[rows] < diagnosis.at(rows, diagnosis.start[rows]).value - ON_A_SLOPE
    ]
    far = far_moves(diagnosis)[rows]
    diagnosis.decide(rows[far.any(1)], FLUNG, diagnosis.labels(far[far.any(1)]))
    diagnosis.undecided[rows[diagnosis.ends.finite[rows]]] = False


SADDLE = Finding(
    Status.SADDLE,
    Cause.NONE,
    "A saddle point, not a maximum: the gradient is zero, but the log-likelihood rises along "
    "{names}. Use TrustRegion(), which leaves saddles.",
)


def saddle(diagnosis: Diagnosis) -> None:
    """The curvature is upward in some direction, and the value does rise both ways along it."""
    rows = diagnosis.rows(diagnosis.stationary)
    spectrum = Spectrum.of(diagnosis.ends[rows], diagnosis.size[rows])
    upward = spectrum.curvatures[:, 0] < 0
    rows, curvature, axis = (
        rows[upward],
        spectrum.curvatures[upward, 0],
        spectrum.axes[upward, :, 0],
    )
    aim = _SADDLE_RISE + diagnosis.clear_change[rows] - NEGLIGIBLE
    reach = np.minimum(
        np.sqrt(2 * aim / -curvature), _SADDLE_REACH / abs(axis / diagnosis.size[rows]).max(1)
    )
    move = reach[:, None] * axis
    lower = np.minimum(diagnosis.beside(rows, move).loglik, diagnosis.beside(rows, -move).loglik)
    real = (
        lower - diagnosis.ends.value[rows]
        > _UNFORESEEN * diagnosis.gain[rows] + diagnosis.no_change[rows]
    )
    rows, move = rows[real], move[real]
    shares = abs(move) / diagnosis.ends[rows].scale(diagnosis.size[rows])
    diagnosis.decide(
        rows, SADDLE, diagnosis.labels(move * (shares > _LEADING * shares.max(1)[:, None]))
    )
    diagnosis.onward[rows] = diagnosis.ends.x[rows] + move


INFLECTION = Finding(
    Status.SADDLE,
    Cause.INFLECTION,
    "An inflection or a plateau, not a maximum: the gradient is zero, but further on the "
    "log-likelihood rises along {names}. Use TrustRegion(), which leaves such points.",
)


def inflection(diagnosis: Diagnosis, scan: ProfileScan) -> None:
    """There is a higher point, of which the derivatives gave no sign."""
    rows, rise = scan.rows, scan.rise
    diagnosis.onward[rows[scan.higher_maximum]] = scan.onward[scan.higher_maximum]
    higher = scan.higher_maximum | (rise > diagnosis.clear_change[rows])
    found = higher & diagnosis.stationary[rows] & (rise > _UNFORESEEN * scan.promised)
    found &= diagnosis.undecided[rows]
    # Far enough along a rise without end, the derivatives underflow. That is no inflection.
    outwards = diagnosis.labels(far_moves(diagnosis)[rows]) * (scan.uphill != 0)
    running_off = found & scan.endless_rise & outwards.any(1)
    diagnosis.decide(rows[running_off], RUNAWAY, outwards[running_off])
    found &= ~running_off
    diagnosis.decide(rows[found], INFLECTION, scan.uphill[found])
    diagnosis.onward[rows[found]] = scan.onward[found]


AT_BOUND = Finding(
    Status.BOUNDARY,
    Cause.ASYMPTOTE,
    "The maximum lies on a boundary: the log-likelihood keeps rising as {moves}. Standard errors "
    "do not apply: use a profile interval, or hold_boundary() for those of the other parameters.",
)
AT_INFINITY = Finding(
    Status.DIVERGED,
    Cause.ASYMPTOTE,
    "No finite maximum this way: the log-likelihood keeps rising as {moves}. The data may bound "
    "it on one side only: use a profile interval, or hold_boundary() for the other parameters.",
)


def to_bounds(diagnosis: Diagnosis, blame: np.ndarray) -> np.ndarray:
    """Whether every label at fault is heading for a finite bound."""
    ends = diagnosis.frame.layout.ends
    return (np.where(blame > 0, ends[:, 1], ends[:, 0]) | (blame == 0)).all(1)


def known_limit(diagnosis: Diagnosis) -> None:
    """What stopped the run is floating point, on the way to a limit that the model knows it has."""
    likelihood = diagnosis.setup.likelihood
    rows = np.flatnonzero(np.isin(diagnosis.cause, ON_AN_EDGE))
    blame = likelihood.nearing_limit(diagnosis.frame.to_flat(diagnosis.ends.x[rows]))
    blame *= diagnosis.setup.free
    rows, blame = rows[blame.any(1)], blame[blame.any(1)]
    diagnosis.decide_either(rows, to_bounds(diagnosis, blame), (AT_BOUND, AT_INFINITY), blame)


def _reached(diagnosis: Diagnosis, scan: ProfileScan) -> np.ndarray:
    """The open ends that are as high as anything seen around them."""
    rows = scan.rows
    return (
        diagnosis.undecided[rows]
        & ~scan.higher_maximum
        & (scan.rise <= diagnosis.clear_change[rows])
    )


def asymptote(diagnosis: Diagnosis, scan: ProfileScan) -> None:
    """It levels off towards a bound or infinity, and the run has reached that level."""
    sloping = scan.promised > diagnosis.clear_change[scan.rows]
    found = _reached(diagnosis, scan) & scan.leaving.any(1) & ~sloping
    blame = scan.leaving[found]
    diagnosis.decide_either(
        scan.rows[found], to_bounds(diagnosis, blame), (AT_BOUND, AT_INFINITY), blame
    )


def distant_asymptote(diagnosis: Diagnosis, scan: ProfileScan) -> None:
    """It has run off to a level from which the way back is too narrow to follow.

    That passes for a ridge, but a ridge would be as high where the run began.
    """
    blame = diagnosis.labels(far_moves(diagnosis)[scan.rows])
    blame *= (scan.level != 0) | (scan.uphill != 0)
    level = np.maximum(scan.rise, scan.promised) <= diagnosis.clear_change[scan.rows]
    asked = level & blame.any(1) & scan.loose.any(1) & ~scan.leaving.any(1)
    rows, blame, frozen = scan.rows[asked], blame[asked], scan.loose[asked]
    profiled = diagnosis.climb(rows, diagnosis.start[rows], frozen)
    lower = profiled.value < diagnosis.ends.value[rows] - diagnosis.clear_change[rows]
    lower &= diagnosis.is_strict(profiled, frozen)
    rows, blame = rows[lower], blame[lower]
    diagnosis.decide_either(rows, to_bounds(diagnosis, blame), (AT_BOUND, AT_INFINITY), blame)


RUNAWAY = Finding(
    Status.DIVERGED,
    Cause.RUNAWAY,
    "No finite maximum this way: {moves}, and the log-likelihood may be unbounded. Check that "
    "the data can determine it, hold it at a sensible value with fixed=, or try another start.",
)


def runaway(diagnosis: Diagnosis, scan: ProfileScan) -> None:
    """It is still rising, and goes on. Short of a level at a finite bound, it is only unfinished."""
    rows = scan.rows
    rising = diagnosis.undecided[rows] & scan.leaving.any(1) & ~scan.higher_maximum
    levels_off = rising & ~scan.unbounded & (scan.rise > diagnosis.clear_change[rows] / 4)
    diagnosis.onward[rows[levels_off]] = scan.onward[levels_off]
    found = rising & ~(levels_off & to_bounds(diagnosis, scan.leaving))
    diagnosis.decide(rows[found], RUNAWAY, scan.leaving[found])


def ran_far(diagnosis: Diagnosis, below_maximum: np.ndarray) -> None:
    """It has climbed a very long way, and the slope is still steep and still points outwards."""
    far = far_moves(diagnosis)
    far *= ~(diagnosis.ends.gradient * far < 0)
    rows = diagnosis.rows(far.any(1) & ~below_maximum & (diagnosis.gain > diagnosis.clear_change))
    rows = rows[diagnosis.ends.value[rows] > -np.inf]
    # From a start near zero, any ordinary value is far. Twice as far must be no lower.
    plain = ~logarithmic(diagnosis.frame)
    beyond = diagnosis.beside(rows, far[rows] * plain).value
    fell = np.isfinite(beyond) & (beyond < diagnosis.ends.value[rows])
    rows = rows[~fell | (far[rows] * ~plain).any(1)]
    diagnosis.decide(rows, RUNAWAY, diagnosis.labels(far[rows]))


RIDGE = Finding(
    Status.FLAT,
    Cause.RIDGE,
    "Not identifiable: the log-likelihood is flat along a ridge in {names}. Hold one parameter "
    "with fixed=, or remove it from the model.",
)
DEGENERATE = Finding(
    Status.FLAT,
    Cause.DEGENERATE,
    "A maximum with no curvature in {names}: the log-likelihood falls on both sides, but more "
    "slowly than a parabola. Standard errors do not apply: use a profile interval.",
)


def flat(diagnosis: Diagnosis, scan: ProfileScan) -> None:
    """It is level along a ridge, or has a degenerate maximum, with no curvature."""
    level = np.asarray(scan.level.any(1))
    found = _reached(diagnosis, scan) & (level | scan.degenerate.any(1))
    found &= scan.promised < diagnosis.clear_change[scan.rows]
    blame = np.where(level[:, None], scan.level, scan.degenerate)
    diagnosis.decide_either(scan.rows[found], level[found], (RIDGE, DEGENERATE), blame[found])


def _unfinished(
    diagnosis: Diagnosis, rows: np.ndarray, climbed: Points
) -> tuple[np.ndarray, np.ndarray]:
    """The ends that only stopped on their way up to these points; and those below a maximum."""
    rise, steep = climbed.loglik - diagnosis.ends.value[rows], diagnosis.clear_change[rows]
    sloping = np.minimum(diagnosis.gain[rows], rise) > steep
    below_maximum = sloping.copy()
    below_maximum[sloping] = mixtures.is_smaller(diagnosis, rows[sloping], climbed.x[sloping])
    return below_maximum | (sloping & (rise > ON_A_SLOPE)), below_maximum


def look_around(diagnosis: Diagnosis) -> None:
    """Climb from the ends that are nearly level, and scan the profiles of any that stay undecided."""
    # A run that is out of steps on a visible slope is only unfinished.
    near = np.where(diagnosis.claim == Status.MAX_STEPS, diagnosis.clear_change, ON_A_SLOPE)
    rows, below_maximum = diagnosis.rows(diagnosis.gain < near), np.zeros(len(near), bool)
    climbed = diagnosis.climb(rows, diagnosis.ends.x[rows])
    mixtures.nearly_degenerate(diagnosis, rows, climbed)
    unfinished, below_maximum[rows] = _unfinished(diagnosis, rows, climbed)
    diagnosis.onward[rows[unfinished]] = climbed.x[unfinished]
    if (puzzling := diagnosis.undecided[rows] & ~unfinished).any():
        rows, climbed = rows[puzzling], climbed[puzzling]
        scan = scan_profiles(diagnosis, rows, climbed, travelled=far_moves(diagnosis)[rows].any(1))
        for test in (distant_asymptote, inflection, asymptote, runaway, flat):
            test(diagnosis, scan)
        below_maximum[rows] = scan.higher_maximum
    ran_far(diagnosis, below_maximum)
