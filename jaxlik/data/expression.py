"""A factor of a formula that is Python code, and what it remembers of the rows that were fitted."""

import collections
import datetime
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxlik.data.functions import namespace
from jaxlik.data.rewriting import rewritten
from jaxlik.data.spelling import first_line
from jaxlik.data.table import Columns
from jaxlik.errors import ModelError

if TYPE_CHECKING:
    from pandas import Series

Value: TypeAlias = "Series | np.ndarray | dict[object, np.ndarray]"
"""A factor's column or columns, perhaps wrapped by formulaic with how to code them."""

_ROUNDING = 1e-10
_RESULT = -1
"""The number of the last step."""


class Expression:
    """Gives new rows the values that they would have had among the fitted ones.

    A step that reduces a column, as a mean or a quantile does, is remembered. If a step ties a row to
    others in any other way, as a rank or a lag does, new rows are refused.
    """

    def __init__(self, text: str, covariates: Columns) -> None:
        self.text = text
        self._code, self.reads = rewritten(text, covariates)
        self._states: dict[int, dict[str, object]] = collections.defaultdict(dict)
        self._statistics: dict[int, object] = {}
        self._fitted: list[Series] = []

    def learn(self, inputs: list["Series"], rows: int) -> Value:
        """Its value for the fitted rows. `inputs` are the columns that it `reads`."""
        steps = self._steps(inputs)
        self._fitted = inputs
        self._statistics = {
            number: value for number, value in steps.items() if _is_statistic(value, rows)
        }
        return self._as_factor(steps[_RESULT], rows)

    def at(self, inputs: list["Series"], rows: int) -> Value:
        """Its value for new rows."""
        if not self._is_rowwise:
            raise ModelError(
                f"In the term {self.text}, a row's value depends on the whole column, as a rank or a "
                "lag does. To predict, make it a column of your table, and fit that."
            )
        return self._as_factor(self._steps(inputs)[_RESULT], rows)

    def _steps(self, inputs: list["Series"]) -> dict[int, object]:
        """The value of each step that is not remembered."""
        steps: dict[int, object] = {}

        def step(number: int, compute: Callable[[], object]) -> object:
            if number in self._statistics:
                return self._statistics[number]
            steps[number] = compute()
            return steps[number]

        scope = namespace() | {"_inputs": inputs, "_step": step, "_states": self._states}
        try:
            with np.errstate(all="ignore"):
                steps[_RESULT] = eval(self._code, scope)
        except (ModelError, Warning):
            raise
        except Exception as error:  # A formula may call anything.
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise ModelError(f"Cannot evaluate the formula's term {self.text}. {cause}") from None
        return steps

    def _as_factor(self, value: object, rows: int) -> Value:
        import pandas as pd

        if isinstance(value, dict):
            return value
        if not hasattr(value, "__formulaic_metadata__"):
            value = np.full(rows, value) if np.isscalar(value) else value
            if np.ndim(value) == 1 and not isinstance(value, pd.Series):  # type: ignore[arg-type]
                value = pd.Series(value)  # Words in an array are a factor too.
            if isinstance(value, pd.Series) and isinstance(value.dtype, pd.StringDtype):
                value = value.astype(object)
        if np.shape(value)[:1] != (rows,):  # type: ignore[call-overload]
            raise ModelError(f"The term {self.text} must give a value for each of the {rows} rows.")
        return value

    @functools.cached_property
    def _is_rowwise(self) -> bool:
        """Whether every step gives a fitted row the same value in another order, and in a subset."""
        if not self._fitted:
            return True
        rows, whole = len(self._fitted[0]), self._steps(self._fitted)
        tables = {number: _as_table(value, rows) for number, value in whole.items()}
        for chosen in _selections(self._fitted):
            try:
                part = self._steps(
                    [each.iloc[chosen].reset_index(drop=True) for each in self._fitted]
                )
            except ModelError:
                return False
            for number in part.keys() & tables.keys():
                table = tables[number]
                if table is not None and not _agrees(
                    _as_table(part[number], len(chosen)), table, chosen
                ):
                    return False
        return True


def _is_statistic(value: object, rows: int) -> bool:
    """Whether a step's value is one number, or an array with no axis along the rows."""
    import pandas as pd

    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return rows not in value.shape
    return np.isscalar(value) or isinstance(value, datetime.date | datetime.timedelta)


def _selections(columns: list["Series"]) -> Iterator[np.ndarray]:
    """All the rows in reverse; and for each column its two halves, and its two extremes alone."""
    yield np.arange(len(columns[0]))[::-1]
    for column in columns:
        order = np.argsort(column.factorize(sort=True)[0])
        yield from (
            each for each in (*np.array_split(order, 2), order[:1], order[-1:]) if len(each)
        )


def _as_table(value: object, rows: int) -> np.ndarray | None:
    """An array with a row for each row, if the value is one."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, list | tuple):
        value = np.fromiter(value, object)
    if isinstance(value, dict):
        value = np.transpose([each for key, each in value.items() if not str(key).startswith("__")])
    return np.asarray(value) if getattr(value, "shape", ())[:1] == (rows,) else None


def _agrees(part: np.ndarray | None, whole: np.ndarray, chosen: np.ndarray) -> bool:
    import pandas as pd

    expected = whole[chosen]
    if part is None or part.shape != expected.shape:
        return False
    if whole.dtype.kind == "f" and part.dtype.kind in "biuf":
        tolerance = _ROUNDING * abs(whole).max(0, where=np.isfinite(whole), initial=0)
        return bool(np.isclose(part, expected, _ROUNDING, tolerance, equal_nan=True).all())
    return bool(((part == expected) | (pd.isna(part) & pd.isna(expected))).all())
