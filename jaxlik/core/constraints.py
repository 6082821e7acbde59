"""Constraints on parameters, each with its map to unconstrained coordinates.

Every map acts on the last axis, which holds the parameter's entries laid flat. `held` marks
entries that `fixed=` has removed; it is an array, so fixing another entry compiles nothing.
"""

import dataclasses
import math

import numpy as np

from jaxlik.core.arrays import TINY, Array, namespace
from jaxlik.errors import ModelError, whole_number

WEIGHTS_SLACK = 1e-5
"""How far from 1 weights may sum, since users type them to a few digits."""


def _as_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(whole_number(size, "Each size in a parameter's shape") for size in sizes)


def _log(value: Array) -> Array:
    """A logarithm that stays finite where rounding has put a value on its bound."""
    xp = namespace(value)
    return xp.log(xp.maximum(value, TINY))


def _between(u: Array, low: Array, high: Array) -> Array:
    """The logistic map onto (low, high), measured from the nearer end to keep its digits."""
    xp = namespace(u, low, high)
    small = xp.exp(xp.where(u > 0, -u, u))
    gap = (high - low) * small / (1 + small)
    return xp.where(u > 0, high - gap, low + gap)


class Constraint:
    """The set in which a parameter lives. As it stands, an open interval for each entry."""

    shape: tuple[int, ...]
    low: float = -math.inf
    high: float = math.inf

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def requirement(self) -> str:
        if self.high < math.inf:
            return f"strictly between {self.low:g} and {self.high:g}"
        if self.low == 0:
            return "positive and finite"
        return "finite" if self.low == -math.inf else f"finite and above {self.low:g}"

    def ends(self) -> np.ndarray:
        """For each entry, whether its coordinate meets a bound at minus and at plus infinity."""
        finite = [self.low > -math.inf, self.high < math.inf]
        return np.tile(finite, (self.size, 1))

    def contains(self, value: Array) -> Array:
        return (value > self.low) & (value < self.high)

    def constrain(self, u: Array, held: Array | None, fixed: Array | None) -> Array:
        xp = namespace(u, fixed)
        if self.low > -math.inf and self.high < math.inf:
            value = _between(u, self.low, self.high)
        elif self.low > -math.inf:
            value = xp.exp(u) + self.low if self.low else xp.exp(u)
        else:
            value = self.high - xp.exp(-u) if self.high < math.inf else u
        return value if held is None else xp.where(held, fixed, value)

    def unconstrain(self, value: Array, held: Array | None) -> Array:
        if self.low > -math.inf:
            above = _log(value - self.low)
            return above - _log(self.high - value) if self.high < math.inf else above
        return -_log(self.high - value) if self.high < math.inf else value


@dataclasses.dataclass(frozen=True, init=False)
class Real(Constraint):
    """Any finite number, or an array of them."""

    shape: tuple[int, ...]

    def __init__(self, shape: int | tuple[int, ...] = ()) -> None:
        object.__setattr__(self, "shape", _as_shape(shape))


@dataclasses.dataclass(frozen=True, init=False)
class Positive(Constraint):
    """A number above zero, or an array of them. Solvers see its logarithm."""

    shape: tuple[int, ...]
    low = 0.0

    def __init__(self, shape: int | tuple[int, ...] = ()) -> None:
        object.__setattr__(self, "shape", _as_shape(shape))


@dataclasses.dataclass(frozen=True, init=False)
class Interval(Constraint):
    """A number strictly between two bounds, of which one may be infinite."""

    low: float
    high: float
    shape: tuple[int, ...]

    def __init__(self, low: float, high: float, shape: int | tuple[int, ...] = ()) -> None:
        if not float(low) < float(high):
            raise ModelError(f"An Interval needs low below high, not low={low} and high={high}.")
        object.__setattr__(self, "low", float(low))
        object.__setattr__(self, "high", float(high))
        object.__setattr__(self, "shape", _as_shape(shape))


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """`k` positive weights that sum to 1. Solvers see their log ratios to the last free one."""

    k: int
    low = 0.0
    high = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", (whole_number(self.k, "The size of a Simplex"),))

    @property
    def requirement(self) -> str:
        return "positive, with all the weights summing to 1"

    def contains(self, value: Array) -> Array:
        return (value > 0) & (abs(value.sum(-1, keepdims=True) - 1) < WEIGHTS_SLACK)

    def constrain(self, u: Array, held: Array | None, fixed: Array | None) -> Array:
        xp = namespace(u, fixed)
        odds = xp.exp(xp.clip(u, -600, 600))
        if held is None:
            return odds / odds.sum(-1, keepdims=True)
        odds = xp.where(held & ~held.all(), 0, odds)  # All held: keep the divisor below non-zero.
        rest = 1 - xp.where(held, fixed, 0).sum(-1, keepdims=True)
        return xp.where(held, fixed, rest * odds / odds.sum(-1, keepdims=True))

    def unconstrain(self, value: Array, held: Array | None) -> Array:
        logs = _log(value)
        if held is None:
            return logs - logs[..., -1:]
        xp = namespace(value, held)
        last_free = ~held & (xp.cumsum(~held[::-1])[::-1] == 1)
        return logs - xp.where(last_free, logs, 0).sum(-1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class Ordered(Constraint):
    """`k` strictly ascending numbers. Solvers see the first, and the logarithms of the gaps."""

    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", (whole_number(self.k, "The size of an Ordered"),))

    @property
    def requirement(self) -> str:
        return "finite and strictly ascending"

    def ends(self) -> np.ndarray:
        return np.array([[index > 0, False] for index in range(self.k)])

    def contains(self, value: Array) -> Array:
        xp = namespace(value)
        rising = xp.diff(value, axis=-1, prepend=-xp.inf) > 0
        return xp.isfinite(value) & rising

    def _held_neighbours(self, held: Array, value: Array) -> tuple[Array, Array, Array, Array]:
        """Whether each entry has a held one at or below it, and its value; and the same above it."""
        xp, index = namespace(held, value), np.arange(self.k)
        below, above = held & (index <= index[:, None]), held & (index > index[:, None])
        floored, capped = below.any(-1), above.any(-1)
        floor = xp.where(below, value[..., None, :], -xp.inf).max(-1)
        ceiling = xp.where(above, value[..., None, :], xp.inf).min(-1)
        return floored, xp.where(floored, floor, 0.0), capped, xp.where(capped, ceiling, 0.0)

    def constrain(self, u: Array, held: Array | None, fixed: Array | None) -> Array:
        xp = namespace(u, fixed)
        first = np.arange(self.k) == 0
        if held is None or fixed is None:
            return xp.cumsum(xp.concatenate([u[..., :1], xp.exp(u[..., 1:])], -1), -1)
        # Held entries cut the others into runs. An open run adds up its gaps. Under a ceiling,
        # each entry takes a logistic share of the room that the one before it left.
        floored, floor, capped, ceiling = self._held_neighbours(held, fixed)
        run = xp.cumsum(held)
        earlier = (run == run[:, None]) & ~held & np.tri(self.k, dtype=bool)

        def along_run(steps: Array) -> Array:
            return xp.where(earlier, steps[..., None, :], 0.0).sum(-1)

        gaps = xp.where(first, u, xp.exp(xp.where(first | capped, 0.0, u)))
        softplus = xp.where(u > 0, u, 0.0) + xp.log1p(xp.exp(xp.where(u > 0, -u, u)))
        log_room = xp.where(capped, -along_run(xp.where(first, u, softplus)), 0.0)
        between = floor - (ceiling - floor) * xp.expm1(log_room)
        under = xp.where(floored, between, ceiling - xp.exp(log_room))
        return xp.where(held, fixed, xp.where(capped, under, floor + along_run(gaps)))

    def unconstrain(self, value: Array, held: Array | None) -> Array:
        xp = namespace(value, held)
        u = xp.concatenate([value[..., :1], _log(xp.diff(value, axis=-1))], -1)
        if held is None:
            return u
        _, _, capped, ceiling = self._held_neighbours(held, value)
        log_gap = xp.where(np.arange(self.k) == 0, 0.0, u)
        return xp.where(capped, log_gap - _log(ceiling - value), u)
