"""Decide whether a point is a strict local maximum, whatever the solver claims.

A small predicted gain and a negative definite Hessian are not enough: both hold far out along an
asymptote, and just off a curved ridge. So the verdict also checks that the Hessian stays the same
over a distance well beyond Newton's step, which is the condition under which Kantorovich's
theorem puts a true maximum next to the point. No part of the test depends on units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import EPS, Array, all_finite, namespace, select
from jaxlik.core.linalg import apply, whiten
from jaxlik.core.problem import Problem
from jaxlik.engine.compilation import Kernel
from jaxlik.solvers.protocol import Solver

GAIN = 1e-8
"""The largest predicted gain in log-likelihood at a converged point."""
_PIVOT = 1e-13
"""The least pivot of -H, scaled to a unit diagonal, that rounding cannot explain."""
_PROBE = 1e-4
"""How far the probe goes, in standard errors."""
_POLISHED = 1e-13


def allowance_for(solver: Solver, size: int) -> Array:
    """The gain that may remain: more than `GAIN` only for a solver that reports a random error."""
    noise = solver._stages()[-1]._noise() * size
    return namespace(noise).maximum(GAIN, noise)


class Examination(NamedTuple):
    certified: Array
    value: Array
    gradient: Array
    hessian: Array
    root: Array
    """R, such that R'R is the inverse of -H."""


class _Walk(NamedTuple):
    found: Examination
    point: Array
    gradient: Array
    radius: Array
    """The probe's length if `point` is the probe, else 0."""
    count: Array
    going: Array


def examine(problem: Problem, x: Array, allowance: Array) -> Examination:
    """Examine x. `allowance` is the gain that may remain; below 0, only evaluate."""
    size = len(x)
    signs = np.where(np.arange(size) % 3 == 1, -1.0, 1.0)

    def visit(walk: _Walk) -> _Walk:
        value, gradient, hessian = problem.derivatives(walk.point)
        finite, first, probing = (
            all_finite(value, gradient, hessian),
            walk.count == 0,
            walk.radius > 0,
        )
        surprise = apply(walk.found.root, gradient - walk.gradient) / walk.radius + signs
        certified = probing & finite & (jnp.abs(surprise).max() < 0.25)

        root, pivot = whiten(-hessian)
        pull = apply(root, gradient)
        gain = (pull * pull).sum() / 2
        # How finely floating point resolves the point, in standard errors.
        grain = (
            EPS
            * (
                jnp.maximum(jnp.abs(walk.point), problem._frame.unit)
                * jnp.sqrt(-jnp.diagonal(hessian))
            ).max()
        )
        slack = allowance + 64 * EPS * jnp.abs(value) + (8 * grain) ** 2
        hopeful = finite & (pivot > _PIVOT) & (gain <= slack) & (allowance >= 0) & (grain < 1e-3)
        polish = (gain > _POLISHED) & (walk.count < 3)
        radius = jnp.maximum(jnp.maximum(_PROBE, 8 * jnp.sqrt(2 * gain)), 100 * grain)
        move = apply(root.T, jnp.where(polish, pull, radius * signs))

        found = select(first, Examination(certified, value, gradient, hessian, root), walk.found)
        found = found._replace(certified=certified, root=jnp.where(probing, found.root, root))
        radius = jnp.where(polish, 0.0, radius)
        return _Walk(found, walk.point + move, gradient, radius, walk.count + 1, hopeful & ~probing)

    zero, square = jnp.zeros(()), jnp.zeros((size, size))
    blank = Examination(zero > 0, zero, jnp.zeros(size), square, square)
    start = _Walk(blank, x, jnp.zeros(size), zero, zero, zero == 0)
    return jax.lax.while_loop(lambda walk: walk.going, visit, start).found


@Kernel
def _examine_block(problem: Problem, x: Array, allowance: Array) -> Array:
    def one(problem: Problem, x: Array) -> Array:
        found = examine(problem, x, allowance)
        # The covariance of the natural parameters is this factor times its transpose.
        factor = jax.vmap(lambda row: jax.jvp(problem._frame.to_flat, (x,), (row,))[1], out_axes=1)
        parts = (*found[:4], factor(found.root))
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])

    return problem._over_lanes(one, x)


def examine_block(problem: Problem, x: np.ndarray, allowance: float) -> Examination:
    """Examine a block of points. Here `root` is a factor of the natural parameters' covariance."""
    rows, size = np.asarray(_examine_block(problem, x, allowance)), x.shape[1]
    end = 2 + size + size * size
    return Examination(
        rows[:, 0] > 0,
        rows[:, 1],
        rows[:, 2 : 2 + size],
        rows[:, 2 + size : end].reshape(-1, size, size),
        rows[:, end:].reshape(len(rows), -1, size),
    )
