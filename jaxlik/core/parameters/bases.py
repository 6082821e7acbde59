"""The matrices that spread a solver's coordinates over the labels, and gather them again."""

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, ArrayT, namespace
from jaxlik.core.linalg import apply

_FUSED_PRODUCT = 16
"""Up to this size, a product with a basis costs less inside its neighbours than by itself."""
_NOWHERE = -1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Selection:
    """A matrix of zeros with at most one 1 in each row and column, known by the places of those."""

    column_of_row: AnyArray
    row_of_column: AnyArray

    @classmethod
    def of(cls, chosen: np.ndarray) -> "Selection":
        """The chosen columns of the identity matrix."""
        return cls(np.where(chosen, chosen.cumsum() - 1, _NOWHERE), np.flatnonzero(chosen))

    def transposed(self) -> "Selection":
        return Selection(self.row_of_column, self.column_of_row)


Basis: TypeAlias = AnyArray | Selection


def product(basis: Basis, x: ArrayT) -> ArrayT:
    """The basis times each vector along the last axis."""
    if not isinstance(basis, Selection):
        return x @ basis.T
    xp, source = namespace(x, basis.column_of_row), basis.column_of_row
    if not x.shape[-1]:
        return xp.zeros((*x.shape[:-1], len(source)))
    return xp.where(source == _NOWHERE, 0.0, xp.take(x, source, axis=-1, mode="clip"))


def fused_product(basis: Basis, x: Array) -> Array:
    """The same for one traced vector."""
    if isinstance(basis, Selection):
        return product(basis, x)
    return apply(basis, x) if len(x) <= _FUSED_PRODUCT else jnp.matmul(basis, x)


def largest_in_columns(basis: Basis, per_row: AnyArray) -> AnyArray:
    """For each column, the largest of these numbers among its rows that are not 0; or else 0."""
    if isinstance(basis, Selection):
        return product(basis.transposed(), per_row)
    return namespace(basis, per_row).where(basis != 0, per_row[:, None], 0.0).max(0)


def with_zeros(basis: Basis, *, rows: int, columns: int) -> Basis:
    """With this many rows and columns of zeros after its own."""
    if not isinstance(basis, Selection):
        padded = np.zeros((len(basis) + rows, basis.shape[1] + columns))
        padded[: len(basis), : basis.shape[1]] = basis
        return padded
    return Selection(
        np.append(basis.column_of_row, np.full(rows, _NOWHERE)),
        np.append(basis.row_of_column, np.full(columns, _NOWHERE)),
    )
