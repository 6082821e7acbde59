"""Open a text or xlsx file, whatever it was saved with."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from jaxlik.errors import DataError
from jaxlik.io.splitting import Delimited, Sheet, spaced
from jaxlik.io.workbooks import worksheets
from jaxlik.limits import MAX_FILE_BYTES, check_file

DELIMITERS = ("\t", ";", ",", "|")
_NAMED_DELIMITERS = {"tab": "\t", r"\t": "\t", "space": " "}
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


def open_sheets(
    path: Path,
    wanted: Sequence[str],
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
) -> list[Sheet]:
    """Every reading of the file that the options leave open. `wanted` names some columns."""
    check_file(path.stat().st_size)
    with open(path, "rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    check_file(len(raw))
    if raw.startswith(b"PK\x03\x04"):
        return worksheets(raw, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "This is an old .xls file, or an encrypted workbook. Save it as xlsx or CSV."
        )
    text, guessed = _decode(raw, wanted, encoding)
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):  # Excel's own hint.
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _NAMED_DELIMITERS.get(delimiter or "", delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    if delimiter == " ":
        return spaced(text, guessed)
    if delimiter:
        return [Delimited(text, delimiter, guessed)]
    return [*(Delimited(text, each, guessed) for each in DELIMITERS), *spaced(text, guessed)]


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
