"""The types of arrays, and what lets one formula run in NumPy on the host and in JAX under a trace."""

from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

Array: TypeAlias = jax.Array
"""A traced array. One on the host is an `np.ndarray`."""
AnyArray: TypeAlias = jax.Array | np.ndarray
"""For what is made on the host, and may then be passed into a trace."""
ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array, AnyArray)
"""For a function that returns the kind of array that it was given."""
Scalar: TypeAlias = AnyArray | float
Index: TypeAlias = int | np.integer | slice | list[int] | list[np.intp] | np.ndarray
"""Picks rows."""

Params: TypeAlias = dict[str, Array]
"""The natural parameters by name, as a log-likelihood gets them."""
HostParams: TypeAlias = dict[str, np.ndarray]
AnyParams: TypeAlias = Mapping[str, AnyArray]
Values: TypeAlias = Mapping[str, ArrayLike | Mapping[str, float]]
"""Parameters by name or label, as a user gives them."""
Data: TypeAlias = object
"""A data set in any form. Only its model may look inside."""
SimulationDesign: TypeAlias = dict[str, Any]
"""The keywords of a model's `simulate`, such as its censoring times. Each model has its own."""
Tree: TypeAlias = Any
"""Arrays in any nest of tuples, dicts and registered classes: a pytree, which Python cannot type."""
_Tree = TypeVar("_Tree")

EPS = float(np.finfo(float).eps)
TINY = 1e-300
"""Stands in for zero in a divisor or a logarithm, and is lost beside any real number."""


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any argument is a JAX value, else NumPy, which compiles nothing."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def is_traced(tree: Tree) -> bool:
    """Whether some value in a pytree is known only when a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def signature(tree: Tree) -> Hashable:
    """What compiled code depends on in a pytree of arrays: its structure, shapes and types."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


def largest_leaf(tree: Tree) -> int:
    """How many numbers the largest array in a pytree holds."""
    return max(map(np.size, jax.tree.leaves(tree)), default=0)


def select(condition: AnyArray, yes: _Tree, no: _Tree) -> _Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def computed_once(tree: _Tree) -> _Tree:
    """The same values, stored. A compiler would otherwise repeat their cheap operations wherever
    they are read, which is slow to compile and can keep loops from being vectorised."""
    return jax.lax.optimization_barrier(tree)


def all_finite(*arrays: Array) -> Array:
    """Whether no entry of any array is NaN or infinite."""
    return jnp.isfinite(jnp.concatenate([jnp.ravel(array) for array in arrays])).all()


def size_class(rows: int) -> int:
    """The length that `rows` rows are padded to, so that a new sample size rarely compiles."""
    for size in (8, 32, 64, 128):
        if rows <= size:
            return size
    step = 1 << ((rows - 1).bit_length() - 4)
    return -(-rows // step) * step


def padded(index: np.ndarray, size: int) -> np.ndarray:
    """Indices, brought to this length by repeating the last."""
    return index if len(index) == size else index[np.minimum(np.arange(size), len(index) - 1)]


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """Horner's rule, for coefficients in ascending order."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
