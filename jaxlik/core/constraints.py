"""Constraints on parameters, each with its map to unconstrained coordinates.

Every map acts on the last axis, which holds the parameter's entries laid flat. `held` marks
entries that `fixed=` has removed; it is an array, so fixing another entry compiles nothing.
"""

import dataclasses
import math

import numpy as np

from jaxlik.core.arrays import Array, namespace
from jaxlik.errors import ModelError, whole_number

_TINY = 1e-300


def _as_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(whole_number(size, "Each size in a parameter's shape") for size in sizes)


def _log(value: Array) -> Array:
    """A logarithm that stays finite where rounding has put a value on its bound."""
    xp = namespace(value)
    return xp.log(xp.maximum(value, _TINY))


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
        return (value > 0) & (abs(value.sum(-1, keepdims=True) - 1) < 1e-5)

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

    def _ceiling(self, index: int, held: Array, value: Array) -> tuple[Array, Array]:
        """Whether a later entry is held, which caps this one, and the nearest such value."""
        xp = namespace(held, value)
        later = held & (np.arange(self.k) > index)
        return later.any(), xp.where(later.any(), xp.where(later, value, xp.inf).min(-1), 0.0)

    def constrain(self, u: Array, held: Array | None, fixed: Array | None) -> Array:
        xp = namespace(u, fixed)
        if held is None or fixed is None:
            return xp.cumsum(xp.concatenate([u[..., :1], xp.exp(u[..., 1:])], -1), -1)
        entries: list[Array] = []
        for index in range(self.k):
            capped, ceiling = self._ceiling(index, held, fixed)
            own = u[..., index]
            if index == 0:
                entry = xp.where(capped, ceiling - xp.exp(xp.where(capped, -own, 0)), own)
            else:
                floor = entries[-1]
                entry = xp.where(capped, _between(own, floor, ceiling), floor + xp.exp(own))
            entries.append(xp.where(held[index], fixed[index], entry))
        return xp.stack(entries, -1)

    def unconstrain(self, value: Array, held: Array | None) -> Array:
        xp = namespace(value, held)
        u = xp.concatenate([value[..., :1], _log(xp.diff(value, axis=-1))], -1)
        if held is None:
            return u
        entries = []
        for index in range(self.k):
            capped, ceiling = self._ceiling(index, held, value)
            room = _log(ceiling - value[..., index])
            own = u[..., index]
            entries.append(xp.where(capped, (own if index else 0) - room, own))
        return xp.stack(entries, -1)
