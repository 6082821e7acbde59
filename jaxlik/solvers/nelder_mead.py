"""The simplex method, unrolled so that each step evaluates one point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import EPS, Array
from jaxlik.core.status import Status
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State, rounding

_REFLECT, _EXPAND, _OUTSIDE, _INSIDE = range(4)
_POINT_LIKE = 2 * EPS
"""Vertices this close, relatively, are neighbouring floats."""


class _Simplex(NamedTuple):
    vertices: Array
    values: Array
    unknown: Array
    """Vertices that still have to be evaluated, after a start, a shrink or a restart."""
    move: Array
    reflected: Array
    """The value at the last reflection."""
    record: Array
    """The best value at the last restart."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class NelderMead(Solver):
    """The simplex method (Nelder and Mead 1965), which uses values alone.

    It reflects, expands or contracts the worst vertex, with the coefficients of Gao and Han
    (2012), which adapt to the dimension. A simplex can collapse short of a maximum, so it is
    rebuilt round its best vertex until that gains nothing. `tol` is the spread of the values at
    the vertices. Choose it for a wide domain of attraction, or a likelihood with kinks.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the values at the vertices differ by less than this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
        size: The edge of a new simplex, as a share of each coordinate's size.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.NelderMead()).converged
        True
    """

    max_steps: int = 50_000
    tol: float = 1e-13
    size: float = 0.05
    _traits = Traits(is_multistep=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_positive("size", self.size)

    def _around(self, problem: Problem, x: Array) -> Array:
        return x + np.eye(len(x) + 1, len(x), -1) * self.size * problem.scale(x)

    def init(self, problem: Problem, x: Array) -> State:
        lowest = jnp.full(len(x) + 1, -jnp.inf)
        vertices = self._around(problem, x)
        return State(x, _Simplex(vertices, lowest, lowest < 0, jnp.int32(_REFLECT), *lowest[:2]))

    def step(self, problem: Problem, state: State) -> State:
        old: _Simplex = state.memory
        simplex = _evaluate_one(problem, old)
        best = jnp.argmax(simplex.values)
        x, highest = simplex.vertices[best], simplex.values[best]

        whole = ~simplex.unknown.any() & (simplex.move == _REFLECT)
        tol = self.tol + rounding(highest) / 2
        point_like = (jnp.abs(simplex.vertices - x) <= _POINT_LIKE * jnp.abs(x)).all()
        collapsed = whole & ((highest - simplex.values.min() <= tol) | point_like)
        fresh = np.arange(len(x) + 1) > 0
        simplex = simplex._replace(
            vertices=jnp.where(collapsed, self._around(problem, x), simplex.vertices),
            values=jnp.where(collapsed, jnp.where(fresh, -jnp.inf, highest), simplex.values),
            unknown=jnp.where(collapsed, fresh, simplex.unknown),
            record=jnp.where(collapsed, highest, old.record),
        )
        state = state.replace(x=x, memory=simplex, accepted=(x != state.x).any())
        state = state.stop(whole & (highest == -jnp.inf), Status.NONFINITE)
        state = state.stop(highest == jnp.inf, Status.DIVERGED)
        return state.stop(collapsed & (highest - old.record <= 1000 * tol))


def _evaluate_one(problem: Problem, simplex: _Simplex) -> _Simplex:
    """Evaluate the next unknown vertex, or else the trial point of the current move."""
    vertices, values, unknown, move, reflected, _ = simplex
    size = max(vertices.shape[1], 2)
    expansion, contraction, shrinkage = 1 + 2 / size, 0.75 - 0.5 / size, 1 - 1 / size
    index = np.arange(len(values))
    worst, best = jnp.argmin(values), jnp.argmax(values)
    centroid = jnp.where((index == worst)[:, None], 0.0, vertices).sum(0) / (len(values) - 1)
    away = centroid - vertices[worst]
    reach = jnp.array([1.0, expansion, contraction, -contraction])[move]

    filling = unknown.any()
    slot = jnp.where(filling, jnp.argmax(unknown), worst)
    point = jnp.where(filling, vertices[slot], centroid + reach * away)
    value = problem.value(point)

    second_worst = jnp.where(index == worst, jnp.inf, values).min()
    contract = jnp.where(value > values[worst], _OUTSIDE, _INSIDE)
    after = jnp.where(
        value > values[best], _EXPAND, jnp.where(value > second_worst, _REFLECT, contract)
    )
    following = jnp.where(~filling & (move == _REFLECT), after, _REFLECT).astype(move.dtype)
    shrink = ~filling & (
        ((move == _OUTSIDE) & (value < reflected)) | ((move == _INSIDE) & (value <= values[worst]))
    )
    fall_back = ~filling & (move == _EXPAND) & (value <= reflected)
    placed = (index == slot) & (following == _REFLECT) & ~shrink
    shrunk = shrink & (index != best)

    vertices = jnp.where(placed[:, None], jnp.where(fall_back, centroid + away, point), vertices)
    values = jnp.where(placed, jnp.where(fall_back, reflected, value), values)
    nearer = vertices[best] + shrinkage * (vertices - vertices[best])
    return simplex._replace(
        vertices=jnp.where(shrunk[:, None], nearer, vertices),
        values=jnp.where(shrunk, -jnp.inf, values),
        unknown=(unknown & ~placed) | shrunk,
        move=following,
        reflected=value,
    )
