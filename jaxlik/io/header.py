"""Find the row of a file that names its columns."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from jaxlik.data.column import folded
from jaxlik.errors import DataError, suggestion
from jaxlik.io.splitting import Sheet
from jaxlik.io.values import Cell, as_text, is_number, limit_in, may_be_value

_TITLE_ROWS = 100
"""How far down the header is looked for."""


class Header(NamedTuple):
    sheet: Sheet
    line: int
    names: list[str]

    @property
    def width(self) -> int:
        """How many columns have a name."""
        return len(self.names) - self.names.count("")


def _is_header(cells: list[str], roles: dict[str, str]) -> bool:
    names = {folded(cell) for cell in cells} - {""}
    if not {folded(name) for name in roles.values()} <= names:
        return False
    named = bool(roles.keys() & {"value", "lower", "upper"})
    return named or "value" in names or {"lower", "upper"} <= names


def _has_value(cells: Iterable[Cell]) -> bool:
    """Whether any is a number, or a limit such as `<0.5`."""
    return any(is_number(limit_in(as_text(cell))[1]) for cell in cells)


def _candidates(sheet: Sheet) -> list[Header]:
    """The first rows, as headers."""
    found = []
    try:
        for line, cells in itertools.islice(sheet.rows(), _TITLE_ROWS):
            found.append(Header(sheet, line, [as_text(c) for c in cells]))
    except DataError:
        pass  # The wrong delimiter can upset the quotes. With the right one, the error comes back.
    return found


def find_header(sheets: list[Sheet], roles: dict[str, str]) -> Header:
    """The row that names the columns of these roles. Spaces part columns only if nothing else does."""
    usual = [sheet for sheet in sheets if sheet.delimiter != " "]
    if not usual:
        return _header_among(sheets, roles)
    try:
        header = _header_among(usual, roles)
    except DataError:
        if spaced := _spaced_header(sheets, roles):
            return spaced
        raise
    if header.width > 1:
        return header
    for sheet in sheets:  # The row "1" 410 is not the number 1 410.
        if sheet.has_row_labels(header.line):
            return _header_among([sheet], roles)
    if _has_value(_next_row(header)):
        return header
    return _spaced_header(sheets, roles) or header


def _spaced_header(sheets: list[Sheet], roles: dict[str, str]) -> Header | None:
    rows = (row for sheet in sheets if sheet.delimiter == " " for row in _candidates(sheet))
    matches = (row for row in rows if row.width > 1 and _is_header(row.names, roles))
    return max((row for row in matches if len(_next_row(row)) > 1), key=_rank, default=None)


def _next_row(header: Header) -> list[Cell]:
    return next(header.sheet.below(header.line), (0, []))[1]


def _rank(header: Header) -> tuple[bool, int]:
    """A title can repeat a column's name, so the widest is the header; unless it splits a name."""
    return header.sheet.delimiter != " " or len(_next_row(header)) == header.width, header.width


def _header_among(sheets: list[Sheet], roles: dict[str, str]) -> Header:
    tops = [_candidates(sheet) for sheet in sheets]
    matches = [
        max(own, key=_rank)
        for top in tops
        if (own := [h for h in top if _is_header(h.names, roles)])
    ]
    if len(matches) > 1 and matches[0].sheet.delimiter is None:
        raise DataError(
            f"The sheets {[h.sheet.name for h in matches]} all have these columns. Choose one with sheet=."
        )
    if matches:
        return max(matches, key=_rank)
    # A row is data if any way of splitting it shows a number.
    numeric = {(h.sheet.name, h.line) for top in tops for h in top if _has_value(h.names)}
    worded = [h for top in tops for h in top if (h.sheet.name, h.line) not in numeric]
    if not any(tops):
        raise DataError("The file is empty.")
    if not worded:
        raise DataError("No header was found. Put a row of column names above the values.")
    likeliest = max(worded, key=_rank)
    if likeliest.width == 1 and not roles:
        above = list(
            itertools.takewhile(lambda h: not _has_value(h.names), next(filter(None, tops)))
        )
        if above and (likeliest.sheet.delimiter is not None or sum(map(bool, tops)) == 1):
            return _below_any_title(above)
    names = [name for name in likeliest.names if name]
    for role, name in roles.items():
        if folded(name) not in map(folded, names):
            hint = " If the columns have run together, give delimiter=." * (len(names) == 1)
            hint += " If the names look garbled, give encoding=." * bool(
                likeliest.sheet.guessed_encoding
            )
            raise DataError(
                f"There is no column {name!r} for {role}=. {suggestion(name, names)}{hint}"
            )
    raise DataError(
        f"Say which of the columns {names} holds the values: give value=, or lower= and upper=."
    )


def _below_any_title(rows: list[Header]) -> Header:
    """The header of a single column, from the rows above its first number.

    A row that may be a value is never taken for the header, or the rows down to it would be lost.
    """
    header = rows[0]
    for row in rows[1:]:
        text, title = (" ".join(each.names).strip() for each in (row, header))
        apart = row.line > header.line + 1
        if may_be_value(text) or not (apart or len(title.split()) > 1) or text == title:
            break
        header = row
    return header
