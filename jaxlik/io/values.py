"""Read numbers and failure flags as people write them, and refuse to guess."""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlik.errors import DataError, warn

_SPACES = " \u00a0\u202f\u2009'\u2019"
# The typographic minus, and the full-width forms of ASCII that East Asian keyboards give.
_LOOKALIKES = {0x2212: "-", **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}}
_INFINITE = re.compile(r"([+-]?)(inf|infinity|\u221e)", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
_MISSING_TEXT = {"", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null"}
"""As R, pandas and spreadsheets write it. In a column of text, "none" or "-" may be a level."""
_LIKE_A_VALUE = re.compile(
    r"[<>\u2264\u2265~?*+-]|#\S|\.?\d\S*( \w{1,5})?$|(n\.?d|bdl|b?lo[dq]|dnf|missing|censored)\b"
    r"|(unknown|failed)$|(below|above|under|over|less|more|not) ",
    re.IGNORECASE,
)
_FLAGS = {
    **dict.fromkeys(["1", "true", "yes", "y", "t", "f", "failed", "failure", "fail"], 1.0),
    **dict.fromkeys(
        ["0", "false", "no", "n", "s", "c", "censored", "suspended", "suspension", "survived"], 0.0
    ),
}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<mark>[{thousands}{_SPACES}])[0-9]{{3}}((?P=mark)[0-9]{{3}})*"
    return re.compile(
        rf"[+-]?(([0-9]+|{grouped})([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(cell: Any, decimal: str) -> float | None:
    """The cell's value if `decimal` is its decimal mark, or `None` if it is then no number."""
    if isinstance(cell, float):
        return cell
    text = cell if cell.isascii() else cell.translate(_LOOKALIKES)
    if match := _PATTERNS[decimal].fullmatch(text):
        value = float(
            (text.replace(match["mark"], "") if match["mark"] else text).replace(",", ".")
        )
        return value if math.isfinite(value) else None
    infinite = _INFINITE.fullmatch(text)
    return float(infinite[1] + "inf") if infinite else None


def is_number(cell: Any) -> bool:
    return any(number(cell, mark) is not None for mark in ".,")


def may_be_value(text: str) -> bool:
    """Whether a cell that is no number may still stand for one, as `NA` and `<0.5` do."""
    return text.casefold() in _MISSING or bool(_LIKE_A_VALUE.match(text))


@dataclasses.dataclass
class CellColumn:
    name: str
    cells: Sequence[Any]
    lines: Sequence[int]

    def fault(self, cell: Any, complaint: str) -> DataError:
        found = "is empty" if cell == "" else f"has {cell!r}"
        return DataError(
            f"Column {self.name!r} {found} on line {self.lines[self.cells.index(cell)]}: {complaint}"
        )

    @functools.cached_property
    def readings(self) -> dict[Any, tuple[float | None, float | None]]:
        """Each distinct cell's value with a decimal point, and with a decimal comma."""
        return {cell: (number(cell, "."), number(cell, ",")) for cell in dict.fromkeys(self.cells)}

    @functools.cached_property
    def words(self) -> list[str]:
        """The distinct cells that are neither numbers nor marks of a missing value."""
        return [
            cell
            for cell, both in self.readings.items()
            if both == (None, None) and cell.casefold() not in _MISSING
        ]

    @functools.cached_property
    def evidence(self) -> dict[str, str]:
        """For each decimal mark, the first cell that can be read only with it."""
        found: dict[str, str] = {}
        for cell, (point, comma) in self.readings.items():
            if (point is None) != (comma is None):
                found.setdefault("." if comma is None else ",", cell)
        return found

    def decimal_mark(self, elsewhere: set[str], commas: bool) -> str:
        """Infer the mark from this column, else from the others, else from the kind of file."""
        if len(self.evidence) > 1:
            raise self.fault(
                self.evidence[","],
                f"it mixes decimal commas with points, as in {self.evidence['.']!r}. Use one mark.",
            )
        doubtful = [cell for cell, (point, comma) in self.readings.items() if point != comma]
        if self.evidence or not doubtful:
            return next(iter(self.evidence), ".")
        if len(elsewhere) == 1:
            return next(iter(elsewhere))
        # 408 beside 1,440 is how thousands look: no format writes decimals that way.
        bare = [cell for cell in self.readings if isinstance(cell, str) and cell.isdigit()]
        grouped = max(map(len, bare), default=0) == 3 and any(
            cell.endswith("0") for cell in doubtful
        )
        if commas and all(("," if grouped else ".") in cell for cell in doubtful):
            return "."
        point, comma = self.readings[doubtful[0]]
        raise self.fault(
            doubtful[0],
            f"it is ambiguous, {point:g} with decimal='.' and {comma:g} with decimal=','. Give "
            "that option.",
        )

    def numbers(
        self, decimal: str, empty: float | None = None, optional: bool = False
    ) -> np.ndarray:
        """`empty` is what an empty cell means. With `optional`, missing values become NaN."""
        values = {}
        for cell, both in self.readings.items():
            value = both[decimal == ","]
            if value is None and cell == "":
                value = empty
            if value is None and optional and cell.casefold() in _MISSING:
                value = math.nan
            if value is None:
                hint = f" with the decimal mark {decimal!r}" if is_number(cell) else ""
                remedy = (
                    "leave an open bound empty, or write inf"
                    if empty is not None
                    else "correct it, or remove the row"
                )
                raise self.fault(cell, f"not a number{hint}. {remedy.capitalize()}.")
            values[cell] = value
        return np.array([values[cell] for cell in self.cells], float)

    def flags(self) -> np.ndarray:
        words = {
            cell: f"{both[0]:g}" if both[0] in (0, 1) else str(cell).casefold()
            for cell, both in self.readings.items()
        }
        words |= {
            cell: f"{both[1]:g}"
            for cell, both in self.readings.items()
            if both[0] is None and both[1] in (0, 1)
        }
        seen = set(words.values())
        meanings = _FLAGS | ({"f": 0.0} if "t" in seen else {})
        for cell, word in words.items():
            if word not in meanings:
                raise self.fault(
                    cell, "not a failure flag. Use 1/0, true/false, yes/no, F/S or failed/censored."
                )
            if word == "f" and seen & {"true", "false", "t"} and seen != {"t", "f"}:
                raise self.fault(
                    cell, "it could mean failed or false. Use one pair of flags throughout."
                )
        return np.array([meanings[words[cell]] for cell in self.cells])

    def is_numeric(self) -> bool:
        """Whether a covariate holds numbers. It warns if a few slips would make it a factor."""
        numeric = sum(both != (None, None) for both in map(self.readings.__getitem__, self.cells))
        if self.words and numeric > len(self.cells) / 2:
            error = self.fault(
                self.words[0],
                "not a number, so the whole column is read as text, which a formula takes for a factor.",
            )
            warn(str(error), UserWarning)
        return numeric > 0 and not self.words

    def text(self) -> np.ndarray:
        return np.array(
            [
                f"{cell:.17g}"
                if isinstance(cell, float)
                else None
                if cell in _MISSING_TEXT
                else cell
                for cell in self.cells
            ],
            object,
        )
