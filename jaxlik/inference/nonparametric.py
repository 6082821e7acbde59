"""The nonparametric estimate of a distribution function from censored and truncated rows."""

import numpy as np

_VISIBLE_MASS = 1e-7
"""Less than this is what EM has not yet drained from an empty place."""
_CERTAIN = 1 - 1e-12
"""A hazard of 1, up to rounding."""
_SETTLED_MASS = 1e-10
_LEAST_MASS = 1e-15
"""Keeps every row possible, so that the E-step never divides by zero."""


def distribution_steps(
    lower: np.ndarray, upper: np.ndarray, count: np.ndarray, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the estimate rises, and its value just before and just after.

    This is Kaplan and Meier's for right-censored rows, and Turnbull's (1976) for any others.
    """
    entry = np.full(len(lower), -np.inf) if entry is None else entry
    lower, upper, entry, count = (column[count > 0] for column in (lower, upper, entry, count))
    exact = lower == upper
    if (exact | (upper == np.inf)).all():
        points, slot = np.unique(lower[exact], return_inverse=True)

        def passed(times: np.ndarray) -> np.ndarray:
            order = np.argsort(times)
            return np.append(0.0, np.cumsum(count[order]))[np.searchsorted(times[order], points)]

        at_risk = passed(np.minimum(entry, np.nextafter(lower, -np.inf))) - passed(lower)
        hazard = np.bincount(slot, count[exact]) / at_risk
        # With late entries the few units at risk early on may all fail, which is not the end.
        emptied = (hazard > _CERTAIN) & (points < lower.max())
        after = 1 - np.cumprod(np.where(emptied, np.exp(-1.0), 1 - hazard))
    else:
        points, mass = _turnbull(
            np.where(exact, np.nextafter(lower, -np.inf), lower), upper, count, entry
        )
        kept = (mass > _VISIBLE_MASS) & (points < np.inf)
        points, after = points[kept], np.cumsum(mass)[kept]
    return points, np.append(0.0, after[:-1])[: len(after)], after


def _turnbull(
    lower: np.ndarray, upper: np.ndarray, count: np.ndarray, entry: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The self-consistent masses, each placed at the upper end of its interval."""
    points = np.unique(upper)
    first, last, entered = (
        np.searchsorted(points, bound, side="right") for bound in (lower, upper, entry)
    )
    mass = np.full(len(points), 1 / len(points))

    def from_here(slots: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(slots, weights, len(points) + 1))[:-1]

    for _ in range(5000):
        reached = np.append(0.0, np.cumsum(mass))
        seen, unseen = (
            count / (reached[last] - reached[first]),
            count / (reached[-1] - reached[entered]),
        )
        expected = mass * (
            from_here(first, seen)
            - from_here(last, seen)
            + unseen.sum()
            - from_here(entered, unseen)
        )
        previous, mass = mass, np.maximum(expected / expected.sum(), _LEAST_MASS)
        if abs(mass - previous).max() < _SETTLED_MASS:
            break
    return points, mass
