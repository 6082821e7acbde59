"""The change in log-likelihood over a move, told twice: by the values, and by the derivatives.

Where the two disagree, rounding has spoilt one of them. A total of huge terms that cancel loses
its digits long before its derivatives do.
"""

from typing import NamedTuple

from jaxlik.core.arrays import Array
from jaxlik.core.differentiation import Derivatives

MOST_NOISE = 0.05
"""A larger rounding error would move the ends of a 95% interval by more than one per cent."""


class Increment(NamedTuple):
    """In NumPy or JAX. Leading axes are kept."""

    observed: Array
    """The difference of the two values."""
    implied: Array
    """The integral of the slope, by the trapezoid rule with Hermite's correction."""
    doubt: Array
    """How far `implied` could be off, because the move is long or crosses a kink."""
    last_slope: Array
    """The slope at the end of the move, times its length."""

    @classmethod
    def over(cls, move: Array, before: Derivatives, after: Derivatives) -> "Increment":
        square = move[..., :, None] * move[..., None, :]
        slope_before, slope_after = ((end[1] * move).sum(-1) for end in (before, after))
        bend_before, bend_after = ((end[2] * square).sum((-1, -2)) for end in (before, after))
        correction = (bend_before - bend_after) / 12
        unforeseen = slope_after - slope_before - (bend_before + bend_after) / 2
        return cls(
            observed=after[0] - before[0],
            implied=(slope_before + slope_after) / 2 + correction,
            doubt=abs(unforeseen) + abs(correction),
            last_slope=slope_after,
        )
