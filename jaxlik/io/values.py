"""Read one cell as people write it: a number, a limit, a flag, or the mark of a missing value."""

import math
import re

Cell = str | float
"""Stripped text, or a number from a workbook."""

_SPACES = " \u00a0\u202f\u2009'\u2019"
# The typographic minus, and the full-width forms of ASCII that East Asian keyboards give.
_LOOKALIKES = {0x2212: "-", **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}}
_INFINITE = re.compile(r"([+-]?)(inf|infinity|\u221e)", re.IGNORECASE)
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
MISSING_TEXT = {"", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null"}
"""As R, pandas and spreadsheets write it. In a column of text, "none" or "-" may be a level."""
_LIKE_A_VALUE = re.compile(
    r"[<>\u2264\u2265~?*+-]|#\S|\.?\d\S*( \w{1,5})?$|(n\.?d|bdl|b?lo[dq]|dnf|missing|censored)\b"
    r"|(unknown|failed)$|(below|above|under|over|less|more|not) ",
    re.IGNORECASE,
)
FLAGS = {
    **dict.fromkeys(["1", "true", "yes", "y", "t", "f", "failed", "failure", "fail"], 1.0),
    **dict.fromkeys(
        ["0", "false", "no", "n", "s", "c", "censored", "suspended", "suspension", "survived"], 0.0
    ),
}
NOT_CALCULATED = " (not calculated)"
"""Ends the text of a workbook's formula that has no stored value."""
_LIMIT = re.compile(r"([<>]=?|[\u2264\u2265])\s*(.+)")
_SIGNS = {"\u2264": "<=", "\u2265": ">="}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<mark>[{thousands}{_SPACES}])[0-9]{{3}}((?P=mark)[0-9]{{3}})*"
    return re.compile(
        rf"[+-]?(([0-9]+|{grouped})([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(cell: Cell, decimal: str) -> float | None:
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


def is_number(cell: Cell) -> bool:
    return any(number(cell, mark) is not None for mark in ".,")


def as_text(cell: Cell) -> str:
    """A workbook's number is spelt as it was typed: 1.1, and 2 for 2.0."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def limit_in(text: str) -> tuple[str, str]:
    """The sign and the number of a limit such as `<0.006`. Any other text has no sign."""
    match = _LIMIT.fullmatch(text.translate(_LOOKALIKES))
    return (
        (_SIGNS.get(match[1], match[1]), match[2]) if match and is_number(match[2]) else ("", text)
    )


def may_be_value(text: str) -> bool:
    """Whether a cell that is no number may still stand for one, as `NA` and `<0.5` do."""
    return text.casefold() in MISSING or bool(_LIKE_A_VALUE.match(text))
