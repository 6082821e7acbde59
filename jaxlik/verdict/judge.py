"""The verdict on a batch of end points: the strict maxima, and a diagnosis of the others."""

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.verdict import edges, mixtures, noise, ridges, smooth
from jaxlik.verdict.diagnosis import Diagnosis, Examiner, Points
from jaxlik.verdict.results import Ends, Outcome
from jaxlik.verdict.strict import Examination


def judge(
    setup: Setup,
    examiner: Examiner,
    ends: Ends[np.ndarray],
    *,
    starts: np.ndarray,
    tolerance: float,
    covariance: bool,
    diagnosed: bool,
) -> tuple[Outcome, np.ndarray]:
    """Certify the ends that are strict maxima, and explain the others.

    Args:
        tolerance: The gain that may remain at a maximum.
        covariance: Whether to give each maximum the factor of its covariance.
        diagnosed: If not, an end that is no strict maximum is left with its solver's account.

    Returns:
        The outcome; and for each run a higher point to go on from, or NaN if none was seen.
    """
    frame, outcome = setup.frame(), _unjudged(ends, setup.frame().size * covariance)
    onward = np.full(outcome.flat.shape, np.nan)

    def certify(maxima: Points, whitener: np.ndarray) -> None:
        outcome.status[maxima.runs] = Status.CONVERGED.value
        if covariance:
            outcome.factor[maxima.runs] = setup.covariance_factor(maxima.x, whitener)

    points, found = _examined(examiner, ends, tolerance)
    outcome.loglik[points.runs] = points.value
    rough, untrusted = found.certified & found.rough, np.zeros(len(points), bool)
    if rough.any():  # A strict maximum has standard errors for its lengths, and needs no size.
        untrusted[rough] = noise.untrusted(examiner, points[rough], np.array(np.inf))
    certified = found.certified & ~untrusted
    certify(points[certified], found.whitener[certified])
    if certified.all():
        return outcome, onward

    failed = points.runs[~certified]
    diagnosis = Diagnosis(
        setup, examiner, frame.from_flat(starts[failed]), points[~certified], outcome.claim[failed]
    )
    diagnosis.decide(np.flatnonzero(untrusted[~certified]), noise.NOISY)
    if not diagnosed:
        diagnosis.undecided[:] = False
    excused, whitener = _diagnose(diagnosis)
    outcome.status[failed], outcome.cause[failed] = diagnosis.status, diagnosis.cause
    outcome.blame[failed], outcome.loglik[failed] = diagnosis.blame, diagnosis.ends.value
    moved = (diagnosis.ends.x != points.x[~certified]).any(1) & diagnosis.ends.finite
    outcome.flat[failed[moved]] = frame.to_flat(diagnosis.ends.x[moved])
    going_on = np.isfinite(diagnosis.onward).all(1)
    onward[failed[going_on]] = frame.to_flat(diagnosis.onward[going_on])
    certify(diagnosis.ends[excused], whitener)
    return outcome, onward


def _unjudged(ends: Ends[np.ndarray], factor_columns: int) -> Outcome:
    """The solver's own account of its runs."""
    flat = np.array(ends.flat)
    outcome = Outcome.without_steps(flat, np.full(len(flat), -np.inf), np.asarray(ends.claim))
    outcome.n_steps, outcome.evaluations = np.asarray(ends.n_steps), np.asarray(ends.evaluations)
    outcome.report = {name: np.array(array) for name, array in ends.report.items()}
    outcome.factor = np.full((*flat.shape, factor_columns), np.nan)
    if ends.error is not None:
        outcome.error = ends.error
    return outcome


def _examined(
    examiner: Examiner, ends: Ends[np.ndarray], tolerance: float
) -> tuple[Points, Examination[np.ndarray]]:
    """The ends that their solver has not given up as lost, and the test for a strict maximum on each."""
    runs = np.flatnonzero(ends.claim != Status.NONFINITE.value)
    x, found = np.asarray(ends.x)[runs], ends.examination
    if found is None:
        found = examiner.examine(runs, x, tolerance)
    elif len(runs) < len(ends.x):
        found = found.pick(runs)
    return Points(runs, x, *found.derivatives), found


def _diagnose(diagnosis: Diagnosis) -> tuple[np.ndarray, np.ndarray]:
    """Apply every test in turn. The first that explains an end decides it.

    Returns the ends that are maxima after all, as nearly as the noise allows, and their whiteners.
    """
    mixtures.degenerate_groups(diagnosis)
    diagnosis.measure_gain(diagnosis.rows(np.isnan(diagnosis.gain)))
    ridges.straight_ridges(diagnosis)
    smooth.went_downhill(diagnosis)
    moved = noise.find_noise(diagnosis)
    rows, tolerance = noise.excusable(diagnosis)
    second_look = diagnosis.examiner.examine(
        diagnosis.ends.runs[rows], diagnosis.ends.x[rows], tolerance
    )
    excused = rows[second_look.certified]
    diagnosis.undecided[excused] = False

    if diagnosis.undecided.any():
        found = edges.find_edges(diagnosis)
        edges.pole(diagnosis, found)
        noise.swamped(diagnosis)
        false = edges.without_true_edge(diagnosis, found)
        edges.wall_or_kink(diagnosis, found.where(~false))
        smooth.known_limit(diagnosis)
        noise.unresolved(diagnosis)
        smooth.saddle(diagnosis)
        smooth.look_around(diagnosis)
        edges.lost_digits(diagnosis, found.where(false))
        noise.halted_by_noise(diagnosis, moved)
    diagnosis.status[diagnosis.rows(~diagnosis.ends.finite)] = Status.NONFINITE
    return excused, second_look.whitener[second_look.certified]
