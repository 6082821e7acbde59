"""What a solver meets at the starts of a map: the Hessian's inertia, and its own first step."""

import jax
import numpy as np

from jaxlik import backend, progress
from jaxlik.core.arrays import Array, Data, padded
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.objective import Objective
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.execution.first_moves import first_moves
from jaxlik.plots.map_layers import Flow
from jaxlik.search.estimate import DEFAULT
from jaxlik.solvers.protocol import Solver, stages_of
from jaxlik.studies.maps.grid import Grid
from jaxlik.studies.maps.slices import all_places

NO_HESSIAN = -1
_BLOCKS_PER_CALL = 32
_UPWARD = 1e-10
"""The least eigenvalue of a Hessian with a unit diagonal that rounding cannot explain."""
_ARROWS = {1: 64, 2: 17}
"""How many first steps are taken along each axis, by the number of axes."""


def _derivatives(likelihood: Likelihood, frame: Frame, data: Data, blocks: Array) -> Derivatives:
    def of_blocks(frame: Frame, data: Data, blocks: Array) -> Derivatives:
        return jax.lax.map(jax.vmap(Objective(likelihood, frame, data).derivatives), blocks)

    return backend.safe_under_vmap(of_blocks)(frame, data, blocks)


def _upward_directions(setup: Setup, frame: Frame, x: np.ndarray, width: int) -> np.ndarray:
    blocks = x[padded(np.arange(len(x)), _BLOCKS_PER_CALL * width)].reshape(-1, width, frame.size)
    values, _, hessians = backend.evaluate(
        _derivatives, setup.likelihood, frame, setup.data, blocks
    )
    is_defined = np.isfinite(np.ravel(values)[: len(x)])
    hessians = np.reshape(hessians, (-1, frame.size, frame.size))[: len(x)]
    if setup.likelihood.may_have_nan_derivatives and np.isnan(hessians[is_defined]).any():
        return _upward_directions(setup.with_zero_products(), frame, x, width)
    sizes = np.sqrt(abs(np.diagonal(hessians, axis1=1, axis2=2)))
    sizes = np.where(sizes > 0, sizes, 1.0)
    scaled = hessians / sizes[:, None] / sizes[..., None]
    is_defined &= np.isfinite(scaled).all((1, 2))
    counts = np.full(len(x), NO_HESSIAN, np.int16)
    counts[is_defined] = (np.linalg.eigvalsh(scaled[is_defined]) > _UPWARD).sum(1)
    return counts


@np.errstate(all="ignore")
def inertia_on(grid: Grid, solver: Solver) -> np.ndarray:
    """The number of the Hessian's positive eigenvalues at each start, where the solver sets out."""
    setup, first = grid.setup, stages_of(solver)[0]
    frame, places = setup.frame(first.coordinates == "natural"), all_places(grid.axes)
    width, parts = backend.block_width(setup, DEFAULT), []
    with progress.task("inertia", len(places), "start") as task:
        for begin in range(0, len(places), _BLOCKS_PER_CALL * width):
            starts = grid.slice.starts(places[begin : begin + _BLOCKS_PER_CALL * width])
            parts.append(_upward_directions(setup, frame, frame.from_flat(starts), width))
            task.advance(len(starts))
    return np.concatenate(parts).reshape(grid.shape)


def flow_on(grid: Grid, solver: Solver) -> Flow:
    """The first step from a coarse lattice of the starts, as seen from above the map."""
    count = _ARROWS.get(len(grid.axes), 1)
    coarse = {
        name: np.unique(
            np.sort(values)[((np.arange(count) + 0.5) * len(values) / count).astype(int)]
        )
        for name, values in grid.axes.items()
    }
    places = all_places(coarse)
    starts, first = grid.slice.starts(places), stages_of(solver)[0]
    moves = first_moves(grid.setup, first, starts, 1, grid.known.batch_size)
    return Flow(places, grid.slice.places(moves[:, 0]))
