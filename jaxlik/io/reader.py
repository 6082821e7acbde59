"""Read observations from a table in a file."""

import itertools
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

from jaxlik.core.arrays import Tree
from jaxlik.core.samples.observations import Observations
from jaxlik.data.table import Columns, folded
from jaxlik.errors import DataError, suggestion, warn
from jaxlik.io.sheets import Merged, Row, Sheet, open_sheets
from jaxlik.io.values import CellColumn, is_number, may_be_value

_TITLE_ROWS = 100
"""How far down the header is looked for."""
_TOTALS = {"total", "totals", "sum", "grand total", "subtotal"}


class _Header(NamedTuple):
    sheet: Sheet
    line: int
    names: list[str]


def read_observations(
    path: str | os.PathLike[str],
    *,
    value: str | None = None,
    failed: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    count: str | None = None,
    weight: str | None = None,
    entry: str | None = None,
    cutoff: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read a CSV, TSV or xlsx file. The first eight keywords name columns; the rest are covariates.

    Give `value`, perhaps with `failed`, or give `lower` and `upper`. With none of the three, columns
    that have the keywords' own names are used, or the only column. Names are matched without
    regard to case or stray spaces, and the header may stand below a title.

    Args:
        value: Exact values; with `failed`, times of failure or censoring.
        failed: Flags such as 1/0, true/false, yes/no, F/S or failed/censored.
        lower, upper: Bounds. An open one is an empty cell or `inf`.
        count, weight: As in `Observations`. A weight is used only if named here.
        entry, cutoff: Truncation, empty where a row has none. A cutoff is used only if named here.
        decimal, delimiter, encoding, sheet: Needed only where a message says the file is ambiguous.

    Raises:
        DataError: Naming the line and the column. No row is skipped, other than empty ones.
    """
    given = {
        "value": value,
        "failed": failed,
        "lower": lower,
        "upper": upper,
        "count": count,
        "weight": weight,
        "entry": entry,
        "cutoff": cutoff,
    }
    roles = {role: str(name) for role, name in given.items() if name is not None}
    if "value" in roles and roles.keys() & {"lower", "upper"}:
        raise DataError(
            "Name either value= (and perhaps failed=), or lower= and upper=, but not both."
        )
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    try:
        header = _find_header(
            open_sheets(Path(path), list(roles.values()), encoding, delimiter, sheet), roles
        )
        return _observations(header, _complete(roles, header.names), decimal)
    except DataError as error:
        raise DataError(f"{Path(path).name}: {error}") from None


def _is_header(cells: list[str], roles: dict[str, str]) -> bool:
    names = {folded(cell) for cell in cells} - {""}
    if not {folded(name) for name in roles.values()} <= names:
        return False
    named = bool(roles.keys() & {"value", "lower", "upper"})
    return named or "value" in names or {"lower", "upper"} <= names


def _candidates(sheet: Sheet) -> list[_Header]:
    """The first rows, as headers."""
    found = []
    try:
        for line, cells in itertools.islice(sheet.rows(), _TITLE_ROWS):
            found.append(
                _Header(sheet, line, [f"{c:g}" if isinstance(c, float) else c for c in cells])
            )
    except DataError:
        pass  # The wrong delimiter can upset the quotes. With the right one, the error comes back.
    return found


def _width(header: _Header) -> int:
    return len(header.names) - header.names.count("")


def _find_header(sheets: list[Sheet], roles: dict[str, str]) -> _Header:
    tops = [_candidates(sheet) for sheet in sheets]
    # A title can repeat a column's name, so the widest match is the header.
    matches = [
        max(own, key=_width)
        for top in tops
        if (own := [h for h in top if _is_header(h.names, roles)])
    ]
    if len(matches) > 1 and matches[0].sheet.delimiter is None:
        raise DataError(
            f"The sheets {[h.sheet.name for h in matches]} all have these columns. Choose one with sheet=."
        )
    if matches:
        return max(matches, key=_width)
    # A row is data if any way of splitting it shows a number.
    numeric = {(h.sheet.name, h.line) for top in tops for h in top if any(map(is_number, h.names))}
    worded = [h for top in tops for h in top if (h.sheet.name, h.line) not in numeric]
    if not any(tops):
        raise DataError("The file is empty.")
    if not worded:
        raise DataError("No header was found. Put a row of column names above the values.")
    likeliest = max(worded, key=_width)
    if _width(likeliest) == 1 and not roles:
        above = list(
            itertools.takewhile(
                lambda h: not any(map(is_number, h.names)), next(filter(None, tops))
            )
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


def _below_any_title(rows: list[_Header]) -> _Header:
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


def _complete(roles: dict[str, str], names: list[str]) -> dict[str, int]:
    """The position of each role's column."""
    present = [folded(name) for name in names]
    if not roles.keys() & {"value", "lower", "upper"}:
        main = ["lower", "upper"] if {"lower", "upper"} <= set(present) else ["value", "failed"]
        roles = {role: role for role in [*main, "count", "entry"] if role in present} | roles
        if not roles.keys() & {"value", "lower"}:
            roles["value"] = next(filter(None, names))
    if ("lower" in roles) != ("upper" in roles) or ("lower" in roles and "failed" in roles):
        raise DataError("Name both lower= and upper=, or else value= and perhaps failed=.")
    positions = {}
    for role, name in roles.items():
        found = [i for i, each in enumerate(names) if each == name] or [
            i for i, each in enumerate(present) if each == folded(name)
        ]
        if len(found) > 1:
            raise DataError(f"{len(found)} columns are named {name!r}. Rename all but one.")
        positions[role] = found[0]
    return positions


def _fill_merged(rows: list[Row], merged: list[Merged]) -> None:
    """A merged cell gives its value to every row and column that it covers."""
    by_line = dict(rows)
    for block in (each for each in merged if each.top in by_line):
        covered = slice(block.left - 1, block.right)
        value = by_line[block.top][covered][:1]
        for cells in filter(None, map(by_line.get, range(block.top, block.bottom + 1))):
            cells[covered] = value * len(cells[covered])


def _body(header: _Header) -> list[Row]:
    width, sheet = len(header.names), header.sheet
    needed = max(i for i, name in enumerate(header.names) if name) + 1
    rows = [row for row in sheet.rows() if row[0] > header.line]
    if not rows:
        raise DataError("The sample is empty: there are no rows below the header.")
    for line, cells in rows:
        short = len(cells) < needed and sheet.delimiter is not None
        if short or (len(cells) > needed and any(cell != "" for cell in cells[needed:])):
            hint = " Quote any number that has a comma in it." * (
                sheet.delimiter == "," and not short
            )
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the header names {needed}. Correct or "
                f"remove it.{hint}"
            )
        cells += [""] * (width - len(cells))
    _fill_merged(rows, [each for each in sheet.merged if each.top > header.line])
    line, last = rows[-1]
    for index, cell in enumerate(last):
        if folded(cell).rstrip(":") in _TOTALS and all(
            cells[index] != cell for _, cells in rows[:-1]
        ):
            raise DataError(
                f"Line {line} looks like a row of totals ({cell!r}), not an observation. Remove it."
            )
    return rows


def _observations(header: _Header, positions: dict[str, int], decimal: str | None) -> Observations:
    rows = _body(header)
    lines = [line for line, _ in rows]
    columns = [
        CellColumn(name or f"column {i + 1}", [cells[i] for _, cells in rows], lines)
        for i, name in enumerate(header.names)
    ]
    others = [
        c
        for i, c in enumerate(columns)
        if i not in positions.values() and (header.names[i] or any(x != "" for x in c.cells))
    ]
    marks = {mark for column in columns if not column.words for mark in column.evidence}
    commas = header.sheet.delimiter == "," or (
        header.sheet.delimiter is not None and _width(header) == 1
    )

    def mark(column: CellColumn) -> str:
        return decimal or column.decimal_mark(
            marks, commas and (_width(header) > 1 or "," not in "".join(column.readings))
        )

    empty = {"lower": -math.inf, "upper": math.inf, "entry": -math.inf, "cutoff": math.inf}
    read = {
        role: columns[i].flags()
        if role == "failed"
        else columns[i].numbers(mark(columns[i]), empty.get(role))
        for role, i in positions.items()
    }
    if "lower" in read:
        for line, cells in rows:
            if cells[positions["lower"]] == cells[positions["upper"]] == "":
                raise DataError(
                    f"Both bounds are empty on line {line}. Fill one in, or remove the row."
                )
    covariates = Columns()
    for column in others:
        if column.name in covariates:
            raise DataError(f"Two columns are named {column.name!r}. Rename one of them.")
        covariates[column.name] = (
            column.numbers(mark(column), optional=True) if column.is_numeric() else column.text()
        )
    _caution(header, positions, others)

    more: dict[str, Tree] = {
        role: read.get(role) for role in ("count", "weight", "entry", "cutoff")
    } | {"covariates": covariates}
    try:
        if "lower" in read:
            return Observations(read["lower"], read["upper"], **more)
        return Observations.right_censored(read["value"], read.get("failed", 1.0), **more)
    except DataError as error:
        raise DataError(
            re.sub(
                r"row (\d+)", lambda m: f"{m[0]}, on line {lines[int(m[1])]}", str(error), count=1
            )
        ) from None


def _caution(header: _Header, positions: dict[str, int], others: list[CellColumn]) -> None:
    """Warn of readings that are allowed, but may not be what was meant."""
    notes = [
        f"The column {column.name!r} is read as a covariate. If it means what its name says, give "
        f"{role}={column.name!r}."
        for column in others
        for role in ("count", "failed", "cutoff")
        if folded(column.name) == role
        and role not in positions
        and (role != "failed" or "value" in positions)
    ]
    if "failed" in positions and folded(header.names[positions["failed"]]).startswith(
        ("cens", "susp")
    ):
        notes.append(
            f"In {header.names[positions['failed']]!r}, 1, true and yes are read as failed, not "
            "as censored."
        )
    if page := header.sheet.guessed_encoding:
        texts = (text for column in others for text in (column.name, *column.words))
        if example := next((text for text in texts if not text.isascii()), None):
            notes.append(
                f"The file is not UTF-8, and was read as {page}. If {example!r} looks wrong, give "
                "encoding=."
            )
    for note in notes:
        warn(note, UserWarning)
