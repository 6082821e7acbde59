"""Constraints on parameters, each with its map to unconstrained coordinates.

Every map acts on the last axis, which holds the parameter's entries laid flat. `held` marks
entries that `fixed=` has removed; it is an array, so fixing another entry compiles nothing.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxlik.core.arrays import TINY, AnyArray, ArrayT, Scalar, namespace
from jaxlik.errors import ModelError, whole_number
from jaxlik.limits import check_entries

WEIGHTS_SLACK = 1e-5
"""How far from 1 weights may sum, since users type them to a few digits."""


def _as_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    checked = tuple(whole_number(size, "Each size in a parameter's shape") for size in sizes)
    check_entries(math.prod(checked))
    return checked


def names_field() -> Any:
    """Names are only labels: they reach neither compiled code nor a checkpoint's digest."""
    return dataclasses.field(default=None, compare=False, repr=False)


def _shape_or_names(constraint: "Constraint", shape: Any, names: Any) -> tuple[int, ...]:
    """Give a constraint its names, and return its shape, which they may decide."""
    if names is None:
        return _as_shape(shape)
    if isinstance(names, str) or not np.iterable(names):
        raise ModelError(f"names must be a list with a name for each entry, not {names!r}.")
    vars(constraint)["names"] = listed = tuple(map(str, names))
    sizes = _as_shape(len(listed) if shape in ((), None) else shape)
    if len(listed) not in sizes:
        raise ModelError(f"There are {len(listed)} names for a parameter of shape {sizes}.")
    return sizes


def size_or_names(constraint: "Constraint", k: Any, names: Any, least: int = 1) -> int:
    """The same for a constraint that has one size."""
    what = f"The size of a {type(constraint).__name__}"
    k = k if k is None and names is not None else whole_number(k, what, least)
    return whole_number(_shape_or_names(constraint, k, names)[0], what, least)


def _log(value: ArrayT) -> ArrayT:
    """A logarithm that stays finite where rounding has put a value on its bound."""
    xp = namespace(value)
    return xp.log(xp.maximum(value, TINY))


def _between(u: ArrayT, low: Scalar, high: Scalar) -> ArrayT:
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

    names: tuple[str, ...] | None = None
    """For the entries along each axis of that length."""
    joint: ClassVar[bool] = False
    """Whether its coordinates stand for relations between entries, and not for entries."""
    edge: ClassVar[str] = ""
    """If so, what an entry does when its coordinate meets an end."""

    @property
    def size(self) -> int:
        """The number of its labels."""
        return len(self.indices()) if self.joint else math.prod(self.shape)

    def indices(self) -> list[tuple[int, ...]]:
        """Where each of its labels lies in the array."""
        return list(np.ndindex(self.shape))

    def subscripts(self) -> list[str]:
        """What stands between the brackets of each label."""
        names = self.names or ()
        axes = [names if length == len(names) else range(length) for length in self.shape]
        return [
            ",".join(str(axis[i]) for axis, i in zip(axes, at, strict=True))
            for at in self.indices()
        ]

    def pieces(self) -> list["Constraint"]:
        """Constraints that are independent of each other, and whose labels in turn are its own."""
        return [self]

    def expand(self, entries: ArrayT, constant: float = 1.0) -> ArrayT:
        """The array for its labels' values. `constant` goes where a matrix has no label."""
        return entries.reshape(entries.shape[:-1] + self.shape)

    def compress(self, value: ArrayT) -> ArrayT:
        """The inverse of `expand`."""
        return value.reshape((*value.shape[: value.ndim - len(self.shape)], self.size))

    def filled(self, number: ArrayT) -> ArrayT:
        """The array that one number stands for."""
        return self.expand(namespace(number).broadcast_to(number, (self.size,)))

    def complaint(self, value: np.ndarray) -> str:
        """What is wrong with an array that `compress` would hide."""
        return ""

    @property
    def requirement(self) -> str:
        if self.high < math.inf:
            return f"strictly between {self.low:g} and {self.high:g}"
        if self.low == 0:
            return "positive and finite"
        return "finite" if self.low == -math.inf else f"finite and above {self.low:g}"

    def bounds(self) -> np.ndarray:
        """The least and the greatest value of each label, in two rows."""
        return np.outer([self.low, self.high], np.ones(self.size))

    def ends(self) -> np.ndarray:
        """For each entry, whether its coordinate meets a bound at minus and at plus infinity."""
        return np.isfinite(self.bounds()).T

    def allows(self, held: np.ndarray, values: np.ndarray) -> bool:
        """Whether holding some entries at these values leaves the others room. A bound is allowed."""
        low, high = self.bounds()
        return bool((np.isfinite(values) & (values >= low) & (values <= high))[held].all())

    def make_room(self, entries: np.ndarray, before: np.ndarray, held: np.ndarray) -> None:
        """Some entries have been changed from `before`. Move the others, in place, as they must."""

    def contains(self, value: ArrayT) -> ArrayT:
        return (value > self.low) & (value < self.high)

    def constrain(self, u: ArrayT, held: AnyArray | None, fixed: AnyArray | None) -> ArrayT:
        xp = namespace(u, fixed)
        if self.low > -math.inf and self.high < math.inf:
            value = _between(u, self.low, self.high)
        elif self.low > -math.inf:
            value = xp.exp(u) + self.low if self.low else xp.exp(u)
        else:
            value = self.high - xp.exp(-u) if self.high < math.inf else u
        return value if held is None else xp.where(held, fixed, value)

    def unconstrain(self, value: ArrayT, held: AnyArray | None) -> ArrayT:
        if self.low > -math.inf:
            above = _log(value - self.low)
            return above - _log(self.high - value) if self.high < math.inf else above
        return -_log(self.high - value) if self.high < math.inf else value


@dataclasses.dataclass(frozen=True, init=False)
class Real(Constraint):
    """Any finite number, or an array of them.

    Args:
        shape: That of the array; by default it is one number.
        names: A name for each entry: with `["age", "dose"]`, the labels of `b` are `b[age]` and
            `b[dose]`. The shape may then be left out.

    Raises:
        ModelError: If the size is not a whole number, or does not agree with `names`.

    Examples:
        >>> jl.Real(names=["age", "dose"]).shape
        (2,)
    """

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = names_field()

    def __init__(
        self, shape: int | tuple[int, ...] = (), *, names: Sequence[str] | None = None
    ) -> None:
        vars(self)["shape"] = _shape_or_names(self, shape, names)


@dataclasses.dataclass(frozen=True, init=False)
class Positive(Constraint):
    """A number above zero, or an array of them. Solvers see its logarithm.

    Args:
        shape: That of the array; by default it is one number.
        names: A name for each entry, for its label. The size may then be left out.

    Raises:
        ModelError: If the size is not a whole number, or does not agree with `names`.

    Examples:
        >>> jl.Positive(3).shape
        (3,)
    """

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = names_field()
    low = 0.0

    def __init__(
        self, shape: int | tuple[int, ...] = (), *, names: Sequence[str] | None = None
    ) -> None:
        vars(self)["shape"] = _shape_or_names(self, shape, names)


@dataclasses.dataclass(frozen=True, init=False)
class Interval(Constraint):
    """A number strictly between two bounds, of which one may be infinite.

    Args:
        low: The lower bound, which is excluded.
        high: The upper bound, which is excluded.
        shape: That of the array; by default it is one number.
        names: A name for each entry, for its label. The size may then be left out.

    Raises:
        ModelError: If `low` is not below `high`.

    Examples:
        >>> jl.Interval(0, 1).high
        1.0
    """

    low: float
    high: float
    shape: tuple[int, ...]
    names: tuple[str, ...] | None = names_field()

    def __init__(
        self,
        low: float,
        high: float,
        shape: int | tuple[int, ...] = (),
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        if not float(low) < float(high):
            raise ModelError(f"An Interval needs low below high, not low={low} and high={high}.")
        vars(self).update(
            low=float(low), high=float(high), shape=_shape_or_names(self, shape, names)
        )


@dataclasses.dataclass(frozen=True, init=False)
class Simplex(Constraint):
    """`k` positive weights that sum to 1; or, as `Simplex((rows, k))`, a matrix whose rows each do.

    Solvers see their log ratios to the last free one.

    Args:
        k: The number of weights; or `(rows, k)`.
        names: A name for each entry, for its label. The size may then be left out.

    Raises:
        ModelError: If the size is not a whole number, or does not agree with `names`.

    Examples:
        >>> jl.Simplex((2, 3)).shape
        (2, 3)
    """

    k: int | tuple[int, ...]
    names: tuple[str, ...] | None = names_field()
    low = 0.0
    high = 1.0

    def __init__(
        self, k: int | tuple[int, ...] | None = None, *, names: Sequence[str] | None = None
    ) -> None:
        several = isinstance(k, tuple | list) and len(k) > 0
        shape = _shape_or_names(self, k, names) if several else (size_or_names(self, k, names),)
        vars(self).update(k=shape if len(shape) > 1 else shape[0], shape=shape)

    def pieces(self) -> list[Constraint]:
        return [Simplex(self.shape[-1])] * math.prod(self.shape[:-1])

    def allows(self, held: np.ndarray, values: np.ndarray) -> bool:
        total = values[held].sum()
        room = abs(total - 1) < WEIGHTS_SLACK if held.all() else total <= 1
        return super().allows(held, values) and bool(room)

    def make_room(self, entries: np.ndarray, before: np.ndarray, held: np.ndarray) -> None:
        room = 1 - entries[..., held].sum(-1, keepdims=True)
        entries[..., ~held] *= room / entries[..., ~held].sum(-1, keepdims=True)

    @property
    def requirement(self) -> str:
        return "positive, with all the weights summing to 1"

    def contains(self, value: ArrayT) -> ArrayT:
        return (value > 0) & (
            namespace(value).abs(value.sum(-1, keepdims=True) - 1) < WEIGHTS_SLACK
        )

    def constrain(self, u: ArrayT, held: AnyArray | None, fixed: AnyArray | None) -> ArrayT:
        xp = namespace(u, fixed)
        odds = xp.exp(xp.clip(u, -600, 600))
        if held is None:
            return odds / odds.sum(-1, keepdims=True)
        odds = xp.where(held & ~held.all(), 0, odds)  # All held: keep the divisor below non-zero.
        rest = 1 - xp.where(held, fixed, 0).sum(-1, keepdims=True)
        return xp.where(held, fixed, rest * odds / odds.sum(-1, keepdims=True))

    def unconstrain(self, value: ArrayT, held: AnyArray | None) -> ArrayT:
        logs = _log(value)
        if held is None:
            return logs - logs[..., -1:]
        xp = namespace(value, held)
        last_free = ~held & (xp.cumsum(~held[::-1])[::-1] == 1)
        return logs - xp.where(last_free, logs, 0).sum(-1, keepdims=True)


@dataclasses.dataclass(frozen=True, init=False)
class Ordered(Constraint):
    """`k` strictly ascending numbers. Solvers see the first, and the logarithms of the gaps.

    Args:
        k: How many numbers there are.
        names: A name for each entry, for its label. The size may then be left out.

    Raises:
        ModelError: If the size is not a whole number, or does not agree with `names`.

    Examples:
        >>> jl.Ordered(3).shape
        (3,)
    """

    k: int
    names: tuple[str, ...] | None = names_field()
    joint = True
    edge = "closes on the entry before it"

    def __init__(self, k: int | None = None, *, names: Sequence[str] | None = None) -> None:
        size = size_or_names(self, k, names)
        vars(self).update(k=size, shape=(size,))

    def allows(self, held: np.ndarray, values: np.ndarray) -> bool:
        gaps, neighbours = np.diff(values[held]), np.diff(np.flatnonzero(held)) == 1
        return super().allows(held, values) and bool(
            ((gaps > 0) | (neighbours & (gaps == 0))).all()
        )

    def make_room(self, entries: np.ndarray, before: np.ndarray, held: np.ndarray) -> None:
        """Carry the free entries along with the held ones, if these have overtaken them."""
        for row, old in zip(np.atleast_2d(entries), np.atleast_2d(before), strict=False):
            if not np.all(np.diff(row) > 0) and np.all(np.diff(old) > 0):
                row[~held] = (old + np.interp(old, old[held], row[held] - old[held]))[~held]

    @property
    def requirement(self) -> str:
        return "finite and strictly ascending"

    def ends(self) -> np.ndarray:
        return np.array([[index > 0, False] for index in range(self.k)])

    def contains(self, value: ArrayT) -> ArrayT:
        xp = namespace(value)
        rising = xp.diff(value, axis=-1, prepend=-xp.inf) > 0
        return xp.isfinite(value) & rising

    def _held_neighbours(
        self, held: ArrayT, value: ArrayT
    ) -> tuple[ArrayT, ArrayT, ArrayT, ArrayT]:
        """Whether each entry has a held one at or below it, and its value; and the same above it."""
        xp, index = namespace(held, value), np.arange(self.k)
        below, above = held & (index <= index[:, None]), held & (index > index[:, None])
        floored, capped = xp.any(below, -1), xp.any(above, -1)
        floor = xp.where(below, value[..., None, :], -xp.inf).max(-1)
        ceiling = xp.where(above, value[..., None, :], xp.inf).min(-1)
        return floored, xp.where(floored, floor, 0.0), capped, xp.where(capped, ceiling, 0.0)

    def constrain(self, u: ArrayT, held: AnyArray | None, fixed: AnyArray | None) -> ArrayT:
        xp = namespace(u, fixed)
        first = np.arange(self.k) == 0
        if held is None or fixed is None:
            return xp.cumsum(xp.concatenate([u[..., :1], xp.exp(u[..., 1:])], -1), -1)
        # Held entries cut the others into runs. An open run adds up its gaps. Under a ceiling,
        # each entry takes a logistic share of the room that the one before it left.
        floored, floor, capped, ceiling = self._held_neighbours(held, fixed)
        run = xp.cumsum(held)
        earlier = (run == run[:, None]) & ~held & np.tri(self.k, dtype=bool)

        def along_run(steps: ArrayT) -> ArrayT:
            return xp.where(earlier, steps[..., None, :], 0.0).sum(-1)

        gaps = xp.where(first, u, xp.exp(xp.where(first | capped, 0.0, u)))
        softplus = xp.where(u > 0, u, 0.0) + xp.log1p(xp.exp(xp.where(u > 0, -u, u)))
        log_room = xp.where(capped, -along_run(xp.where(first, u, softplus)), 0.0)
        between = floor - (ceiling - floor) * xp.expm1(log_room)
        under = xp.where(floored, between, ceiling - xp.exp(log_room))
        return xp.where(held, fixed, xp.where(capped, under, floor + along_run(gaps)))

    def unconstrain(self, value: ArrayT, held: AnyArray | None) -> ArrayT:
        xp = namespace(value, held)
        u = xp.concatenate([value[..., :1], _log(xp.diff(value, axis=-1))], -1)
        if held is None:
            return u
        _, _, capped, ceiling = self._held_neighbours(held, value)
        log_gap = xp.where(np.arange(self.k) == 0, 0.0, u)
        return xp.where(capped, log_gap - _log(ceiling - value), u)


@dataclasses.dataclass(frozen=True)
class Stacked(Constraint):
    """Copies of any constraint along a new first axis, as the groups of a mixture have."""

    inner: Constraint
    copies: int

    def __post_init__(self) -> None:
        vars(self)["shape"] = (self.copies, *self.inner.shape)

    @property
    def size(self) -> int:
        return self.copies * self.inner.size

    @property
    def requirement(self) -> str:
        return f"for each group {self.inner.requirement}"

    def subscripts(self) -> list[str]:
        return [f"{copy},{own}" for copy in range(self.copies) for own in self.inner.subscripts()]

    def pieces(self) -> list[Constraint]:
        return self.inner.pieces() * self.copies

    def expand(self, entries: ArrayT, constant: float = 1.0) -> ArrayT:
        each = entries.reshape((*entries.shape[:-1], self.copies, self.inner.size))
        return self.inner.expand(each, constant)

    def compress(self, value: ArrayT) -> ArrayT:
        each: ArrayT = self.inner.compress(value)
        return each.reshape((*each.shape[:-2], self.size))

    def filled(self, number: ArrayT) -> ArrayT:
        return namespace(number).broadcast_to(self.inner.filled(number), self.shape)

    def complaint(self, value: np.ndarray) -> str:
        return self.inner.complaint(value)
