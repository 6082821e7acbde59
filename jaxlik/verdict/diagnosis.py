"""The end points that are no strict maxima, and the means of looking around them.

All of the diagnosis runs in NumPy, on many points at once, and probes through compiled code that
the runs have used already.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxlik.core.arrays import TINY, Index
from jaxlik.core.parameters.constraints import Ordered
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict.diagonalising import diagonalised
from jaxlik.verdict.strict import GAIN, Examination

SHORT_CLIMB = TrustRegion(max_steps=50)
"""What the diagnosis climbs with."""
_LEVEL = 1e-7
"""A change in log-likelihood that counts as none: ten times what a converged point may lack."""
NEGLIGIBLE = 1e-3
"""A change that no interval or test would show. A supremum is reached to within this."""
ON_A_SLOPE = 1.0
"""A point whose derivatives promise more than this is plainly still on a slope."""
STATIONARY = 1e-5
"""A point whose derivatives promise less than this has no slope to speak of."""
_LEVEL_NOISES, _STEEP_NOISES = 3, 30
"""How many times the rounding error a change must be to count at all, and to be measured well."""
_LONGEST_REACH = 10
"""Where there is no curvature, a slope is taken to last for this many times a coordinate's size."""
_RESOLVED = 1e-14
"""An eigenvalue below this share of the largest is rounding."""
_AT_ZERO = 1e-10
"""A coordinate this near to zero, in standard errors, has no size of its own."""
_REAL_PART = 0.02
"""A coefficient that takes a smaller share of a move is moved by rounding alone."""
_HESSIAN_NUMBERS = 2**17
"""Points are evaluated together, which saves calls, until their Hessians hold this many numbers."""


class Examiner(Protocol):
    """What the verdict asks of a backend. Each point takes the data of its entry in `runs`.

    Points are in unconstrained coordinates, of which those that are `frozen` stay where they are.
    """

    def examine(
        self,
        runs: np.ndarray,
        x: np.ndarray,
        tolerance: float | None = None,
        frozen: np.ndarray | None = None,
    ) -> Examination[np.ndarray]:
        """The derivatives at each point; with a tolerance, also the test for a strict maximum."""

    def climb(
        self, runs: np.ndarray, x: np.ndarray, solver: TrustRegion, frozen: np.ndarray | None = None
    ) -> np.ndarray:
        """Where the trust region gets to from each point."""


class Finding(NamedTuple):
    """What a test can conclude. `verdict.messages` fills in the sentence."""

    status: Status
    cause: Cause
    sentence: str


@dataclasses.dataclass
class Points:
    """Points in unconstrained coordinates, with the derivatives there."""

    runs: np.ndarray
    """Whose data each takes."""
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray

    @classmethod
    def at(cls, examiner: Examiner, runs: np.ndarray, x: np.ndarray) -> "Points":
        return cls(runs.copy(), x.copy(), *examiner.examine(runs, x).derivatives)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Index) -> "Points":
        return Points(*(array[rows] for array in vars(self).values()))

    def __setitem__(self, rows: Index, other: "Points") -> None:
        for array, part in zip(vars(self).values(), vars(other).values(), strict=True):
            array[rows] = part

    def copy(self) -> "Points":
        return self[np.arange(len(self))]

    @property
    def derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.value, self.gradient, self.hessian

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.value + self.gradient.sum(1) + self.hessian.sum((1, 2)))

    @property
    def loglik(self) -> np.ndarray:
        """The value, or minus infinity where it or a derivative is not finite."""
        return np.where(self.finite, self.value, -np.inf)

    @property
    def curvature(self) -> np.ndarray:
        """The curvature along each coordinate, positive at a maximum."""
        return -np.diagonal(self.hessian, axis1=1, axis2=2)

    @property
    def root_information(self) -> np.ndarray:
        """The root of each curvature: 1 over the coordinate's standard error, if the others were known."""
        return np.sqrt(abs(np.nan_to_num(self.curvature, posinf=0.0, neginf=0.0)))

    def scale(self, size: np.ndarray) -> np.ndarray:
        """That standard error, or the coordinate's size if that is less."""
        return np.minimum(size, 1 / self.root_information)


class Spectrum(NamedTuple):
    """The quadratic model at some points, along axes in which -H is diagonal."""

    curvatures: np.ndarray
    """Ascending."""
    axes: np.ndarray
    """As columns, in x. Each is as long as a unit of the scale."""
    gradient: np.ndarray
    """The slope along each axis."""
    gain: np.ndarray
    """What the derivatives promise."""

    @classmethod
    def of(cls, points: Points, size: np.ndarray, frozen: np.ndarray | bool = False) -> "Spectrum":
        scale = np.where(frozen | ~points.finite[:, None], 0.0, points.scale(size))
        scaled = points.hessian * -scale[:, :, None] * scale[:, None, :]
        scaled[np.isnan(scaled)] = 0.0
        scaled.clip(-1 / TINY**0.5, 1 / TINY**0.5, out=scaled)
        point, left_out = np.nonzero(scale == 0)
        scaled[point, left_out, left_out] = 1.0
        curvatures, axes = diagonalised(scaled)
        axes *= scale[:, :, None]
        gradient = np.einsum("nij,ni->nj", axes, np.nan_to_num(points.gradient))
        resolved = abs(curvatures) * (
            abs(curvatures) > _RESOLVED * abs(curvatures).max(1, keepdims=True)
        )
        reach = _LONGEST_REACH / abs(axes / size[:, :, None]).max(1)
        gains = abs(gradient) * np.fmin(abs(gradient) / (2 * resolved), reach)
        return cls(curvatures, axes, gradient, np.where(gradient == 0, 0.0, gains).sum(1))


class Diagnosis:
    """The ends that are no strict maxima. Each test decides the rows that it can explain.

    Args:
        start: Where each run began.
        claim: What each solver said.
    """

    def __init__(
        self, setup: Setup, examiner: Examiner, start: np.ndarray, ends: Points, claim: np.ndarray
    ) -> None:
        self.setup, self.examiner, self.frame = setup, examiner, setup.frame()
        self.start, self.ends, self.claim = start, ends, claim
        count = len(ends)
        self.size = typical_size(self.frame, ends, start)
        self.noise = np.zeros(count)
        """The rounding error of the value, once it has been measured."""
        self.gain = np.full(count, np.nan)
        """What the derivatives promise, once it has been measured. That is costly."""
        self.undecided = np.ones(count, bool)
        self.status = np.where(claim == Status.CONVERGED, Status.STALLED, claim).astype(np.int8)
        self.cause = np.zeros(count, np.int8)
        self.blame = np.zeros((count, self.frame.layout.size), np.int8)
        """For each label, -1 or 1 if it is at fault, by the way that it is heading; else 0."""
        self.onward = np.full(ends.x.shape, np.nan)
        """A better point to go on from, if one was seen."""

    def measure_gain(self, rows: np.ndarray) -> None:
        ends = self.ends[rows]
        self.gain[rows] = np.where(ends.finite, Spectrum.of(ends, self.size[rows]).gain, np.inf)

    @property
    def no_change(self) -> np.ndarray:
        """The largest change that counts as none."""
        return _LEVEL + _LEVEL_NOISES * self.noise

    @property
    def clear_change(self) -> np.ndarray:
        """The least change that is beyond all doubt."""
        return NEGLIGIBLE + _STEEP_NOISES * self.noise

    @property
    def stationary(self) -> np.ndarray:
        return self.gain < STATIONARY + self.no_change

    def rows(self, condition: np.ndarray | bool = True) -> np.ndarray:
        """Those that are still undecided, and meet the condition."""
        return np.flatnonzero(self.undecided & condition)

    def at(self, rows: np.ndarray, x: np.ndarray) -> Points:
        return Points.at(self.examiner, self.ends.runs[rows], x)

    def beside(self, rows: np.ndarray, move: np.ndarray) -> Points:
        return self.at(rows, self.ends.x[rows] + move)

    def beside_on_axes(
        self, rows: np.ndarray, moves: np.ndarray, axes: np.ndarray
    ) -> Iterator[Points]:
        """For each column of `axes`, the points that have made their move in that coordinate alone."""
        count, size = moves.shape
        together = max(_HESSIAN_NUMBERS // max(count * size**2, 1), 1)
        for first in range(0, axes.shape[1] if count else 0, together):
            moving = axes.T[first : first + together, :, None] == np.arange(size)
            found = self.beside(np.tile(rows, len(moving)), np.concatenate(moving * moves))
            yield from (found[count * k : count * (k + 1)] for k in range(len(moving)))

    def climb(self, rows: np.ndarray, x: np.ndarray, frozen: np.ndarray | None = None) -> Points:
        """Where a short climb from each x gets to."""
        return self.at(rows, self.examiner.climb(self.ends.runs[rows], x, SHORT_CLIMB, frozen))

    def is_strict(self, points: Points, frozen: np.ndarray | None = None) -> np.ndarray:
        """Whether each is a strict maximum in the coordinates that are not frozen."""
        return self.examiner.examine(points.runs, points.x, GAIN, frozen).certified

    def decide(self, rows: np.ndarray, finding: Finding, blame: np.ndarray | int = 0) -> None:
        self.status[rows], self.cause[rows], self.blame[rows] = finding.status, finding.cause, blame
        self.undecided[rows] = False

    def decide_either(
        self, rows: np.ndarray, which: np.ndarray, findings: Sequence[Finding], blame: np.ndarray
    ) -> None:
        """With the first finding where `which` holds, and elsewhere with the second."""
        for chosen, finding in zip((which, ~which), findings, strict=True):
            self.decide(rows[chosen], finding, blame[chosen])

    def labels(self, move: np.ndarray) -> np.ndarray:
        """The labels that take part in each move, signed by their direction."""
        frame = self.frame
        along = frame.spread(move).copy()
        if isinstance(frame.basis, np.ndarray):
            within_reach = np.sqrt(move**2 @ (frame.basis != 0).T) * np.hypot.reduce(frame.basis, 1)
            along[abs(along) <= _REAL_PART * within_reach] = 0.0
        free = True if frame.held is None else ~frame.held
        for where in frame.layout.simplexes:
            # Weights have log ratios for coordinates. Those that fall behind the leader go to 0.
            ratios = np.where(np.broadcast_to(free, along.shape), along, np.nan)[:, where]
            lag = np.nan_to_num(np.fmax.reduce(ratios, 1, keepdims=True) - ratios)
            along[:, where] = np.where(lag > _REAL_PART * lag.max(1, keepdims=True), -1.0, 0.0)
        for piece, where in frame.layout.pieces:
            if isinstance(piece, Ordered):
                # If the first entry falls away, the first gap that opens leaves the rest in place.
                opening = (along[:, where] > 0) & (along[:, where][:, :1] < 0)
                along[:, where] *= ~(opening & (opening.cumsum(1) == 1))
        return np.sign(np.nan_to_num(along)).astype(np.int8)


def typical_size(frame: Frame, ends: Points, start: np.ndarray) -> np.ndarray:
    """A length for each coordinate that follows a change of units. It is only a first guess."""
    own, borrowed = np.fmax(abs(ends.x), abs(start)), ends.scale(np.ones(frame.size))
    return np.where(frame.unit > 0, frame.unit, np.where(own > _AT_ZERO * borrowed, own, borrowed))


def logarithmic(frame: Frame) -> np.ndarray:
    """Which coordinates are logarithms or logits."""
    return np.asarray(frame.largest_moved(np.asarray(frame.layout.ends.any(1)))) > 0
