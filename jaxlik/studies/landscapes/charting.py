"""Find maxima, then the saddles round each, then what those lead to, until nothing is new."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxlik import backend
from jaxlik.core.setup import Setup
from jaxlik.core.status import FEWER_GROUPS, Status, is_supremum
from jaxlik.execution.job import Job
from jaxlik.execution.runner import Runner
from jaxlik.search.attractors import Attractors
from jaxlik.search.estimate import DEFAULT
from jaxlik.search.ranking import is_spurious
from jaxlik.search.search import Search
from jaxlik.solvers.chain import Chain
from jaxlik.solvers.eigenvector_following import EigenvectorFollowing
from jaxlik.solvers.protocol import Solver
from jaxlik.solvers.steepest_path import SteepestPath
from jaxlik.studies.landscapes import launching
from jaxlik.verdict.diagnosis import NEGLIGIBLE, Points
from jaxlik.verdict.mixtures import distinct_groups
from jaxlik.verdict.results import Outcome
from jaxlik.verdict.saddles import examine_saddles

MOST_EXPLORED = 40
"""Saddles are sought round this many maxima, the highest first. Some likelihoods have endless ones."""
_PER_ROUND = 10
_BATCH = 256
"""Every job is laid out as a batch of this size, so that all rounds share their programs."""
_DONORS, _REGROWTHS = 80, 8
"""A smaller mixture's spare group is tried where this many starts have theirs, and this many of
those that gain are followed up."""
_SAME_PLACE = 0.01


class OtherEnd(NamedTuple):
    """Where a path ended, if that is no strict maximum."""

    flat: np.ndarray
    loglik: float
    status: Status
    groups: int
    """For a mixture that has become a smaller one, how many groups are left; else 0."""
    is_local_supremum: bool
    """Whether nothing nearby is higher, as on a boundary. If not, its log-likelihood means little."""

    def is_same(self, other: "OtherEnd") -> bool:
        """A smaller mixture is the same wherever its spare group lies."""
        if self.groups or other.groups:
            alike = self.groups == other.groups
        else:
            alike = self.is_local_supremum and np.allclose(
                self.flat, other.flat, _SAME_PLACE, _SAME_PLACE**3
            )
        return bool(alike and abs(self.loglik - other.loglik) < NEGLIGIBLE / 10)


class Node(NamedTuple):
    """An index into the maxima, or into the other ends."""

    is_maximum: bool
    index: int  # type: ignore[assignment]


@dataclasses.dataclass
class Chart:
    """What is known so far."""

    setup: Setup
    runner: Runner
    seed: int

    def __post_init__(self) -> None:
        self.maxima = Attractors(self.setup, _BATCH)
        self.saddles = Attractors(self.setup, _BATCH)
        self.solver: Solver = DEFAULT
        """That which climbed from the starts."""
        self.ends: list[OtherEnd] = []
        self.sides: list[tuple[Node, Node]] = []
        """What each saddle joins."""
        self.ascents: list[tuple[Node, Node]] = []
        """From a smaller mixture to a node that it leads up to, with no saddle between."""
        self.start_hits, self.search_hits = np.empty(0, int), np.empty(0, int)
        """The maximum that each start reached, and the saddle that each search did; or -1."""
        self.explored: set[Node] = set()
        self.units = np.ones(0)
        self.rng = np.random.default_rng(self.seed)

    def _job(self, solver: Solver, flat: np.ndarray, diagnosed: bool) -> Job:
        return Job(self.setup, solver, flat, _BATCH, from_estimate=True, diagnosed=diagnosed)

    def _run(self, solver: Solver, flat: np.ndarray, title: str, diagnosed: bool = True) -> Outcome:
        return self.runner.run(self._job(solver, flat, diagnosed), title)

    def _points(self, flat: np.ndarray) -> Points:
        x = self.setup.frame().from_flat(flat)
        return Points.at(backend.examiner(self.setup, _BATCH), np.zeros(len(x), int), x)

    def find_maxima(self, starts: np.ndarray | None) -> None:
        """From the user's starts or from ours, and from what `fit` would find by itself."""
        setup = self.setup
        units = np.ones(setup.frame().size)
        solvers = DEFAULT, EigenvectorFollowing(units=units), SteepestPath(units=units)
        self.runner.prepare(Job(setup, solver, np.empty(0), _BATCH) for solver in solvers)
        found = Search(setup, self.seed).best(self.runner)
        estimate = found.flat if found.converged else None
        if starts is None:
            starts = launching.for_maxima(setup, estimate, self.seed)
        rivals: Any = [] if found.rivals is None else found.rivals[:, :-1]
        known = np.reshape([*[estimate] * found.converged, *rivals], (-1, setup.layout.size))
        is_mixture = setup.likelihood.groups is not None
        job = self._job(DEFAULT, np.concatenate([starts, known]), diagnosed=is_mixture)
        job = self.runner.with_quickest_precision(job)
        self.solver, outcome = job.solver, self.runner.run(job, "maxima")
        self.start_hits = self.maxima.assign(outcome, DEFAULT)[: len(starts)]
        for run in np.flatnonzero(np.isin(outcome.cause, FEWER_GROUPS)):
            self._other_end(outcome[run])
        if found.is_supremum and not found.converged:
            self._other_end(found.outcome[0])

    def explore(self) -> None:
        if not (self.maxima.points and self.setup.frame().size):
            return
        self.units = launching.units_for(self.setup, self._points(np.array(self.maxima.points)))
        while nodes := self._unexplored()[:_PER_ROUND]:
            self.explored.update(nodes)
            self._find_saddles([node.index for node in nodes if node.is_maximum])
            self._regrow([node for node in nodes if not node.is_maximum])

    def _unexplored(self) -> list[Node]:
        """The maxima that are not spurious, and then the smaller mixtures."""
        ranking = self.maxima.ranking()
        spurious = is_spurious(self.setup, np.array(self.maxima.points)[ranking])
        nodes = [Node(True, int(i)) for i in ranking[~spurious]]
        nodes += [Node(False, i) for i, end in enumerate(self.ends) if end.groups]
        return [node for node in nodes if node not in self.explored][
            : MOST_EXPLORED - len(self.explored)
        ]

    def _find_saddles(self, chosen: list[int]) -> None:
        if not chosen:
            return
        setup, frame, maxima = self.setup, self.setup.frame(), np.array(self.maxima.points)
        points, starts = self._points(maxima[chosen]), []
        for index, x, hessian in zip(chosen, points.x, points.hessian, strict=True):
            others = np.delete(maxima, index, 0)
            starts.append(launching.round_maximum(x, hessian, self.units, self.rng))
            starts.append(launching.between(setup, maxima[index], others, self.units))
        flat = frame.to_flat(np.concatenate(starts))
        ends = self._run(EigenvectorFollowing(units=self.units), flat, "saddles", diagnosed=False)

        found = examine_saddles(
            backend.examiner(setup, _BATCH), frame.unit, frame.from_flat(ends.flat)
        )
        passes = np.flatnonzero(found.certified)
        x, axes = found.points.x[passes], found.axes[passes]
        known, hits = len(self.saddles.points), np.full(len(flat), -1)
        hits[passes] = self.saddles.gather(
            setup.ordering(frame.to_flat(x)), found.points.value[passes], self._saddle_error
        )
        self.search_hits = np.append(self.search_hits, hits)
        new = [np.argmax(hits[passes] == index) for index in range(known, len(self.saddles.points))]
        if new:
            sides = self._ascend(launching.beside_saddles(x[new], axes[new, :, 0], self.units))
            self.sides += zip(sides[::2], sides[1::2], strict=True)

    def _saddle_error(self, flat: np.ndarray) -> np.ndarray:
        frame = self.setup.frame()
        x = frame.from_flat(flat[None])
        axes = examine_saddles(backend.examiner(self.setup, _BATCH), frame.unit, x).axes
        return np.linalg.norm(frame.jacobian(x)[0] @ axes[0], axis=1)

    def _ascend(self, x: np.ndarray) -> list[Node]:
        """What the steepest path leads to from each point. The trust region finishes a long one."""
        solver = Chain(SteepestPath(units=self.units), DEFAULT)
        outcome = self._run(solver, self.setup.frame().to_flat(x), "paths")
        return [
            Node(True, int(index)) if index >= 0 else self._other_end(outcome[run])
            for run, index in enumerate(self.maxima.assign(outcome, solver))
        ]

    def _other_end(self, run: Outcome) -> Node:
        groups, left = self.setup.likelihood.groups, 0
        if groups is not None and run.cause in FEWER_GROUPS:
            left = distinct_groups(groups.measure(run.flat[None], self.setup.data))
        is_local_supremum = bool(left or is_supremum(run.status, run.cause))
        new = OtherEnd(
            run.flat, float(run.loglik), Status(int(run.status)), left, is_local_supremum
        )
        known = [end.is_same(new) for end in self.ends]
        self.ends += [new] * (not any(known))
        return Node(False, [*known, True].index(True))

    def links(self) -> list[int]:
        """The other ends that matter: beside a saddle, below several maxima, or above them all."""
        beside_saddles = {node for pair in self.sides for node in pair}

        def matters(node: Node) -> bool:
            reached = {end for start, end in self.ascents if start == node and end.is_maximum}
            above = self.ends[node.index].loglik > self.maxima.best + NEGLIGIBLE
            return node in beside_saddles or len(reached) > 1 or above

        return [
            i
            for i, end in enumerate(self.ends)
            if end.is_local_supremum and matters(Node(False, i))
        ]

    def _regrow(self, smaller: list[Node]) -> None:
        """A smaller mixture leads uphill wherever a tiny new group raises its log-likelihood."""
        if not smaller:
            return
        setup, origins, starts = self.setup, [], []
        donors = np.vstack(
            [*self.maxima.points, launching.for_maxima(setup, None, self.seed)[:_DONORS]]
        )
        for node in smaller:
            assert setup.likelihood.groups is not None
            end = self.ends[node.index]
            grown = setup.imposed(setup.likelihood.groups.regrown(end.flat, donors, setup.data))
            rise = backend.values_at(setup, grown, _BATCH) - end.loglik
            rising = np.flatnonzero(rise > 0)
            like_maxima = rising < len(self.maxima.points) * setup.likelihood.groups.count
            best = np.append(rising[like_maxima], rising[~like_maxima][:_REGROWTHS])
            origins += [node] * len(best)
            starts += list(grown[best])
        if starts:
            reached = self._ascend(setup.frame().from_flat(np.array(starts)))
            self.ascents += zip(origins, reached, strict=True)
