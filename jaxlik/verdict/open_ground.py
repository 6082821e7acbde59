"""Ends where the log-likelihood is smooth, and yet has no strict maximum."""

import numpy as np

from jaxlik.core.status import Cause, Status
from jaxlik.verdict import mixtures
from jaxlik.verdict.ground import (
    NEGLIGIBLE,
    ON_A_SLOPE,
    Finding,
    Ground,
    Points,
    Spectrum,
    logarithmic,
)
from jaxlik.verdict.survey import Survey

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


def far_moves(ground: Ground) -> np.ndarray:
    """The way travelled in the coordinates that have run off, and 0 in the others."""
    unit, start, travel = ground.frame.unit, ground.start, ground.ends.x - ground.start
    own = np.where(unit > 0, unit, np.where(start == 0, 1.0, abs(start)))
    far = abs(travel) > own * np.where(logarithmic(ground.frame), _FAR, np.exp(_FAR))
    return np.where(far, travel, 0.0)


FLUNG = Finding(
    Status.DIVERGED,
    Cause.NONE,
    "The solver's path ran off to infinity. Try another start, or leave out start= and solver=.",
)


def went_downhill(ground: Ground) -> None:
    """A solver without a safeguard has ended on a slope below its start. That is its own doing."""
    rows = ground.rows((ground.gain > ON_A_SLOPE) & (ground.ends.value > -np.inf))
    rows = rows[ground.ends.value[rows] < ground.at(rows, ground.start[rows]).value - ON_A_SLOPE]
    far = far_moves(ground)[rows]
    ground.close(rows[far.any(1)], FLUNG, ground.labels(far[far.any(1)]))
    ground.open[rows[ground.ends.finite[rows]]] = False


SADDLE = Finding(
    Status.SADDLE,
    Cause.NONE,
    "A saddle point, not a maximum: the gradient is zero, but the log-likelihood rises along "
    "{names}. Use TrustRegion(), which leaves saddles.",
)


def saddle(ground: Ground) -> None:
    """The curvature is upward in some direction, and the value does rise both ways along it."""
    rows = ground.rows(ground.stationary)
    spectrum = Spectrum.of(ground.ends[rows], ground.size[rows])
    upward = spectrum.bends[:, 0] < 0
    rows, bend, axis = rows[upward], spectrum.bends[upward, 0], spectrum.axes[upward, :, 0]
    aim = _SADDLE_RISE + ground.steep[rows] - NEGLIGIBLE
    reach = np.minimum(
        np.sqrt(2 * aim / -bend), _SADDLE_REACH / abs(axis / ground.size[rows]).max(1)
    )
    move = reach[:, None] * axis
    lower = np.minimum(ground.beside(rows, move).height, ground.beside(rows, -move).height)
    real = lower - ground.ends.value[rows] > _UNFORESEEN * ground.gain[rows] + ground.level[rows]
    rows, move = rows[real], move[real]
    shares = abs(move) / ground.ends[rows].scale(ground.size[rows])
    ground.close(rows, SADDLE, ground.labels(move * (shares > _LEADING * shares.max(1)[:, None])))
    ground.onward[rows] = ground.ends.x[rows] + move


INFLECTION = Finding(
    Status.SADDLE,
    Cause.INFLECTION,
    "An inflection or a plateau, not a maximum: the gradient is zero, but further on the "
    "log-likelihood rises along {names}. Use TrustRegion(), which leaves such points.",
)


def inflection(ground: Ground, survey: Survey) -> None:
    """There is higher ground, of which the derivatives gave no sign."""
    rows, rise = survey.rows, survey.rise
    ground.onward[rows[survey.summit]] = survey.onward[survey.summit]
    higher = survey.summit | (rise > ground.steep[rows])
    found = higher & ground.stationary[rows] & (rise > _UNFORESEEN * survey.promised)
    found &= ground.open[rows]
    ground.close(rows[found], INFLECTION, survey.uphill[found])
    ground.onward[rows[found]] = survey.onward[found]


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


def to_bounds(ground: Ground, blame: np.ndarray) -> np.ndarray:
    """Whether every label at fault is heading for a finite bound."""
    ends = ground.frame.layout.ends
    return (np.where(blame > 0, ends[:, 1], ends[:, 0]) | (blame == 0)).all(1)


def _reached(ground: Ground, survey: Survey) -> np.ndarray:
    """The open ends that are as high as anything seen around them."""
    rows = survey.rows
    return ground.open[rows] & ~survey.summit & (survey.rise <= ground.steep[rows])


def asymptote(ground: Ground, survey: Survey) -> None:
    """It levels off towards a bound or infinity, and the run has reached that level."""
    sloping = survey.promised > ground.steep[survey.rows]
    found = _reached(ground, survey) & survey.leaving.any(1) & ~sloping
    blame = survey.leaving[found]
    ground.close_either(
        survey.rows[found], to_bounds(ground, blame), (AT_BOUND, AT_INFINITY), blame
    )


def distant_asymptote(ground: Ground, survey: Survey) -> None:
    """It has run off to a level from which the way back is too narrow to follow.

    That passes for a ridge, but a ridge would be as high where the run began.
    """
    blame = ground.labels(far_moves(ground)[survey.rows])
    blame *= (survey.level != 0) | (survey.uphill != 0)
    level = np.maximum(survey.rise, survey.promised) <= ground.steep[survey.rows]
    asked = level & blame.any(1) & survey.loose.any(1) & ~survey.leaving.any(1)
    rows, blame, frozen = survey.rows[asked], blame[asked], survey.loose[asked]
    crest = ground.climb(rows, ground.start[rows], frozen)
    lower = crest.value < ground.ends.value[rows] - ground.steep[rows]
    lower &= ground.is_strict(crest, frozen)
    rows, blame = rows[lower], blame[lower]
    ground.close_either(rows, to_bounds(ground, blame), (AT_BOUND, AT_INFINITY), blame)


RUNAWAY = Finding(
    Status.DIVERGED,
    Cause.RUNAWAY,
    "No finite maximum this way: {moves}, and the log-likelihood may be unbounded. Check that "
    "the data can determine it, hold it at a sensible value with fixed=, or try another start.",
)


def runaway(ground: Ground, survey: Survey) -> None:
    """It is still rising, and goes on. Short of a level at a finite bound, it is only unfinished."""
    rows = survey.rows
    rising = ground.open[rows] & survey.leaving.any(1) & ~survey.summit
    levels_off = rising & ~survey.unbounded & (survey.rise > ground.steep[rows] / 4)
    ground.onward[rows[levels_off]] = survey.onward[levels_off]
    found = rising & ~(levels_off & to_bounds(ground, survey.leaving))
    ground.close(rows[found], RUNAWAY, survey.leaving[found])


def ran_far(ground: Ground, below_summit: np.ndarray) -> None:
    """It has climbed a very long way, and the slope is still steep and still points outwards."""
    far = far_moves(ground)
    far *= ~(ground.ends.gradient * far < 0)
    rows = ground.rows(far.any(1) & ~below_summit & (ground.gain > ground.steep))
    rows = rows[ground.ends.value[rows] > -np.inf]
    # From a start near zero, any ordinary value is far. Twice as far must be no lower.
    plain = ~logarithmic(ground.frame)
    beyond = ground.beside(rows, far[rows] * plain).value
    fell = np.isfinite(beyond) & (beyond < ground.ends.value[rows])
    rows = rows[~fell | (far[rows] * ~plain).any(1)]
    ground.close(rows, RUNAWAY, ground.labels(far[rows]))


RIDGE = Finding(
    Status.FLAT,
    Cause.RIDGE,
    "Not identifiable: the log-likelihood is flat along a ridge in {names}. Hold one parameter "
    "with fixed=, or remove it from the model.",
)
BLUNT = Finding(
    Status.FLAT,
    Cause.BLUNT,
    "A maximum with no curvature in {names}: the log-likelihood falls on both sides, but more "
    "slowly than a parabola. Standard errors do not apply: use a profile interval.",
)


def flat(ground: Ground, survey: Survey) -> None:
    """It is level along a ridge, or has a top too blunt for the Hessian to show."""
    level = survey.level.any(1)
    found = _reached(ground, survey) & (level | survey.blunt.any(1))
    found &= survey.promised < ground.steep[survey.rows]
    blame = np.where(level[:, None], survey.level, survey.blunt)
    ground.close_either(survey.rows[found], level[found], (RIDGE, BLUNT), blame[found])


def _unfinished(ground: Ground, rows: np.ndarray, tops: Points) -> tuple[np.ndarray, np.ndarray]:
    """The ends that only stopped on their way up to these tops; and those below a summit."""
    rise, steep = tops.height - ground.ends.value[rows], ground.steep[rows]
    sloping = np.minimum(ground.gain[rows], rise) > steep
    below_summit = sloping.copy()
    below_summit[sloping] = mixtures.is_smaller(ground, rows[sloping], tops.x[sloping])
    return below_summit | (sloping & (rise > ON_A_SLOPE)), below_summit


def look_around(ground: Ground) -> None:
    """Climb from the ends that are nearly level, and survey those which that does not explain."""
    # A run that is out of steps on a visible slope is only unfinished.
    near = np.where(ground.claim == Status.MAX_STEPS, ground.steep, ON_A_SLOPE)
    rows, below_summit = ground.rows(ground.gain < near), np.zeros(len(near), bool)
    tops = ground.climb(rows, ground.ends.x[rows])
    mixtures.nearly_degenerate(ground, rows, tops)
    unfinished, below_summit[rows] = _unfinished(ground, rows, tops)
    ground.onward[rows[unfinished]] = tops.x[unfinished]
    if (puzzling := ground.open[rows] & ~unfinished).any():
        rows, tops = rows[puzzling], tops[puzzling]
        survey = Survey(ground, rows, tops, far_moves(ground)[rows].any(1))
        for test in (distant_asymptote, inflection, asymptote, runaway, flat):
            test(ground, survey)
        below_summit[rows] = survey.summit
    ran_far(ground, below_summit)
