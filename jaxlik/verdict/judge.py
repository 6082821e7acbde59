"""The verdict on a batch of end points: the strict maxima, and a diagnosis of the others."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.verdict.diagnosis import Diagnosis
from jaxlik.verdict.strict import ONLY_EVALUATE, Examination, covariance_factor

_HAIR = 2e-14
"""How far inside a wall, relatively, an estimate is reported, so that rounding cannot cross it."""


Examine = Callable[[np.ndarray, np.ndarray, float], Examination]
"""Examines points, on the data of the given runs and with the given allowance."""


@dataclasses.dataclass
class Verdict:
    """One row for each run."""

    flat: np.ndarray
    loglik: np.ndarray
    status: np.ndarray
    cause: np.ndarray
    blame: np.ndarray
    factor: np.ndarray


def judge(
    setup: Setup,
    examine: Examine,
    starts: np.ndarray,
    flat: np.ndarray,
    x: np.ndarray,
    claim: np.ndarray,
    found: Examination | None,
    *,
    allowance: float,
    covariance: bool,
) -> Verdict:
    """`found` is the examination of every end point, if that has been made already."""
    frame, count = setup.frame(), len(x)
    verdict = Verdict(
        flat=flat.copy(),
        loglik=np.full(count, -np.inf),
        status=claim.astype(np.int8),
        cause=np.zeros(count, np.int8),
        blame=np.zeros(flat.shape, np.int8),
        factor=np.full((*flat.shape, frame.size * covariance), np.nan),
    )
    runs = np.flatnonzero(claim != Status.NONFINITE)
    if found is None:
        found = examine(runs, x[runs], allowance)
    elif len(runs) < count:
        found = Examination(*(field[runs] for field in found))
    verdict.loglik[runs], certified = found.value, found.certified
    maxima, failed = runs[certified], runs[~certified]
    verdict.status[maxima] = Status.CONVERGED
    if covariance:
        verdict.factor[maxima] = covariance_factor(frame, x[maxima], found.whitener[certified])
    if not len(failed):
        return verdict

    value, gradient, hessian = (part[~certified] for part in found.derivatives)
    diagnosis = Diagnosis(
        frame,
        lambda which, points: examine(failed[which], points, ONLY_EVALUATE).value,
        frame.from_flat(starts[failed]),
        x[failed],
        value,
        gradient,
        hessian,
        verdict.status[failed],
    )
    groups = setup.likelihood.groups
    diagnosis.run(
        None if groups is None else groups.degeneracy(flat[failed], setup.data_of(failed))
    )
    verdict.status[failed], verdict.cause[failed] = diagnosis.status, diagnosis.cause
    verdict.blame[failed] = diagnosis.blame
    walled = diagnosis.cause == Cause.WALL
    hair = _HAIR * np.maximum(abs(x[failed]), frame.unit) * np.sign(gradient)
    verdict.flat[failed[walled]] = frame.to_flat((x[failed] - hair)[walled])
    return verdict
