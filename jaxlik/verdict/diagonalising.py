"""Axes along which a symmetric matrix is diagonal, at a cost that follows its weak directions."""

import numpy as np

from jaxlik.core.linalg import MANY_PARAMETERS

_SOUND_PIVOT = 1e-3
"""Cholesky's method stops at a smaller pivot. The matrix's diagonal is at most 1."""


def diagonalised(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each matrix A, ascending values and unit columns V such that V'AV is diagonal with them.

    For small matrices these are the eigenvalues and eigenvectors. For large ones they have the same
    signs, and are close to them where A is nearly singular.
    """
    if matrices.shape[-1] < MANY_PARAMETERS:
        return np.linalg.eigh(matrices)
    values, axes = np.empty(matrices.shape[:2]), np.empty(matrices.shape)
    for index, matrix in enumerate(matrices):
        values[index], axes[index] = _by_pivoted_cholesky(matrix)
    return values, axes


def _by_pivoted_cholesky(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eliminate the well determined coordinates. Only what is left of the others needs eigenvalues."""
    from scipy.linalg import lapack

    if matrix.diagonal().max() <= _SOUND_PIVOT:
        return np.linalg.eigh(matrix)
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=_SOUND_PIVOT)
    sound, weak = pivots[:rank] - 1, pivots[rank:] - 1
    inverse = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
    coupling = factor[:rank, rank:]
    left_over, turned = np.linalg.eigh(matrix[np.ix_(weak, weak)] - coupling.T @ coupling)
    axes = np.zeros(matrix.shape)
    axes[sound, :rank], axes[sound, rank:] = inverse, -inverse @ (coupling @ turned)
    axes[weak, rank:] = turned
    squares = np.einsum("ij,ij->j", axes, axes)
    values = np.append(np.ones(rank), left_over) / squares
    axes /= np.sqrt(squares)
    order = np.argsort(values)
    return values[order], axes.take(order, 1)
