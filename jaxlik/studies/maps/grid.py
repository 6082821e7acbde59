"""Run a solver over the starts of a map."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlik import backend
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError
from jaxlik.execution.job import Job, run
from jaxlik.execution.paths import Detail
from jaxlik.execution.runner import Runner
from jaxlik.search.attractors import Attractors
from jaxlik.search.estimate import Estimate
from jaxlik.solvers.protocol import Solver
from jaxlik.studies.maps import slices
from jaxlik.studies.maps.refining import refined
from jaxlik.studies.maps.slices import Axes, Slice
from jaxlik.verdict.results import Outcome, joined

_CONTOUR_POINTS = 64


class Runs(NamedTuple):
    """One entry for each start. One that was filled in repeats the run that stands for it."""

    outcome: Outcome
    found: np.ndarray
    """Its maximum among the known ones, or -1."""
    evaluated: np.ndarray

    @classmethod
    def of(cls, job: Job, runner: Runner, known: Attractors, title: str) -> "Runs":
        """Run every start of a job."""
        outcome = runner.run(job, title)
        return cls(outcome, known.assign(outcome, job.solver), np.ones(len(job.starts), bool))


@dataclasses.dataclass(frozen=True)
class Grid:
    """The starts of a map, and the maxima known on it."""

    known: Attractors
    slice: Slice
    axes: Axes
    from_estimate: bool
    """Whether the starts take some of their values from an estimate."""
    refine: bool

    @property
    def setup(self) -> Setup:
        return self.known.setup

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def over(self, axes: Mapping[str, ArrayLike]) -> "Grid":
        """Other values on the same axes, with the same maxima known."""
        checked = slices.read_axes(self.setup, axes, self.slice.bounds)
        return dataclasses.replace(self, known=self.known.copy(), axes=checked)

    def job(self, solver: Solver, places: np.ndarray | None = None, **options: Any) -> Job:
        """All the starts, or those at some places. Either way it takes the same programs."""
        starts = self.slice.starts(slices.all_places(self.axes) if places is None else places)
        size = math.prod(self.shape)
        return Job(self.setup, solver, starts, size, from_estimate=self.from_estimate, **options)

    def job_of(self, solver: Solver, points: np.ndarray) -> Job:
        """The starts with these indices into the flattened grid."""
        return self.job(solver, self.places_of(points))

    def places_of(self, points: np.ndarray) -> np.ndarray:
        """From indices into the flattened grid."""
        indices = np.unravel_index(points, self.shape)
        return np.stack([axis[i] for axis, i in zip(self.axes.values(), indices, strict=True)], 1)

    def run(self, solver: Solver, runner: Runner, title: str = "map") -> Runs:
        if self.refine:
            return self._run_at_edges(solver, runner, title)
        return Runs.of(self.job(solver), runner, self.known, title)

    def _run_at_edges(self, solver: Solver, runner: Runner, title: str) -> Runs:
        # Refining goes by neighbours, so it sees each axis in ascending order.
        order = np.ix_(*(np.argsort(values, kind="stable") for values in self.axes.values()))
        original = np.arange(math.prod(self.shape)).reshape(self.shape)[order].ravel()
        rounds: list[tuple[np.ndarray, Outcome, np.ndarray]] = []

        def outcomes(points: np.ndarray) -> np.ndarray:
            outcome, found, _ = Runs.of(
                self.job_of(solver, original[points]), runner, self.known, title
            )
            rounds.append((points, outcome, found))
            return np.where(found >= 0, found, -outcome.status.astype(int))

        source = refined(self.shape, outcomes, self._marked_points()).ravel()
        points, parts, found = zip(*rounds, strict=True)
        row = np.full(len(source), -1)
        row[np.concatenate(points)] = np.arange(sum(map(len, points)))
        back = np.argsort(original)
        rows = row[source][back]
        return Runs(joined(list(parts))[rows], np.concatenate(found)[rows], row[back] >= 0)

    def _marked_points(self) -> np.ndarray:
        """Those nearest to each known maximum and each mark, in the sorted grid."""
        maxima = np.reshape(self.known.points, (-1, self.setup.layout.size))
        marks = np.reshape(list(self.slice.marks.values()), (-1, len(self.axes)))
        places = np.concatenate([self.slice.places(maxima), marks])
        nearest = [
            abs(np.sort(values) - column[:, None]).argmin(1)
            for values, column in zip(self.axes.values(), places.T, strict=True)
        ]
        return np.ravel_multi_index(nearest, self.shape)

    def traced(self, solver: Solver, place: np.ndarray) -> Estimate:
        """One run with its path. It takes the map's own programs, and so ends as the map does."""
        job = self.job(solver, place[None], path_detail=Detail.EVERY_STEP, covariance=True)
        if np.isnan(job.starts).any():
            raise ModelError(f"The start at {place.tolist()} lies outside the constraints.")
        return Estimate(self.setup, run(job), solver, job.batch_size)

    @np.errstate(all="ignore")
    def contour(self) -> tuple[list[np.ndarray], np.ndarray]:
        if len(self.axes) != 2:
            return [], np.zeros(1)
        coarse = {
            label: np.sort(values)[
                np.unique(np.linspace(0, len(values) - 1, _CONTOUR_POINTS).round().astype(int))
            ]
            for label, values in self.axes.items()
        }
        starts = self.slice.starts(slices.all_places(coarse))
        logliks = backend.values_at(self.setup, starts, self.known.batch_size)
        return list(coarse.values()), logliks.reshape([len(values) for values in coarse.values()])
