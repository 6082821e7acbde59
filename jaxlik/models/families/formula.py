"""Design matrices from formulas, and their standardised form."""

import math
import warnings
from typing import Any

import numpy as np

from jaxlik.core.arrays import first_row, is_traced
from jaxlik.core.limits import check_memory, check_parameters
from jaxlik.core.observations import Columns
from jaxlik.errors import DataError, ModelError, suggestion

_COPIES_OF_MATRIX = 4
"""Building and standardising a design matrix holds about this many arrays of its size."""
_COLLINEAR = 1e-13
"""A column is a combination of others if less than this share of it is its own."""
_INVOLVED = 1e-7
"""The least share in such a combination for which a column is named."""


def parse(formula: Any) -> Any:
    import formulaic

    if not isinstance(formula, str):
        raise ModelError(f"A formula is text, such as 'np.log(kv) + lot', not {formula!r}.")
    try:
        parsed = formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ModelError(f"Cannot read the formula {formula!r}: {_first_line(error)}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ModelError(
            f"The formula {formula!r} must list only the covariates, as in 'np.log(kv) + lot'. "
            "The response comes from the observations."
        )
    return parsed


def _first_line(error: Exception) -> str:
    return str(error).strip().split("\n")[0]


def design_matrix(formula: Any, covariates: Columns, rows: int) -> tuple[np.ndarray, Any]:
    """The matrix, and formulaic's specification, which makes the same columns for new rows.

    `formula` is a parsed formula, or such a specification.
    """
    import formulaic
    import pandas as pd

    if is_traced(dict(covariates)):
        raise ModelError(
            "A formula needs concrete covariates. Under jit or vmap, build the Observations "
            "inside your function from traced values and ordinary covariates."
        )
    aliases = {
        str(name): covariates[name] for name in formula.required_variables if covariates.find(name)
    }
    frame = pd.DataFrame({**covariates, **aliases}, index=pd.RangeIndex(rows))
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            _check_complete(frame, formula.required_variables)
            _check_size(formula, frame)
            matrix = formula.get_model_matrix(frame, na_action="ignore", context={})
    except formulaic.errors.DataMismatchWarning as error:
        raise DataError(
            f"A factor has a level that the fit never saw. {_first_line(error)}"
        ) from None
    except formulaic.errors.FormulaicError as error:
        absent = sorted(name for name in formula.required_variables if name not in frame)
        if absent:
            raise DataError(
                f"The formula uses {absent[0]!r}, which is not among the covariates. "
                f"{suggestion(absent[0], frame.columns)}"
            ) from None
        raise ModelError(f"Cannot evaluate the formula: {_first_line(error)}") from None
    try:
        values = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            "A covariate in the formula is neither numeric nor a factor. Convert dates and times "
            "to numbers, or wrap the name in C()."
        ) from None
    names = matrix.model_spec.column_names
    if not names:
        raise ModelError("The formula has no terms. Use '1' for an intercept alone.")
    for name, column in zip(names, values.T, strict=True):
        if (bad := ~np.isfinite(column)).any():
            raise DataError(
                f"The term {name} is {column[bad][0]} in {first_row(bad)}. Correct the covariate, "
                "or remove the row."
            )
    return values, matrix.model_spec


def _check_size(formula: Any, frame: Any) -> None:
    """Refuse a matrix that is too large before it is built, as when a serial number is a factor."""
    terms = list(getattr(formula, "formula", formula))
    if hasattr(formula, "column_names"):
        columns = len(formula.column_names)
    else:
        widths = {f.expr: _columns_of_factor(f, frame) for term in terms for f in term.factors}
        sizes = [math.prod(widths[factor.expr] for factor in term.factors) for term in terms]
        columns = sum(sizes)
        widest = terms[int(np.argmax(sizes))] if terms else ""
        check_parameters(columns, f"With its term {widest}, the formula has at least")
    what = f"A design matrix of {len(frame):,} rows and {columns:,} columns"
    remedy = "drop some terms, or merge equal rows with count="
    check_memory(what, len(frame), 8 * _COPIES_OF_MATRIX * columns, "rows", remedy)


def _columns_of_factor(factor: Any, frame: Any) -> int:
    """The fewest columns that one factor of a term can take: its levels but one, or else 1."""
    import formulaic
    import pandas as pd

    if factor.expr in frame:
        column = frame[factor.expr]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return max(len(column.cat.categories) - 1, 1)
        return 1 if column.dtype.kind in "biufmM" else max(column.nunique() - 1, 1)
    if not factor.expr.startswith("C("):
        return 1
    levels = []

    def count_levels(values: Any) -> np.ndarray:
        levels.append(pd.Series(getattr(values, "__wrapped__", values)).nunique())
        return np.zeros(len(frame))

    probe = formulaic.Formula(f"0 + count_levels({factor.expr})")
    probe.get_model_matrix(frame, na_action="ignore", context={"count_levels": count_levels})
    return max(levels[0] - 1, 1)


def _check_complete(frame: Any, used: Any) -> None:
    """formulaic would drop a row with a missing value, or code a missing level as the first."""
    for name in frame.columns:
        if name in used and (bad := frame[name].isna().to_numpy()).any():
            raise DataError(
                f"Covariate {name!r} is missing (NaN) in {first_row(bad)}. Fill in the value or "
                "remove the row."
            )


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
        raise DataError(
            f"The column {names[j]} is {cause}: the columns are collinear, and their coefficients "
            f"are not identifiable. Drop {names[j]} from the formula."
        )
    return (features * signs).T * np.sqrt(rows), loadings / np.sqrt(rows)
