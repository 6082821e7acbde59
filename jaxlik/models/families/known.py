"""A covariate that gives some units' groups or causes: reading it, and simulating it."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlik.core.arrays import Data, SimulationDesign, is_traced
from jaxlik.core.samples.observations import Observations
from jaxlik.data.column import Kind, composed, read_column, warn_of_similar_levels
from jaxlik.data.table import Columns
from jaxlik.errors import DataError, ModelError, suggestion
from jaxlik.models.cells.rows import HIDDEN


def _plain(level: Hashable) -> Hashable:
    """Spreadsheets turn 2 into 2.0 beside an empty cell, and leave spaces round words."""
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return composed(" ".join(level.split())) if isinstance(level, str) else level


class Known(NamedTuple):
    """What the data say of their rows' groups."""

    numbers: np.ndarray | None
    """For each row, as `Extras.group`; `None` if all are hidden."""
    names: list[Hashable]
    """Of the first groups."""

    @classmethod
    def read(
        cls,
        columns: Columns,
        name: str | None,
        word: str,
        count: int,
        applies: Any = True,
        names: Sequence[Hashable] = (),
    ) -> "Known":
        """From the column `name`, on the rows where it `applies`. By default its levels are the names."""
        if name is None:
            return cls(None, [])
        if columns.find(name) is None:
            raise DataError(
                f"The data have no covariate {name!r} to give the {word}s. {suggestion(name, columns)}"
            )
        if is_traced((columns[name], applies)):
            raise ModelError(
                f"The {word}s in {name!r} need concrete data, and these are traced by JAX."
            )
        column = read_column(columns[name], f"Covariate {name!r}")
        if column.kind not in (Kind.NUMBERS, Kind.FACTOR):
            raise DataError(f"{column.name} must name each {word} by a word or a number.")
        entries = np.array([_plain(each) for each in column.values.tolist()], object)
        present = ~column.missing & (entries != "")
        given = present & applies
        seen = set(entries[given])
        if not names:
            ignored = set(entries[present]) - seen
            declared = [
                each for each in map(_plain, column.declared or ()) if each not in {"", *ignored}
            ]
            used = [each for each in declared if each in seen or len(declared) <= count]
            names = list(dict.fromkeys(used)) or sorted(seen)
        places = {str(_plain(each)): place for place, each in enumerate(names)}
        if len(names) > count or any(str(each) not in places for each in seen):
            expected = f"the {word}s {list(names)}" if len(names) <= count else f"{count} {word}s"
            shown = sorted(seen, key=str)
            raise DataError(
                f"{column.name} has {len(shown)} levels, {shown[:12]}, and the model has {expected}. "
                f"Leave the cell empty where the {word} is not known, or fit more {word}s."
            )
        warn_of_similar_levels(column.name, seen)
        if not given.any():
            return cls(None, [])
        numbers = np.full(len(entries), HIDDEN, np.int32)
        numbers[given] = [places[str(each)] for each in entries[given]]
        return cls(numbers, list(names))


class Recording(NamedTuple):
    """How a simulation writes down its units' groups."""

    column: str | None
    names: Sequence[Hashable] = ()
    hidden: np.ndarray | float = 0.0
    """The chance that a unit's is left empty: one number, or one for each unit."""

    @classmethod
    def of(
        cls, column: str | None, default_names: int | Sequence[Hashable], design: SimulationDesign
    ) -> "Recording":
        """It takes its settings out of the design."""
        if column is None:
            return cls(None)
        names = range(default_names) if isinstance(default_names, int) else default_names
        hidden = np.asarray(design.pop("hidden", 0.0), float)
        if not ((hidden >= 0) & (hidden <= 1)).all():
            raise ModelError("hidden must be a share between 0 and 1.")
        return cls(column, list(design.pop("names", names)), hidden)

    def added(self, data: Data, groups: np.ndarray | None, rng: np.random.Generator) -> Data:
        """The data with that column. As a factor, it keeps a level that no unit happens to have."""
        if self.column is None or groups is None:
            return data
        import pandas as pd

        columns = data.covariates if isinstance(data, Observations) else data
        if not isinstance(columns, dict):
            raise ModelError(
                f"The component's simulate must return a dict, to hold {self.column!r}."
            )
        hidden = (rng.random(len(groups)) < self.hidden) | (groups >= len(self.names))
        key = Columns(columns).find(self.column) or self.column
        columns[key] = pd.Categorical.from_codes(np.where(hidden, HIDDEN, groups), self.names)
        return data
