"""A file's column, read as numbers, limits, failure flags or text. Nothing doubtful is guessed."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxlik.data.column import CENSORED_MARKS
from jaxlik.errors import DataError, warn
from jaxlik.io import values
from jaxlik.io.splitting import Row

_ROWS_AT_ONCE = 10_000
"""Only so many are held as Python objects, which take ten times the room of arrays."""
_RECALCULATE = "Open the workbook in a spreadsheet, recalculate it and save it."
_FEW_LEVELS = 20
"""A column of numbers with no more distinct values than this may be meant as a factor."""
_SPREADSHEET_ERROR = "#n/a"
"""It marks a lookup that failed, and so is no open bound."""


class _Readings(NamedTuple):
    """Each cell's text, and its value by each decimal mark: NaN where it has none."""

    text: np.ndarray
    point: np.ndarray
    comma: np.ndarray
    missing: np.ndarray
    """Whether it is empty, or a mark such as NA."""

    @classmethod
    def of(cls, cells: Sequence[values.Cell]) -> "_Readings":
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        text = [values.as_text(cell) for cell in places]
        distinct = (
            np.array(text, np.dtypes.StringDType()),
            *(np.array([values.number(cell, mark) for cell in places], float) for mark in ".,"),
            np.array([each.casefold() in values.MISSING for each in text]),
        )
        rows = np.array([places[cell] for cell in cells])
        return cls(*(each[rows] for each in distinct))


def cell_columns(names: list[str], rows: Iterator[Row]) -> list["CellColumn"]:
    """From rows that each have a cell for each name."""
    lines, parts = [], []
    while chunk := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        lines.append(np.array([line for line, _ in chunk]))
        parts.append(
            [_Readings.of(each) for each in zip(*(cells for _, cells in chunk), strict=True)]
        )
    if not parts:
        raise DataError("The sample is empty: there are no rows below the header.")
    all_lines, columns = np.concatenate(lines), []
    for name in names:
        pieces = zip(*(part.pop(0) for part in parts), strict=True)
        columns.append(CellColumn(name, all_lines, *map(np.concatenate, pieces)))
    return columns


@dataclasses.dataclass
class CellColumn:
    """The readings of a column's cells, and the line of each."""

    name: str
    lines: np.ndarray
    text: np.ndarray
    point: np.ndarray
    comma: np.ndarray
    missing: np.ndarray

    def fault(self, rows: np.ndarray, complaint: str) -> DataError:
        """An error about the first cell that a mask picks."""
        cell, line = self.text[rows.argmax()], self.lines[rows.argmax()]
        if cell.endswith(values.NOT_CALCULATED):
            complaint = f"the formula has no stored value. {_RECALCULATE}"
        found = "is empty" if cell == "" else f"has {cell!r}"
        return DataError(f"Column {self.name!r} {found} on line {line}: {complaint}")

    @functools.cached_property
    def is_number(self) -> np.ndarray:
        return np.asarray(~(np.isnan(self.point) & np.isnan(self.comma)))

    @functools.cached_property
    def is_word(self) -> np.ndarray:
        return np.asarray(~(self.is_number | self.missing))

    @functools.cached_property
    def evidence(self) -> dict[str, np.ndarray]:
        """For each decimal mark that some cells need, which cells those are."""
        other_readings = {".": self.comma, ",": self.point}
        needs = {mark: self.is_number & np.isnan(other) for mark, other in other_readings.items()}
        return {mark: rows for mark, rows in needs.items() if rows.any()}

    def decimal_mark(self, elsewhere: set[str], points_are_usual: bool) -> str:
        """Infer the mark from this column, else from the others, else from the kind of file."""
        if len(self.evidence) > 1:
            example = self.text[self.evidence["."].argmax()]
            raise self.fault(
                self.evidence[","],
                f"it mixes decimal commas with points, as in {example!r}. Use one mark.",
            )
        doubtful = self.is_number & (self.point != self.comma)
        if self.evidence or not doubtful.any():
            return next(iter(self.evidence), ".")
        if len(elsewhere) == 1:
            return next(iter(elsewhere))
        # 408 beside 1,440 is how thousands look: no format writes decimals that way.
        digits = np.strings.str_len(self.text[np.strings.isdigit(self.text)]).max(initial=0)
        grouped = digits == 3 and np.strings.endswith(self.text[doubtful], "0").any()
        if (
            points_are_usual
            and np.strings.count(self.text[doubtful], "," if grouped else ".").all()
        ):
            return "."
        point, comma = self.point[doubtful][0], self.comma[doubtful][0]
        raise self.fault(
            doubtful,
            f"it is ambiguous, {point:g} with decimal='.' and {comma:g} with decimal=','. Give "
            "that option.",
        )

    def without_signs(self) -> tuple["CellColumn", np.ndarray]:
        """The column with `0.006` for `<0.006`, and the sign that each row had."""
        signs = np.zeros(len(self.text), "U2")
        if not self.is_word.any():
            return self, signs
        signs[self.is_word], rests = zip(
            *map(values.limit_in, self.text[self.is_word]), strict=True
        )
        readings = [each.copy() for each in (self.text, self.point, self.comma, self.missing)]
        for whole, part in zip(readings, _Readings.of(rests), strict=True):
            whole[self.is_word] = part
        return CellColumn(self.name, self.lines, *readings), signs

    def _numbers(self, decimal: str, missing: np.ndarray | bool, remedy: str) -> np.ndarray:
        numbers = self.comma if decimal == "," else self.point
        if (bad := np.isnan(numbers) & np.logical_not(missing)).any():
            if self.is_number[bad.argmax()]:
                raise self.fault(
                    bad, f"not a number with the decimal mark {decimal!r}. Correct it."
                )
            raise self.fault(bad, f"not a number. {remedy}")
        return numbers

    def numbers(self, decimal: str, remedy: str = "Correct it.") -> np.ndarray:
        """Those of a column in which none may be missing."""
        return self._numbers(decimal, False, remedy)

    def bounds(self, decimal: str, open_bound: float) -> np.ndarray:
        """Numbers, with `open_bound` where there is none."""
        is_open = self.missing.copy()
        is_open[is_open] = [each.casefold() != _SPREADSHEET_ERROR for each in self.text[is_open]]
        remedy = "Give a bound as a plain number, and leave an open one empty, or write NA or inf."
        return np.where(is_open, open_bound, self._numbers(decimal, is_open, remedy))

    @functools.cached_property
    def _words(self) -> tuple[list[str], np.ndarray]:
        """The distinct cells in small letters, with whole numbers spelt plainly; and each row's."""
        _, firsts, rows = np.unique(self.text, return_index=True, return_inverse=True)
        numbers = np.where(np.isnan(self.point), self.comma, self.point)[firsts].tolist()
        pairs = zip(numbers, self.text[firsts], strict=True)
        return [str(int(n)) if n.is_integer() else text.casefold() for n, text in pairs], rows

    def flags(self) -> np.ndarray:
        """Whether each unit failed."""
        words, rows = self._words
        meanings = values.FLAGS | ({"f": 0.0} if "t" in words else {})
        if (bad := np.array([word not in meanings for word in words])[rows]).any():
            raise self.fault(
                bad,
                "not a failure flag. Use 1/0, true/false, yes/no, F/S or failed/censored. If the "
                "column gives causes of failure, name it as cause= too.",
            )
        if "f" in words and {"true", "false", "t"} & {*words} and {*words} != {"t", "f"}:
            raise self.fault(
                (np.array(words) == "f")[rows],
                "it could mean failed or false. Use one pair of flags throughout.",
            )
        return np.array([meanings[word] for word in words], bool)[rows]

    def numbers_its_causes(self) -> bool:
        """Whether it holds 0, 1, 2 and so on, with none left out."""
        words = set(self._words[0])
        return len(words) > 2 and words == set(map(str, range(len(words))))

    def has_cause(self) -> np.ndarray:
        """Whether each unit failed, from a column that gives a cause or else marks a running unit."""
        words, rows = self._words
        if len(words) <= 2 and {*words} <= values.FLAGS.keys():
            return self.flags()
        running = np.array([word in CENSORED_MARKS for word in words])[rows]
        if (bad := self.missing & ~running).any():
            raise self.fault(
                bad, "the unit may have failed or not. Give its cause, or 0 if it runs."
            )
        if not running.any():
            raise DataError(
                f"Column {self.name!r} has no 0 or 'censored' to mark a running unit. If one of its "
                f"values, such as {self.text[0]!r}, means that, replace it by 0. If every value is a "
                "cause of failure, leave out failed=."
            )
        return np.asarray(~running)

    def is_numeric(self) -> bool:
        """Whether a covariate holds numbers. It warns if a few slips would make it a factor."""
        if self.is_word.any() and self.is_number.mean() > 1 / 2:
            effect = "the whole column is read as text, which a formula takes for a factor"
            warn(str(self.fault(self.is_word, f"not a number, so {effect}.")), UserWarning)
        return bool(self.is_number.any() and not self.is_word.any())

    def calculated(self) -> "CellColumn":
        """A covariate, in which formulas that were never calculated are missing values."""
        if not (absent := np.strings.endswith(self.text, values.NOT_CALCULATED)).any():
            return self
        warn(f"{self.fault(absent, '')} Until then it is a missing value.", UserWarning)
        text = self.text.copy()
        text[absent] = ""
        return dataclasses.replace(self, text=text, missing=self.missing | absent)

    def covariate(self, decimal: str) -> np.ndarray:
        """Numbers, with NaN where one is missing."""
        numbers = self._numbers(decimal, self.missing, "Correct it.")
        if len(np.unique(numbers)) <= _FEW_LEVELS:
            self._warn_of_merged_levels(numbers)
        return numbers

    def _warn_of_merged_levels(self, numbers: np.ndarray) -> None:
        """Versions 1.1 and 1.10 are two levels, but one number. 2 and 2.0 are surely the same."""
        for number in np.unique(numbers[np.isfinite(numbers) & (numbers != numbers.round())]):
            rows = numbers == number
            first = self.text[rows.argmax()]
            if (other := rows & (np.strings.lstrip(self.text, "+0") != first.lstrip("+0"))).any():
                note = (
                    f"it is read as the same number as {first!r}. If these are two levels, put a "
                    "letter in front of each."
                )
                warn(str(self.fault(other, note)), UserWarning)
                return

    def levels(self) -> np.ndarray:
        """Text, with `None` where it is missing. Equal cells share one string."""
        shared: dict[str, str | None] = dict.fromkeys(values.MISSING_TEXT)
        return np.fromiter((shared.setdefault(each, each) for each in self.text), object)
