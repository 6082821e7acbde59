"""The points that a run accepted, recorded as it goes."""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from jaxlik import backend
from jaxlik.core.likelihoods.likelihood import with_ties
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.solvers.state import State
from jaxlik.verdict.results import Ends

_SKETCH_STEPS = 40
"""A sketch has about this many points each time that the steps grow by a factor of e."""


class Detail(enum.Enum):
    """How much of a run's path is recorded."""

    EVERY_STEP = enum.auto()
    SKETCH = enum.auto()
    """For drawing one long run: every step at first, and then ever fewer."""


class Trace(NamedTuple):
    flat: np.ndarray
    stage: np.ndarray
    t: np.ndarray
    step: np.ndarray
    loglik: np.ndarray


@dataclasses.dataclass
class Path:
    start: np.ndarray
    batch_size: int
    """Of the job that made it."""
    rows: list[tuple[np.ndarray, int, float, int]] = dataclasses.field(default_factory=list)
    steps: int = 0

    def leap(self, flat: np.ndarray, stage: int) -> None:
        """Record a move that was no step of the solver's."""
        self.rows.append((flat.copy(), stage, np.nan, self.steps))

    @np.errstate(all="ignore")
    def trace(self, setup: Setup) -> Trace:
        rows = self.rows or [(self.start, 0, np.nan, 0)]
        flat, stage, t, step = (np.array(column) for column in zip(*rows, strict=True))
        return Trace(
            with_ties(setup.likelihood, flat),
            stage,
            t,
            step,
            backend.values_at(setup, flat, self.batch_size),
        )


@dataclasses.dataclass
class Recorder:
    """Watches one stage."""

    paths: list[Path]
    frame: Frame
    stage: int
    detail: Detail
    earlier: list[int] = dataclasses.field(init=False)
    """The steps that each run took in the stages before."""
    earlier_rows: list[int] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.earlier = [path.steps for path in self.paths]
        self.earlier_rows = [len(path.rows) for path in self.paths]

    def continued(self) -> "Recorder":
        return dataclasses.replace(self)

    def restarted(self, runs: np.ndarray) -> "Recorder":
        for run in runs:
            self.paths[run].steps = self.earlier[run]
            del self.paths[run].rows[self.earlier_rows[run] :]
        return dataclasses.replace(self, paths=[self.paths[run] for run in runs])

    def stride(self) -> int:
        return (
            1 if self.detail is Detail.EVERY_STEP else max(self.paths[0].steps // _SKETCH_STEPS, 1)
        )

    def see(self, runs: np.ndarray, ends: Ends[np.ndarray], state: State) -> None:
        skipping = self.stride() > 1
        for lane, run in enumerate(runs):
            path, t = self.paths[run], np.nan if state.t is None else float(state.t[lane])
            path.steps = self.earlier[run] + max(int(ends.n_steps[lane]), 0)
            if not path.rows:
                path.rows.append((path.start, self.stage, t, 0))
            elif ends.n_steps[lane] > 0 and (skipping or np.asarray(state.accepted)[lane]):
                path.rows.append(
                    (self.frame.to_flat(ends.x[lane]).copy(), self.stage, t, path.steps)
                )
