"""Where a solver's first few steps lead, for showing how it behaves."""

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.execution.job import Job, run
from jaxlik.execution.paths import Detail
from jaxlik.solvers.protocol import Solver, with_settings

_STEPS_FOR_A_MOVE = 3
_STEPS_TO_BEGIN = 30
"""A solver may reject some trials before it moves, and the simplex first evaluates each vertex."""


@np.errstate(all="ignore")
def first_moves(
    setup: Setup, solver: Solver, starts: np.ndarray, count: int, batch_size: int = 0
) -> np.ndarray:
    """The first points that each run accepts, as natural parameters of shape (starts, count, labels).

    A run that ends sooner stays at its last point.
    """
    budget = _STEPS_TO_BEGIN + setup.frame().size + _STEPS_FOR_A_MOVE * count
    brief = with_settings(solver, max_steps=min(solver.max_steps, budget))
    job = Job(setup, brief, starts, batch_size, path_detail=Detail.EVERY_STEP, diagnosed=False)
    moves = []
    for path in run(job).report["path"]:
        flat = np.array([path.start, *(row[0] for row in path.rows)])
        has_moved = ~np.isclose(flat[1:], flat[:-1], 1e-14, 0).all(1)
        visited = flat[np.append(True, has_moved)]
        moves.append(visited[np.minimum(np.arange(1, count + 1), len(visited) - 1)])
    return np.array(moves)
