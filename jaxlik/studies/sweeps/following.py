"""Follow every maximum that was found, and every branch that those lead to."""

import collections
import dataclasses
from collections.abc import Callable

import numpy as np

from jaxlik.solvers.arclength import TINY_STEP
from jaxlik.solvers.curves import Curve, Point
from jaxlik.studies.sweeps.boundaries import GROUPS_MERGE, boundary_event
from jaxlik.studies.sweeps.diagram import (
    BOUNDARY,
    BRANCH_POINT,
    FOLD,
    OVERTAKE,
    Branch,
    Diagram,
    Event,
)
from jaxlik.studies.sweeps.followed import Followed, end_point
from jaxlik.studies.sweeps.overtaking import overtakings
from jaxlik.studies.sweeps.searching import Searched
from jaxlik.studies.sweeps.space import Space
from jaxlik.studies.sweeps.stepping import End, Ending, follow
from jaxlik.verdict.messages import listed

MOST_BRANCHES = 200
"""Some likelihoods have endless maxima."""
_SAME_POINT = 1e-5
_SAME_BRANCH_POINT = 1e-3
"""From a side branch, rounding blurs where along it the branch point lies."""
_POLISHING_REACH = 0.1
_SIDE_STEPS = (4e-3, 5e-4)
"""How far from a branch point its other branches are sought, in turn."""
_BIFURCATIONS = (Ending.FOLD, Ending.CROSSING, Ending.TIP)


@dataclasses.dataclass(eq=False)
class _Junction:
    """A fold or a branch point."""

    end: End
    branches: list[int] = dataclasses.field(default_factory=list)

    def join(self, branch: int | None) -> None:
        if branch is not None and branch not in self.branches:
            self.branches.append(branch)


class _Network:
    """The branches that are known so far, and how they join."""

    def __init__(self, space: Space, name: str) -> None:
        self.space, self.curve, self.name = space, space.curve, name
        self.branches: list[Followed] = []
        self.junctions: list[_Junction] = []
        self.boundaries: list[Event] = []
        self.lost: list[tuple[int, float]] = []
        self.spurious: list[int] = []
        self.waiting = collections.deque[tuple[Point, _Junction]]()
        """Points beside a junction, whose tangents lead away from it."""

    def candidates(self, index: int, t: float, loglik: float) -> list[int]:
        """The known branches that have about this log-likelihood at t."""
        return [
            number
            for number, branch in enumerate(self.branches)
            if branch.index == index and branch.covers(t) and branch.could_have(loglik, t)
        ]

    def find(self, point: Point) -> int | None:
        """The known branch on which a point lies, up to label switching."""
        for number in self.candidates(point.index, point.t, point.loglik):
            own = self.branches[number].at(point.t)
            if own is not None and self.space.is_same(own.y, point.y, _SAME_POINT):
                return number
        return None

    def branch_of(self, point: Point, origin: _Junction | None = None) -> int | None:
        """The same, after following the branch if it is new. `None` if there are too many."""
        known = self.find(point)
        if known is not None or len(self.branches) >= MOST_BRANCHES:
            return known
        starts = [point] if origin else [point, point.reversed()]
        ways = [follow(self.curve, start, self.space.is_spurious) for start in starts]
        points = [*ways[0][0], *(each for own, _ in ways[1:] for each in own[1:])]
        # A point very near the end of a known branch is not recognised, but the rest of it is.
        known = self.find(sorted(points, key=lambda each: each.t)[len(points) // 2])
        if known is not None:
            return known

        number = len(self.branches)
        ends = [(own[-1], end) for own, end in ways] + ([(point, origin.end)] if origin else [])
        singular = [
            end_point(end.y, end.loglik, last, turns=end.kind is Ending.FOLD)
            for last, end in ends
            if end.kind in _BIFURCATIONS
        ]
        self.branches.append(Followed(self.curve, points, singular))
        for own, end in ways:
            self._record(number, own[-1], end)
        return number

    def follow_onward(self) -> None:
        while self.waiting:
            point, junction = self.waiting.popleft()
            junction.join(self.branch_of(point, junction))

    def _record(self, branch: int, last: Point, end: End) -> None:
        if end.kind in _BIFURCATIONS:
            self._arrive(branch, last, end)
        elif end.kind is Ending.LOST:
            self.lost.append((branch, self.space.value(end.y)))
        elif end.kind is Ending.SPURIOUS:
            self.spurious.append(branch)
        elif end.kind is not Ending.RANGE:
            self.boundaries.append(boundary_event(self.space, last, end, branch))

    def _arrive(self, branch: int, last: Point, end: End) -> None:
        assert end.onward is not None
        is_fold = end.kind is Ending.FOLD
        tolerance = _SAME_POINT if is_fold else _SAME_BRANCH_POINT
        for junction in self.junctions:
            alike = (junction.end.kind is Ending.FOLD) == is_fold
            if alike and self.space.is_same(junction.end.y, end.y, tolerance):
                junction.join(branch)
                if end.kind is Ending.CROSSING:  # That locates it better than a side branch does.
                    junction.end = end
                    self.waiting.append((end.onward, junction))
                return
        junction = _Junction(end, [branch])
        self.junctions.append(junction)
        self.waiting.append((end.onward, junction))
        merges = end.kind is Ending.TIP and self.find(end.onward) == branch
        if not (is_fold or merges) and 0 in (last.index, end.onward.index):
            self.waiting += [(point, junction) for point in self._side_points(last, end)]

    def _side_points(self, last: Point, end: End) -> list[Point]:
        """Points of the other curve through a branch point. There the Jacobian has two null
        vectors, and one is the tangent of the curve that is known."""
        assert end.onward is not None
        equations, known = self.curve.equations(end.y), end.onward.y - last.y
        if not equations.is_finite:
            return []
        null_space = np.linalg.svd(equations.jacobian)[2][-2:]
        along = null_space @ known
        across = np.array([-along[1], along[0]]) @ null_space / np.linalg.norm(along)
        found = []
        for way in (across, -across):
            tries = (
                self.curve.corrected(end.y + step * way, way, 5 * step) for step in _SIDE_STEPS
            )
            found.append(next((each for each in tries if each and 0 <= each.t <= 1), None))
        return [each for each in found if each is not None]

    def events(self) -> list[Event]:
        space, events = self.space, [*self.boundaries]

        def add(
            kind: str, y: np.ndarray, loglik: float, branches: list[int], detail: str = ""
        ) -> None:
            flat = space.reported(space.flat(y), space.value(y))
            events.append(Event(kind, space.value(y), flat, loglik, branches, detail))

        for junction in self.junctions:
            end = junction.end
            branches = sorted(junction.branches, key=lambda each: (self.branches[each].index, each))
            if end.kind is Ending.TIP and len(branches) == 1:  # It goes on as itself, relabelled.
                add(BOUNDARY, end.y, end.loglik, branches, GROUPS_MERGE)
            else:
                add(FOLD if end.kind is Ending.FOLD else BRANCH_POINT, end.y, end.loglik, branches)
        for point, old, new in overtakings(self.branches):
            add(OVERTAKE, point.y, point.loglik, [old, new])
        return events

    def tabulated(
        self, number: int, searches: list[Searched], branch_of: list[dict[int, int]]
    ) -> Branch:
        """With a row at each of the sweep's values that it spans."""
        space, branch = self.space, self.branches[number]
        at_values = {each.value: branch.at(space.axis.t(each.value)) for each in searches}
        between = [each for each in branch.points if each not in at_values.values()]
        values = np.clip([space.value(each.y) for each in between], min(at_values), max(at_values))
        points = dict(zip(values, between, strict=True)) | at_values
        rows = {value: (space.flat(each.y), each.loglik) for value, each in points.items() if each}
        for search, known in zip(searches, branch_of, strict=True):
            for maximum in (each for each in known if known[each] == number):
                rows.setdefault(
                    search.value, (search.maxima.points[maximum], search.maxima.logliks[maximum])
                )
        order = np.array(sorted(rows))
        flat, logliks = map(np.array, zip(*(rows[value] for value in order), strict=True))
        return Branch(branch.index, order, space.reported(flat, order), logliks)

    def remarks(self, unfollowed: int) -> list[str]:
        remarks = [
            f"Branch {branch} could not be followed beyond {self.name} = {value:.7g}, where the "
            "log-likelihood has a kink, is noisy, or is too flat."
            for branch, value in self.lost
        ]
        if self.spurious:
            numbers = listed([str(each) for each in sorted(set(self.spurious))])
            remarks.append(f"These branches stop where they become spurious: {numbers}.")
        if len(self.branches) >= MOST_BRANCHES:
            remarks.append(f"Only the first {MOST_BRANCHES} branches were followed.")
        elif unfollowed:
            remarks.append(f"{unfollowed} of the maxima that were found could not be followed.")
        return remarks


def _polished(curve: Curve, y: np.ndarray) -> Point | None:
    """A maximum as a point of its curve. At an end of the range the slope may be infinite, and then
    the point lies just inside."""
    inside = np.append(y[:-1], np.clip(y[-1], TINY_STEP, 1 - TINY_STEP))
    return curve.at_same_t(y, _POLISHING_REACH) or curve.at_same_t(inside, _POLISHING_REACH)


def followed_diagram(space: Space, name: str, searches: list[Searched]) -> Diagram:
    """Begin from the highest maximum at each value, then from the second highest, and so on."""
    found = sorted(
        (rank, place, maximum)
        for place, search in enumerate(searches)
        for rank, maximum in enumerate(search.proper())
    )
    seeds = [each for each in found if not searches[each[1]].is_low(each[2])]
    low = sorted(set(found) - set(seeds))

    def y_of(space: Space, place: int, maximum: int) -> np.ndarray:
        return space.y(searches[place].maxima.points[maximum], searches[place].value)

    maxima = np.array([y_of(space, *seed[1:]) for seed in seeds])
    space = space.fitted_to(maxima, maxima[[rank == 0 for rank, *_ in seeds]])
    network, branch_of = _Network(space, name), [dict[int, int]() for _ in searches]

    def assign(place: int, maximum: int, method: Callable[[Point], int | None]) -> bool:
        point = _polished(network.curve, y_of(space, place, maximum))
        branch = None if point is None or point.index else method(point)
        branch_of[place] |= {} if branch is None else {maximum: branch}
        return branch is not None

    unfollowed = sum(not assign(*seed[1:], network.branch_of) for seed in seeds)
    network.follow_onward()
    for _, place, maximum in low:
        search = searches[place]
        if network.candidates(0, space.axis.t(search.value), search.maxima.logliks[maximum]):
            assign(place, maximum, network.find)

    return Diagram(
        branches=[
            network.tabulated(each, searches, branch_of) for each in range(len(network.branches))
        ],
        events=network.events() if network.branches else [],
        branch_of=branch_of,
        remarks=network.remarks(unfollowed),
    )
