"""Points of a profile: the best that the other parameters can do while a quantity is held."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlik import backend
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause
from jaxlik.inference.profiles.holding import labels_to_hold, staying
from jaxlik.inference.profiles.quantities import Quantity, error_of, value_at
from jaxlik.search.estimate import Estimate
from jaxlik.search.search import Search
from jaxlik.search.starts import Given, first_starts
from jaxlik.verdict.noise import is_noisy

_SAME_POSITION = 1e-9


class Standing(enum.IntEnum):
    """How far a point can be believed, from least to most."""

    OUTSIDE = 0
    """No start had a finite value."""
    NOISY = 1
    UNFINISHED = 2
    """The other parameters did not reach a maximum, so the profile is at least this high."""
    SOUND = 3


class Point(NamedTuple):
    fit: Estimate
    """With the quantity held, and without any penalty."""
    position: float
    standing: Standing = Standing.SOUND
    force: float = 0.0
    """The slope of the penalty that holds it there."""
    provisional: bool = False
    """Whether it was found with the labels at a boundary left there, and had no full verdict."""
    in_order: bool = True
    """Whether the quantity is the same once label switching is undone."""

    def aim(self, slack: float) -> float:
        """Where a penalty with this slack must aim, to hold the quantity here."""
        return self.position + self.force * slack**2

    @property
    def rank(self) -> tuple[bool, float, Standing]:
        return self.standing > Standing.NOISY, self.fit.loglik, self.standing


def _slopes_inwards(setup: Setup, flat: np.ndarray, blame: np.ndarray) -> bool:
    """Whether the slope has turned away from the bound or limit that some label was heading for."""
    frame = setup.frame()
    x = frame.from_flat(flat)
    gradient = backend.examiner(setup).examine(np.zeros(1, int), x[None]).gradient[0]
    (natural,) = frame.derivative_along(x, gradient[None])
    by_label = np.where(setup.layout.joint, frame.spread(gradient), natural)
    return bool((by_label * blame < 0).any())


class ProfileSolver:
    """Finds the points of one quantity's profile."""

    def __init__(self, estimate: Estimate, quantity: Quantity) -> None:
        self.estimate, self.quantity, self.setup = estimate, quantity, estimate.setup
        self.origin = Point(estimate, quantity.position(estimate.flat))
        self.error = error_of(quantity, estimate)
        self._to_hold: dict[bytes, np.ndarray] = {}

    @np.errstate(all="ignore")
    def point(self, aim: float, slack: float, near: Point, beside: Point | None = None) -> Point:
        """Go on from a near point. Another beside it shows the way that the others move."""
        setup = self.quantity.held(aim, slack)
        if setup is None:
            return Point(near.fit.with_row(loglik=-np.inf), aim, Standing.OUTSIDE)
        if (quick := self._along_boundary(setup, aim, slack, near, beside)) is not None:
            return quick
        return self._solved(setup, aim, slack, near, beside)

    def verified(self, point: Point, slack: float) -> Point:
        """The same point, after a full verdict."""
        if not point.provisional:
            return point
        return self._solved(point.fit.setup, point.aim(slack), slack, point, None)

    def _moves_with(self, labels: np.ndarray) -> bool:
        """Whether keeping these labels where they are could keep the quantity from moving."""
        index, layout = self.quantity.index, self.setup.layout
        if index is not None:
            return bool(labels[index])
        touched = (where for _, where in layout.pieces if labels[where].any())
        involved = labels.copy()
        for where in touched:
            involved[where] |= layout.joint[where] | (where in layout.simplexes)
        return bool(self.quantity.gradient[involved].any())

    def _along_boundary(
        self, setup: Setup, aim: float, slack: float, near: Point, beside: Point | None
    ) -> Point | None:
        """Diagnosing a boundary takes far longer than a climb, so first try to stay on it."""
        fit, index = near.fit, self.quantity.index
        if fit.cause not in (Cause.ASYMPTOTE, Cause.RIDGE) or self._moves_with(fit.blame != 0):
            return None
        if (key := fit.blame.tobytes()) not in self._to_hold:
            self._to_hold[key] = labels_to_hold(fit)
        held, labels = setup, [each for each in self._to_hold[key] if each != index]
        if not labels:
            return None
        for label in labels:
            held = staying(held, fit.flat, label)
        start = self._predicted(setup, aim, near, beside)
        found = Search(held).by_default(held.imposed(fit.flat if start is None else start))
        point = self._read(setup, found, aim, slack)
        leaves = fit.cause == Cause.ASYMPTOTE and _slopes_inwards(setup, point.fit.flat, fit.blame)
        if leaves or not (found.converged and point.in_order):
            return None
        unknown = np.full((len(fit.flat), 1), np.nan)
        moved = dataclasses.replace(fit, setup=setup, rivals=None).with_row(
            flat=point.fit.flat, loglik=point.fit.loglik, factor=unknown
        )
        return point._replace(fit=moved, provisional=True)

    @np.errstate(all="ignore")
    def _solved(
        self, setup: Setup, aim: float, slack: float, near: Point, beside: Point | None
    ) -> Point:
        best = None
        for found in self._attempts(setup, aim, near, beside):
            point = self._read(setup, found, aim, slack)
            best = point if best is None or point.rank > best.rank else best
            if point.standing == Standing.SOUND:
                best = point
                break
        assert best is not None
        return best if best.in_order else self._reordered(best, aim, slack)

    def _attempts(
        self, setup: Setup, aim: float, near: Point, beside: Point | None
    ) -> Iterator[Estimate]:
        """Runs from the likeliest start first, and at last a whole search."""
        search, blamed = Search(setup), near.fit.blame != 0
        starts = [self._predicted(setup, aim, near, beside), near.fit.flat]
        for start in (setup.imposed(each) for each in starts if each is not None):
            if setup.layout.closure_contains(start):
                yield search.by_default(start, persistent=True)
        if blamed.any():  # From far out, a small move can be enough to break the formula.
            fresh = first_starts(setup, 0, Given(near.fit.flat, ~blamed))[0][0]
            yield search.by_default(fresh, persistent=True)
        start = setup.imposed(near.fit.flat)
        found = search.climb(start)
        yield found
        if found.loglik == -np.inf and setup.likelihood.groups is None:
            yield search.best()

    def _predicted(
        self, setup: Setup, aim: float, near: Point, beside: Point | None
    ) -> np.ndarray | None:
        """Strongly correlated parameters must move together."""
        frame = setup.frame()
        if beside is not None and beside.position != near.position:
            here, there = frame.from_flat(near.fit.flat), frame.from_flat(beside.fit.flat)
            share = (aim - near.position) / (beside.position - near.position)
            moved = frame.to_flat(here + share * (there - here))
            return np.where(near.fit.blame != 0, near.fit.flat, moved)
        if near is not self.origin or not self.error > 0:
            return None
        factor = self.estimate.factor
        slope = factor @ (self.quantity.gradient @ factor) / self.error**2
        return self.estimate.flat + slope * (aim - near.position)

    def _read(self, setup: Setup, found: Estimate, aim: float, slack: float) -> Point:
        fit = Estimate(setup, found.outcome)
        if not fit.loglik > -np.inf:
            return Point(fit, aim, Standing.OUTSIDE)
        exact = self.quantity.index is not None
        position = aim if exact else self.quantity.position(fit.flat)
        fit = fit.with_row(loglik=fit.loglik + self.quantity.penalty(position, aim, slack))
        standing = Standing.SOUND if fit.is_supremum else Standing.UNFINISHED
        standing = Standing.NOISY if fit.cause == Cause.NOISY else standing
        ordered = self.setup.ordering(fit.flat[None])[0]
        in_order = (ordered == fit.flat).all() or np.isclose(
            self.quantity.position(ordered), self.quantity.position(fit.flat), _SAME_POSITION, 0
        )
        return Point(fit, position, standing, (aim - position) / slack**2, in_order=bool(in_order))

    def _reordered(self, point: Point, aim: float, slack: float) -> Point:
        """A label by which groups are sorted has overtaken another. Push that one along with it.

        Any other quantity goes on with its own group, and the point stays marked as out of order.
        """
        index, layout = self.quantity.index, self.setup.layout
        if index is None:
            return point
        where, before = layout.slices[layout.owner(index)], point.fit.flat
        after = self.setup.ordering(before[None])[0]
        sorts = all((np.diff(each[where]) >= 0).all() for each in (after, self.estimate.flat))
        if not (sorts and np.array_equal(np.sort(before[where]), after[where])):
            return point
        setup, value = point.fit.setup, float(value_at(self.quantity, aim))
        passed = where.start + int(np.argmin(abs(after[where] - value)))
        tied = setup
        for other in range(min(index, passed), max(index, passed) + 1):
            tied = tied.holding(other, value)
        for held in (setup, tied):
            found = Search(held).by_default(held.imposed(after), persistent=True)
            again = self._read(setup, found, aim, slack)
            if again.in_order and again.standing == Standing.SOUND:
                return again
        return point

    def checked(self, point: Point, limit: float) -> Point:
        """Look for rounding error beyond `limit`, which may show only when the held quantity moves too."""
        if point.standing <= Standing.NOISY or self.setup.likelihood.keeps_digits:
            return point
        x = self.setup.frame().from_flat(point.fit.flat)
        noisy = is_noisy(backend.examiner(self.setup), self.setup.frame(), x, limit)
        return point._replace(standing=Standing.NOISY) if noisy else point
