"""Let one formula run in NumPy on the host and in JAX under a trace."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""

Params: TypeAlias = dict[str, Any]

EPS = float(np.finfo(float).eps)
TINY = 1e-300
"""Stands in for zero in a divisor or a logarithm, and is lost beside any real number."""


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is a JAX value, else NumPy, which compiles nothing."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def is_traced(tree: Any) -> bool:
    """Whether some value in a pytree is known only when a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def signature(tree: Any) -> Any:
    """What compiled code depends on in a pytree of arrays: its structure, shapes and types."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


def largest_leaf(tree: Any) -> int:
    """How many numbers the largest array in a pytree holds."""
    return max(map(np.size, jax.tree.leaves(tree)), default=0)


def select(condition: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def computed_once(tree: Any) -> Any:
    """The same values, stored. XLA would repeat their cheap operations inside each kernel that reads
    them, which makes those kernels slow to compile and can keep them from being vectorised."""
    return jax.lax.optimization_barrier(tree)


def all_finite(*arrays: Array) -> Array:
    """Whether no entry of any array is NaN or infinite."""
    return jnp.isfinite(jnp.concatenate([jnp.ravel(array) for array in arrays])).all()


def size_class(rows: int) -> int:
    """The length that `rows` rows are padded to, so that a new sample size rarely compiles."""
    for size in (8, 32, 64, 128):
        if rows <= size:
            return size
    grain = 1 << ((rows - 1).bit_length() - 4)
    return -(-rows // grain) * grain
