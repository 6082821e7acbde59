"""Domains of attraction: where a solver ends from each point of a grid."""

import dataclasses
import math
from collections.abc import Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.arrays import Params
from jaxlik.core.frame import impose
from jaxlik.core.linalg import row_norms
from jaxlik.core.model import Model
from jaxlik.core.setup import Setup
from jaxlik.engine.blocks import Blocks
from jaxlik.engine.evaluator import values_at
from jaxlik.engine.job import Job
from jaxlik.engine.outcome import Outcome, in_order
from jaxlik.engine.runner import Runner
from jaxlik.errors import ModelError, whole_number
from jaxlik.io import tables
from jaxlik.io.saved import LIVE, Saved, describe
from jaxlik.limits import check_study
from jaxlik.plots import maps as draw
from jaxlik.progress import shown
from jaxlik.search.attractors import Attractors
from jaxlik.search.search import Search
from jaxlik.solvers.protocol import Solver, check_solver

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTOUR_POINTS = 64


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AttractionMap(Saved, tables.Displayed):
    """`labels`, `success`, `status` and `n_steps` are shaped like the axes, in their order."""

    axes: dict[str, np.ndarray]
    labels: np.ndarray
    """The row of `attractors` that each start reached, or -1."""
    success: np.ndarray
    """Whether each start reached the best maximum known, from this map or from the estimate."""
    status: np.ndarray
    n_steps: np.ndarray
    attractors: Any
    """Each maximum reached, highest first, with its `loglik`, `count` and `share`."""
    at: Params
    """Where the parameters off the axes started."""
    estimate: Params | None
    """The best maximum known."""
    metadata: dict[str, Any]
    _ranks: np.ndarray
    _heights: np.ndarray
    _marker: list[float] | None
    _contour_axes: list[np.ndarray]
    _contour: np.ndarray
    _source: "tuple[Grid, Solver] | None" = dataclasses.field(default=None, metadata=LIVE)

    @property
    def fraction(self) -> float:
        """The share of starts that reached the best maximum known."""
        return float(self.success.mean())

    def basin_entropy(self, box: int = 5) -> float:
        """The mean entropy of the outcomes within boxes of `box` starts a side (Daza et al. 2016).

        It is 0 where the start decides the outcome with room to spare, and grows as basins
        interleave. All failures count as one outcome.
        """
        sides = [min(whole_number(box, "box", least=2), size) for size in self.labels.shape]
        whole = self.labels[
            tuple(slice(n - n % side) for n, side in zip(self.labels.shape, sides, strict=True))
        ]
        boxes = whole.reshape(
            [k for n, side in zip(whole.shape, sides, strict=True) for k in (n // side, side)]
        )
        entropy = 0.0
        for label in np.unique(whole):
            share = (boxes == label).mean(tuple(range(1, boxes.ndim, 2)))
            entropy -= float((share * np.log(np.where(share > 0, share, 1))).mean())
        return entropy

    @shown
    def zoom(
        self,
        limits: Mapping[str, tuple[float, float]],
        *,
        progress: bool | None = None,
        executor: Executor | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> "AttractionMap":
        """Map the window `{label: (low, high)}` anew, with as many points and the same colours."""
        grid, solver = self._require(self._source, "Zooming")
        axes = dict(self.axes)
        for label, window in limits.items():
            if label not in axes or np.shape(window) != (2,):
                raise ModelError(
                    f"zoom takes (low, high) for any of the axes {list(axes)}, not {label!r}: {window!r}."
                )
            axes[label] = np.linspace(*window, len(axes[label]))
        closer = Grid(grid.known.copy(), read_axes(grid.setup, axes), grid.at, grid.from_estimate)
        return closer.run(solver, Runner("attraction_map", executor, checkpoint))

    def _picture(self, name: str) -> draw.Picture:
        rank = np.append(self._ranks, -1)[self.labels]
        drop = self._contour - (self._heights[0] if len(self._heights) else self._contour.max())
        title = f"{name}\n{self.fraction:.0%} reach the best"
        return draw.Picture(
            title,
            self.axes,
            rank,
            self._heights,
            self.status,
            self.n_steps,
            self._contour_axes,
            drop,
            self._marker,
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Colour each start by where it ended, darker for more steps, under the contours."""
        return draw.attraction(ax, self._picture(self.metadata["solver"].split("(")[0]))

    def _display(self) -> tuple[str, Any, str]:
        size = " by ".join(f"{len(values)} {label}" for label, values in self.axes.items())
        heading = (
            f"Map of {self.metadata['solver'].split('(')[0]} over {size}: {self.fraction:.1%} "
            "reach the best maximum"
        )
        return heading, self.attractors, tables.failures(self.status)


def read_axes(setup: Setup, axes: Any) -> dict[str, np.ndarray]:
    if not isinstance(axes, Mapping) or not axes:
        raise ModelError(
            "axes must be a dict from labels to their values, such as {'scale': np.linspace(2, 10, 100)}."
        )
    checked = {}
    for label, given in axes.items():
        index = setup.layout.position(label, "axes")
        if setup.held is not None and setup.held[index]:
            raise ModelError(f"{label} is fixed, so it cannot be an axis too.")
        values = np.array(given, float)
        if values.ndim != 1 or not len(values):
            raise ModelError(
                f"The axis {label} must be a one-dimensional array of values, not shape {values.shape}."
            )
        low, high = setup.layout.bounds[:, index]
        if (bad := ~((values > low) & (values < high))).any():
            raise ModelError(
                f"The axis {label} includes {values[bad][0]:g}, but {label} must lie strictly "
                f"between {low:g} and {high:g}."
            )
        checked[label] = values
    check_study(math.prod(map(len, checked.values())), setup.layout.size)
    return checked


@dataclasses.dataclass(frozen=True)
class Grid:
    """The starts of a map, and the maxima known on it."""

    known: Attractors
    axes: dict[str, np.ndarray]
    at: np.ndarray
    from_estimate: bool
    """Whether the starts take some of their values from the estimate."""

    @property
    def setup(self) -> Setup:
        return self.known.setup

    @classmethod
    def of(cls, setup: Setup, axes: Any, at: Mapping[str, Any] | None) -> "Grid":
        """Find the estimate, which is the first known maximum and the default for `at`."""
        layout, axes = setup.layout, read_axes(setup, axes)
        point, given = layout.read(at or {}, "at")
        for label, values in axes.items():
            index = layout.positions[label]
            point[index] = point[index] if given[index] else np.median(values)
        chosen = given | np.isin(layout.labels, list(axes))
        complete = (chosen if setup.held is None else chosen | setup.held).all()

        found = Search(setup).best()
        if not found.converged and complete and layout.contains(setup.imposed(point)).all():
            found = Search(setup).climb(setup.imposed(point))
        estimate = in_order(setup, found.outcome, found.blocks)
        known = Attractors(setup, Blocks.for_runs(setup, math.prod(map(len, axes.values()))))
        if found.converged:
            known.add(estimate.flat[0], estimate.loglik[0], row_norms(estimate.factor[0]))
        elif not complete and not layout.contains(estimate.flat[0]).all():
            raise ModelError(
                "No estimate was found for the parameters off the axes to start from. Give them in at=."
            )
        base = estimate.flat[0] if layout.contains(estimate.flat[0]).all() else point
        base = setup.imposed(impose(layout, base, given, point))
        layout.check(base, "at", exempt=setup.held)
        return cls(known, axes, base, not complete)

    def starts(self, axes: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """A start that breaks a joint constraint, such as weights above 1 in all, is NaN."""
        layout, axes = self.setup.layout, axes or self.axes
        flat = np.tile(self.at, (math.prod(map(len, axes.values())), 1))
        values = flat.copy()
        indices = [layout.positions[label] for label in axes]
        for index, mesh in zip(
            indices, np.meshgrid(*axes.values(), indexing="ij", copy=False), strict=True
        ):
            values[:, index] = mesh.ravel()
        held = np.zeros(layout.size, bool) if self.setup.held is None else self.setup.held
        flat = impose(layout, flat, held | np.isin(np.arange(layout.size), indices), values)
        if len(indices) > 1 or held.any():
            flat[~(layout.contains(flat) | held).all(1)] = np.nan
        return flat

    def job(self, solver: Solver) -> Job:
        return Job.batch(self.setup, solver, self.starts(), from_estimate=self.from_estimate)

    def run(self, solver: Solver, runner: Runner) -> AttractionMap:
        outcome = runner.run(self.job(solver), "map")
        return self.result(solver, outcome, self.known.assign(outcome, solver), self.contour())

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
        heights = values_at(self.setup, self.starts(coarse), self.known.blocks)
        return list(coarse.values()), heights.reshape([len(values) for values in coarse.values()])

    def result(
        self, solver: Solver, outcome: Outcome, found: np.ndarray, contour: Any
    ) -> AttractionMap:
        layout, known = self.setup.layout, self.known
        shape = [len(values) for values in self.axes.values()]
        labels, table, ranks = known.labelled(found)
        best = known.points[known.ranking()[0]] if known.points else None
        return AttractionMap(
            axes=self.axes,
            labels=labels.reshape(shape),
            success=known.success(found).reshape(shape),
            status=outcome.status.reshape(shape),
            n_steps=outcome.n_steps.reshape(shape),
            attractors=table,
            at=layout.result(self.at),
            estimate=None if best is None else layout.result(best),
            metadata=describe(self.setup.likelihood.name, solver),
            _ranks=ranks,
            _heights=np.array(known.heights, float)[known.ranking()],
            _marker=None
            if best is None
            else [float(best[layout.positions[label]]) for label in self.axes],
            _contour_axes=contour[0],
            _contour=contour[1],
            _source=(self, solver),
        )


@shown
def attraction_map(
    model: Model,
    data: Any,
    solver: Solver,
    axes: Mapping[str, Any],
    *,
    at: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> AttractionMap:
    """Run a solver from every point of a grid, and record where it ends.

    Args:
        axes: The starting values of one or more labels.
        at: Where the other parameters start; by default at the estimate. All are free to move.
        fixed: Values to hold throughout.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    >>> from jaxlik import TrustRegion, models
    >>> axes = {"scale": np.linspace(2, 10, 9), "shape": np.linspace(1, 9, 9)}
    >>> attraction_map(models.Weibull(), [3.1, 4.6, 5.6, 6.8], TrustRegion(), axes).fraction
    1.0
    """
    runner, solver = Runner("attraction_map", executor, checkpoint), check_solver(solver)
    return Grid.of(Setup.of(model, data, fixed), axes, at).run(solver, runner)
