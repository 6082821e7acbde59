"""The trust region's subproblem without eigenvalues, for a model that is well scaled.

A ladder of shifts is tried at once, round the one that served last time. The lowest rung that makes
the matrix definite and the step short enough is taken, and the step is lengthened to the ball's
edge. A Newton step that fits inside the ball is exact.

Layout. The rungs, and under `vmap` the lanes too, are the last axis, so that the elimination runs
in full vectors however small the matrix is.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import EPS, TINY, Array, computed_once
from jaxlik.core.linalg import apply, diagonal, norm
from jaxlik.solvers.subproblem import Move

SIZES = range(3, 21)
"""Below these, the eigenvalues have a closed form. Above, LAPACK finds them sooner."""
_RUNGS = 2.5 ** np.arange(-2.5, 3)
"""As multiples of a guess. With no shift and an ample one, they fill a vector of eight."""
_MARGIN = 1.01
_FIRST_GUESS = 0.3
"""After a Newton step, the guess is this share of the shift that the slope alone would need."""
_ROUNDING = 16 * EPS
"""A shift below this share of the ample one only makes up for rounding, and counts as none."""
_WORTH_LENGTHENING = 1.02
"""For less gain than this, a step stays short. Or it would roam along any level direction."""
_RELUCTANCE = 8
"""By symmetry a slope can miss the flattest direction, and then the step is far too short. So
another direction is mixed in, by this power of the share of the radius that is unused."""


def ladder_move(slope: Array, information: Array, radius: Array, last_shift: Array) -> Move:
    # Dividing by this keeps every square in range. A sum is vectorised, and a maximum is not.
    entries = computed_once(information).ravel()
    peak = computed_once(jnp.abs(entries).sum() + jnp.abs(slope).sum() + TINY)
    for_slope = norm(slope / peak) / radius
    # Everything is measured against a shift that is sure to serve.
    ample = computed_once(peak * (_MARGIN * (norm(entries / peak) + for_slope) + EPS))
    slope, information = computed_once((slope / ample, information / ample))
    guess = jnp.where(last_shift > 0, last_shift, _FIRST_GUESS * for_slope * peak) / ample
    rungs = jnp.minimum(jnp.maximum(guess, EPS) * _RUNGS, 1.0)
    shifts = jnp.concatenate([np.zeros(1), rungs, np.ones(1)])

    bordered = jnp.block([[information, slope[:, None]], [jnp.append(slope, 0.0)]])
    swept = _swept_with_each(bordered, shifts)
    steps = swept[:-1, -1]
    lowest = jnp.argmax((steps * steps).sum(0) <= radius * radius)
    chosen, shift = swept[..., lowest], shifts[lowest]
    inverse = 2 * np.eye(len(slope)) - chosen[:-1, :-1]
    move = _to_the_edge(slope, inverse, chosen[:-1, -1], shift, radius)
    # Above the ladder nothing is known, so the next one is set halfway up to the ample shift.
    following = jnp.where(shift > rungs[-1], jnp.sqrt(rungs[-1]), shift)
    return Move(move.step, *(ample * each for each in (*move[1:4], following)))


@jax.custom_batching.custom_vmap
def _swept_with_each(bordered: Array, shifts: Array) -> Array:
    """[[2 I - M, M slope], [., .]] for each shift. M inverts information + shift I, if definite."""
    shifted = bordered[..., None] + np.eye(len(bordered))[..., None] * shifts
    return jax.lax.fori_loop(0, len(bordered) - 1, _sweep, shifted, unroll=2)


@_swept_with_each.def_vmap
def _(lanes: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    bordered, shifts = (
        computed_once(jnp.moveaxis(each if own else jnp.stack([each] * lanes), 0, -1))
        for each, own in zip(arguments, batched, strict=True)
    )
    size = len(bordered)
    shifted = computed_once(bordered[:, :, None] + np.eye(size)[..., None, None] * shifts)
    swept = computed_once(shifted.reshape(size, size, -1))
    for k in range(size - 1):  # Unrolled, so that two sweeps share a pass through memory.
        swept = computed_once(_sweep(k, swept)) if k % 2 else _sweep(k, swept)
    return jnp.moveaxis(computed_once(swept).reshape(shifted.shape), -1, 0), True


def _sweep(k: Array | int, matrices: Array) -> Array:
    """The sweep operator (Goodnight 1979) on one row. A pivot below 0 gives NaN.

    Taking 1 from the pivot makes it one update of rank 1, but for a 2 left on the diagonal.
    """
    row = jax.lax.dynamic_index_in_dim(matrices, k, 0, False, allow_negative_indices=False)
    pivot = jax.lax.dynamic_index_in_dim(row, k, 0, False, allow_negative_indices=False)
    row = computed_once((row - (np.arange(len(row))[:, None] == k)) * jnp.sqrt(1 / pivot))
    # They are symmetric. Read transposed, they cannot be overwritten in place, which is slower.
    return matrices.swapaxes(0, 1) - row[:, None] * row


def _to_the_edge(slope: Array, inverse: Array, step: Array, shift: Array, radius: Array) -> Move:
    """Lengthen a short step along the flattest direction, which inverse iteration finds."""
    loosest = inverse[jnp.argmax(diagonal(inverse))]
    unused = 1 - norm(step) / radius
    source = step + unused**_RELUCTANCE * jnp.copysign(
        radius, (loosest * step).sum()
    ) * loosest / norm(loosest)
    image = apply(inverse, source)
    heading = image / norm(image)
    stiffness = (heading * source).sum() / norm(image)
    along, room = (step * heading).sum(), radius * radius - (step * step).sum()
    further = room / (along + jnp.copysign(jnp.sqrt(along * along + room), along))

    # The shifted model's own maximum bounds every gain, and each step's loss is measured from it.
    rise = (slope * step).sum()
    bound = (rise + shift * radius * radius) / 2
    if_short = (rise + shift * (step * step).sum()) / 2
    at_edge = bound - further * further * stiffness / 2
    bound = jnp.where(shift > _ROUNDING, bound, if_short)
    lengthen = (shift > _ROUNDING) & (at_edge > _WORTH_LENGTHENING * if_short)
    step = jnp.where(lengthen, step + further * heading, step)
    gain = jnp.where(lengthen, at_edge, if_short)
    return Move(step, gain, bound, 1 / norm(inverse.ravel()) - shift, shift)
