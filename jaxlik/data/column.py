"""One column from any source, as numbers or as a factor, with a mask of its missing values."""

import collections
import datetime
import decimal
import enum
import numbers
import sys
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxlik.errors import DataError, first_row, warn

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
_WHOLE_NUMBERS = np.iinfo(np.int64)
CENSORED_MARKS = {
    *("0", "censored", "censor", "cens", "suspended", "suspension"),
    *("survived", "running", "alive", "none", "no"),
}
"""How a column of causes marks a unit that has not failed. A single letter may be a cause."""


def composed(text: str) -> str:
    """One Unicode form for each word. A Mac may write an accent apart from its letter."""
    return unicodedata.normalize("NFC", text)


def folded(name: object) -> str:
    """A name or a level, without the differences of case and spacing that people do not see."""
    return " ".join(composed(str(name)).split()).casefold()


def warn_of_similar_levels(name: str, levels: Iterable[object]) -> None:
    """Such levels stay apart, since `a` and `A` can be two alleles. More often one is a slip."""
    spellings = collections.defaultdict(list)
    for level in levels:
        spellings[folded(level)].append(level)
    if similar := next((each for each in spellings.values() if len(each) > 1), None):
        warn(
            f"{name} has levels that differ only in case or spaces: {sorted(similar, key=str)}. "
            "They are kept apart. If they are one level, spell it one way.",
            UserWarning,
        )


class Kind(enum.Enum):
    """What a column holds."""

    NUMBERS = enum.auto()
    FACTOR = enum.auto()
    TIMES = enum.auto()
    """Dates or durations. They have no one unit, so they are carried along but never used."""
    OTHER = enum.auto()


class Column(NamedTuple):
    """A private copy of some values, of any shape."""

    name: str
    kind: Kind
    values: np.ndarray
    """Numbers are float64 with NaN where missing; or int64 or bool, if they are so and all there."""
    missing: np.ndarray
    declared: tuple[Any, ...] | None = None
    """A factor's levels, if its source gave them an order."""
    ordered: bool = False
    """Whether that order is a ranking, so that levels can be compared."""
    zone: datetime.tzinfo | str | None = None
    """The time zone of times that have one. The values are then in UTC."""

    @property
    def levels(self) -> tuple[Any, ...]:
        """In their declared order, or else sorted."""
        return self.declared or tuple(sorted(set(self.values[~self.missing].tolist())))

    def exported(self) -> Any:
        """As users see it: an array, which is pandas' if it has declared levels or a time zone."""
        if self.declared is None and self.zone is None:
            return self.values
        import pandas as pd

        if self.zone is not None:
            return pd.DatetimeIndex(self.values).tz_localize("UTC").tz_convert(self.zone).array
        return pd.Categorical(self.values, self.declared, self.ordered)

    def numbers(self) -> np.ndarray:
        """The values as numbers. Text and levels must spell numbers."""
        if self.kind is Kind.NUMBERS:
            return self.values
        if self.kind is Kind.TIMES:
            raise DataError(
                f"{self.name} holds dates or durations ({self.values.dtype}). Convert them to plain "
                "numbers, in a unit of your choice."
            )
        read: list[Any] = []
        for row, (entry, absent) in enumerate(
            zip(self.values.flat, self.missing.flat, strict=True)
        ):
            try:
                read.append(
                    None if absent else entry if isinstance(entry, _NUMBERS) else float(entry)
                )
            except (TypeError, ValueError):
                raise self.not_a_number(row) from None
        return _of_objects(np.array(read, object).reshape(self.values.shape), self.name).values

    def not_a_number(self, row: int) -> DataError:
        entry = self.values.ravel()[row : row + 1].tolist()[0]
        return DataError(f"{self.name} has {entry!r} in row {row}: not a number.")

    def complete(self, remedy: str = "") -> "Column":
        """Itself, if no value is missing."""
        if self.missing.any():
            raise DataError(
                f"{self.name} is NaN in {first_row(np.atleast_1d(self.missing))}: a missing value. Fill "
                f"it in or remove the row{remedy}."
            )
        return self


def read_column(source: Any, name: str) -> Column:
    """From a number, a list, an array, or a column of pandas, Polars or Arrow."""
    if type(source) is np.ndarray:
        return _of_array(source.copy(), name)
    library = type(source).__module__.partition(".")[0]
    if (series := _as_series(source, library)) is not None:
        return _of_series(series, name)
    if np.ma.isMaskedArray(source):
        entries = _blanked(np.ma.getmaskarray(source), source.data.astype(object))
        return _of_objects(entries, name)
    try:
        array = np.array(source)
    except ValueError:
        raise DataError(f"{name} must be a sequence of numbers, with rows of one length.") from None
    if array.dtype.kind in "US" and not isinstance(source, np.ndarray):
        array = np.array(source, object)  # NumPy would spell a NaN among words as "nan".
    return _of_array(array, name)


def _blanked(missing: np.ndarray, entries: np.ndarray) -> np.ndarray:
    return np.where(missing, np.array(None), entries)


def _as_series(source: Any, library: str) -> Any:
    """narwhals' view of a frame library's column; `None` for anything else."""
    if library not in ("pandas", "polars", "pyarrow") or getattr(source, "ndim", 1) != 1:
        return None
    import narwhals

    module = sys.modules[library]
    if library == "pandas" and isinstance(
        source, module.Index | module.api.extensions.ExtensionArray
    ):
        source = module.Series(source)
    if library == "pyarrow" and isinstance(source, module.Array):
        source = module.chunked_array([source])
    series = narwhals.from_native(source, series_only=True, pass_through=True)
    return series if isinstance(series, narwhals.Series) else None


def _of_series(series: Any, name: str) -> Column:
    import narwhals

    dtype, missing = series.dtype, np.asarray(series.is_null().to_numpy(), bool)
    if dtype.is_nested() and dtype != narwhals.Array:
        return Column(name, Kind.OTHER, np.fromiter(series.to_list(), object, len(series)), missing)
    if dtype.is_temporal() or dtype == narwhals.Array:
        return _of_array(np.array(series.to_numpy()), name)._replace(zone=_zone_of(series))
    if dtype.is_float():
        return _of_array(np.array(series.cast(narwhals.Float64).to_numpy(), float), name)
    is_whole = dtype.is_integer() and dtype not in (narwhals.Int128, narwhals.UInt128)
    if (is_whole or dtype.is_boolean()) and not missing.any():
        return _of_array(np.array(series.to_numpy()), name)
    entries = _blanked(missing, np.fromiter(series.to_list(), object, len(series)))
    if dtype in (narwhals.Categorical, narwhals.Enum):
        return _of_categories(entries, name, getattr(series.to_native(), "dtype", None))
    return _of_objects(entries, name)


def _zone_of(series: Any) -> datetime.tzinfo | str | None:
    """pandas' own object where there is one, since not every zone has a name."""
    native = getattr(series.to_native(), "dtype", None)
    return getattr(native, "tz", None) or getattr(series.dtype, "time_zone", None)


def _of_categories(entries: np.ndarray, name: str, native_dtype: Any) -> Column:
    """A factor, even if its levels are numbers. Only pandas declares their order."""
    column = _of_objects(entries, name)
    is_pandas = type(native_dtype).__name__ == "CategoricalDtype"
    if column.kind is Kind.FACTOR and not is_pandas:
        return column
    column = Column(name, Kind.FACTOR, _with_composed_words(entries), column.missing)
    if not is_pandas:
        return column._replace(declared=column.levels)
    levels = _with_composed_words(np.fromiter(native_dtype.categories.tolist(), object))
    return column._replace(declared=tuple(dict.fromkeys(levels)), ordered=native_dtype.ordered)


def _with_composed_words(entries: np.ndarray) -> np.ndarray:
    listed = entries.ravel().tolist()
    words = (each for each in set(listed) if isinstance(each, str))
    changed = {word: composed(word) for word in words if composed(word) != word}
    if not changed:
        return entries
    return np.array([changed.get(each, each) for each in listed], object).reshape(entries.shape)


def _fits_whole_numbers(values: np.ndarray) -> bool:
    """Larger ones, such as serial numbers, become floats."""
    return (
        not values.size or _WHOLE_NUMBERS.min <= values.min() <= values.max() <= _WHOLE_NUMBERS.max
    )


def _of_array(array: np.ndarray, name: str) -> Column:
    kind = array.dtype.kind
    if kind == "f":  # Narrow types would pull a float64 formula down to float32.
        return Column(name, Kind.NUMBERS, array.astype(float, copy=False), np.isnan(array))
    nothing = np.zeros(array.shape, bool)
    if kind in "biu":
        wide = bool if kind == "b" else np.int64 if _fits_whole_numbers(array) else float
        return Column(name, Kind.NUMBERS, array.astype(wide, copy=False), nothing)
    if kind in "mM":
        return Column(name, Kind.TIMES, array, np.isnat(array))
    if kind == "U":
        return Column(name, Kind.FACTOR, _with_composed_words(array), nothing)
    if kind == "c":
        return Column(name, Kind.OTHER, array, nothing)
    return _of_objects(array.astype(object), name)


def _is_missing(entry: Any) -> bool:
    if entry is None or type(entry).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(entry, float | np.floating | decimal.Decimal) and entry != entry


def _of_objects(entries: np.ndarray, name: str) -> Column:
    missing = np.fromiter(map(_is_missing, entries.flat), bool, entries.size).reshape(entries.shape)
    types = set(map(type, entries[~missing]))

    def are(kinds: Any) -> bool:
        return all(issubclass(each, kinds) for each in types)

    if any(issubclass(each, _TIMES) for each in types):
        return Column(name, Kind.TIMES, entries, missing)
    if are(_NUMBERS):
        whole = are(numbers.Integral | np.bool_) and not missing.any()
        whole = whole and _fits_whole_numbers(entries)
        kind = float if not whole else bool if are(bool | np.bool_) else np.int64
        return Column(name, Kind.NUMBERS, np.where(missing, np.nan, entries).astype(kind), missing)
    if are((str, *_NUMBERS)):
        words = np.array([str(each) for each in entries.flat], object).reshape(entries.shape)
        return Column(name, Kind.FACTOR, _with_composed_words(_blanked(missing, words)), missing)
    return Column(name, Kind.OTHER, entries, missing)
