"""The branches and events of a sweep, however they were found."""

import dataclasses
from typing import NamedTuple

import numpy as np

FOLD, BRANCH_POINT, OVERTAKE, BOUNDARY = "fold", "branch_point", "overtake", "boundary"


class Branch(NamedTuple):
    """Stationary points of one index, in the order of the swept value."""

    index: int  # type: ignore[assignment]
    values: np.ndarray
    flat: np.ndarray
    logliks: np.ndarray


class Event(NamedTuple):
    kind: str
    value: float
    flat: np.ndarray
    loglik: float
    branches: list[int]
    """All that meet there. For an overtaking, the highest before it and the highest after it."""
    detail: str = ""
    bracket: tuple[float, float] | None = None
    """The values between which it lies, if it has not been located."""


@dataclasses.dataclass
class Diagram:
    branches: list[Branch]
    events: list[Event]
    branch_of: list[dict[int, int]]
    """At each value, the branch of each maximum that was found there."""
    remarks: list[str]
