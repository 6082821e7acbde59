"""`attraction_map`, and what it returns."""

import contextlib
import dataclasses
from collections.abc import Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import Data, HostParams, Values
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.markup import Labels
from jaxlik.core.public_calls import public_call
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError, warn, whole_number
from jaxlik.execution.runner import Runner
from jaxlik.fitting.result import Fit, report
from jaxlik.io import tables
from jaxlik.io.saved import LIVE, Metadata, Saved, describe, name_of, solver_name_in
from jaxlik.plots import maps as draw
from jaxlik.plots.contours import Contours
from jaxlik.plots.map_layers import Picture
from jaxlik.plots.style import is_geometric
from jaxlik.plots.wording import reworded
from jaxlik.search.attractors import near_misses
from jaxlik.solvers.protocol import Solver, check_solver
from jaxlik.studies.maps import edges
from jaxlik.studies.maps.explaining import flow_on, inertia_on
from jaxlik.studies.maps.grid import Grid, Runs
from jaxlik.studies.maps.laying_out import lay_out_grid
from jaxlik.studies.maps.slices import Plane, read_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_INSIDE = 1e-6
"""A live window that crosses a bound is cut off this share of its width inside it."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AttractionMap(Saved, tables.Displayed):
    """`labels`, `success`, `status`, `n_steps` and `evaluated` are shaped like the axes."""

    axes: dict[str, np.ndarray]
    labels: np.ndarray
    """The row of `attractors` that each start reached, or -1."""
    success: np.ndarray
    """Whether each start reached the best maximum known, from this map or from the estimate."""
    status: np.ndarray
    n_steps: np.ndarray
    evaluated: np.ndarray
    """Whether each start was run. With `refine=True`, the others repeat a neighbour that was."""
    attractors: "DataFrame"
    """Each maximum reached, highest first, with its `loglik`, `count` and `share`."""
    at: HostParams
    """Where the parameters off the axes started."""
    estimate: HostParams | None
    """The best maximum known."""
    metadata: Metadata
    _near_misses: np.ndarray
    _ranks: np.ndarray
    _logliks: np.ndarray = dataclasses.field(metadata={"saved_as": "heights"})
    _marker: list[float] | None
    _marks: dict[str, list[float]]
    _contour_axes: list[np.ndarray]
    _contour: np.ndarray
    _inertia: np.ndarray | None = None
    _source: "tuple[Grid, Solver] | None" = dataclasses.field(default=None, metadata=LIVE)

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        every = np.ones(fields["labels"].shape, bool)
        return {"evaluated": every, "marks": {}, "near_misses": ~every} | fields

    @property
    def fraction(self) -> float:
        """The share of starts that reached the best maximum known."""
        return float(self.success.mean())

    @property
    @public_call
    def inertia(self) -> np.ndarray:
        """The number of upward directions of the Hessian at each start, in the solver's coordinates.

        It is 0 where the log-likelihood is concave, and -1 where it has no Hessian. It is computed when
        it is first wanted, or when the map is saved.
        """
        if self._inertia is None:
            vars(self)["_inertia"] = inertia_on(*self._require(self._source, "The inertia"))
        return cast(np.ndarray, self._inertia)

    def _before_saving(self) -> None:
        with contextlib.suppress(ModelError):  # It was loaded without, or its function has changed.
            _ = self.inertia

    def basin_entropy(self, box: int = 5) -> float:
        """The mean entropy of the outcomes within small boxes of starts (Daza et al. 2016).

        It is 0 where neighbouring starts agree, and grows as basins interleave. All failures count as
        one outcome.

        Args:
            box: The number of starts on each side of a box.

        Returns:
            The entropy, in nats.

        Examples:
            >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
            >>> axes = {"scale": np.linspace(4, 7, 9), "shape": np.linspace(3, 6, 9)}
            >>> basins = jl.attraction_map(model, data, jl.TrustRegion(), axes)
            >>> basins.basin_entropy() == 0
            True
        """
        return edges.entropy(self._in_order(), whole_number(box, "box", least=2))

    def boundary_dimension(self) -> edges.Dimension:
        """The `dimension` of the basins' edges, and its `error` (Grebogi, McDonald, Ott and Yorke 1983).

        It comes from how the share of uncertain starts falls with their distance, from 8 starts
        apart down to 1. On two axes it is 1 for a smooth edge, and nears 2 as the basins mingle.
        All failures count as one outcome.

        Returns:
            The `dimension`, and its standard `error`.
        """
        return edges.dimension(self._in_order())

    def _in_order(self) -> np.ndarray:
        return self.labels[np.ix_(*(np.argsort(values) for values in self.axes.values()))]

    def path(self, x: float, y: float | None = None, *more: float) -> Fit:
        """Follow the solver from one place on the map.

        Args:
            x: The value on the first axis.
            y: The value on the second.
            *more: The values on any further axes.

        Returns:
            The `Fit` from that start, with its `trace`.

        Raises:
            ModelError: If the map was loaded from a file, or the place lies outside the constraints.

        Examples:
            >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
            >>> axes = {"scale": np.linspace(4, 7, 9), "shape": np.linspace(3, 6, 9)}
            >>> basins = jl.attraction_map(model, data, jl.TrustRegion(), axes)
            >>> basins.path(4.5, 5).converged
            True
        """
        grid, solver = self._require(self._source, "A path")
        values = [x, *([] if y is None else [y]), *more]
        if len(values) != len(self.axes) or any(np.ndim(value) for value in values):
            raise ModelError(f"path takes one number for each of the axes {list(self.axes)}.")
        given = {name: [value] for name, value in zip(self.axes, values, strict=True)}
        place = np.concatenate(list(read_axes(grid.setup, given, grid.slice.bounds).values()))
        return report(grid.traced(solver, place), traced=True)

    def explore(self) -> "Figure":
        """A live figure: point for a start's outcome, click for its path, zoom to map a window anew.

        It needs a desktop window, or in Jupyter `%matplotlib widget` and the extra `ipympl`.

        Returns:
            The figure. In a notebook it is shown at once, and can be displayed again later.

        Raises:
            ModelError: If the map was loaded from a file, or does not have two axes.
        """
        from jaxlik.plots import explorer

        grid, _ = self._require(self._source, "Exploring")
        if len(self.axes) != 2:
            raise ModelError(f"explore needs a map over two axes, and this has {len(self.axes)}.")
        figure = explorer.Explorer(_Live(self, grid)).figure
        if not explorer.is_live(figure.canvas):
            warn(explorer.NEEDS_BACK_END, UserWarning)
        return figure

    @public_call
    def zoom(
        self,
        limits: Mapping[str, tuple[float, float]],
        *,
        progress: bool | None = None,
        executor: Executor | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> "AttractionMap":
        """Map a window anew, with as many points and the same colours.

        A logarithmic axis stays logarithmic.

        Args:
            limits: `{label: (low, high)}` for any of the axes.
            progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
            executor: Runs the chunks of work, for example Dask's `Client().get_executor()`.
            checkpoint: A folder that keeps finished chunks, so that the same call resumes.

        Returns:
            A new `AttractionMap`.

        Raises:
            ModelError: If the map was loaded from a file, or the window is not valid.

        Examples:
            >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
            >>> axes = {"scale": np.linspace(4, 7, 9), "shape": np.linspace(3, 6, 9)}
            >>> basins = jl.attraction_map(model, data, jl.TrustRegion(), axes)
            >>> basins.zoom({"scale": (5, 6)}).fraction
            1.0
        """
        grid, solver = self._require(self._source, "Zooming")
        axes = dict(self.axes)
        if not isinstance(limits, Mapping):
            raise ModelError(f"zoom takes a dict such as {{{next(iter(axes))!r}: (low, high)}}.")
        for label, window in limits.items():
            if label not in axes or np.shape(window) != (2,):
                raise ModelError(
                    f"zoom takes (low, high) for any of the axes {list(axes)}, not {label!r}: {window!r}."
                )
            in_proportion = is_geometric(axes[label], least_ratio=1.0) and min(window) > 0
            axes[label] = (np.geomspace if in_proportion else np.linspace)(
                *window, len(axes[label])
            )
        return _mapped(grid.over(axes), solver, Runner("attraction_map", executor, checkpoint))

    def _picture(self, name: str | None = None, show: str = "outcome") -> Picture:
        draw.check_show(show)
        highest = self._logliks[0] if len(self._logliks) else self._contour.max()
        return Picture(
            name=solver_name_in(self.metadata) if name is None else str(name),
            axes=self.axes,
            rank=np.append(self._ranks, -1)[self.labels],
            logliks=self._logliks,
            success=self.success,
            status=self.status,
            n_steps=self.n_steps,
            evaluated=self.evaluated,
            contour_axes=self._contour_axes,
            contour_drop=self._contour - highest,
            estimate=self._marker,
            marks=self._marks,
            near_misses=self._near_misses,
            inertia=self.inertia if show == "inertia" else None,
            flow=flow_on(*self._require(self._source, "The flow")) if show == "flow" else None,
        )

    @public_call
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        show: str = "outcome",
        contours: Contours | None = None,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> "Axes":
        """Colour each start of a map over one or two axes.

        Args:
            ax: Where to draw; by default, on a new figure.
            show: "outcome" is where each run ended, and "steps" how long it took. "inertia" is the number
                of the Hessian's upward directions, with the edge of the best maximum's basin. "flow" is
                the solver's first step, projected on the plane.
            contours: Whether to draw the log-likelihood's; or at most how many; or how far below the
                maximum each lies. By default only the outcomes have them.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.

        Raises:
            ModelError: If `show` is unknown, or is "flow" for a map that was loaded from a file.
        """
        return reworded(
            draw.attraction(ax, self._picture(show=show), show, contours), labels, title
        )

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        size = " by ".join(f"{len(values)} {label}" for label, values in self.axes.items())
        heading = (
            f"Map of {solver_name_in(self.metadata)} over {size}: {self.fraction:.1%} "
            "reach the best maximum"
        )
        share = self.evaluated.mean()
        filled = f"{share:.1%} of the starts were run, and the rest filled in." * int(share < 1)
        remarks = tables.failures(self.status), self.metadata.get("errors"), filled
        return heading, self.attractors, " ".join(filter(None, remarks))


@dataclasses.dataclass
class _Live:
    """A map, as the source of a live figure."""

    whole: AttractionMap
    grid: Grid

    def picture(self, window: Mapping[str, tuple[float, float]] | None) -> Picture:
        if window is None:
            return self.whole._picture()
        limits = {}
        for name, (low, high) in window.items():
            (least, most), room = self.grid.slice.bounds(name), _INSIDE * (high - low)
            limits[name] = max(low, least + room), min(high, most - room)
        return self.whole.zoom(limits, progress=False)._picture()

    def path(self, x: float, y: float) -> tuple[np.ndarray, str]:
        fit = self.whole.path(x, y)
        places = self.grid.slice.places(fit.trace[fit.labels].to_numpy())
        return places, f"{fit.status} after {fit.n_steps} steps, at log-likelihood {fit.loglik:.7g}"


def map_of(grid: Grid, solver: Solver, runs: Runs, contour: Any) -> AttractionMap:
    layout, known, shape = grid.setup.layout, grid.known, grid.shape
    labels, table, ranks = known.labelled(runs.found)
    best = known.points[known.ranking()[0]] if known.points else None
    return AttractionMap(
        axes=grid.axes,
        labels=labels.reshape(shape),
        success=known.success(runs.found).reshape(shape),
        status=runs.outcome.status.reshape(shape),
        n_steps=runs.outcome.n_steps.reshape(shape),
        evaluated=runs.evaluated.reshape(shape),
        attractors=table,
        at=layout.result(grid.slice.at),
        estimate=None if best is None else layout.result(best),
        metadata=describe(
            grid.setup.likelihood.name, solver, errors=runs.outcome.on_errors(name_of(solver))
        ),
        _near_misses=near_misses(runs.outcome.status, runs.outcome.loglik, known.best).reshape(
            shape
        ),
        _ranks=ranks,
        _logliks=np.array(known.logliks, float)[known.ranking()],
        _marker=None if best is None else grid.slice.estimate_place(best),
        _marks=grid.slice.marks,
        _contour_axes=contour[0],
        _contour=contour[1],
        _source=(grid, solver),
    )


def _mapped(grid: Grid, solver: Solver, runner: Runner) -> AttractionMap:
    return map_of(grid, solver, grid.run(solver, runner), grid.contour())


@public_call
def attraction_map(
    model: Model,
    data: Data,
    solver: Solver,
    axes: Mapping[str, ArrayLike] | Plane,
    *,
    at: Values | None = None,
    fixed: Values | None = None,
    refine: bool = False,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> AttractionMap:
    """Run a solver from every point of a grid, and record where it ends.

    Args:
        model: A `Model`, or a built-in one.
        data: The data, in the form that the model takes.
        solver: The solver to map.
        axes: The starting values of one or more labels, or a `Plane`.
        at: Where the other parameters start; by default at the estimate. All are free to move.
        fixed: Values to hold throughout.
        refine: Run a coarse grid, and then only the starts beside a change of outcome. The others
            are filled in, and a basin that fits between the coarse starts can be missed.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    Returns:
        An `AttractionMap`.

    Raises:
        ModelError: If the model, the solver or another argument is not valid.
        DataError: If the model cannot read the data, or the checkpoint belongs to another study.

    Examples:
        >>> from jaxlik import TrustRegion, models
        >>> axes = {"scale": np.linspace(2, 10, 9), "shape": np.linspace(1, 9, 9)}
        >>> attraction_map(models.Weibull(), [3.1, 4.6, 5.6, 6.8], TrustRegion(), axes).fraction
        1.0
    """
    runner, solver = Runner("attraction_map", executor, checkpoint), check_solver(solver)
    setup = Setup.of(model, data, fixed)
    grid = lay_out_grid(setup, axes, at=at, refine=refine, runner=runner, solvers=[solver])
    return _mapped(grid, solver, runner)
