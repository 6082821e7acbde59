"""A batch of runs, from their starts through each stage of a solver to the verdict."""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlik.core.model import total
from jaxlik.core.problem import EVALUATIONS
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.engine.diagnosis import Diagnosis
from jaxlik.engine.lanes import ACCEPTED, POINT, STEPS, T, drive, padded
from jaxlik.engine.verdict import Examination, allowance_for, examine_block
from jaxlik.solvers.protocol import Solver

_BLOCK_WORK = 14_000
"""About how many numbers one array of a block's step holds."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Outcome:
    """One row for each run."""

    flat: np.ndarray
    """The end points as natural parameters, with label switching not yet undone."""
    loglik: np.ndarray
    status: np.ndarray
    cause: np.ndarray
    blame: np.ndarray
    n_steps: np.ndarray
    evaluations: np.ndarray
    factor: np.ndarray
    """Times its transpose, the covariance. It has no columns unless the job asked for it."""
    report: dict[str, np.ndarray]
    """What the last solver adds of its own."""
    seconds: np.ndarray
    """Each run's equal share of the time that its chunk took, compilation aside."""

    def __getitem__(self, lanes: Any) -> "Outcome":
        return jax.tree.map(lambda array: array[lanes], self)

    def __setitem__(self, lanes: Any, other: "Outcome") -> None:
        for array, part in zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True):
            array[lanes] = part

    def blank(self, count: int) -> "Outcome":
        """Room for `count` rows like these."""
        return jax.tree.map(lambda array: np.zeros((count, *array.shape[1:]), array.dtype), self)


@dataclasses.dataclass(frozen=True)
class Job:
    setup: Setup
    solver: Solver
    starts: np.ndarray
    width: int = 1
    covariance: bool = False

    @classmethod
    def batch(
        cls, setup: Setup, solver: Solver, starts: np.ndarray, covariance: bool = False
    ) -> "Job":
        return cls(setup, solver, starts, block_width(setup), covariance)

    def lanes(self, solver: Solver) -> int:
        """How many runs of this solver advance together."""
        return max(self.width // max(stage._step_cost for stage in solver._stages()), 1)

    def part(self, lanes: slice) -> "Job":
        setup = (
            self.setup.with_data(self.setup.data_of(lanes), True)
            if self.setup.stacked
            else self.setup
        )
        return dataclasses.replace(self, setup=setup, starts=self.starts[lanes])

    def warm_up(self) -> None:
        """Compile all that the job needs, by running one start for no steps."""
        job = self.part(slice(1))
        for stage in self.solver._stages():
            run(dataclasses.replace(job, solver=stage._with(max_steps=0)))


def block_width(setup: Setup) -> int:
    """As many lanes as keep a step's arrays in cache. The number of starts plays no part."""
    data = jax.tree.map(lambda a: a[0], setup.data) if setup.stacked else setup.data
    size = setup.frame().size
    work = max(setup.likelihood.work(data), size * size, 8)
    return 1 << max(int(np.log2(_BLOCK_WORK / work)), 0)


def examine_all(
    setup: Setup, lanes: np.ndarray, x: np.ndarray, width: int, allowance: float
) -> Examination:
    """Examine any number of points, a block at a time."""
    if len(x) == width:
        return examine_block(setup.problem(False, lanes), x, allowance)
    blocks = []
    for first in range(0, len(x), width):
        index = padded(np.arange(first, min(first + width, len(x))), width)
        blocks.append(examine_block(setup.problem(False, lanes[index]), x[index], allowance))
    return Examination(*(np.concatenate(parts)[: len(x)] for parts in zip(*blocks, strict=True)))


def values_at(setup: Setup, flat: np.ndarray, width: int = 1) -> np.ndarray:
    """The log-likelihood at natural points, through code that a job of this width has compiled."""
    if setup.frame().size == 0:
        return np.array([total(setup.likelihood, row, setup.data) for row in flat])
    values = np.full(len(flat), -np.inf)
    inside = _inside(setup, flat)
    if inside.any():
        x = setup.frame().from_flat(flat[inside])
        values[inside] = examine_all(setup, np.zeros(len(x), int), x, width, -1.0).value
    return values


def _inside(setup: Setup, flat: np.ndarray) -> np.ndarray:
    """Which points satisfy their constraints, or have only been rounded onto a bound."""
    low, high = setup.layout.bounds
    return (np.isfinite(flat) & (flat >= low) & (flat <= high)).all(1)


@np.errstate(all="ignore")
def run(job: Job, trace: list[tuple[Any, ...]] | None = None) -> Outcome:
    """Run every start. `trace` collects (point, stage, t, steps) for the first one."""
    began = time.perf_counter()
    setup, count = job.setup, len(job.starts)
    frame = setup.frame()
    if frame.size == 0:
        return _nothing_free(job, trace)
    flat, start = job.starts, frame.from_flat(job.starts)
    x = start
    n_steps, evaluations = np.zeros(count, np.int32), np.zeros((count, len(EVALUATIONS)), np.int32)
    stages = job.solver._stages()
    for index, stage in enumerate(stages):
        own = setup.frame(stage.coordinates == "natural")
        watch = None if trace is None else _recorder(trace, own, index, int(n_steps[0]), flat[0])
        ends = drive(
            setup, stage, own.from_flat(flat) if own.natural else x, job.lanes(stage), watch
        )
        n_steps, evaluations = n_steps + ends.n_steps, evaluations + ends.evaluations
        reached = own.to_flat(ends.x)
        lost = ends.claim == Status.NONFINITE
        if own.natural:
            lost |= ~_inside(setup, reached)
        moved = frame.from_flat(reached) if own.natural else ends.x
        if index + 1 < len(stages):
            flat, x = np.where(lost[:, None], flat, reached), np.where(lost[:, None], x, moved)
        else:
            flat, x = reached.copy(), moved

    outcome = Outcome(
        flat=flat,
        loglik=np.full(count, -np.inf),
        status=np.where(lost, np.int8(Status.NONFINITE), ends.claim),
        cause=np.zeros(count, np.int8),
        blame=np.zeros(flat.shape, np.int8),
        n_steps=n_steps,
        evaluations=evaluations,
        factor=np.full((*flat.shape, frame.size * job.covariance), np.nan),
        report=ends.report,
        seconds=np.empty(count),
    )
    if not lost.all():
        allowance = float(allowance_for(job.solver, frame.size))
        _judge(job, outcome, np.flatnonzero(~lost), start, x, allowance)
    elif job.solver.max_steps == 0:  # A warm-up must reach the verdict's code from any start.
        examine_all(setup, np.arange(count), x, job.width, -1.0)
    outcome.seconds[:] = (time.perf_counter() - began) / count
    return outcome


def _judge(
    job: Job,
    outcome: Outcome,
    lanes: np.ndarray,
    start: np.ndarray,
    x: np.ndarray,
    allowance: float,
) -> None:
    setup = job.setup
    found = examine_all(setup, lanes, x[lanes], job.width, allowance)
    outcome.loglik[lanes] = found.value
    outcome.status[lanes[found.certified]] = Status.CONVERGED
    if job.covariance:
        outcome.factor[lanes[found.certified]] = found.root[found.certified]
    if found.certified.all():
        return
    failed = lanes[~found.certified]

    def probe(which: np.ndarray, points: np.ndarray) -> np.ndarray:
        if not len(which):
            return np.empty(0)
        return examine_all(setup, failed[which], points, job.width, -1.0).value

    value, gradient, hessian = (part[~found.certified] for part in found[1:4])
    diagnosis = Diagnosis(
        setup.frame(),
        probe,
        start[failed],
        x[failed],
        value,
        gradient,
        hessian,
        outcome.status[failed],
    )
    diagnosis.run(setup.likelihood.degeneracy(outcome.flat[failed], setup.data_of(failed)))
    outcome.status[failed], outcome.cause[failed] = diagnosis.status, diagnosis.cause
    outcome.blame[failed] = diagnosis.blame
    # Report a wall from a hair inside, so that rounding cannot put the estimate outside the support.
    walled = diagnosis.cause == Cause.WALL
    hair = 2e-14 * np.maximum(abs(x[failed]), setup.frame().unit) * np.sign(gradient)
    outcome.flat[failed[walled]] = setup.frame().to_flat((x[failed] - hair)[walled])


class Trace(NamedTuple):
    flat: np.ndarray
    stage: np.ndarray
    t: np.ndarray
    step: np.ndarray
    loglik: np.ndarray


@np.errstate(all="ignore")
def trace_of(job: Job) -> Trace:
    """Run a job's one start, and record each accepted point."""
    rows: list[Any] = []
    run(job, rows)
    flat, stage, t, step = (np.array(column) for column in zip(*rows, strict=True))
    return Trace(flat, stage, t, step, values_at(job.setup, flat, job.width))


def _recorder(trace: list[Any], frame: Any, stage: int, earlier: int, start: np.ndarray) -> Any:
    def watch(row: np.ndarray) -> None:
        if not trace:
            trace.append((start, stage, row[T], 0))
        elif row[STEPS] and row[ACCEPTED]:
            point = frame.to_flat(row[POINT : POINT + frame.size])
            trace.append((point, stage, row[T], earlier + int(row[STEPS])))

    return watch


def _nothing_free(job: Job, trace: list[Any] | None) -> Outcome:
    """With every parameter fixed, the one point is the maximum, as a null model needs."""
    setup, flat = job.setup, job.starts
    loglik = np.array(
        [total(setup.likelihood, row, setup.data_of(i)) for i, row in enumerate(flat)]
    )
    status = np.where(np.isfinite(loglik), Status.CONVERGED, Status.NONFINITE).astype(np.int8)
    if trace is not None:
        trace.append((flat[0], 0, np.nan, 0))
    none = np.zeros(len(flat), np.int32)
    return Outcome(
        flat=flat,
        loglik=loglik,
        status=status,
        cause=0 * status,
        blame=np.zeros(flat.shape, np.int8),
        n_steps=none,
        evaluations=np.zeros((len(flat), len(EVALUATIONS)), np.int32),
        factor=np.zeros((*flat.shape, 0)),
        report={},
        seconds=0.0 * none,
    )
