"""What the two solvers of a landscape share: short steps, chosen in the Hessian's eigenvectors."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxlik.core.arrays import TINY, AnyArray, Array, all_finite, select
from jaxlik.core.linalg import apply, eigh, norm
from jaxlik.core.status import Status
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.state import State

_SHORTEST = 1e-9
"""A radius below this, in units, means a wall or a kink."""


class Modes(NamedTuple):
    """The quadratic model at a point, with each coordinate measured in its unit."""

    value: Array
    curvatures: Array
    """The eigenvalues of -H, ascending. A negative one is a way up on both sides."""
    axes: Array
    """The eigenvectors, as columns."""
    gradient: Array
    """The slope along each."""

    @property
    def gain(self) -> Array:
        """How far the log-likelihood is from that of the model's stationary point, by every mode."""
        return (self.gradient * self.gradient / (2 * jnp.abs(self.curvatures) + TINY)).sum()


class Walker(NamedTuple):
    here: Modes
    move: Array
    """The pending one, along `here.axes`."""
    radius: Array
    heading: Array
    """A direction that the solver remembers, in units."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModeWalk(SecondOrder):
    """A step is kept if the Hessian foretold the gradient at its end. A subclass chooses the steps.

    Args:
        units: For each coordinate, the length that counts as 1.
        longest: The longest step, in those units.
        surprise: By what share the gradient may differ from what was foretold.
    """

    units: AnyArray
    longest: float
    surprise: float

    def choose(self, modes: Modes, radius: Array, heading: Array) -> tuple[Array, Array]:
        """A move along the modes that is no longer than the radius, and the next heading."""
        raise NotImplementedError

    def init(self, problem: Problem, x: Array) -> State:
        zero, zeros = jnp.zeros(()), jnp.zeros_like(x)
        nowhere = Modes(zero - jnp.inf, zeros, jnp.eye(len(x)), zeros)
        return State(x, Walker(nowhere, zeros, zero + self.longest / 4, zeros))

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        walker: Walker = state.memory
        return state, state.x + self.units * apply(walker.here.axes, walker.move)

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        old: Walker = state.memory
        value, gradient, hessian = derivatives
        first, finite = old.here.value == -jnp.inf, all_finite(*derivatives)
        slope, information = gradient * self.units, -hessian * self.units * self.units[:, None]
        curvatures, axes = eigh(jnp.where(finite, information, 0.0))
        error = _unforeseen(old.here, old.move, slope) / self.surprise
        accept = finite & (first | (error < 1))

        here = select(accept, Modes(value, curvatures, axes, apply(axes.T, slope)), old.here)
        length = norm(old.move)
        grown = jnp.clip(2 * length, old.radius, self.longest)
        radius = jnp.where(accept, jnp.where(error < 0.5, grown, old.radius), length / 3)
        move, heading = self.choose(here, radius, old.heading)
        state = state.replace(
            x=jnp.where(accept, trial, state.x),
            memory=Walker(here, move, radius, heading),
            accepted=accept & ~first,
        )
        state = state.stop(first & ~finite, Status.NONFINITE)
        return state.stop(here.gain < self.tol).stop(radius < _SHORTEST, Status.STALLED)


def _unforeseen(modes: Modes, move: Array, slope: Array) -> Array:
    """What the quadratic model missed of the slope after a move, as a share of that move.

    Along each mode, a slope counts for the distance that it would send a step. So a stiff mode,
    which the next step sets right at once, counts for little.
    """
    missed = apply(modes.axes.T, slope) - (modes.gradient - modes.curvatures * move)
    length = norm(move)
    moved = (
        norm(move * (jnp.abs(modes.gradient) + jnp.abs(modes.curvatures * move)) / length) / length
    )
    return norm(missed / (jnp.abs(modes.curvatures) + moved)) / length
