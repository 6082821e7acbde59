"""The points that a run accepted, recorded as it goes."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxlik.core.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.engine.blocks import Blocks
from jaxlik.engine.driver import Watch
from jaxlik.engine.evaluator import values_at
from jaxlik.engine.lanes import Ends
from jaxlik.solvers.protocol import State


class Trace(NamedTuple):
    flat: np.ndarray
    stage: np.ndarray
    t: np.ndarray
    step: np.ndarray
    loglik: np.ndarray


@dataclasses.dataclass
class Path:
    start: np.ndarray
    blocks: Blocks
    """Of the job that made it."""
    rows: list[tuple[np.ndarray, int, float, int]] = dataclasses.field(default_factory=list)
    steps: int = 0

    @np.errstate(all="ignore")
    def trace(self, setup: Setup) -> Trace:
        rows = self.rows or [(self.start, 0, np.nan, 0)]
        flat, stage, t, step = (np.array(column) for column in zip(*rows, strict=True))
        return Trace(flat, stage, t, step, values_at(setup, flat, self.blocks))


def recorder(paths: list[Path], frame: Frame, stage: int) -> Watch:
    def watch(runs: np.ndarray, ends: Ends, state: State) -> None:
        for lane, run in enumerate(runs):
            path, t = paths[run], np.nan if state.t is None else float(state.t[lane])
            if not path.rows:
                path.rows.append((path.start, stage, t, 0))
            elif ends.n_steps[lane]:
                path.steps += 1
                if state.accepted[lane]:
                    path.rows.append((frame.to_flat(ends.x[lane]).copy(), stage, t, path.steps))

    return watch
