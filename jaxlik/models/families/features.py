"""The standardised form of a design matrix."""

import numpy as np

from jaxlik.data.formula import spline_advice
from jaxlik.errors import DataError

_COLLINEAR = 1e-13
"""A column is a combination of others if less than this share of it is its own."""
_INVOLVED = 1e-7
"""The least share in such a combination for which a column is named."""


def standardise(matrix: np.ndarray, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal features of mean square 1, transposed, and R with matrix = features' R."""
    rows, columns = matrix.shape
    if rows < columns:
        raise DataError(
            f"The formula has {columns} coefficients and the data only {rows} rows, so the "
            "coefficients are not identifiable. Drop some terms."
        )
    # Take the means out first where a column is constant: a timestamp then loses no digits.
    shift = np.eye(columns)
    if (matrix[:, 0] == 1).all():
        shift[0, 1:] = matrix[:, 1:].mean(0)
    centred = matrix - np.append(0.0, shift[0, 1:])
    features, loadings = np.linalg.qr(centred)
    signs = np.where(np.diagonal(loadings) < 0, -1.0, 1.0)
    loadings = signs[:, None] * loadings @ shift
    sizes = np.linalg.norm(matrix, axis=0)
    for j in np.flatnonzero(np.diagonal(loadings) <= _COLLINEAR * sizes)[:1]:
        weights = np.linalg.solve(loadings[:j, :j], loadings[:j, j])
        involved = [
            names[i] for i in np.flatnonzero(abs(weights) * sizes[:j] > _INVOLVED * sizes[j])
        ]
        cause = (
            f"a linear combination of {', '.join(involved)}" if involved else "zero in every row"
        )
        remedy = spline_advice([*involved, names[j]]) or f"Drop {names[j]} from the formula."
        raise DataError(
            f"The column {names[j]} is {cause}: the columns are collinear, and their coefficients "
            f"are not identifiable. {remedy}"
        )
    return (features * signs).T * np.sqrt(rows), loadings / np.sqrt(rows)
