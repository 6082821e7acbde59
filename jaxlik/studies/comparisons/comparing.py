"""Run several solvers from the same starts."""

import dataclasses
from collections.abc import Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import Data, Values
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.public_calls import public_call
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError
from jaxlik.execution.job import Job, run
from jaxlik.execution.paths import Detail
from jaxlik.execution.runner import Runner
from jaxlik.execution.threads import in_threads
from jaxlik.io.saved import describe
from jaxlik.search.attractors import Attractors, near_misses, unfinished
from jaxlik.search.estimate import DEFAULT
from jaxlik.solvers.chain import Chain
from jaxlik.solvers.protocol import Solver, check_solver, stages_of, traits_of, with_settings
from jaxlik.studies.comparisons.result import Comparison
from jaxlik.studies.maps.grid import Grid, Runs
from jaxlik.studies.maps.laying_out import lay_out_grid
from jaxlik.studies.maps.result import map_of
from jaxlik.studies.maps.slices import Plane
from jaxlik.studies.multistart import read_starts
from jaxlik.verdict.results import Outcome

_CURVE_STEPS = 2000


@dataclasses.dataclass(frozen=True)
class Scatter:
    """Starts that lie on no grid, with the part of a `Grid`'s interface that a comparison uses."""

    known: Attractors
    starts: np.ndarray

    @classmethod
    def of(cls, setup: Setup, starts: Values) -> "Scatter":
        flat = read_starts(setup, starts)
        return cls(Attractors(setup, len(flat)), flat)

    def job_of(self, solver: Solver, runs: np.ndarray) -> Job:
        return Job.batch(self.known.setup, solver, self.starts).part(runs)

    def run(self, solver: Solver, runner: Runner, title: str) -> Runs:
        return Runs.of(Job.batch(self.known.setup, solver, self.starts), runner, self.known, title)


def check_solvers(solvers: Any) -> dict[str, Solver]:
    if not isinstance(solvers, Mapping) or not solvers:
        raise ModelError("solvers must be a dict by name, such as {'newton': Newton()}.")
    return {name: check_solver(solver) for name, solver in solvers.items()}


@public_call
def compare(
    model: Model,
    data: Data,
    solvers: Mapping[str, Solver],
    starts: Values | None = None,
    *,
    axes: Mapping[str, ArrayLike] | Plane | None = None,
    at: Values | None = None,
    fixed: Values | None = None,
    refine: bool = False,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Comparison:
    """Run several solvers from the same starts, and judge them all by one verdict.

    Args:
        model: A `Model`, or a built-in one.
        data: The data, in the form that the model takes.
        solvers: The solvers by name, such as `{"newton": Newton()}`.
        starts: A dict of arrays with a leading axis, as from `Box.sample`.
        axes: In place of `starts`, a grid or a `Plane`, as in `attraction_map`.
        at: With `axes`, where the other parameters start.
        fixed: Values to hold, by name or label.
        refine: With `axes`, run only the starts near the edges of basins. One that is filled in counts
            like the run that stands for it, in time too.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks of work, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    Returns:
        A `Comparison`.

    Raises:
        ModelError: If the model, the solver or another argument is not valid.
        DataError: If the model cannot read the data, or the checkpoint belongs to another study.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> starts = jl.Box({"scale": (4, 7), "shape": (3, 6)}).sample(model, 20)
        >>> result = jl.compare(model, data, {"a": jl.TrustRegion(), "b": jl.Newton()}, starts)
        >>> float(result.table().loc["a", "success"])
        1.0
    """
    solvers = check_solvers(solvers)
    if (starts is None) == (axes is None) or (axes is None and at is not None):
        raise ModelError("Give compare either starts, or axes (and perhaps at), but not both.")
    if refine and axes is None:
        raise ModelError("refine=True needs a grid. Give axes= in place of starts.")
    runner, setup = Runner("compare", executor, checkpoint), Setup.of(model, data, fixed)
    field = (
        Scatter.of(setup, cast(Values, starts))
        if axes is None
        else lay_out_grid(
            setup, axes, at=at, refine=refine, runner=runner, solvers=solvers.values()
        )
    )
    result = run_all(field, solvers, runner, getattr(starts, "seed", None))
    telling = _telling_start(result)
    alone = any(traits_of(solver).on_host for solver in solvers.values())
    jobs = {name: field.job_of(solver, np.array([telling])) for name, solver in solvers.items()}
    curves = dict(in_threads(lambda name: _curve(jobs[name]), list(jobs), alone))
    return dataclasses.replace(
        result, _curves={name: curves[name] for name in solvers}, _curve_start=telling
    )


def run_all(
    field: Scatter | Grid, solvers: dict[str, Solver], runner: Runner, seed: object
) -> Comparison:
    """The comparison, without its curves of convergence."""
    known = field.known
    for program in runner.prepare(
        field.job_of(each, np.zeros(1, int)) for each in solvers.values()
    ):
        program.wait()  # Compiling beside a solver's runs would add to their time.
    runs, seconds = {}, {}
    for name, solver in solvers.items():
        before, runs[name] = runner.compile_seconds, field.run(solver, runner, str(name))
        seconds[name] = [float(runs[name].outcome.seconds.sum()), runner.compile_seconds - before]
    _add_nearly_missed(field, [each.outcome for each in runs.values()])

    def by_solver(attribute: str) -> dict[str, np.ndarray]:
        return {name: getattr(each.outcome, attribute) for name, each in runs.items()}

    maps = {}
    if isinstance(field, Grid):
        contour = field.contour()
        maps = {name: map_of(field, solvers[name], each, contour) for name, each in runs.items()}
    errors = {name: each.outcome.on_errors(name) for name, each in runs.items()}
    return Comparison(
        success={name: known.success(each.found) for name, each in runs.items()},
        status=by_solver("status"),
        loglik=by_solver("loglik"),
        n_steps=by_solver("n_steps"),
        best_loglik=known.best,
        attractors=known.labelled(np.concatenate([each.found for each in runs.values()]))[1],
        maps=maps,
        errors={name: text for name, text in errors.items() if text},
        metadata=describe(
            known.setup.likelihood.name, {n: repr(s) for n, s in solvers.items()}, seed
        ),
        _claims=by_solver("claim"),
        _erred={name: each != b"" for name, each in by_solver("error").items()},
        _evaluations=by_solver("evaluations"),
        _seconds=seconds,
        _n_params=known.setup.frame().size,
        _curves={},
        _curve_start=0,
    )


def _add_nearly_missed(field: Scatter | Grid, outcomes: list[Outcome]) -> None:
    """The best maximum may be one that runs only stopped beside. Finish the highest of those."""
    logliks = [np.where(unfinished(each.status), each.loglik, -np.inf) for each in outcomes]
    solver = int(np.argmax([each.max() for each in logliks]))
    highest = outcomes[solver][[logliks[solver].argmax()]]
    if logliks[solver].max() <= max(field.known.logliks, default=-np.inf):
        return
    finished = run(
        dataclasses.replace(field.job_of(DEFAULT, np.zeros(1, int)), starts=highest.flat)
    )
    if near_misses(highest.status, highest.loglik, finished.loglik)[0]:
        field.known.assign(finished, DEFAULT)


def _telling_start(result: Comparison) -> int:
    """Of the starts that the most solvers solved, the one of median difficulty."""
    solved, steps = (np.sum(list(each.values()), 0) for each in (result.success, result.n_steps))
    candidates = np.flatnonzero(solved == solved.max())
    return int(candidates[np.argsort(steps[candidates])[len(candidates) // 2]])


def _curve(job: Job) -> np.ndarray:
    """The log-likelihood at each step of a job's one run. The start is known only after all runs."""
    stages = [
        with_settings(stage, max_steps=min(stage.max_steps, _CURVE_STEPS))
        for stage in stages_of(job.solver)
    ]
    outcome = run(dataclasses.replace(job, solver=Chain(*stages), path_detail=Detail.SKETCH))
    trace = outcome.report["path"][0].trace(job.setup)
    return np.stack([trace.step, trace.loglik], 1)
