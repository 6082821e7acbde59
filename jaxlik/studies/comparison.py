"""Several solvers from the same starts."""

import dataclasses
from collections.abc import Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.model import Model
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.engine.job import Job, run
from jaxlik.engine.paths import Detail
from jaxlik.engine.runner import Runner, in_threads
from jaxlik.errors import ModelError, suggestion
from jaxlik.inference.intervals import normal_quantile
from jaxlik.io import tables
from jaxlik.io.saved import Saved, describe
from jaxlik.plots import maps as draw_maps
from jaxlik.plots import studies as draw
from jaxlik.progress import shown
from jaxlik.search.attractors import Attractors
from jaxlik.solvers.chain import Chain
from jaxlik.solvers.protocol import Solver, check_solver, stages_of, with_settings
from jaxlik.studies.maps.grid import Ahead, Grid, Runs
from jaxlik.studies.maps.result import AttractionMap, map_of
from jaxlik.studies.maps.slices import Plane
from jaxlik.studies.multistart import read_starts

if TYPE_CHECKING:
    from pandas import DataFrame

_CURVE_STEPS = 2000


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Saved, tables.Displayed):
    """Each dict is keyed by the solvers' names, and its arrays have one entry for each start."""

    success: dict[str, np.ndarray]
    """Whether the run reached the best maximum that any of the solvers found."""
    status: dict[str, np.ndarray]
    loglik: dict[str, np.ndarray]
    n_steps: dict[str, np.ndarray]
    best_loglik: float
    attractors: Any
    maps: dict[str, AttractionMap]
    """Each solver's map, if the starts were given as `axes`."""
    metadata: dict[str, Any]
    _evaluations: dict[str, np.ndarray]
    _seconds: dict[str, list[float]]
    _curves: dict[str, np.ndarray]
    _curve_start: int

    def table(self, level: float = 0.95) -> "DataFrame":
        """A row for each solver.

        `success` is a fraction, with Wilson's interval. `other_maxima` and the failures are
        fractions too. The counts of steps and evaluations are means per start. `seconds` adds up
        the time of all threads or workers, without `compile_seconds`.
        """
        z = normal_quantile(level)
        rows = []
        for name, success in self.success.items():
            n, share, status = len(success), success.mean(), self.status[name]
            centre = (share + z * z / (2 * n)) / (1 + z * z / n)
            reach = z * np.sqrt(share * (1 - share) / n + z * z / (4 * n * n)) / (1 + z * z / n)
            seconds, compiling = self._seconds[name]
            rows.append(
                {
                    "success": share,
                    "success_lower": np.clip(centre - reach, 0, share),
                    "success_upper": np.clip(centre + reach, share, 1),
                    "other_maxima": np.mean((status == Status.CONVERGED) & ~success),
                    **{kind.name.lower(): np.mean(status == kind) for kind in list(Status)[1:]},
                    "steps": self.n_steps[name].mean(),
                    **dict(
                        zip(
                            ("values", "gradients", "hessians", "e_steps"),
                            self._evaluations[name].mean(0),
                            strict=True,
                        )
                    ),
                    "seconds": seconds,
                    "compile_seconds": compiling,
                    "best_per_second": success.sum() / seconds if seconds else np.nan,
                }
            )
        return tables.frame(
            {key: [row[key] for row in rows] for key in rows[0]}, self.success, "solver"
        )

    def plot(self, ax: Any = None, kind: str = "profile") -> Any:
        """Draw one view of the comparison, and return its axes.

        Args:
            kind: "profile" is the performance profile in evaluations. "outcomes" stacks the
                shares. "convergence" follows each solver from the start that most of them solved.
                "maps" puts the maps side by side in shared colours, on an array of axes.
        """
        if kind == "profile":
            costs = {
                name: np.where(ok, np.maximum(self._evaluations[name].max(1), 1), np.inf)
                for name, ok in self.success.items()
            }
            return draw.performance_profile(ax, costs, "evaluations")
        if kind == "outcomes":
            return draw.shares(ax, self.success, self.status)
        if kind == "convergence":
            return draw.convergence(ax, self._curves, self.best_loglik, self._curve_start)
        if kind != "maps":
            raise ModelError(
                f"There is no plot {kind!r}. "
                f"{suggestion(kind, ['profile', 'outcomes', 'convergence', 'maps'])}"
            )
        if not self.maps:
            raise ModelError("These starts are not a grid. Call compare with axes= to draw maps.")
        return draw_maps.side_by_side(
            ax, {name: each._picture(name) for name, each in self.maps.items()}
        )

    def _display(self) -> tuple[str, Any, str]:
        table = self.table()
        visible = table.loc[:, table.any() | (table.columns == "success")].round(3)
        count = len(next(iter(self.success.values())))
        return (
            f"{count:,} starts of {self.metadata['model']}; best maximum {self.best_loglik:.6f}",
            visible,
            "",
        )


@shown
def compare(
    model: Model,
    data: Any,
    solvers: Mapping[str, Solver],
    starts: Mapping[str, Any] | None = None,
    *,
    axes: Mapping[str, Any] | Plane | None = None,
    at: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    refine: bool = False,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Comparison:
    """Run each solver from the same starts: either `starts`, or the grid of `axes` and `at`.

    `solvers` is a dict by name. The other arguments are those of `attraction_map`. With `refine`, a
    start that was filled in counts like the run that stands for it, in time too.
    """
    if not isinstance(solvers, Mapping) or not solvers:
        raise ModelError("solvers must be a dict by name, such as {'newton': Newton()}.")
    if (starts is None) == (axes is None) or (axes is None and at is not None):
        raise ModelError("Give compare either starts, or axes (and perhaps at), but not both.")
    if refine and axes is None:
        raise ModelError("refine=True needs a grid. Give axes= in place of starts.")
    solvers = {name: check_solver(solver) for name, solver in solvers.items()}
    runner, setup = Runner("compare", executor, checkpoint), Setup.of(model, data, fixed)
    grid = (
        None if axes is None else Grid.of(setup, axes, at, refine, Ahead(runner, solvers.values()))
    )
    first = next(iter(solvers.values()))
    template = grid.job(first) if grid else Job.batch(setup, first, read_starts(setup, starts))
    known = grid.known if grid else Attractors(setup, template.blocks)
    jobs = {name: dataclasses.replace(template, solver=solver) for name, solver in solvers.items()}
    for program in runner.prepare(jobs.values()):
        program.wait()  # Compiling beside a solver's runs would add to their time.

    def run_all(name: str) -> Runs:
        if grid:
            return grid.run(solvers[name], runner, str(name))
        outcome = runner.run(jobs[name], str(name))
        return Runs(
            outcome, known.assign(outcome, solvers[name]), np.ones(len(outcome.status), bool)
        )

    runs, seconds = {}, {}
    for name in solvers:
        before, runs[name] = runner.compile_seconds, run_all(name)
        seconds[name] = [float(runs[name].outcome.seconds.sum()), runner.compile_seconds - before]
    outcomes = {name: each.outcome for name, each in runs.items()}
    found = {name: each.found for name, each in runs.items()}
    success = {name: known.success(each) for name, each in found.items()}
    contour = grid.contour() if grid else None
    telling = _telling_start(success, sum(each.n_steps for each in outcomes.values()))
    curves = dict(in_threads(lambda name: _curve(jobs[name].part(np.array([telling]))), list(jobs)))
    return Comparison(
        success=success,
        status={name: each.status for name, each in outcomes.items()},
        loglik={name: each.loglik for name, each in outcomes.items()},
        n_steps={name: each.n_steps for name, each in outcomes.items()},
        best_loglik=known.best,
        attractors=known.labelled(np.concatenate(list(found.values())))[1],
        maps={n: map_of(grid, s, runs[n], contour) for n, s in solvers.items()} if grid else {},
        metadata=describe(
            setup.likelihood.name,
            {n: repr(s) for n, s in solvers.items()},
            getattr(starts, "seed", None),
        ),
        _evaluations={name: each.evaluations for name, each in outcomes.items()},
        _seconds=seconds,
        _curves={name: curves[name] for name in solvers},
        _curve_start=telling,
    )


def _telling_start(success: dict[str, np.ndarray], steps: Any) -> int:
    """Of the starts that the most solvers solved, the one of median difficulty."""
    solved = np.sum(list(success.values()), axis=0)
    candidates = np.flatnonzero(solved == solved.max())
    return int(candidates[np.argsort(steps[candidates])[len(candidates) // 2]])


def _curve(job: Job) -> np.ndarray:
    """The log-likelihood at each step of a job's one run. The start is known only after all runs."""
    stages = [
        with_settings(stage, max_steps=min(stage.max_steps, _CURVE_STEPS))
        for stage in stages_of(job.solver)
    ]
    outcome = run(dataclasses.replace(job, solver=Chain(*stages), traced=Detail.SKETCH))
    trace = outcome.report["path"][0].trace(job.setup)
    return np.stack([trace.step, trace.loglik], 1)
