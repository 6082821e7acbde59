"""Split text into rows of cells, at a delimiter or at runs of spaces."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator

from jaxlik.errors import DataError
from jaxlik.io.values import Cell

Row = tuple[int, list[Cell]]
"""A line's number, and its cells."""

_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_QUOTED_CELL = r'"(?:[^"]|"")*"(?!\S)'
_WORD = re.compile(rf"{_QUOTED_CELL}|[^ \r\n]+")
_PHRASE = re.compile(rf"(?:{_WORD.pattern})(?: (?:{_WORD.pattern}))*")
"""Words with single spaces between them."""
_ROWS_INSPECTED = 100
"""These decide whether the rows have labels."""
_FEWEST_NUMBERED_ROWS = 5
"""Fewer may begin 1, 2, 3 by chance, as thousands."""


class Sheet:
    """One way to read a file: a worksheet, or its text split in one way."""

    name = ""
    delimiter: str | None = None
    """A worksheet has none."""
    guessed_encoding: str | None = None

    def _lines(self) -> Iterator[Row]:
        raise NotImplementedError

    def rows(self) -> Iterator[Row]:
        """Those that are not empty."""
        return ((line, cells) for line, cells in self._lines() if cells.count("") < len(cells))

    def below(self, header: int) -> Iterator[Row]:
        """The rows of the table whose header is on this line."""
        return (row for row in self.rows() if row[0] > header)

    def has_row_labels(self, header: int) -> bool:
        """Whether each row of that table begins with a name or number that has no column."""
        return False


def _lines_of(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


@dataclasses.dataclass
class Delimited(Sheet):
    text: str
    delimiter: str = dataclasses.field()
    guessed_encoding: str | None = None

    def _lines(self) -> Iterator[Row]:
        reader = csv.reader(_lines_of(self.text), delimiter=self.delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if reader.line_num > line and len(cells) > 1:
                    self._check_quotes(cells, line)
                yield line, [cell.strip() for cell in cells]
                line = reader.line_num + 1
        except csv.Error as error:
            raise DataError(
                f"Line {line} cannot be read ({error}). Look for an unclosed quote."
            ) from None

    def _check_quotes(self, cells: list[str], line: int) -> None:
        """A cell may span lines, but one that swallows whole rows comes from a stray quote."""
        for cell in cells:
            if any(
                part.count(self.delimiter) >= len(cells) - 1 and re.search(r"\d", part)
                for part in cell.splitlines()[1:]
            ):
                raise DataError(
                    f"A quote that opens on line {line} runs on over the next rows. Close or remove it."
                )


def spaced(text: str, guessed_encoding: str | None) -> list[Sheet]:
    """The readings with spaces between cells: a column's name is one word, or may be several."""
    return [_Spaced(text, name, guessed_encoding) for name in (_WORD, _PHRASE)]


@dataclasses.dataclass
class _Spaced(Sheet):
    text: str
    column_name: re.Pattern[str]
    guessed_encoding: str | None = None
    delimiter = " "

    def _numbered(self) -> Iterator[tuple[int, str]]:
        return enumerate(map(str.expandtabs, _lines_of(self.text)), 1)

    def _lines(self) -> Iterator[Row]:
        return (
            (line, _unquoted(self.column_name.findall(text))) for line, text in self._numbered()
        )

    def _table(self, header: int) -> tuple[str, Iterator[tuple[int, str]]]:
        """The header's text, and the lines below it that are not empty."""
        lines = self._numbered()
        top = next(text for line, text in lines if line == header)
        return top, ((line, text) for line, text in lines if text.strip())

    def has_row_labels(self, header: int) -> bool:
        top, lines = self._table(header)
        rows = [list(_WORD.finditer(text)) for _, text in itertools.islice(lines, _ROWS_INSPECTED)]
        return _are_labelled(list(_WORD.finditer(top)), rows)

    def below(self, header: int) -> Iterator[Row]:
        top, lines = self._table(header)
        names, labelled = list(self.column_name.finditer(top)), self.has_row_labels(header)
        aligned = len(names) == len(_PHRASE.findall(top))
        for line, text in lines:
            if labelled:
                text = _WORD.sub(lambda label: " " * len(label[0]), text, count=1)
            lined_up = _under(names, text) if aligned else None
            if cells := _unquoted(lined_up or _WORD.findall(text)):
                yield line, cells


def _are_labelled(names: list[re.Match[str]], rows: list[list[re.Match[str]]]) -> bool:
    """Whether the first word of each row is its label, as R, pandas and Stata write them."""
    labels = [words[0][0] for words in rows]
    if not (names and rows) or len(set(labels)) < len(labels):
        return False
    numbers = [label.removesuffix(".") for label in labels]
    count_rows = any(numbers == [str(first + row) for row in range(len(rows))] for first in (0, 1))
    if all(len(words) == len(names) + 1 for words in rows):
        are_quoted = all(re.fullmatch(_QUOTED_CELL, label) for label in labels)
        if are_quoted or (len(names) == 1 and count_rows and len(rows) >= _FEWEST_NUMBERED_ROWS):
            return True
    pairs = [words[:2] for words in rows if len(words) > 1]
    in_margin = all(words[0].end() <= names[0].start() for words in rows)
    next_is_first_column = any(cell.end() == names[0].end() for _, cell in pairs)
    stand_apart = any(cell.start() > label.end() + 1 for label, cell in pairs)
    return in_margin and next_is_first_column and (stand_apart or count_rows)


def _under(names: list[re.Match[str]], text: str) -> list[str] | None:
    """A line's cells, if they are lined up with the names. One may then hold spaces, or be empty."""
    phrases = list(_PHRASE.finditer(text))
    if len(phrases) == len(names):
        return [each[0] for each in phrases]
    if not phrases or (len(phrases) == 1 and " " in phrases[0][0]):
        return None
    cells = [""] * len(names)
    for phrase in phrases:
        above = [
            column
            for column, name in enumerate(names)
            if name.start() < phrase.end() and phrase.start() < name.end()
        ]
        if len(above) != 1 or cells[above[0]]:
            return None
        cells[above[0]] = phrase[0]
    return cells


def _unquoted(cells: list[str]) -> list[Cell]:
    return [
        cell[1:-1].replace('""', '"').strip() if re.fullmatch(_QUOTED_CELL, cell) else cell
        for cell in cells
    ]
