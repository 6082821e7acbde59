"""Integrate a random effect out of a likelihood, by Gauss-Hermite nodes centred on its mode."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from jaxlik.core.arrays import EPS, TINY, Array, Tree, all_finite, select
from jaxlik.core.linalg import apply, diagonal, whiten
from jaxlik.core.tracing.differentiation import CHORD_STEPS, derivatives_of, value_and_gradient
from jaxlik.core.tracing.jaxprs import opened
from jaxlik.errors import ModelError, whole_number

_MOST_NODES, _MOST_POINTS = 200, 100_000
_MOST_STEPS = 200
_FOUND = 1e-12
"""The gain still promised at which one more of Newton's steps reaches the mode to rounding."""
_TRUSTED = 1e-6
"""A step that promises less than this is taken without a look at the value, which may be noisy."""

_MOST_LEVELS = 2
_depth = jax.make_user_context(0)
"""Within how many integrals a function is being traced. JAX keeps a trace for each value."""

_Function = Callable[[Array], Array]


class _Climb(NamedTuple):
    u: Array
    value: Array
    move: Array
    gain: Array
    """That Newton's step promises; infinite where the curvature is not a maximum's."""
    share: Array
    """Of the move that is tried next."""
    whitener: Array
    steps: Array


def _mode(function: _Function, start: Array) -> tuple[Array, Array]:
    """By Newton's method with halving: the mode, or NaN, and the whitener of the Hessian there."""

    def step(old: _Climb) -> _Climb:
        u = old.u + old.share * old.move
        value, gradient, hessian = derivatives_of(function, u)
        whitener, pivot = whiten(-hessian)
        whitened, concave = apply(whitener, gradient), pivot > 0
        uphill = gradient / jnp.maximum(jnp.abs(hessian).sum(1), jnp.abs(gradient) + TINY)
        move = jnp.where(concave, apply(whitener.T, whitened), uphill)
        gain = jnp.where(concave, whitened @ whitened / 2, jnp.inf)
        # Without a maximum's curvature there is no natural length, so the strides grow.
        share = jnp.where(concave | jnp.isfinite(old.gain), 1.0, 2 * old.share)
        new = _Climb(u, value, move, gain, share, whitener, old.steps + 1)
        higher = value >= old.value - 8 * EPS * jnp.abs(value)
        accept = all_finite(value, gradient, hessian) & (higher | (old.gain < _TRUSTED))
        return select(accept, new, old._replace(share=old.share / 4, steps=old.steps + 1))

    infinity, square = jnp.full((), np.inf), jnp.zeros((len(start), len(start)))
    first = _Climb(start, -infinity, 0 * start, infinity, jnp.full((), 0.5), square, jnp.int32(0))
    last = jax.lax.while_loop(
        lambda now: (now.gain > _FOUND) & (now.steps < _MOST_STEPS), step, first
    )
    u = jnp.where(last.gain < _TRUSTED, last.u + last.move, np.nan)
    return u, whiten(-derivatives_of(function, u)[2])[0]


@functools.lru_cache(16)
def _rule(nodes: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and log weights for an integrand that is not divided by the normal density."""
    if nodes > _MOST_NODES or nodes**dimensions > _MOST_POINTS:
        raise ModelError(
            f"integrate takes up to {_MOST_NODES} nodes, and {_MOST_POINTS:,} points in all; this "
            f"asks for {nodes} in each of {dimensions} dimensions. Use fewer."
        )
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=dimensions)))
    return points[index], (np.log(weights) + points**2 / 2)[index].sum(1)


def _as_floats(start: ArrayLike | Mapping[str, ArrayLike]) -> Tree:
    if isinstance(start, Mapping):
        return {name: _as_floats(part) for name, part in start.items()}
    try:
        return jnp.asarray(start, float)
    except (TypeError, ValueError):
        raise ModelError(
            f"integrate's start must be a number, an array or a dict of them, not {start!r}."
        ) from None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives_up_to(order: int, mode: Array) -> Array:
    """The mode as it is. Its higher derivatives would be wrong, and are refused."""
    return mode


@_with_derivatives_up_to.defjvp
def _(order: int, point: tuple[Array], move: tuple[Array]) -> tuple[Array, Array]:
    if not order:
        raise ModelError(
            "integrate has exact first and second derivatives, and this asks for a third. Use a "
            "difference of second derivatives."
        )
    return _with_derivatives_up_to(order - 1, *point), *move


def integrate(
    log_joint: Callable[[Tree], ArrayLike],
    start: ArrayLike | Mapping[str, ArrayLike],
    *,
    nodes: int = 1,
) -> Array:
    """The logarithm of the integral of exp(log_joint(u)), for use inside `loglik`.

    The nodes are centred on the mode of `log_joint` and scaled by its curvature there (Liu and
    Pierce 1994). First and second derivatives in whatever `log_joint` reads are exact, through the
    mode's own movement. The result is NaN if no mode is found. Use `jax.vmap` for many groups.
    `log_joint` may itself call `integrate`, as for pupils within schools or for REML.

    Args:
        log_joint: Gives one number for a `u` that has the form of `start`.
        start: Where the search for the mode begins: a number, an array, or a dict of arrays.
        nodes: In each dimension. One is Laplace's approximation.

    Returns:
        One number.

    Raises:
        ModelError: For a third level of `integrate`, a third derivative, or too many nodes.

    Examples:
        >>> import jax.numpy as jnp
        >>> print(f"{jnp.exp(integrate(lambda u: 3 * u - jnp.exp(u), 0.0, nodes=25)):.5f}")  # Gamma(3)
        2.00000
    """
    if (depth := _depth.value) >= _MOST_LEVELS:
        raise ModelError(
            f"integrate can be nested {_MOST_LEVELS} deep, and no deeper. Take the effects of two "
            "levels in one call, with a dict for its start."
        )
    start, shaped = ravel_pytree(_as_floats(start))
    points, log_weights = _rule(whole_number(nodes, "nodes"), start.size)

    def function(u: Array) -> Array:
        with _depth(depth + 1):
            value = jnp.asarray(log_joint(shaped(u)), float)
        if value.size != 1:
            raise ModelError(
                f"log_joint must give one number, not shape {value.shape}. Sum a group's terms, "
                "and use jax.vmap over the groups."
            )
        return value.reshape(())

    # The search sees frozen copies of what log_joint reads, so that it is not differentiated.
    program = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((start.size,), float))
    frozen = [jax.lax.stop_gradient(each) for each in program.consts]
    mode, whitener = _mode(
        lambda u: jax.core.eval_jaxpr(opened(program), frozen, u)[0],
        jax.lax.stop_gradient(start),
    )
    # Each integral round this one takes a Hessian of it, and so needs two more orders.
    orders = CHORD_STEPS * (depth + 1)
    for _ in range(orders):
        mode = mode + apply(whitener.T, apply(whitener, value_and_gradient(function, mode)[1]))
    mode = _with_derivatives_up_to(orders, mode)

    value, _, hessian = derivatives_of(function, mode)
    whitener = whiten(-hessian)[0]
    log_volume = jnp.log(diagonal(whitener)).sum()
    if nodes == 1:
        return value + log_volume + start.size * math.log(2 * math.pi) / 2
    log_integrand = jax.vmap(function)(mode + (points[:, :, None] * whitener).sum(1))
    return jax.nn.logsumexp(log_integrand + log_weights) + log_volume
