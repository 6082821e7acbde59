"""What a formula's columns were when it was first used. New rows are held to that."""

import dataclasses
from typing import Any

import numpy as np

from jaxlik.data.column import Column, Kind, read_column
from jaxlik.data.table import Columns
from jaxlik.errors import DataError, first_row, suggestion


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


def _spellings(level: Any) -> list[Any]:
    """What another source may make of a level: 2 may come as 2.0 or as "2", and True as "TRUE"."""
    text = str(level)
    try:
        return [level, text, float(level)]
    except (TypeError, ValueError):
        truth = {"true": 1.0, "false": 0.0}
        return [level, text, *([truth[text.lower()]] if text.lower() in truth else [])]


def _codes(column: Column, levels: tuple[Any, ...]) -> np.ndarray:
    known: dict[Any, int] = {}
    for rank in range(3):  # A closer spelling is never displaced by a looser one.
        for code, level in enumerate(levels):
            for spelling in _spellings(level)[rank : rank + 1]:
                known.setdefault(spelling, code)
    entries, codes = column.values.tolist(), {}
    for entry in dict.fromkeys(entries):
        codes[entry] = next((known[each] for each in _spellings(entry) if each in known), None)
        if codes[entry] is None:
            raise DataError(
                f"{column.name} has the level {entry!r} in row {entries.index(entry)}, which the "
                f"fit never saw. {suggestion(entry, levels)}"
            )
    return np.array([codes[entry] for entry in entries])


def _as_type(numbers: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The numbers in the type that the column first had, unless that would change them."""
    with np.errstate(invalid="ignore"):
        typed = numbers.astype(dtype)
    return typed if (typed == numbers).all() else numbers.astype(float)


@dataclasses.dataclass(frozen=True)
class Schema:
    """For each column, its levels if it is a factor, and else the type of its numbers."""

    kinds: dict[str, tuple[Any, ...] | np.dtype]

    @classmethod
    def of(cls, covariates: Columns, names: dict[str, bool], only_seen: bool) -> "Schema":
        """Numbers become floats, which do not overflow, unless `names` says that they keep their type.

        Args:
            only_seen: Whether to drop the declared levels that no row has.
        """
        kinds: dict[str, tuple[Any, ...] | np.dtype] = {}
        for name, keeps_type in names.items():
            column = _column(covariates, name)
            if column.kind is Kind.FACTOR:
                seen = set(column.values.tolist())
                kinds[name] = tuple(each for each in column.levels if each in seen or not only_seen)
            else:
                keeps_type = keeps_type or column.kind is Kind.TIMES
                kinds[name] = column.values.dtype if keeps_type else np.dtype(float)
        return cls(kinds)

    def frame(self, covariates: Columns, rows: int) -> Any:
        """A pandas table of these columns, each of its kind."""
        import pandas as pd

        typed = {}
        for name, kind in self.kinds.items():
            column = _column(covariates, name)
            if isinstance(kind, tuple):
                typed[name] = pd.Categorical.from_codes(_codes(column, kind), kind)
            elif kind.kind in "mMO" and column.kind is Kind.TIMES:
                # A formula may turn times into numbers itself, or take them as levels.
                typed[name] = column.values if kind.kind == "O" else column.values.astype(kind)
            else:
                typed[name] = _as_type(
                    column.numbers(), kind if kind.kind in "biuf" else np.dtype(float)
                )
        return pd.DataFrame(typed, index=pd.RangeIndex(rows))
