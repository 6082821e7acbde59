"""Read observations from a table in a file."""

import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxlik.core.arrays import Tree
from jaxlik.core.samples.observations import Observations
from jaxlik.data.column import folded
from jaxlik.data.table import Columns
from jaxlik.errors import DataError, warn
from jaxlik.io.cell_columns import CellColumn, cell_columns
from jaxlik.io.header import Header, find_header
from jaxlik.io.sheets import open_sheets
from jaxlik.io.splitting import Row

_TOTALS = {"total", "totals", "sum", "grand total", "subtotal"}
_OPEN = {"lower": -math.inf, "upper": math.inf, "entry": -math.inf, "cutoff": math.inf}
_CENSORED_VALUE = "Correct it. If it is censored by a detection limit, write that as <0.5 or >500."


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
    cause: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read observations from a text or xlsx file. Columns that no keyword names become covariates.

    Give `value`, perhaps with `failed`, or give `lower` and `upper`. With none of the three, columns
    that have the keywords' own names are used, or the only column. Names are matched without
    regard to case or stray spaces, and the header may stand below a title.

    Args:
        path: A CSV, TSV or other text file, or an xlsx workbook.
        value: Exact values; with `failed`, times of failure or censoring. `<0.006` is
            left-censored, and `>500` right-censored.
        failed: Flags such as 1/0, true/false, yes/no, F/S or failed/censored.
        lower: Lower bounds. An open one is an empty cell, `NA` or `inf`.
        upper: Upper bounds, in the same way.
        count: How many units each row stands for.
        weight: Sampling weights. They are used only if named here.
        entry: Left truncation, empty where a row has none.
        cutoff: Right truncation, in the same way. It is used only if named here.
        cause: Causes of failure, which stay a covariate. If it is the column `failed` too, 0 or
            "censored" marks a running unit, and anything else is a failure.
        decimal: The decimal mark. This and the next three are needed only where a message says that
            the file is ambiguous.
        delimiter: What stands between the columns.
        encoding: That of a text file.
        sheet: The name of a workbook's sheet.

    Returns:
        The observations, in the order of the file's rows.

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
        "cause": cause,
    }
    roles = {role: str(name) for role, name in given.items() if name is not None}
    if "value" in roles and roles.keys() & {"lower", "upper"}:
        raise DataError(
            "Name either value= (and perhaps failed=), or lower= and upper=, but not both."
        )
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    try:
        header = find_header(
            open_sheets(Path(path), list(roles.values()), encoding, delimiter, sheet), roles
        )
        return _observations(header, _complete(roles, header.names), decimal)
    except DataError as error:
        raise DataError(f"{Path(path).name}: {error}") from None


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


def _body(header: Header, needed: int) -> Iterator[Row]:
    """The rows, each with this many cells."""
    for line, cells in header.sheet.below(header.line):
        if len(cells) < needed or any(cell != "" for cell in cells[needed:]):
            hint = ""
            if header.sheet.delimiter == "," and len(cells) > needed:
                hint = " Quote any number that has a comma in it."
            if header.sheet.delimiter == " ":
                hint = " Put two spaces between columns, or quote a cell that has a space in it."
            if header.sheet.delimiter and len(cells) == needed + 1:
                hint += " If each row begins with its label, as R writes, give that column a name."
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the header names {needed}. Correct or "
                f"remove it.{hint}"
            )
        yield line, cells[:needed]


def _columns(header: Header) -> list[CellColumn]:
    """Those up to the last that has a name."""
    count = max(i for i, name in enumerate(header.names) if name) + 1
    names = [name or f"column {i + 1}" for i, name in enumerate(header.names[:count])]
    columns = cell_columns(names, _body(header, count))
    for column in columns:
        last = column.text[-1]
        if folded(last).rstrip(":") in _TOTALS and not (column.text[:-1] == last).any():
            raise DataError(
                f"Line {column.lines[-1]} looks like a row of totals ({last!r}), not an observation. "
                "Remove it."
            )
    return columns


def _decimal_marks(
    header: Header, columns: list[CellColumn], decimal: str | None
) -> Callable[[CellColumn], str]:
    """A function that gives a column's decimal mark."""
    marks = {mark for column in columns if not column.is_word.any() for mark in column.evidence}

    def mark(column: CellColumn) -> str:
        if header.width > 1:  # Files with spaces come from programs, which mark no thousands.
            points = header.sheet.delimiter in (",", " ")
        else:  # A single column could be from a comma-separated file, unless it has a comma.
            points = bool(header.sheet.delimiter) and not np.strings.count(column.text, ",").any()
        return decimal or column.decimal_mark(marks, points_are_usual=points)

    return mark


def _censored(
    column: CellColumn, values: np.ndarray, signs: np.ndarray, failed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of values, some of which may be limits with these signs."""
    below, above = np.strings.startswith(signs, "<"), np.strings.startswith(signs, ">")
    if failed is not None and (bad := (below & ~failed) | (above & failed)).any():
        raise column.fault(
            bad,
            "its sign and its failure flag disagree. A value with < has failed, and one with > has "
            "not. If the signs say all, leave out failed=.",
        )
    if (off_by_one := (signs == "<") | (signs == ">=")).any() and (values == values.round()).all():
        note = (
            "it is read as a limit of a continuous value. If these are counts, write <=4 for <5, and "
            ">4 for >=5."
        )
        warn(str(column.fault(off_by_one, note)), UserWarning)
    running = above if failed is None else ~failed
    return np.where(below, -np.inf, values), np.where(running, np.inf, values)


def _covariates(others: list[CellColumn], mark: Callable[[CellColumn], str]) -> Columns:
    covariates = Columns()
    for column in map(CellColumn.calculated, others):
        if column.name in covariates:
            raise DataError(f"Two columns are named {column.name!r}. Rename one of them.")
        numeric = column.is_numeric()
        covariates[column.name] = column.covariate(mark(column)) if numeric else column.levels()
    return covariates


def _with_numbered_causes(positions: dict[str, int], columns: list[CellColumn]) -> dict[str, int]:
    """A column of failure flags that goes on to 2 is taken for the causes too."""
    if "cause" in positions or "failed" not in positions:
        return positions
    if not (status := columns[positions["failed"]]).numbers_its_causes():
        return positions
    warn(
        f"In {status.name!r}, 0 is read as a running unit, and 1, 2, ... as failures from those "
        f"causes. If that is meant, give cause={status.name!r} too.",
        UserWarning,
    )
    return positions | {"cause": positions["failed"]}


def _observations(header: Header, positions: dict[str, int], decimal: str | None) -> Observations:
    columns = _columns(header)
    positions = _with_numbered_causes(positions, columns)
    by_role = {role: columns[i] for role, i in positions.items() if role != "cause"}
    others = [
        column
        for i, column in enumerate(columns)
        if i == positions.get("cause")
        or (i not in positions.values() and (header.names[i] or (column.text != "").any()))
    ]
    if "value" in by_role:
        columns[positions["value"]], signs = by_role["value"].without_signs()
    mark = _decimal_marks(header, columns, decimal)
    more: dict[str, Tree] = {
        role: column.bounds(mark(column), _OPEN[role])
        if role in _OPEN
        else column.numbers(mark(column))
        for role, column in by_role.items()
        if role not in ("value", "failed")
    }
    if "value" in by_role:
        unsigned, failed = columns[positions["value"]], None
        values = unsigned.numbers(mark(unsigned), _CENSORED_VALUE)
        if "failed" in by_role:
            is_cause = positions["failed"] == positions.get("cause")
            failed = by_role["failed"].has_cause() if is_cause else by_role["failed"].flags()
        more["lower"], more["upper"] = _censored(by_role["value"], values, signs, failed)
    elif (bad := by_role["lower"].missing & by_role["upper"].missing).any():
        line = columns[0].lines[bad.argmax()]
        raise DataError(f"Both bounds are empty on line {line}. Fill one in, or remove the row.")
    more["covariates"] = _covariates(others, mark)
    _caution(header, positions, others)
    try:
        return Observations(**more)
    except DataError as error:
        lines = columns[0].lines
        raise DataError(
            re.sub(
                r"row (\d+)", lambda m: f"{m[0]}, on line {lines[int(m[1])]}", str(error), count=1
            )
        ) from None


def _caution(header: Header, positions: dict[str, int], others: list[CellColumn]) -> None:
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
        texts = (text for column in others for text in (column.name, *column.text[column.is_word]))
        if example := next((text for text in texts if not text.isascii()), None):
            notes.append(
                f"The file is not UTF-8, and was read as {page}. If {example!r} looks wrong, give "
                "encoding=."
            )
    for note in notes:
        warn(note, UserWarning)
