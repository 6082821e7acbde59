"""Predictor-corrector continuation along arclength."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, ArrayT, all_finite, namespace, select
from jaxlik.core.objective import Objective
from jaxlik.core.status import Status
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.errors import ModelError
from jaxlik.solvers.arclength import SHORTEST_STEP, TINY_STEP, corrector, next_arclength
from jaxlik.solvers.newton import Newton, newton_update
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.state import State

_ON_CURVE = 1e-5
"""A correction this small ends the corrector. It is still applied, leaving about its square."""
_SETTLED_T = 1e-2
"""On the fixed-point curve, the correction of t must also be this small a share of t."""


class _Path(NamedTuple):
    """Points are y = (z, t), where z = (x - origin) / scale."""

    origin: Array
    scale: Array
    first_gradient: Array
    point: Array
    tangent: Array
    trial: Array
    arclength: Array
    orientation: Array
    """The sign of the augmented Jacobian's determinant; 0 before the first step."""
    corrections: Array
    finishing: Array


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Continuation(SecondOrder):
    """Follow the zeros of a homotopy h(x, t) from the start, at t = 0, to a root of g at t = 1.

    The predictor steps along the unit tangent, and the corrector is Newton's method in the plane
    normal to it. The curve is followed by arclength, with a constant orientation, so t may fall
    for a while at a turning point. Newton's method finishes from t = 1 (Hirose and Komori).
    Choose it for a smooth path to a maximum, from much further away than Newton reaches.

    Args:
        homotopy: "fixed_point" is h = t g(x) - (1 - t)(x - x0), in scaled coordinates.
            "newton" is the paper's h = g(x) + (t - 1) g(x0).
        step: The arclength of a predictor step.
        adaptive: Whether that length follows the curve's difficulty. With `False` and the Newton
            homotopy, it is the paper's fixed step in unscaled coordinates.
        max_steps: The most steps that one run may take.
        tol: It stops when the predicted gain in log-likelihood is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.Continuation()).converged
        True
    """

    homotopy: str
    _step: float
    adaptive: bool
    _traits = Traits(has_t=True)

    def __init__(
        self,
        homotopy: str = "fixed_point",
        step: float = 0.1,
        adaptive: bool = True,
        *,
        max_steps: int = 2000,
        tol: float = 1e-10,
        coordinates: str = "unconstrained",
    ) -> None:
        if homotopy not in ("fixed_point", "newton"):
            raise ModelError(f"homotopy must be 'fixed_point' or 'newton', not {homotopy!r}.")
        self._set(homotopy=homotopy, adaptive=bool(adaptive))
        self._set_positive("_step", step, "step")
        Solver.__init__(self, max_steps=max_steps, tol=tol, coordinates=coordinates)

    def __repr__(self) -> str:
        return (
            f"Continuation(homotopy={self.homotopy!r}, step={self._step}, "
            f"adaptive={self.adaptive}, max_steps={self.max_steps}, tol={self.tol}, "
            f"coordinates={self.coordinates!r})"
        )

    def _near_maximum(self) -> Solver:
        return Newton(coordinates=self.coordinates)

    def scale_at(self, objective: Objective, start: AnyArray) -> Array:
        """The units in which the curve from a start is followed."""
        as_printed = self.homotopy == "newton" and not self.adaptive
        return jnp.ones_like(start) if as_printed else objective.scale(jnp.asarray(start))

    def init(self, problem: Problem, x: Array) -> State:
        scale = self.scale_at(problem, x)
        zero, point = jnp.zeros(()), jnp.zeros(len(x) + 1)
        along_t = point.at[-1].set(1.0)
        path = _Path(
            x, scale, 0 * x, point, along_t, point, zero + self._step, zero, zero, zero > 0
        )
        return State(x, path, t=zero)

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        path: _Path = state.memory
        return state, jnp.where(path.finishing, state.x, path.origin + path.scale * path.trial[:-1])

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        finish = newton_update(state, derivatives, self.tol)
        return select(state.memory.finishing, finish, self._follow(state, derivatives))

    def equations(
        self, y: ArrayT, first_gradient: ArrayT, gradient: ArrayT, hessian: ArrayT
    ) -> tuple[ArrayT, ArrayT]:
        """h at y = (z, t), and its Jacobian. The derivatives are given in z."""
        z, t = y[:-1], y[-1]
        if self.homotopy == "newton":
            h, in_z, in_t = gradient + (t - 1) * first_gradient, hessian, first_gradient
        else:
            h, in_z = t * gradient - (1 - t) * z, t * hessian - (1 - t) * np.eye(len(z))
            in_t = gradient + z
        return h, namespace(h).concatenate([in_z, in_t[:, None]], 1)

    def _follow(self, state: State, derivatives: Derivatives) -> State:
        """One corrector iteration; once it lands on the curve, also the next predictor."""
        path: _Path = state.memory
        value, gradient, hessian = derivatives
        gradient, hessian = gradient * path.scale, hessian * path.scale * path.scale[:, None]
        first = path.orientation == 0
        path = path._replace(first_gradient=jnp.where(first, gradient, path.first_gradient))
        h, jacobian = self.equations(path.trial, path.first_gradient, gradient, hessian)
        correction, tangent, sign = corrector(h, jacobian, path.tangent)
        point = path.trial + correction
        finite = all_finite(value, tangent, point)

        # Set off uphill, and from then on keep the sign of the determinant.
        uphill = jnp.where((gradient * tangent[:-1]).sum() < 0, -1.0, 1.0)
        orientation = jnp.where(first, sign * uphill, path.orientation)
        size = jnp.abs(correction).max()
        landed = finite & (size < _ON_CURVE * jnp.minimum(1.0, 100 * path.arclength))
        failed = ~finite | (~landed & (path.corrections >= (6 if self.adaptive else 20)))
        if self.homotopy == "fixed_point":  # From a poor start, t stays tiny for a long way.
            landed &= jnp.abs(correction[-1]) <= _SETTLED_T * jnp.abs(point[-1])
            # This curve cannot return to t = 0, so a point below it lies on another branch.
            failed |= landed & (point[-1] < 0)
            landed &= ~failed
        arclength = path.arclength
        if self.adaptive:
            # A new sign, or a sharp turn, means a jump to another branch. If it survives a tiny
            # step, two branches cross here, and the curve goes straight on.
            turned = (sign != orientation) | ((tangent * path.tangent).sum() < 0.8)
            jumped = ~first & landed & turned & (arclength > TINY_STEP)
            orientation = jnp.where(landed & ~first & ~jumped, sign, orientation)
            failed |= jumped | (~first & (size > 0.5 * arclength))
            landed &= ~failed
            longest = jnp.maximum(jnp.maximum(1.0, self._step), jnp.abs(point).max() / 4)
            easy = landed & ~first & (path.corrections <= 2)
            arclength = next_arclength(arclength, easy, failed, longest)

        tangent = jnp.where(landed, tangent * sign * orientation, path.tangent)
        base = jnp.where(landed, point, path.point)
        if self.adaptive:  # Aim only just past t = 1, so that the interpolation is accurate.
            to_end = (1.001 - base[-1]) / tangent[-1]
            arclength = jnp.where(tangent[-1] > 0, jnp.minimum(arclength, to_end), arclength)
        predicting = landed | failed
        crossed = landed & (point[-1] >= 1)
        share = (1 - path.point[-1]) / (point[-1] - path.point[-1])
        reached = jnp.where(crossed, path.point + share * (point - path.point), base)
        path = path._replace(
            point=base,
            tangent=tangent,
            trial=jnp.where(predicting, base + arclength * tangent, point),
            arclength=arclength,
            orientation=orientation,
            corrections=jnp.where(predicting, 0.0, path.corrections + 1),
            finishing=crossed,
        )
        state = state.replace(
            x=path.origin + path.scale * reached[:-1],
            t=jnp.where(crossed, 1.0, reached[-1]),
            memory=path,
            accepted=landed & ~first,
        )
        state = state.stop(first & ~all_finite(value, gradient, hessian), Status.NONFINITE)
        lost = failed & (first | (arclength < SHORTEST_STEP)) if self.adaptive else failed
        return state.stop(lost, Status.STALLED).stop(jnp.abs(base).max() > 1e12, Status.DIVERGED)
