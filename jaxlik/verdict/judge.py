"""The verdict on a batch of end points: the strict maxima, and a diagnosis of the others."""

import dataclasses

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.verdict import edges, mixtures, noise, open_ground
from jaxlik.verdict.ground import Ground, Points, Probes
from jaxlik.verdict.strict import Examination, covariance_factor


@dataclasses.dataclass
class Verdict:
    """One row for each run."""

    flat: np.ndarray
    loglik: np.ndarray
    status: np.ndarray
    cause: np.ndarray
    blame: np.ndarray
    factor: np.ndarray
    onward: np.ndarray
    """A better point to go on from, in natural parameters; NaN if none was seen."""


def judge(
    setup: Setup,
    probes: Probes,
    starts: np.ndarray,
    flat: np.ndarray,
    x: np.ndarray,
    claim: np.ndarray,
    found: Examination | None,
    *,
    allowance: float,
    covariance: bool,
    diagnosed: bool,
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
        onward=np.full(flat.shape, np.nan),
    )

    def certify(maxima: np.ndarray, at: np.ndarray, whitener: np.ndarray) -> None:
        verdict.status[maxima] = Status.CONVERGED.value
        if covariance:
            verdict.factor[maxima] = covariance_factor(frame, at, whitener)

    runs = np.flatnonzero(claim != Status.NONFINITE.value)
    if found is None:
        found = probes.examine(runs, x[runs], allowance)
    elif len(runs) < count:
        found = Examination(*(field[runs] for field in found))
    verdict.loglik[runs] = found.value
    ends = Points(runs, x[runs], *found.derivatives)
    untrusted = found.certified & found.rough
    if untrusted.any():  # A strict maximum has standard errors for its lengths, and needs no size.
        untrusted[untrusted] = noise.untrusted(probes, ends[untrusted], np.array(np.inf))
    certified = found.certified & ~untrusted
    certify(runs[certified], ends.x[certified], found.whitener[certified])
    if certified.all():
        return verdict

    failed = runs[~certified]
    ground = Ground(setup, probes, frame.from_flat(starts[failed]), ends[~certified], claim[failed])
    ground.close(np.flatnonzero(untrusted[~certified]), noise.NOISY)
    ground.open &= diagnosed
    excused, whitener = _diagnose(ground)
    verdict.status[failed], verdict.cause[failed] = ground.status, ground.cause
    verdict.blame[failed], verdict.loglik[failed] = ground.blame, ground.ends.value
    moved = (ground.ends.x != x[failed]).any(1) & ground.ends.finite
    verdict.flat[failed[moved]] = frame.to_flat(ground.ends.x[moved])
    going_on = np.isfinite(ground.onward).all(1)
    verdict.onward[failed[going_on]] = frame.to_flat(ground.onward[going_on])
    certify(failed[excused], ground.ends.x[excused], whitener)
    return verdict


def _diagnose(ground: Ground) -> tuple[np.ndarray, np.ndarray]:
    """Apply every test in turn. The first that explains an end decides it.

    Returns the ends that are maxima after all, as nearly as the noise allows, and their whiteners.
    """
    mixtures.degenerate_groups(ground)
    ground.measure_gain(ground.rows(np.isnan(ground.gain)))
    open_ground.went_downhill(ground)
    moved = noise.find_noise(ground)
    rows, allowance = noise.excusable(ground)
    second_look = ground.probes.examine(ground.ends.runs[rows], ground.ends.x[rows], allowance)
    excused = rows[second_look.certified]
    ground.open[excused] = False

    if ground.open.any():
        found = edges.find_edges(ground)
        edges.pole(ground, found)
        noise.swamped(ground)
        false = edges.without_true_edge(ground, found)
        edges.wall_or_kink(ground, found.where(~false))
        open_ground.saddle(ground)
        open_ground.look_around(ground)
        edges.lost_digits(ground, found.where(false))
        noise.halted_by_noise(ground, moved)
    ground.status[ground.rows(~ground.ends.finite)] = Status.NONFINITE
    return excused, second_look.whitener[second_look.certified]
