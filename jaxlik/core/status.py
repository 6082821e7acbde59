"""How a run ended."""

import enum

import numpy as np
from numpy.typing import ArrayLike

RUNNING = -1
"""The status of a solver's state while it has more to do."""


# NumPy takes ten times as long over a member as over its `value`, which counts in a small fit.
class Status(enum.IntEnum):
    """The verdict on an end point. The numbers are stored in saved results and never change."""

    CONVERGED = 0
    """A checked strict local maximum, whichever solver got there."""
    BOUNDARY = 1
    """At a constraint or a kink, or a group of a mixture has emptied."""
    FLAT = 2
    """The parameters are not identifiable here, or two groups have merged."""
    SADDLE = 3
    """The gradient vanishes, but the log-likelihood rises in some direction."""
    DIVERGED = 4
    """There is no finite maximum this way."""
    NONFINITE = 5
    """The log-likelihood or a derivative is NaN or infinite."""
    STALLED = 6
    """The solver stopped short of a stationary point."""
    MAX_STEPS = 7
    """The solver used all its steps."""

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return format(self.name, spec)


class Cause(enum.IntEnum):
    """What the verdict saw, where a status has more than one explanation. These numbers are saved too."""

    NONE = 0
    RIDGE = 1
    ASYMPTOTE = 2
    RUNAWAY = 3
    WALL = 4
    KINK = 5
    POLE = 6
    MERGED = 7
    EMPTIED = 8
    COLLAPSED = 9
    NOISY = 10
    LOST_DIGITS = 11
    INFLECTION = 12
    DEGENERATE = 13
    CAUGHT = 14


FEWER_GROUPS = (Cause.MERGED, Cause.EMPTIED)
"""A mixture has become a smaller one."""
ON_AN_EDGE = (Cause.WALL, Cause.KINK, Cause.CAUGHT)
"""A smooth climb can go no further, and the simplex may."""


def is_supremum(status: ArrayLike, cause: ArrayLike) -> np.ndarray:
    """Whether nothing nearby is higher, even if the point is no strict maximum."""
    reached = (status == Status.CONVERGED) | (status == Status.BOUNDARY) | (status == Status.FLAT)
    return np.asarray(reached | (cause == Cause.ASYMPTOTE))
