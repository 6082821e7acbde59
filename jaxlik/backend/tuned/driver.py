"""Run one solver from any number of starts, replacing each lane that ends by a waiting one.

Which lane holds which run depends on the steps taken alone, never on the clock, so a job gives the
same digits each time.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxlik.backend.lanes import Lane, ends_of
from jaxlik.backend.protocol import Watch
from jaxlik.backend.tuned.blocks import BatchInputs, Blocks
from jaxlik.backend.tuned.program import Program
from jaxlik.core.arrays import Tree, padded
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.solvers.protocol import Solver
from jaxlik.verdict.results import Ends

_IDLE_SHARE, _IDLE_SHARE_IF_WIDE = 5, 3
"""A block goes on until one in this many of its lanes has ended, since replacing them has a cost."""
_WIDE = 128
"""In a block this wide, a lane's step costs little more than moving the lane."""


class Stepper:
    """A `Stage` that works on tables of lanes. Making it sets its programs compiling.

    Args:
        frame: The coordinates of the starts and the ends.
    """

    programs: list[Program]
    """The last is the one that advances lanes."""

    def __init__(self, setup: Setup, solver: Solver, frame: Frame, blocks: Blocks) -> None:
        self.setup, self.solver, self.frame, self.blocks = setup, solver, frame, blocks

    def inputs_for(self, runs: np.ndarray) -> BatchInputs:
        return BatchInputs.of(self.setup, runs, self.blocks.lanes, own_data=False)

    def begin(self, inputs: BatchInputs, x: np.ndarray) -> Lane:
        """A table of new lanes."""
        raise NotImplementedError

    def advance(self, inputs: BatchInputs, table: Lane, left_running: int, most: int) -> Lane:
        """Step until the blocks have only `left_running` lanes running each, or `most` times."""
        raise NotImplementedError

    def ends(self, table: Lane) -> Ends:
        return ends_of(table)

    def run(self, starts: np.ndarray, watch: Watch | None = None) -> Ends:
        return drive(self, starts, watch)


class _Lanes(NamedTuple):
    """Some runs, in the first lanes of a table."""

    runs: np.ndarray
    table: Lane

    def running(self) -> np.ndarray:
        return np.asarray(self.table.running)[: len(self.runs)]

    def pick(self, lanes: slice | np.ndarray) -> "_Lanes":
        return _Lanes(self.runs[lanes], _pick(self.table, lanes))


def _pick(tree: Tree, lanes: slice | np.ndarray) -> Tree:
    if isinstance(lanes, slice):
        return jax.tree.map(lambda a: np.asarray(a)[lanes], tree)
    return jax.tree.map(lambda a: np.asarray(a).take(lanes, 0), tree)


def _joined(parts: list[_Lanes], size: int) -> _Lanes:
    """One table of these runs. Any lanes that are left over repeat the last, and do not run."""
    runs = np.concatenate([part.runs for part in parts])
    tables = [part.table for part in parts]
    if spare := size - len(runs):
        filler = _pick(tables[-1], np.full(spare, -1))
        tables.append(filler._replace(running=np.zeros(spare, bool)))
    return _Lanes(runs, jax.tree.map(lambda *leaves: np.concatenate(leaves), *tables))


def _new_tables(stepper: Stepper, starts: np.ndarray, watch: Watch | None) -> Iterator[_Lanes]:
    for first in range(0, len(starts), stepper.blocks.lanes):
        runs = np.arange(first, min(first + stepper.blocks.lanes, len(starts)))
        inputs = stepper.inputs_for(runs)
        table = stepper.begin(inputs, starts[padded(runs, stepper.blocks.lanes)])
        if len(runs) < stepper.blocks.lanes:
            table = table._replace(running=np.asarray(table.running) & inputs.occupied)
        if watch:
            _show(watch, stepper, _Lanes(runs, table).pick(slice(len(runs))))
        yield _Lanes(runs, table)


class _Queue:
    """The runs that wait for a lane. They are begun a table at a time."""

    def __init__(self, tables: Iterator[_Lanes], length: int) -> None:
        self.tables, self.length = tables, length
        self.begun: _Lanes | None = None

    def fill(self, survivors: _Lanes | None, size: int) -> _Lanes:
        """A table of the survivors, and as many waiting runs as there is room for."""
        if survivors is None and self.begun is None:
            whole = next(self.tables)
            self.length -= len(whole.runs)
            return whole
        parts = [] if survivors is None else [survivors]
        room = size - sum(len(part.runs) for part in parts)
        while room and self.length:
            begun = self.begun or next(self.tables)
            count = min(room, len(begun.runs))
            parts.append(begun.pick(slice(count)))
            self.begun = (
                begun.pick(slice(count, len(begun.runs))) if count < len(begun.runs) else None
            )
            room, self.length = room - count, self.length - count
        return _joined(parts, size)


def drive(stepper: Stepper, starts: np.ndarray, watch: Watch | None = None) -> Ends:
    queue = _Queue(_new_tables(stepper, starts, watch), len(starts))
    ends, survivors = None, None
    while queue.length or survivors is not None:
        lanes = _advance(stepper, queue.fill(survivors, stepper.blocks.lanes), watch)
        running = lanes.running()
        if len(running) == len(starts) and not running.any():
            return _pick(stepper.ends(lanes.table), slice(len(starts)))
        ended = np.flatnonzero(~running)
        found = _pick(stepper.ends(lanes.table), ended)
        if ends is None:
            ends = jax.tree.map(lambda a: np.empty((len(starts), *a.shape[1:]), a.dtype), found)
        for whole, part in zip(jax.tree.leaves(ends), jax.tree.leaves(found), strict=True):
            whole[lanes.runs[ended]] = part
        survivors = lanes.pick(np.flatnonzero(running)) if running.any() else None
    assert ends is not None
    return ends


def _advance(stepper: Stepper, lanes: _Lanes, watch: Watch | None) -> _Lanes:
    """Step a table until enough of its lanes have ended to be worth replacing or closing up."""
    blocks = stepper.blocks
    inputs = stepper.inputs_for(lanes.runs)
    one_block = len(lanes.runs) <= blocks.width
    share = _IDLE_SHARE if blocks.width < _WIDE else _IDLE_SHARE_IF_WIDE
    left_running = 0 if one_block else blocks.width - max(blocks.width // share, 1)
    if watch is None:
        return lanes._replace(table=stepper.advance(inputs, lanes.table, left_running, sys.maxsize))
    while (stepping := lanes.running()).all():
        lanes = lanes._replace(table=stepper.advance(inputs, lanes.table, 0, watch.stride()))
        _show(watch, stepper, lanes.pick(np.flatnonzero(stepping)))
    return lanes


def _show(watch: Watch, stepper: Stepper, lanes: _Lanes) -> None:
    watch.see(lanes.runs, stepper.ends(lanes.table), lanes.table.state)
