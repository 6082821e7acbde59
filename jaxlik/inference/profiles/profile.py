"""Profile-likelihood intervals and curves, over the estimate's branch and those of its rivals."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.status import Cause
from jaxlik.errors import ModelError, warn
from jaxlik.inference.intervals.wald import normal_quantile
from jaxlik.inference.profiles.branch import Branches, Limit
from jaxlik.inference.profiles.points import Point, ProfileSolver, Standing
from jaxlik.inference.profiles.quantities import Quantity, value_at
from jaxlik.progress import task
from jaxlik.search.estimate import Estimate
from jaxlik.verdict.diagnosis import NEGLIGIBLE
from jaxlik.verdict.messages import listed

BOTH_WAYS = (-1, 1)
THROUGH_FEWER_GROUPS = (
    "passes through fits with fewer groups, in which the spare group could lie anywhere, so it may "
    "reach further than was found"
)
_FROM_A_RIDGE = "sets out from one point of a ridge, and may reach further from another"
_CURVE_POINTS, _CURVE_LEVEL = 61, 0.99
_CURVE_SLACK = 1e-3
"""The slack of a penalty that holds a tied label on a curve, as a share of the first step."""
_OPEN_REACH = 4
"""How many standard errors a picture shows on a side with no end."""
_INSIDE = 1e-4
"""A picture begins this share of its width inside a bound."""


class Profile:
    """The profile of one quantity. What it has to say is gathered in `remarks`."""

    def __init__(self, estimate: Estimate, quantity: Quantity) -> None:
        estimate.setup.require_likelihood("A profile")
        self.estimate, self.quantity = estimate, quantity
        self.solver = ProfileSolver(estimate, quantity)
        self.branches = Branches(self.solver)
        self.remarks: list[str] = []
        frame, index = estimate.setup.frame(), quantity.index
        held = index is not None and frame.held is not None and frame.held[index]
        self.pinned = frame.size == 0 or held or (index is not None and self.solver.error == 0)

    def _remark(self, text: str) -> None:
        self.remarks.append(f"The profile of {self.quantity.name} {text}.")

    def _rivals(self, target: float) -> list[Point]:
        """The other maxima above the cut-off."""
        points = (
            Point(each, self.quantity.position(each.flat))
            for each in self.estimate.rival_estimates()
        )
        return [point for point in points if self.branches.sigmas(point) < target]

    def _end(self, start: Point, way: int, target: float, others: list[Point]) -> Limit:
        """Follow a branch. Where it ends, the branch of another maximum may still be higher."""
        end, slack = self.branches.follow(start, way, target), self.branches.first_step
        for other in others:
            if end.point is None:
                break
            point = self.solver.point(end.point.aim(slack), slack, other)
            higher = point.fit.loglik > end.point.fit.loglik + NEGLIGIBLE
            further = way * (point.position - end.point.position) >= 0
            if higher and further and point.in_order and point.standing > Standing.NOISY:
                end = self.branches.follow(point, way, target)
        return end

    def _outermost(self, way: int, target: float) -> float:
        """The end on one side, beyond every maximum that is above the cut-off."""
        origin, rivals = self.solver.origin, self._rivals(target)
        end, gaps = self._end(origin, way, target, rivals), []
        for rival in sorted(rivals, key=lambda each: way * each.position):
            if way * (value_at(self.quantity, rival.position) - end.value) > 0:
                position = float(self.quantity.axis.unconstrain(np.asarray(end.value), None))
                back = self.branches.follow(rival, -way, target, until=position)
                if back.point is not None and way * (back.value - end.value) > 0:
                    gaps.append("{:.6g} to {:.6g}".format(*sorted((end.value, back.value))))
                end = self._end(rival, way, target, [each for each in rivals if each is not rival])
        if gaps:
            self._remark(
                f"is in pieces: the interval spans them, and also {listed(gaps)}, which "
                "lies below the cut-off"
            )
        if end.doubt:
            self._remark(end.doubt)
        return end.value

    def interval(self, target: float, ways: Sequence[int] = BOTH_WAYS) -> tuple[float, float]:
        """Where the root of the deviance reaches `target`. A side not in `ways` is left open."""
        axis, origin = self.quantity.axis, self.solver.origin
        if self.pinned:
            index = self.quantity.index
            return (origin.position if index is None else float(self.estimate.flat[index]),) * 2
        if not self.estimate.is_supremum:
            return math.nan, math.nan
        lower = self._outermost(-1, target) if -1 in ways else axis.low
        upper = self._outermost(1, target) if 1 in ways else axis.high
        if self.branches.meets_fewer_groups(target):
            self._remark(THROUGH_FEWER_GROUPS)
        elif self.estimate.cause == Cause.RIDGE and self.quantity.index is None:
            self._remark(_FROM_A_RIDGE)
        return lower, upper

    def grid(self, ends: Sequence[float], shares: np.ndarray) -> np.ndarray:
        """Values across an interval for a picture, even where it is open or ends on a bound."""
        axis, error, centre = self.quantity.axis, self.solver.error, self.solver.origin.position
        reach = _OPEN_REACH * error if error > 0 else 1.0
        usable = np.isfinite(ends)
        low, high = np.where(
            usable, ends, value_at(self.quantity, centre + reach * np.array(BOTH_WAYS))
        )
        if axis.contains(np.array([low, high])).all():
            first, last = axis.unconstrain(np.array([low, high]), None)
            return value_at(self.quantity, first + (last - first) * shares)
        return low + (high - low) * shares.clip(_INSIDE, 1 - _INSIDE)

    def at(self, position: float, rivals: Sequence[Point] = ()) -> Point:
        """The highest point that is found from the nearest known ones, and from these rivals."""
        near, *others = sorted(self.branches.points, key=lambda each: abs(each.position - position))
        slack = _CURVE_SLACK * self.branches.first_step
        point = self.branches.visit(position, slack, near, others[0] if others else None, 0.0)
        found = [point, *(self.solver.point(position, slack, rival) for rival in rivals)]
        return max(found, key=lambda each: (each.in_order, each.rank))

    def along(self, values: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A label's profile at natural values; by default, at 61 across the 99% interval."""
        name, axis, target = self.quantity.name, self.quantity.axis, normal_quantile(_CURVE_LEVEL)
        if self.pinned:
            raise ModelError(f"{name} is fixed, so it has no profile.")
        if values is None:
            if not self.estimate.is_supremum:
                raise ModelError(
                    "This fit is not at a maximum, so give the values to profile over."
                )
            values = self.grid(self.interval(target), np.linspace(0, 1, _CURVE_POINTS))
            self.remarks.clear()
        values = np.atleast_1d(np.asarray(values, float))
        if not axis.contains(values).all():
            raise ModelError(f"Every value of {name} must be {axis.requirement}.")
        positions, loglik = axis.unconstrain(values, None), np.empty(len(values))
        standing, rivals = np.empty(len(values), int), self._rivals(target)
        with task("profile", len(values), "point") as points:
            for i in np.argsort(abs(positions - self.solver.origin.position)):
                point = self.at(float(positions[i]), rivals)
                # A penalty stops short of its aim, where the profile's slope balances its force.
                loglik[i] = point.fit.loglik - point.force * (positions[i] - point.position)
                standing[i] = point.standing
                points.advance()
        failed = (standing == Standing.NOISY) | (standing == Standing.UNFINISHED)
        if failed.any():
            self._remark(f"could not be computed at {failed.sum()} of the values, and is NaN there")
        return values, np.where(failed, np.nan, loglik)


def report(profiles: Sequence[Profile]) -> None:
    """Give one warning with all that the profiles have to say."""
    remarks = [remark for each in profiles for remark in each.remarks]
    higher = [(loglik, each) for each in profiles if (loglik := each.branches.higher()) is not None]
    if higher:
        loglik, profile = max(higher, key=lambda pair: pair[0])
        remarks.append(
            f"In the profile of {profile.quantity.name}, the log-likelihood reaches {loglik:.6f}, "
            f"higher than the fit's {profile.estimate.loglik:.6f}: it is not the best maximum. "
            "Try other starts."
        )
    if remarks:
        warn(" ".join(remarks))


def intervals(
    estimate: Estimate,
    quantities: Sequence[Quantity],
    target: float,
    ways: Sequence[int] = BOTH_WAYS,
) -> np.ndarray:
    """The lower and the upper ends of each quantity's interval."""
    profiles, ends = [Profile(estimate, each) for each in quantities], []
    with task("profile", len(profiles), "label") as labels:
        for profile in profiles:
            ends.append(profile.interval(target, ways))
            labels.advance()
    report(profiles)
    return np.reshape(ends, (-1, 2)).T
