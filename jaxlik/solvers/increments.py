"""The change in log-likelihood over a move, told twice: by the values, and by the derivatives.

Where the two disagree, rounding has spoilt one of them. A total of huge terms that cancel loses
its digits long before its derivatives do.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxlik.core.arrays import AnyArray

MOST_NOISE = 0.05
"""A larger rounding error would move the ends of a 95% interval by more than one per cent."""


class Increment(NamedTuple):
    """In NumPy or JAX. Leading axes are kept."""

    observed: AnyArray
    """The difference of the two values."""
    implied: AnyArray
    """The integral of the slope, by the trapezoid rule with Hermite's correction."""
    doubt: AnyArray
    """How far `implied` could be off, because the move is long or crosses a kink."""
    last_slope: AnyArray
    """The slope at the end of the move, times its length."""

    @classmethod
    def over(
        cls, move: AnyArray, before: Sequence[AnyArray], after: Sequence[AnyArray]
    ) -> "Increment":
        square = move[..., :, None] * move[..., None, :]
        slope_before, slope_after = ((end[1] * move).sum(-1) for end in (before, after))
        curvature_before, curvature_after = (
            (end[2] * square).sum((-1, -2)) for end in (before, after)
        )
        correction = (curvature_before - curvature_after) / 12
        unforeseen = slope_after - slope_before - (curvature_before + curvature_after) / 2
        return cls(
            observed=after[0] - before[0],
            implied=(slope_before + slope_after) / 2 + correction,
            doubt=abs(unforeseen) + abs(correction),
            last_slope=slope_after,
        )
