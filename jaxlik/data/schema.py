"""What a formula's columns were when it was first used. New rows are held to that."""

import collections
import dataclasses
import enum
import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxlik.data.column import Column, Kind, read_column, warn_of_similar_levels
from jaxlik.data.table import Columns
from jaxlik.errors import DataError, first_row, suggestion

if TYPE_CHECKING:
    from pandas import DatetimeTZDtype, Series

_TRUTH = {"true": 1.0, "false": 0.0}


class Form(enum.Enum):
    """How one place in a formula takes a column."""

    ARITHMETIC = enum.auto()
    """Whole numbers and flags as floats, which do not overflow, and which add up."""
    AS_GIVEN = enum.auto()
    """As pandas would hold it, for logic and for the names of levels."""
    LEVELS = enum.auto()
    """As for arithmetic, but with text as a factor."""


class _Factor(NamedTuple):
    levels: tuple[Hashable, ...]
    ordered: bool
    is_text: bool


def _column(covariates: Columns, name: str) -> Column:
    if covariates.find(name) is None:
        raise DataError(
            f"The formula uses {name!r}, which is not among the covariates. "
            f"{suggestion(name, covariates)}"
        )
    column = read_column(covariates[name], f"Covariate {name!r}")
    if column.missing.any():
        raise DataError(
            f"{column.name} is missing (NaN) in {first_row(column.missing)}. Fill in the value or "
            "remove the row."
        )
    return column


def _as_number(level: Hashable) -> float | None:
    try:
        return float(level)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return _TRUTH.get(str(level).lower())


class LevelFinder:
    """Finds the level that an entry means. Another source may give 2 as 2.0 or "2", or True as "TRUE"."""

    def __init__(self, levels: Sequence[Hashable]) -> None:
        self._codes = {level: code for code, level in enumerate(levels)}
        self._by_text = {str(level): level for level in levels}
        self._by_number = collections.defaultdict(list)
        for level in levels:
            self._by_number[_as_number(level)].append(level)
        self._by_number.pop(None, None)

    def candidates(self, entry: Hashable) -> list[Hashable]:
        """Text is matched to text by its spelling alone: version 1.10 is not version 1.1."""
        if entry in self._codes:
            return [entry]
        if str(entry) in self._by_text and not isinstance(entry, float):
            return [self._by_text[str(entry)]]
        equal = self._by_number.get(_as_number(entry), [])
        if isinstance(entry, numbers.Number) or str(entry).lower() in _TRUTH:
            return equal
        return [level for level in equal if not isinstance(level, str)]

    def codes(self, column: Column) -> np.ndarray:
        """The position of each row's level."""
        entries, codes = column.values.tolist(), {}
        for entry in dict.fromkeys(entries):
            found = self.candidates(entry)
            if len(found) != 1:
                where = f"{column.name} has the level {entry!r} in row {entries.index(entry)}"
                raise DataError(
                    f"{where}, which may be any of {found}. Give it as text."
                    if found
                    else f"{where}, which the fit never saw. {suggestion(entry, self._codes)}"
                )
            codes[entry] = self._codes[found[0]]
        return np.array([codes[entry] for entry in entries])


def _as_type(numbers: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The numbers in the type that the column first had, unless that would change them."""
    with np.errstate(invalid="ignore"):
        typed = numbers.astype(dtype)
    return typed if (typed == numbers).all() else numbers.astype(float)


def _as_times(column: Column, dtype: "np.dtype | DatetimeTZDtype") -> "Series":
    """In the unit and the time zone that the column first had."""
    import pandas as pd

    times = pd.Series(column.exported())
    if dtype.kind == "O":
        return times.astype(object)
    if times.dtype.kind not in (dtype.kind, "O") or hasattr(times.dtype, "tz") != hasattr(
        dtype, "tz"
    ):
        raise DataError(f"{column.name} holds {times.dtype}, and in the fit it held {dtype}.")
    return times.astype(dtype)


@dataclasses.dataclass(frozen=True)
class Schema:
    """For each column, its levels if it is a factor, and else the type of its numbers or times."""

    kinds: "dict[str, _Factor | np.dtype | DatetimeTZDtype]"

    @classmethod
    def of(cls, covariates: Columns, names: Iterable[str], only_seen: bool) -> "Schema":
        """That of some columns. `only_seen` drops the declared levels that no row has."""
        import pandas as pd

        kinds: dict[str, _Factor | np.dtype | DatetimeTZDtype] = {}
        for name in dict.fromkeys(names):
            column = _column(covariates, name)
            if column.kind is Kind.FACTOR:
                seen = set(column.values.tolist())
                warn_of_similar_levels(column.name, seen)
                levels = tuple(each for each in column.levels if each in seen or not only_seen)
                kinds[name] = _Factor(levels, column.ordered, is_text=column.declared is None)
            elif column.kind is Kind.TIMES:
                kinds[name] = pd.Series(column.exported()).dtype
            else:
                kinds[name] = column.numbers().dtype
        return cls(kinds)

    def read(self, covariates: Columns) -> dict[str, "Series"]:
        """These columns, each of its kind."""
        import pandas as pd

        typed = {}
        for name, kind in self.kinds.items():
            column = _column(covariates, name)
            if isinstance(kind, _Factor):
                codes = LevelFinder(kind.levels).codes(column)
                values = pd.Categorical.from_codes(codes, kind.levels, kind.ordered)
            elif kind.kind in "biuf":
                values = _as_type(column.numbers(), kind)
            elif column.kind is Kind.TIMES:
                values = _as_times(column, kind)
            else:
                raise DataError(
                    f"{column.name} must hold dates or durations, as it did in the fit."
                )
            typed[name] = pd.Series(values, name=name)
        return typed

    def in_form(self, column: "Series", form: Form) -> "Series":
        """One of the columns that `read` gave."""
        kind = self.kinds[column.name]
        if isinstance(kind, _Factor):
            return column.astype(object) if kind.is_text and form is not Form.LEVELS else column
        return column.astype(float) if kind.kind in "biu" and form is not Form.AS_GIVEN else column
