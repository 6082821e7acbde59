"""The trust region's subproblem for many parameters, from one Cholesky factorisation.

The factor is that of the information, shifted if it is not definite. A few products with the matrix
and with its inverse span a subspace, in which the subproblem is solved exactly. The subspace holds
the steepest ascent, Newton's step and the flattest direction (Byrd, Schnabel and Shultz 1988).
"""

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import TINY, Array
from jaxlik.core.linalg import cholesky, diagonal, on_diagonal, uneven
from jaxlik.solvers.subproblem import Move, exact_move

_PRODUCTS, _SOLUTIONS = 2, 3
"""How often the matrix is applied, and how often its inverse."""
_LEAST_SHIFT = 1e-14
"""As a share of the matrix's size. It only makes up for rounding, and counts as no shift."""
_SHIFT_GROWTH = 10
_LEAST_PIVOT = 1e-30


def subspace_move(slope: Array, information: Array, radius: Array, last_shift: Array) -> Move:
    # No eigenvalue is larger than this.
    peak = jnp.abs(information).sum(1).max() + jnp.abs(slope).max() / radius + TINY
    factor, shift = _definite_factor(information / peak, last_shift / peak)
    forward, inverse = [_unit(slope[:, None])], [_unit(jnp.stack([slope, uneven(len(slope))], 1))]
    for _ in range(_PRODUCTS):
        forward.append(_unit(information @ forward[-1]))
    for _ in range(_SOLUTIONS):
        inverse.append(_unit(jax.scipy.linalg.cho_solve((factor, True), inverse[-1])))
    basis = jnp.linalg.qr(jnp.hstack([*inverse[1:], *forward]))[0]

    move = exact_move(slope @ basis, basis.T @ (information @ basis), radius)
    # Outside the subspace, upward curvature of up to the shift may have been missed.
    unseen = jnp.where(shift > _LEAST_SHIFT, shift * peak, 0.0)
    bound = move.gain + unseen * radius * radius / 2
    return Move(basis @ move.step, move.gain, bound, move.curvature, shift * peak)


def _unit(columns: Array) -> Array:
    return columns / (jnp.abs(columns).max(0) + TINY)


def _definite_factor(matrix: Array, last_shift: Array) -> tuple[Array, Array]:
    """The first shift that makes the matrix definite: none, or one from below the last upwards."""

    def attempt(tried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = tried[2]
        lowest = jnp.maximum(last_shift / _SHIFT_GROWTH, _LEAST_SHIFT)
        following = jnp.where(shift > 0, _SHIFT_GROWTH * shift, jnp.fmin(lowest, 1.0))
        return cholesky(matrix + shift * on_diagonal(len(matrix))), shift, following

    def has_failed(tried: tuple[Array, Array, Array]) -> Array:
        factor, shift, _ = tried
        return ~(diagonal(factor.T) ** 2 > _LEAST_PIVOT).all() & (shift <= 1)

    zero = jnp.zeros(())
    return jax.lax.while_loop(has_failed, attempt, (jnp.zeros_like(matrix), zero, zero))[:2]
