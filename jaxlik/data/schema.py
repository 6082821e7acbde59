"""What a formula's columns were when it was first used. New rows are held to that."""

import dataclasses
from collections.abc import Iterable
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


@dataclasses.dataclass(frozen=True)
class Schema:
    """For each column, its levels if it is a factor, and `None` if it holds numbers or times."""

    levels: dict[str, tuple[Any, ...] | None]

    @classmethod
    def of(cls, covariates: Columns, names: Iterable[str]) -> "Schema":
        columns = {name: _column(covariates, name) for name in names}
        return cls(
            {k: each.levels if each.kind is Kind.FACTOR else None for k, each in columns.items()}
        )

    def frame(self, covariates: Columns, rows: int) -> Any:
        """A pandas table of these columns, each of its kind."""
        import pandas as pd

        typed = {}
        for name, levels in self.levels.items():
            column = _column(covariates, name)
            if levels is not None:
                typed[name] = pd.Categorical.from_codes(_codes(column, levels), levels)
            else:  # A formula may turn times into numbers itself, or take them as levels.
                typed[name] = column.values if column.kind is Kind.TIMES else column.numbers()
        return pd.DataFrame(typed, index=pd.RangeIndex(rows))
