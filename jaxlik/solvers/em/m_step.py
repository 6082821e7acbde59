"""The M-step, and the pieces that the EM solvers share."""

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import Array, Tree
from jaxlik.core.linalg import apply, diagonal, eigh, inverse_sqrt, whiten
from jaxlik.core.objective import Objective
from jaxlik.core.status import RUNNING
from jaxlik.solvers.em.e_step import q_derivatives
from jaxlik.solvers.gating import only_if
from jaxlik.solvers.region import new_climb, region_step

_M_STEPS = 60
_M_STEP_GAIN = 1e-11
"""A numerical M-step ends when Q can gain less than this."""
_NEAR_OVERFLOW = 1e305
"""A parameter this large has run off. Every M-step from there would creep along the largest float."""
_SLOWEST = 1e-6
"""The least share of its error that one EM step is taken to remove."""
_LEAST_CURVATURE = 1e-200
"""Gives a coordinate with no curvature a finite unit."""
_FLATTEST = 1e-12
"""The least eigenvalue of the scaled Hessian that a step divides by."""
_CLEARLY_DEFINITE = 1e-8
"""With a least pivot above this, elimination gives the same step as the eigenvalues, and sooner."""


def m_step(objective: Objective, x: Array, filled: Tree) -> Array:
    """Maximise Q: in closed form if there is one, else by a trust region, so Q never falls."""
    if objective.frame.held is None:  # A closed form cannot hold some parameters still.
        params = objective.likelihood.missing().maximize(objective.data, filled)
        if params is not None:
            layout = objective.frame.layout
            flat, given = layout.read(params, "The result of maximize")
            layout.require(given, "The result of maximize")
            return objective.frame.from_flat(jnp.asarray(flat))

    is_in_range = jnp.abs(objective.frame.to_flat(x)).max() < _NEAR_OVERFLOW

    def climb(carry: Tree) -> Tree:
        state, steps = carry
        derivatives = q_derivatives(objective, state.memory.trial, filled)
        return region_step(objective, state, derivatives, _M_STEP_GAIN), steps + 1

    def unfinished(carry: Tree) -> Array:
        return (carry[0].status == RUNNING) & (carry[1] < _M_STEPS) & is_in_range

    return jax.lax.while_loop(unfinished, climb, (new_climb(x), 0))[0].x


def remaining_gain(progress: Array, previous: Array) -> Array:
    """What all further EM steps would gain, from g'(step) for this step and the one before.

    Steps shrink by EM's rate each time, so a slow crawl has much left although it moves little.
    """
    rate = jnp.sqrt(jnp.minimum(progress / previous, 1.0))
    return progress / jnp.maximum(1 - jnp.nan_to_num(rate, nan=1.0), _SLOWEST)


def ascent_step(gradient: Array, hessian: Array) -> Array:
    """Newton's step where the Hessian is negative definite; elsewhere, still one uphill."""
    whitener, pivot = whiten(-hessian)
    definite = pivot > _CLEARLY_DEFINITE
    mirrored = only_if(~definite, lambda: _mirrored_step(gradient, hessian))
    return jnp.where(definite, apply(whitener.T, apply(whitener, gradient)), mirrored)


def _mirrored_step(gradient: Array, hessian: Array) -> Array:
    """Newton's step, with each curvature taken to be downward."""
    unit = inverse_sqrt(jnp.abs(diagonal(hessian)) + _LEAST_CURVATURE)
    values, vectors = eigh(-hessian * unit * unit[:, None])
    along = apply(vectors.T, gradient * unit) / jnp.maximum(jnp.abs(values), _FLATTEST)
    return unit * apply(vectors, along)


def within_reach(objective: Objective, x: Array, move: Array, reach: float) -> Array:
    """Shorten a move that goes further than `reach` times a coordinate's known unit."""
    sizes = jnp.where(objective.frame.unit > 0, jnp.abs(move) / objective.scale(x), 0.0)
    return move / jnp.maximum(sizes.max() / reach, 1.0)
