"""How runs are laid out for compiled code.

A lane holds one run. A block is as many lanes as `vmap` advances together, sized to stay in cache.
A table is the blocks that one call works through, which spreads the cost of the call.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxlik.backend.tuned.options import Purpose
from jaxlik.core.arrays import AnyArray, Array, Tree, padded
from jaxlik.core.likelihoods.likelihood import repeated
from jaxlik.core.setup import Setup
from jaxlik.solvers.protocol import Solver, traits_of

_BLOCK_NUMBERS = 14_000
"""About how many numbers one array of a block's step holds."""
_TABLE_NUMBERS = 2**17
"""About how many numbers the Hessians of a table hold."""
_TABLE_OPERATIONS = 1e8
"""One step of a table cannot be interrupted, so it is kept to a few tenths of a second."""
_MOST_BLOCKS = 16
_NARROW_BLOCKS = 8
_FEW_STARTS, _FEW_RESAMPLES = 256, 1024
"""Up to here, a mixture's runs take less time one by one than compiling wide blocks does."""
_COSTLY_WIDTH, _DIAGNOSIS_WIDTH = 16, 4
"""The verdict follows a few ends of a user's model through many evaluations, each of which costs
a whole block. So where a lane is so costly that a block holds only the first, it gets the second."""


class Blocks(NamedTuple):
    """The shape of a table."""

    width: int
    """The lanes in a block."""
    n_blocks: int

    @classmethod
    def wide(cls, setup: Setup) -> "Blocks":
        """For a batch. Where even one lane fills the cache, they are the narrow ones."""
        hessian = max(setup.layout.dimension**2, 8)
        numbers = max(setup.work.largest_array, hessian)
        lanes = min(_TABLE_NUMBERS / hessian, _TABLE_OPERATIONS / setup.hessian_operations)
        width = 1 << max(int(np.log2(min(_BLOCK_NUMBERS / numbers, lanes))), 0)
        return cls(width, min(int(lanes / width), _MOST_BLOCKS) if width > 1 else 1)

    @classmethod
    def narrow(cls, setup: Setup) -> "Blocks":
        """For single fits. A mixture's is many runs, so one call takes several in turn."""
        many = setup.likelihood.groups is not None and cls.wide(setup).width > 1
        return cls(1, _NARROW_BLOCKS if many else 1)

    @classmethod
    def for_runs(cls, setup: Setup, runs: int) -> "Blocks":
        """Those of the main program for a batch of this many runs; 0 means single fits."""
        if not runs:
            return cls.narrow(setup)
        few = runs <= (_FEW_RESAMPLES if setup.stacked else _FEW_STARTS)
        if setup.likelihood.groups is not None:
            return cls.narrow(setup) if few else cls.wide(setup)
        wide = cls.wide(setup)
        if setup.metric is None and _DIAGNOSIS_WIDTH < wide.width <= _COSTLY_WIDTH:
            return wide._replace(width=_DIAGNOSIS_WIDTH)
        return wide

    @property
    def lanes(self) -> int:
        return self.width * self.n_blocks

    def purpose(self, setup: Setup) -> Purpose:
        blockwise = self.lanes > 1 or setup.likelihood.sums_in_chunks
        return Purpose.BLOCKWISE if blockwise else Purpose.SINGLE

    def for_solver(self, solver: Solver) -> "Blocks":
        """Narrower blocks for a solver whose steps are costly."""
        return self._replace(width=max(self.width // traits_of(solver).step_cost, 1))

    def count_running(self, running: AnyArray) -> np.ndarray:
        """How many lanes of each block are running."""
        return np.asarray(running).reshape(self.n_blocks, self.width).sum(1)


def _length(lanes: Tree) -> int:
    return len(jax.tree.leaves(lanes)[0])


def over_lanes(function: Callable[..., Tree], *lanes: Tree) -> Tree:
    """`vmap`, except for a single lane: that compiles faster without it, and keeps its branches."""
    if _length(lanes) > 1:
        return jax.vmap(function)(*lanes)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], lanes)))


def over_blocks(
    function: Callable[..., Tree],
    width: int,
    busy: AnyArray,
    idle: Callable[[], Tree],
    *table: Tree,
) -> Tree:
    """Apply a function of blocks to each block of a table in turn, as far as any lane is `busy`.

    The blocks beyond that cost nothing, and their results are those in `idle()`.
    """
    if len(busy) == width:
        return function(*table)

    def visit(number: Array, results: Tree) -> Tree:
        first = number * width
        block = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, first, width, allow_negative_indices=False), table
        )
        return jax.tree.map(
            lambda a, part: lax.dynamic_update_slice_in_dim(
                a, part, first, 0, allow_negative_indices=False
            ),
            results,
            function(*block),
        )

    needed = (busy * (np.arange(len(busy)) // width + 1)).max()
    return lax.fori_loop(0, needed, visit, idle())


class BatchInputs(NamedTuple):
    """Which lanes of a table hold a run, and their data where each lane has its own."""

    occupied: np.ndarray
    own: Tree
    frozen: np.ndarray | None = None
    """For the main program, the coordinates that each lane leaves where they are."""
    handed_over: AnyArray | None = None
    """For the main program, the log-likelihood that a 32-bit phase saw in each lane, or NaN."""

    @classmethod
    def of(cls, setup: Setup, runs: np.ndarray, size: int, own_data: bool) -> "BatchInputs":
        occupied = np.arange(size) < len(runs)
        if setup.stacked and len(runs) == 1:
            return cls(occupied, repeated(setup.data_of(runs[0]), size))
        if setup.stacked:
            return cls(occupied, setup.data_of(padded(runs, size)))
        if not own_data:
            return cls(occupied, None)
        return cls(occupied, jax.tree.map(np.ascontiguousarray, repeated(setup.data, size)))
