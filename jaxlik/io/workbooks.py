"""The sheets of an xlsx workbook, as rows of cells."""

import dataclasses
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from jaxlik.errors import DataError, suggestion
from jaxlik.io.splitting import Row, Sheet
from jaxlik.io.values import NOT_CALCULATED, Cell
from jaxlik.limits import MAX_FILE_BYTES, check_file

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


class _Merged(NamedTuple):
    """Cells that show one value. Rows and columns count from 1."""

    left: int
    top: int
    right: int
    bottom: int


@dataclasses.dataclass
class _Worksheet(Sheet):
    name: str = dataclasses.field()
    cells: list[list[Cell]]
    merged: list[_Merged]

    def _lines(self) -> Iterator[Row]:
        return enumerate(self.cells, 1)

    def below(self, header: int) -> Iterator[Row]:
        """Short rows are filled out, and a merged cell gives its value to all that it covers."""
        rows, width = dict(super().below(header)), len(self.cells[header - 1])
        for cells in rows.values():
            cells += [""] * (width - len(cells))
        for block in (each for each in self.merged if each.top in rows):
            covered = slice(block.left - 1, block.right)
            value = rows[block.top][covered][:1]
            for cells in filter(None, map(rows.get, range(block.top, block.bottom + 1))):
                cells[covered] = value * len(cells[covered])
        return iter(rows.items())


def worksheets(raw: bytes, name: str | None) -> list[Sheet]:
    """Those of a workbook, or the one with this name."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        check_file(sum(each.file_size for each in archive.infolist()), 4 * MAX_FILE_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=flag)
                for flag in (True, False)
            )
            merged = _merged_cells(archive, raw)
            on_load = _is_calculated_on_load(archive)
            titles = [each.title for each in values.worksheets]
            if name is not None and name not in titles:
                raise DataError(f"The workbook has no sheet {name!r}. {suggestion(name, titles)}")
            return [
                _Worksheet(
                    title, _cells(values[title], formulas[title], on_load), merged.get(title, [])
                )
                for title in titles
                if name in (None, title)
            ]
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise DataError(
            f"The file is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None


def _merged_cells(archive: zipfile.ZipFile, raw: bytes) -> dict[str, list[_Merged]]:
    """By sheet. openpyxl's quick mode does not see them, so the slow one runs if there are any."""
    import openpyxl

    parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
    if not any(b"mergeCell " in part for part in parts):
        return {}
    sheets = openpyxl.load_workbook(io.BytesIO(raw), data_only=True).worksheets
    return {
        sheet.title: [_Merged(*block.bounds) for block in sheet.merged_cells.ranges]
        for sheet in sheets
    }


def _is_calculated_on_load(archive: zipfile.ZipFile) -> bool:
    """A program that cannot calculate formulas sets this flag, and a spreadsheet clears it."""
    parts = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', part) for part in parts)


def _cells(values: "Worksheet", formulas: "Worksheet", on_load: bool) -> list[list[Cell]]:
    """A formula that was never calculated must not pass for an open bound, nor for 0.

    openpyxl stores no value for one. XlsxWriter stores 0, unless it is given the result.
    """
    values.reset_dimensions()  # Some programs record too small a range, which would drop rows.
    formulas.reset_dimensions()
    rows: list[list[Cell]] = []
    zeros: list[tuple[list[Cell], int, str]] = []
    with_results = set()
    for stored, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        rows.append(row := [_cell(each.value) for each in stored])
        for column, (cell, formula) in enumerate(zip(stored, written, strict=True)):
            if formula.data_type != "f":
                continue
            text = f"{getattr(formula.value, 'text', formula.value)}{NOT_CALCULATED}"
            if cell.value is None and cell.data_type != "str":
                row[column] = text
            elif row[column] == 0:
                zeros.append((row, column, text))
            else:
                with_results.add(column)
    for row, column, text in zeros:
        if on_load and column not in with_results:
            row[column] = text
    return rows


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
