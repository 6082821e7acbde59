"""Turn simulated values into what a test would have recorded."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.samples.observations import Observations
from jaxlik.data.table import Columns, numeric_column, to_rows
from jaxlik.errors import ModelError, first_row, suggestion

_WHOLE_STEP = 1e-9
"""A limit that rounding has left this share short of a step's end has reached it."""


Draw = Callable[[], tuple[np.ndarray, np.ndarray | None]]
"""Gives a value for each unit, and its group's number or else `None`."""

Censoring = Callable[[int, np.random.Generator], np.ndarray]
"""Draws the censoring times of this many units."""

_MOST_REDRAWS = 20_000


def _within(
    draw: Draw, entry: ArrayLike | None, cutoff: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Draw each unit again until truncation would let it be seen."""
    values, groups = draw()
    if entry is None and cutoff is None:
        return values, groups
    low, high = (
        to_rows(numeric_column(default if end is None else end, name), len(values), name)
        for name, end, default in (("entry", entry, -np.inf), ("cutoff", cutoff, np.inf))
    )
    for _ in range(_MOST_REDRAWS):
        if not (unseen := (values <= low) | (values > high)).any():
            return values, groups
        more, their_groups = draw()
        values = np.where(unseen, more, values)
        if groups is not None and their_groups is not None:
            groups = np.where(unseen, their_groups, groups)
    raise ModelError(
        f"Almost no simulated value lies between the entry and the cutoff of {first_row(unseen)}."
    )


def observe(
    draw: Draw,
    covariates: Columns,
    rng: np.random.Generator,
    /,
    step: float | None = None,
    censor: ArrayLike | Censoring | None = None,
    entry: ArrayLike | None = None,
    cutoff: ArrayLike | None = None,
    **unknown: object,
) -> tuple[Observations, np.ndarray | None]:
    """Truncate the values, bracket them in steps of `step`, and right-censor them at `censor`.

    `censor` is a number, one for each unit, or a function of (n, rng) that draws them. The units'
    groups are returned beside the observations.
    """
    for name in unknown:
        known = ["step", "censor", "covariates", "entry", "cutoff"]
        raise ModelError(f"simulate has no setting {name!r}. {suggestion(name, known)}")
    values, groups = _within(draw, entry, cutoff)
    lower = upper = values
    if step is not None:
        if not 0 < step < np.inf:
            raise ModelError(f"step must be positive, or None for exact values, not {step!r}.")
        level = np.ceil(values / step)
        lower, upper = (level - 1) * step, level * step
    if censor is not None:
        limit = censor(len(values), rng) if callable(censor) else np.asarray(censor, float)
        outlived = values > limit
        if step is not None:
            # A step that the test did not complete tells nothing, whether or not the unit failed in it.
            completed = np.floor(limit / step + _WHOLE_STEP)
            limit, outlived = completed * step, level > completed
        if entry is not None:  # A unit is known to have lasted until it entered.
            limit = np.maximum(limit, entry)
        lower, upper = np.where(outlived, limit, lower), np.where(outlived, np.inf, upper)
    if (lower == np.inf).any():
        raise ModelError(
            "Some units never fail, so the test must end: give simulate a finite censor=."
        )
    return Observations(lower, upper, entry=entry, cutoff=cutoff, covariates=covariates), groups
