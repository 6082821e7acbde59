"""Turn a text or xlsx file into rows of cells, whatever it was saved with."""

import codecs
import csv
import dataclasses
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxlik.errors import DataError, suggestion

MAX_BYTES = 256_000_000
DELIMITERS = ("\t", ";", ",", "|")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "cp936",
    "cp949",
    "latin-1",
)

Row = tuple[int, list[Any]]
"""A line's number, and its cells: stripped text, or floats from a workbook."""


class Merged(NamedTuple):
    """Cells of a worksheet that show one value. Rows and columns count from 1."""

    left: int
    top: int
    right: int
    bottom: int


@dataclasses.dataclass(frozen=True)
class Sheet:
    """One way to read a file: a worksheet, or its text split at one delimiter."""

    source: Any
    name: str = ""
    delimiter: str | None = None
    guessed_encoding: str | None = None
    merged: Sequence[Merged] = ()

    def rows(self) -> Iterator[Row]:
        """The rows that are not empty."""
        rows = enumerate(self.source, 1) if self.delimiter is None else self._split(self.delimiter)
        return ((line, cells) for line, cells in rows if cells.count("") < len(cells))

    def _split(self, delimiter: str) -> Iterator[Row]:
        reader = csv.reader(
            io.StringIO(self.source, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        line = 1
        try:
            for cells in reader:
                if reader.line_num > line and len(cells) > 1:
                    self._check_quotes(cells, line, delimiter)
                yield line, [cell.strip() for cell in cells]
                line = reader.line_num + 1
        except csv.Error as error:
            raise DataError(
                f"Line {line} cannot be read ({error}). Look for an unclosed quote."
            ) from None

    @staticmethod
    def _check_quotes(cells: list[str], line: int, delimiter: str) -> None:
        """A cell may span lines, but one that swallows whole rows comes from a stray quote."""
        for cell in cells:
            if any(
                part.count(delimiter) >= len(cells) - 1 and re.search(r"\d", part)
                for part in cell.splitlines()[1:]
            ):
                raise DataError(
                    f"A quote that opens on line {line} runs on over the next rows. Close or remove it."
                )


def open_sheets(
    path: Path,
    wanted: Sequence[str],
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
) -> list[Sheet]:
    """Every reading of the file that the options leave open. `wanted` names some columns."""
    _check_size(path.stat().st_size)
    with open(path, "rb") as file:
        raw = file.read(MAX_BYTES + 1)
    _check_size(len(raw))
    if raw.startswith(b"PK\x03\x04"):
        return _worksheets(raw, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "This is an old .xls file, or an encrypted workbook. Save it as xlsx or CSV."
        )
    text, guessed = _decode(raw, wanted, encoding)
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):  # Excel's own hint.
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    return [Sheet(text, "", each, guessed) for each in ([delimiter] if delimiter else DELIMITERS)]


def _check_size(size: int, most: int = MAX_BYTES) -> None:
    if size > most:
        raise DataError(
            f"The file holds {size / 1e6:,.0f} MB, and the limit is {most / 1e6:.0f} MB. Load it "
            "with pandas or Polars, and pass the columns to Observations."
        )


def _decode(raw: bytes, wanted: Sequence[str], encoding: str | None) -> tuple[str, str | None]:
    """The text, and the code page if that had to be guessed."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    guessed = None
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise DataError(
                f"The file is not valid {encoding} ({error}). Name the right one with encoding=."
            ) from None
        text, guessed = _from_code_page(raw, wanted)
    if "\0" in text:
        raise DataError(
            "The file is not text, or not in this encoding. Save it as CSV or xlsx, or give encoding=."
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), guessed


def _from_code_page(raw: bytes, wanted: Sequence[str]) -> tuple[str, str | None]:
    """A code page is not marked in a file, but a column's name with an accent can confirm it."""
    accented = [name.casefold() for name in wanted if not name.isascii()]
    first = None
    for page in _CODE_PAGES:
        try:
            text = raw.decode(page)
        except UnicodeError:
            continue
        first = first or (text, page)
        if not accented:
            break
        if all(name in text[:100_000].casefold() for name in accented):
            return text, None
    assert first is not None  # Latin-1 decodes any bytes.
    return first


def _worksheets(raw: bytes, name: str | None) -> list[Sheet]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        _check_size(sum(each.file_size for each in archive.infolist()), 4 * MAX_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=flag)
                for flag in (True, False)
            )
            merged = _merged_cells(archive, raw)
            titles = [each.title for each in values.worksheets]
            if name is not None and name not in titles:
                raise DataError(f"The workbook has no sheet {name!r}. {suggestion(name, titles)}")
            return [
                Sheet(_cells(values[title], formulas[title]), title, merged=merged.get(title, ()))
                for title in titles
                if name in (None, title)
            ]
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise DataError(
            f"The file is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None


def _merged_cells(archive: zipfile.ZipFile, raw: bytes) -> dict[str, list[Merged]]:
    """By sheet. openpyxl's quick mode does not see them, so the slow one runs if there are any."""
    import openpyxl

    parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
    if not any(b"mergeCell " in part for part in parts):
        return {}
    sheets = openpyxl.load_workbook(io.BytesIO(raw), data_only=True).worksheets
    return {
        sheet.title: [Merged(*block.bounds) for block in sheet.merged_cells.ranges]
        for sheet in sheets
    }


def _cells(values: Any, formulas: Any) -> list[list[Any]]:
    values.reset_dimensions()  # Some programs record too small a range, which would drop rows.
    formulas.reset_dimensions()
    return [
        [_cell(value, formula) for value, formula in zip(*pair, strict=True)]
        for pair in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    ]


def _cell(cell: Any, formula: Any) -> Any:
    value = cell.value
    if value is None:
        # A formula that was never calculated must not pass for an empty cell, which is an open bound.
        return "" if formula is None or cell.data_type == "str" else f"{formula} (not calculated)"
    return (
        float(value)
        if isinstance(value, int | float) and not isinstance(value, bool)
        else str(value).strip()
    )
