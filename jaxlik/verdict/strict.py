"""Decide whether a point is a strict local maximum, whatever the solver claims.

A small predicted gain and a negative definite Hessian are not enough: both hold far out along an
asymptote, and just off a curved ridge. So the verdict also checks that the Hessian stays the same
over a distance well beyond Newton's step, which is the condition under which Kantorovich's
theorem puts a true maximum next to the point. No part of the test depends on units.

The test is a short walk: a few Newton steps to polish the point, and then one probe. It takes one
evaluation at a time, so that it can share a compiled loop with the default solver.
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import EPS, AnyArray, Array, ArrayT, Scalar, all_finite, namespace, select
from jaxlik.core.linalg import apply, diagonal, whiten
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, random_error_of

GAIN = 1e-8
"""The largest predicted gain in log-likelihood at a converged point."""
WHITENER_ONLY = -np.inf
"""A tolerance that no point meets, so that the test ends after its first factorisation."""
PIVOT = 1e-13
"""The least pivot of -H, scaled to a unit diagonal, that rounding cannot explain."""
_PROBE = 1e-4
"""How far the probe goes, in standard errors."""
_STEPS_TO_PROBE, _RESOLUTIONS_TO_PROBE = 8, 100
_POLISHED = 1e-13
"""A gain so small that the probe can set out from here."""
POLISHING_STEPS = 3
SURPRISE = 0.25
"""By what share the gradient at the probe may differ from what the Hessian predicts."""
COARSEST_RESOLUTION = 1e-3
"""Floating point must resolve a maximum to this share of a standard error."""
ROUNDING = 64 * EPS
"""The share of a log-likelihood's size that the verdict puts down to rounding."""


def tolerance_for(solver: Solver, size: int) -> Scalar:
    """The gain that may remain: more than `GAIN` only for a solver that reports a random error."""
    error = random_error_of(solver) * size
    return namespace(error).maximum(GAIN, error)


def probe_direction(size: int) -> np.ndarray:
    """One with no symmetry."""
    return np.where(np.arange(size) % 3 == 1, -1.0, 1.0)


def resolution_of(x: ArrayT, unit: AnyArray, root_information: ArrayT) -> ArrayT:
    """How finely floating point resolves a point, in standard errors."""
    xp = namespace(x, unit)
    return EPS * (xp.maximum(xp.abs(x), unit) * root_information).max(-1)


def probe_radius(newton_step: ArrayT, resolution: ArrayT) -> ArrayT:
    """In standard errors, like its arguments: well beyond Newton's step and the rounding of the point."""
    maximum = namespace(newton_step).maximum
    return maximum(
        maximum(_PROBE, _STEPS_TO_PROBE * newton_step), _RESOLUTIONS_TO_PROBE * resolution
    )


_Kind = TypeVar("_Kind", bound=AnyArray)


class Examination(NamedTuple, Generic[_Kind]):
    """What the test found, with the derivatives at the point that it began from."""

    certified: _Kind
    rough: _Kind
    """Whether the value at the probe was not what the gradients imply, so that it may be noisy."""
    value: _Kind
    gradient: _Kind
    hessian: _Kind
    whitener: _Kind
    """R, such that R'R is the inverse of -H. At a certified point, H is that of the polished one."""

    @property
    def derivatives(self) -> tuple[_Kind, _Kind, _Kind]:
        return self.value, self.gradient, self.hessian

    @classmethod
    def of_nothing(cls, size: int) -> "Examination[np.ndarray]":
        squares = np.empty((0, size, size))
        return Examination(
            np.empty(0, bool), np.empty(0, bool), np.empty(0), np.empty((0, size)), squares, squares
        )

    @classmethod
    def joined(cls, parts: "list[Examination[np.ndarray]]") -> "Examination[np.ndarray]":
        return Examination(*map(np.concatenate, zip(*parts, strict=True)))

    def pick(self, rows: np.ndarray | slice) -> "Examination[np.ndarray]":
        return Examination(*(np.asarray(field)[rows] for field in self))

    def within(self, size: int) -> "Examination[np.ndarray]":
        """A table of them in NumPy, without the coordinates that were padding."""
        certified, rough, value, gradient, hessian, whitener = map(np.asarray, self)
        squares = hessian[:, :size, :size], whitener[:, :size, :size]
        return Examination(certified, rough, value, gradient[:, :size], *squares)


class Walk(NamedTuple):
    """The test's state between two evaluations."""

    going: Array
    visits: Array
    following: Array
    """The point to evaluate next."""
    radius: Array
    """The probe's length if that point is the probe, else 0."""
    last_point: Array
    last_value: Array
    last_gradient: Array
    found: Examination[Array]

    @classmethod
    def towards(cls, x: Array, going: Array) -> "Walk":
        zero, zeros, square = jnp.zeros(()), jnp.zeros(len(x)), jnp.zeros((len(x), len(x)))
        blank = Examination(zero > 0, zero > 0, zero, zeros, square, square)
        return cls(going, jnp.int32(0), x, zero, zeros, zero, zeros, blank)

    def visit(
        self, unit: AnyArray, point: Array, derivatives: Derivatives, tolerance: Scalar
    ) -> "Walk":
        """Take in one evaluation. `tolerance` is the gain that may remain, or NaN to test nothing."""
        value, gradient, hessian = derivatives
        finite, probing = all_finite(*derivatives), self.radius > 0
        direction = probe_direction(len(point))
        change = apply(self.found.whitener, gradient - self.last_gradient) / self.radius
        certified = probing & finite & (jnp.abs(change + direction).max() < SURPRISE)
        implied = ((gradient + self.last_gradient) * (point - self.last_point)).sum() / 2
        mismatch = jnp.abs(value - self.last_value - implied)
        rough = mismatch > SURPRISE * jnp.abs(implied) + ROUNDING * jnp.abs(value)

        whitener, pivot = jax.lax.cond(
            probing | jnp.isnan(tolerance),
            lambda: (self.found.whitener, jnp.zeros(())),
            lambda: whiten(-hessian),
        )
        whitened = apply(whitener, gradient)
        gain = (whitened * whitened).sum() / 2
        resolution = resolution_of(point, unit, jnp.sqrt(-diagonal(hessian)))
        slack = tolerance + ROUNDING * jnp.abs(value) + (8 * resolution) ** 2
        hopeful = finite & (pivot > PIVOT) & (gain <= slack) & (resolution < COARSEST_RESOLUTION)
        polish = (gain > _POLISHED) & (self.visits < POLISHING_STEPS)
        radius = probe_radius(jnp.sqrt(2 * gain), resolution)
        move = apply(whitener.T, jnp.where(polish, whitened, radius * direction))

        at_first: Derivatives = select(self.visits == 0, derivatives, self.found.derivatives)
        return Walk(
            going=hopeful & ~probing,
            visits=self.visits + 1,
            following=point + move,
            radius=jnp.where(polish, 0.0, radius),
            last_point=point,
            last_value=value,
            last_gradient=gradient,
            found=Examination(certified, rough, *at_first, whitener),
        )


def examine(problem: Problem, x: Array, tolerance: Scalar) -> Examination[Array]:
    """The whole test from one point, as a traced loop. A tolerance of NaN certifies nothing."""

    def visit(walk: Walk) -> Walk:
        derivatives = problem.derivatives(walk.following)
        return walk.visit(problem.frame.unit, walk.following, derivatives, tolerance)

    return jax.lax.while_loop(
        lambda walk: walk.going, visit, Walk.towards(x, jnp.bool_(True))
    ).found
