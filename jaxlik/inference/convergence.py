"""How fast a solver converges near a maximum."""

from typing import NamedTuple

import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import EPS
from jaxlik.execution.first_moves import first_moves
from jaxlik.search.estimate import Estimate
from jaxlik.solvers.protocol import Solver, near_maximum, traits_of, with_settings
from jaxlik.verdict.strict import WHITENER_ONLY

_DIFFERENCE = 1e-3
"""The step of the central differences, in standard errors."""
_CHECKED_MOVES = 6
_LINEAR = 5e-3
"""Each of so many moves must be what the matrix predicts, to this share of its error plus the first."""
_NEAR = 0.5
"""The order is estimated from the last steps that are shorter than this, in standard errors."""
_ROUNDING = 1e3 * EPS
"""Steps below this share of the point's size are left out."""
_FEWEST_STEPS = 3


class Convergence(NamedTuple):
    """How fast a solver converges, from `Fit.convergence`. What a solver does not have is NaN."""

    matrix: np.ndarray
    """The Jacobian of its step at the estimate, in its own coordinates."""
    rate: float
    """The spectral radius of that: the factor by which each step shrinks the error in the end."""
    order: float
    """The observed order: near 1 for a linear rate, and near 2 for Newton's method."""


@np.errstate(all="ignore")
def convergence_of(estimate: Estimate, solver: Solver, path: np.ndarray | None) -> Convergence:
    """`path` has the natural parameters of the points that the solver's last stage accepted."""
    setup, frame = estimate.setup, estimate.setup.frame()
    matrix = np.full((frame.size, frame.size), np.nan)
    if not (estimate.converged and frame.size):
        return Convergence(matrix, np.nan, np.nan)
    examiner = backend.examiner(setup)
    (whitener,) = examiner.examine(np.zeros(1, int), estimate.x[None], WHITENER_ONLY).whitener
    final = near_maximum(solver)
    if not (traits_of(final).on_host or traits_of(final).is_multistep):
        matrix = _rate_matrix(estimate, with_settings(final, tol=0.0), whitener)
    rate = abs(np.linalg.eigvals(matrix)).max() if np.isfinite(matrix).all() else np.nan
    order = np.nan if path is None else _order(frame.from_flat(path), whitener)
    return Convergence(matrix, float(rate), order)


def _rate_matrix(estimate: Estimate, solver: Solver, whitener: np.ndarray) -> np.ndarray:
    """By central differences of the solver's own first move. It is NaN unless it also predicts the
    next few moves, which it does not for a solver that remembers earlier ones."""
    setup, frame, size = estimate.setup, estimate.setup.frame(), len(whitener)
    oblique = np.random.default_rng(0).standard_normal(size) / np.sqrt(size)
    errors = _DIFFERENCE * np.vstack([np.eye(size), -np.eye(size), oblique])
    moves = first_moves(
        setup, solver, frame.to_flat(estimate.x + errors @ whitener), _CHECKED_MOVES
    )
    later = (frame.from_flat(moves) - estimate.x) @ np.linalg.inv(whitener)
    transposed = (later[:size, 0] - later[size:-1, 0]) / (2 * _DIFFERENCE)

    visited = np.vstack([errors[-1], later[-1]])
    surprise = np.linalg.norm(visited[1:] - visited[:-1] @ transposed, axis=1)
    allowed = _LINEAR * (np.linalg.norm(visited[:-1], axis=1) + _DIFFERENCE)
    if not (surprise < allowed).all() or np.allclose(visited[1], visited[0], 0, _ROUNDING):
        return np.full((size, size), np.nan)
    axes = whitener.T  # The solver's coordinates in terms of the whitened ones.
    if solver.coordinates == "natural":
        axes = setup.frame(natural=True).from_flat(whitener @ frame.jacobian(estimate.x).T).T
    return axes @ transposed.T @ np.linalg.inv(axes)


def _order(x: np.ndarray, whitener: np.ndarray) -> float:
    """The slope of each step's log length on that of the step before."""
    steps = np.diff(x, axis=0)
    is_resolved = (abs(steps) > _ROUNDING * (abs(x[-1]) + np.linalg.norm(whitener, axis=0))).any(1)
    lengths = np.linalg.norm(steps[is_resolved] @ np.linalg.inv(whitener), axis=1)
    near = len(lengths) - 1 - np.flatnonzero(lengths > _NEAR).max(initial=-1)
    logs = np.log(lengths[-max(near, _FEWEST_STEPS) :])
    if len(logs) < _FEWEST_STEPS or not np.ptp(logs[:-1]):
        return np.nan
    return float(np.polyfit(logs[:-1], logs[1:], 1)[0])
