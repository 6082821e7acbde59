"""Intervals for shares of counts."""

import math

import numpy as np

from jaxlik.inference.intervals.wald import normal_quantile

_HALVINGS = 60


def wilson(hits: int, total: int, level: float) -> tuple[float, float]:
    """Wilson's score interval for a share."""
    share, spread = hits / total, normal_quantile(level) ** 2 / total
    centre = (share + spread / 2) / (1 + spread)
    reach = math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread)
    return min(max(centre - reach, 0.0), share), max(min(centre + reach, 1.0), share)


def share_columns(counts: np.ndarray, total: int) -> dict[str, np.ndarray]:
    """A table's `count` and `share`, and the `lower` and `upper` ends of Wilson's 95% interval."""
    lower, upper = np.reshape([wilson(int(hits), total, 0.95) for hits in counts], (-1, 2)).T
    return {"count": counts.astype(int), "share": counts / total, "lower": lower, "upper": upper}


def paired_difference(
    gains: int, losses: int, total: int, level: float
) -> tuple[float, float, float]:
    """The difference between two shares of the same units, and Tango's (1998) score interval.

    Args:
        gains, losses: How many units count in the first share alone, and in the second alone.
    """
    z, estimate = normal_quantile(level), (gains - losses) / total

    def is_rejected(difference: float) -> bool:
        # The likeliest share of losses, given this difference, solves a quadratic.
        linear = (2 * total - gains + losses) * difference - gains - losses
        discriminant = linear**2 + 8 * total * losses * difference * (1 - difference)
        losing = (math.sqrt(max(discriminant, 0.0)) - linear) / (4 * total)
        variance = total * (2 * losing + difference * (1 - difference))
        return (total * (estimate - difference)) ** 2 > z * z * variance

    def end(outside: float) -> float:
        inside = estimate
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (inside, middle) if is_rejected(middle) else (middle, outside)
        return inside

    return estimate, end(-1.0), end(1.0)
