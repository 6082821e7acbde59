"""Design matrices from formulas."""

import dataclasses
import functools
import itertools
import math
import re
import warnings
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxlik.data.expression import Expression, Value
from jaxlik.data.schema import Form, Schema
from jaxlik.data.spelling import first_line, parse
from jaxlik.data.table import Columns, covariate_columns, row_total
from jaxlik.errors import DataError, ModelError, first_row, warn
from jaxlik.limits import check_design

if TYPE_CHECKING:
    from formulaic import ModelSpec, SimpleFormula
    from pandas import Series

_OFFSET = "offset("
_OFFSET_CALL = re.compile(r"(?<![\w.`])offset\(")
_CUBIC_SPLINE = re.compile(r"c[rsc]\((?!.*constraints)")


@dataclasses.dataclass(frozen=True)
class Terms:
    """A formula, with all that it learnt from its first rows: kinds, levels, statistics and knots.

    Each factor is evaluated here, apart from the others. formulaic then codes and multiplies them.
    """

    schema: Schema
    columns: list[str]
    """Those that are factors by themselves."""
    expressions: list[Expression]
    specification: "ModelSpec"

    @classmethod
    def learn(
        cls, formula: str, covariates: Columns, rows: int, only_seen: bool = False
    ) -> tuple["Terms", np.ndarray]:
        """The terms, and their matrix for these rows. `only_seen` drops levels that no row has."""
        _check_concrete(covariates)
        parsed = parse(formula, covariates)
        _check_offsets(parsed.formula)
        expressions = [Expression(text, covariates) for text in parsed.expressions]
        names = parsed.columns + [name for each in expressions for name, _ in each.reads]
        schema = Schema.of(covariates, names, only_seen)
        if "Intercept" in schema.kinds:
            raise ModelError("A covariate is named Intercept, as the constant term is. Rename it.")
        typed = schema.read(covariates)
        factors = _plain_factors(schema, typed, parsed.columns)
        factors |= {
            each.text: each.learn(_inputs(schema, typed, each), rows) for each in expressions
        }
        _check_size(parsed.formula, factors, rows)
        matrix, specification = _coded(parsed.formula, factors, rows)
        return cls(schema, parsed.columns, expressions, specification), matrix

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

    def matrix(self, table: object) -> np.ndarray:
        """The same columns, for new rows."""
        covariates = covariate_columns(table)
        _check_concrete(covariates)
        rows, typed = row_total(covariates), self.schema.read(covariates)
        check_design(rows, len(self.specification.column_names))
        factors = _plain_factors(self.schema, typed, self.columns)
        for each in self.expressions:
            factors[each.text] = each.at(_inputs(self.schema, typed, each), rows)
        return _coded(self.specification, factors, rows)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A design matrix, and the name of each of its columns."""

    matrix: np.ndarray = dataclasses.field(repr=False)
    names: list[str]
    _terms: Terms = dataclasses.field(repr=False)

    def at(self, frame: object) -> np.ndarray:
        """The matrix for new rows, with the levels, centres and knots of the first."""
        return self._terms.matrix(frame)


def design(formula: str, frame: object) -> Design:
    """The design matrix of a formula, for use in your own model.

    Args:
        formula: Its terms alone, with no response.
        frame: A dict of columns, or a pandas, Polars or Arrow table.

    Returns:
        The `matrix`, its columns' `names`, and `at(frame)` for the matrix of new rows.

    Raises:
        ModelError: If the formula cannot be read or evaluated, or its matrix is too large.
        DataError: If a column that it reads is absent, has a missing value, or holds dates.

    Examples:
        >>> made = design("np.log(dose) + lot", {"dose": [1, 2, 4], "lot": ["a", "b", "a"]})
        >>> made.names, made.at({"dose": [1], "lot": ["b"]}).tolist()
        (['Intercept', 'np.log(dose)', 'lot[T.b]'], [[1.0, 0.0, 1.0]])
    """
    covariates = covariate_columns(frame)
    terms, matrix = Terms.learn(formula, covariates, row_total(covariates))
    if terms.split(matrix)[1] is not None:
        raise ModelError("An offset has no coefficient, and so no column. Add it in your loglik.")
    if advice := spline_advice(terms.names):
        warn(f"The columns are collinear. {advice}", UserWarning)
    return Design(matrix, terms.names, terms)


def _check_offsets(parsed: "SimpleFormula") -> None:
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


def spline_advice(names: list[str]) -> str:
    """What to do if a design with these columns holds the constant twice; else nothing."""
    spline = next((name for name in names if _CUBIC_SPLINE.match(name) and "]:" not in name), None)
    if spline is None or "Intercept" not in names:
        return ""
    return f"{spline[:2]}() holds a constant, as the intercept does. Give it constraints='center'."


def _plain_factors(
    schema: Schema, typed: dict[str, "Series"], names: list[str]
) -> dict[str, Value]:
    factors = {name: schema.in_form(typed[name], Form.LEVELS) for name in names}
    for name, column in factors.items():
        # A date by itself would become its raw ticks, or a factor with a level for each day.
        if column.dtype.kind != "f" and column.dtype.name != "category":
            raise _not_numeric(name)
    return factors


def _inputs(schema: Schema, typed: dict[str, "Series"], expression: Expression) -> list["Series"]:
    return [schema.in_form(typed[name], form) for name, form in expression.reads]


def _coded(
    formula: "SimpleFormula | ModelSpec", factors: dict[str, Value], rows: int
) -> tuple[np.ndarray, "ModelSpec"]:
    """The matrix and its specification, from the values of the factors."""
    import formulaic
    import pandas as pd

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            no_columns = pd.DataFrame(index=pd.RangeIndex(rows))
            matrix = formula.get_model_matrix(no_columns, na_action="ignore", context=factors)
    except formulaic.errors.DataMismatchWarning as error:
        levels = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", "".join(re.findall(r"\{(.*)\}", str(error))))
        raise DataError(f"A factor has a level that the fit never saw: {levels}.") from None
    except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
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


def _check_size(formula: "SimpleFormula", factors: dict[str, Value], rows: int) -> None:
    """Refuse a matrix that is too large before it is built, as when a serial number is a factor."""
    widths = {text: _fewest_columns(value) for text, value in factors.items()}
    sizes = {term: math.prod(widths.get(each.expr, 1) for each in term.factors) for term in formula}
    widest = max(sizes, key=sizes.__getitem__, default="")
    check_design(rows, sum(sizes.values()), f"With its term {widest}, the formula has at least")


def _fewest_columns(value: Value) -> int:
    """Those that one factor of a term takes: its levels but one, or else as many as it has."""
    import pandas as pd

    marked = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return max(len(value) - 1, 1)
    if np.ndim(value) > 1:
        return int(np.shape(value)[1])
    column = pd.Series(value)
    if column.dtype.name == "category":
        return max(len(column.cat.categories) - 1, 1)
    is_factor = column.dtype.kind == "O" or (marked and marked.kind.value == "categorical")
    return max(int(column.nunique()) - 1, 1) if is_factor else 1
