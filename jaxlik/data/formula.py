"""Design matrices from formulas."""

import dataclasses
import functools
import itertools
import math
import re
import warnings
from typing import Any

import jax
import numpy as np

from jaxlik.data.schema import Schema
from jaxlik.data.spelling import FUNCTIONS, first_line, parse, variables_of
from jaxlik.data.table import Columns, covariate_columns, row_total
from jaxlik.errors import DataError, ModelError, first_row
from jaxlik.limits import check_memory, check_parameters

_COPIES_OF_MATRIX = 4
"""Building and standardising a design matrix holds about this many arrays of its size."""
_OFFSET = "offset("
_OFFSET_CALL = re.compile(r"(?<![\w.`])offset\(")
_MOST_WITNESSES = 4
_ROUNDING = 1e-10


@dataclasses.dataclass(frozen=True)
class Terms:
    """A formula, with all that it learnt from its first rows: kinds, levels, centres and knots."""

    schema: Schema
    specification: Any
    """formulaic's."""
    witnesses: Any
    """A few of the first rows, and their part of the matrix."""

    @classmethod
    def learn(
        cls, formula: str, covariates: Columns, rows: int, only_seen: bool = False
    ) -> tuple["Terms", np.ndarray]:
        """The terms, and their matrix for these rows. `only_seen` drops levels that no row has."""
        _check_concrete(covariates)
        parsed = parse(formula, covariates)
        _check_offsets(parsed)
        schema = Schema.of(covariates, variables_of(parsed), only_seen)
        if "Intercept" in schema.kinds:
            raise ModelError("A covariate is named Intercept, as the constant term is. Rename it.")
        frame = schema.frame(covariates, rows)
        matrix, specification = _evaluate(parsed, frame)
        extremes = np.unique([matrix.argmin(0), matrix.argmax(0)])
        return cls(schema, specification, (frame.iloc[extremes], matrix[extremes])), matrix

    @functools.cached_property
    def _is_offset(self) -> np.ndarray:
        return np.array([name.startswith(_OFFSET) for name in self.specification.column_names])

    @property
    def names(self) -> list[str]:
        """Of the columns that get a coefficient."""
        return list(itertools.compress(self.specification.column_names, ~self._is_offset))

    def split(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Those columns, and the sum of the offsets if there are any."""
        if not self._is_offset.any():
            return matrix, None
        return matrix[:, ~self._is_offset], matrix[:, self._is_offset].sum(1)

    @functools.cached_property
    def _takes_rows_alone(self) -> bool:
        """Whether a row's terms stay the same in other company, as `I(x - np.mean(x))` does not."""
        frame, matrix = self.witnesses
        if all(
            each.eval_method.value != "python"
            for term in self.specification.formula
            for each in term.factors
        ):
            return True
        allowed = _ROUNDING * abs(matrix).max(0)
        try:
            return all(
                np.allclose(
                    _evaluate(self.specification, frame.iloc[[row]])[0], matrix[row], atol=allowed
                )
                for row in np.unique(np.linspace(0, len(frame) - 1, _MOST_WITNESSES).astype(int))
            )
        except (DataError, ModelError):
            return False

    def matrix(self, table: Any) -> np.ndarray:
        """The same columns, for new rows."""
        covariates = covariate_columns(table)
        _check_concrete(covariates)
        if not self._takes_rows_alone:
            raise ModelError(
                "A term of the formula uses a statistic of its whole column, which new rows would "
                "change. Write it as a number, or use center(x) or scale(x), which remember theirs."
            )
        return _evaluate(self.specification, self.schema.frame(covariates, row_total(covariates)))[
            0
        ]


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A design matrix, and the name of each of its columns."""

    matrix: np.ndarray = dataclasses.field(repr=False)
    names: list[str]
    _terms: Terms = dataclasses.field(repr=False)

    def at(self, frame: Any) -> np.ndarray:
        """The matrix for new rows, with the levels, centres and knots of the first."""
        return self._terms.matrix(frame)


def design(formula: str, frame: Any) -> Design:
    """The design matrix of a formula, for use in your own model.

    >>> made = design("np.log(dose) + lot", {"dose": [1, 2, 4], "lot": ["a", "b", "a"]})
    >>> made.names, made.at({"dose": [1], "lot": ["b"]}).tolist()
    (['Intercept', 'np.log(dose)', 'lot[T.b]'], [[1.0, 0.0, 1.0]])
    """
    covariates = covariate_columns(frame)
    terms, matrix = Terms.learn(formula, covariates, row_total(covariates))
    if terms.split(matrix)[1] is not None:
        raise ModelError("An offset has no coefficient, and so no column. Add it in your loglik.")
    return Design(matrix, terms.names, terms)


def _check_offsets(parsed: Any) -> None:
    offsets = [term for term in parsed if any(_OFFSET_CALL.search(f.expr) for f in term.factors)]
    for term in offsets:
        if len(term.factors) > 1 or not term.factors[0].expr.startswith(_OFFSET):
            raise ModelError(f"An offset must be a term by itself, and {term} is more than one.")
    if offsets and len(offsets) == len(parsed):
        raise ModelError("The formula has only offsets, and so no coefficient. Keep its intercept.")


def _check_concrete(covariates: Columns) -> None:
    if any(isinstance(column, jax.core.Tracer) for column in covariates.values()):
        raise ModelError(
            "A formula needs concrete covariates. Under jit or vmap, build the Observations "
            "inside your function from traced values and ordinary covariates."
        )


def _evaluate(formula: Any, frame: Any) -> tuple[np.ndarray, Any]:
    """The matrix and its specification, from a parsed formula or from such a specification."""
    import formulaic

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            _check_times(formula, frame)
            _check_size(formula, frame)
            matrix = formula.get_model_matrix(frame, na_action="ignore", context=FUNCTIONS)
    except formulaic.errors.DataMismatchWarning as error:
        levels = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", "".join(re.findall(r"\{(.*)\}", str(error))))
        raise DataError(f"A factor has a level that the fit never saw: {levels}.") from None
    except formulaic.errors.FormulaicError as error:
        raise ModelError(f"Cannot evaluate the formula: {first_line(error)}") from None
    names = matrix.model_spec.column_names
    if not names:
        raise ModelError("The formula has no terms. Use '1' for an intercept alone.")
    for name, dtype in zip(names, matrix.dtypes, strict=True):
        if dtype.kind not in "biuf":
            raise _not_numeric(name)
    values = np.array(matrix, dtype=float)
    for name, column in zip(names, values.T, strict=True):
        if (bad := ~np.isfinite(column)).any():
            raise DataError(
                f"The term {name} is {column[bad][0]} in {first_row(bad)}. Correct the covariate, "
                "or remove the row."
            )
    return values, matrix.model_spec


def _not_numeric(name: str) -> DataError:
    return DataError(
        f"The term {name} is neither numeric nor a factor. Convert dates and durations to numbers, "
        "in a unit of your choice, or wrap the name in C()."
    )


def _check_times(formula: Any, frame: Any) -> None:
    """A date by itself would become its raw ticks, or a factor with a level for each day."""
    for factor in (each for term in getattr(formula, "formula", formula) for each in term.factors):
        dtype = frame[factor.expr].dtype if factor.expr in frame else None
        if dtype is not None and dtype.kind in "mMO" and dtype.name != "category":
            raise _not_numeric(factor.expr)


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
    probe.get_model_matrix(
        frame, na_action="ignore", context=FUNCTIONS | {"count_levels": count_levels}
    )
    return max(levels[0] - 1, 1)
