"""One solver from many starts."""

import dataclasses
from collections.abc import Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from jaxlik.core.arrays import Data, HostParams, Values
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.markup import Labels
from jaxlik.core.public_calls import public_call
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError
from jaxlik.execution.job import Job
from jaxlik.execution.runner import Runner
from jaxlik.fitting.result import Fit, report, warn_unless_converged
from jaxlik.inference.intervals.proportions import share_columns
from jaxlik.io import tables
from jaxlik.io.saved import Metadata, Saved, describe, name_of, solver_name_in
from jaxlik.limits import check_study
from jaxlik.plots import studies as draw
from jaxlik.plots.wording import reworded
from jaxlik.search.attractors import Attractors, chance_of_new
from jaxlik.search.estimate import DEFAULT, Estimate
from jaxlik.search.ranking import best_run
from jaxlik.search.rivals import proper_rivals
from jaxlik.solvers.protocol import Solver, check_solver
from jaxlik.studies.box import Box
from jaxlik.studies.degenerate import degenerate_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MultiStart(Saved, tables.Displayed):
    """The arrays, and those in `starts` and `params`, have a leading axis over the starts."""

    starts: HostParams
    params: HostParams
    loglik: np.ndarray
    status: np.ndarray
    n_steps: np.ndarray
    labels: np.ndarray
    """The row of `attractors` that each start reached, or -1."""
    success: np.ndarray
    """Whether each start reached the highest maximum that any did."""
    attractors: "DataFrame"
    """Each maximum reached, highest first: each label, `loglik`, `count`, `share`, and the `lower` and
    `upper` ends of Wilson's 95% interval for the share."""
    degenerate: "DataFrame | None" = None
    """The same for the ends at which groups have merged or emptied, by their level of log-likelihood,
    with the number of `groups` left. For your own model it has all `FLAT` and `BOUNDARY` ends.
    It is `None` in a file from before format 6."""
    best: Fit
    metadata: Metadata

    @property
    def fraction(self) -> float:
        return float(self.success.mean())

    @property
    def unseen(self) -> float:
        """The chance that one more start like these finds a new maximum."""
        return chance_of_new(self.labels)

    def plot(
        self, ax: "Axes | None" = None, *, labels: Labels | None = None, title: str | None = None
    ) -> "Axes":
        """The share of starts that ended at each maximum, and in each kind of failure.

        Args:
            ax: Where to draw; by default, on a new figure.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.
        """
        logliks, _, shares = self.attractors.iloc[:, len(self.best.labels) :].to_numpy().T[:3]
        drawn = draw.outcomes(ax, solver_name_in(self.metadata), logliks, shares, self.status)
        return reworded(drawn, labels, title)

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        heading = (
            f"{len(self.status):,} starts of {self.metadata['model']}: {self.fraction:.1%} reach "
            "the best maximum found"
        )
        chance = f"Chance of a new maximum: {self.unseen:.2g}."
        remarks = tables.failures(self.status), self.metadata.get("errors"), chance
        return heading, self.attractors, " ".join(filter(None, remarks))


def read_starts(setup: Setup, starts: Values) -> np.ndarray:
    if isinstance(starts, Box):
        raise ModelError("starts must be a dict of arrays. Draw one with box.sample(model, n).")
    if isinstance(starts, Mapping):  # Broadcast arrays can describe more starts than memory holds.
        entries = setup.layout.entries(starts)
        lengths = (shape[0] for _, each in entries if (shape := np.shape(each)))
        check_study(max(lengths, default=1), setup.layout.size)
    flat = setup.read_starts(starts, "starts", batch=True)
    if not len(flat):
        raise ModelError("starts is empty. Give at least one.")
    return flat


@public_call
def multistart(
    model: Model,
    data: Data,
    starts: Values,
    *,
    solver: Solver | None = None,
    fixed: Values | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> MultiStart:
    """Run a solver from many starts, and gather the maxima that it finds.

    Args:
        model: A `Model`, or a built-in one.
        data: The data, in the form that the model takes.
        starts: A dict of arrays with a leading axis, as from `Box.sample`.
        solver: By default the trust region. A large study then climbs in mixed precision, and
            `metadata["solver"]` says so.
        fixed: Values to hold, by name or label.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks of work, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    Returns:
        A `MultiStart`.

    Raises:
        ModelError: If the model, the solver or another argument is not valid.
        DataError: If the model cannot read the data, or the checkpoint belongs to another study.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> starts = jl.Box({"scale": (4, 7), "shape": (3, 6)}).sample(model, 20)
        >>> len(jl.multistart(model, data, starts).attractors)
        1
    """
    runner = Runner("multistart", executor, checkpoint)
    setup = Setup.of(model, data, fixed)
    job = Job.batch(
        setup, DEFAULT if solver is None else check_solver(solver), read_starts(setup, starts)
    )
    job = runner.with_quickest_precision(job) if solver is None else job
    solver = job.solver
    outcome = runner.run(job, "multistart")
    known = Attractors(setup, job.batch_size)
    found = known.assign(outcome, solver)
    labels, table, _ = known.labelled(found)
    shares = share_columns(np.bincount(labels[labels >= 0]), len(labels))
    interval = {end: shares[end] for end in ("lower", "upper")}
    seed = getattr(starts, "seed", None)
    winner = best_run(setup, outcome)
    rivals = proper_rivals(known, found[winner])
    run = Estimate(setup, outcome[[winner]], solver, job.batch_size, rivals=rivals)
    best = report(run, seed)
    warn_unless_converged(best, "No start converged. The highest end is ")
    return MultiStart(
        starts=setup.layout.unflatten(job.starts),
        params=setup.layout.unflatten(setup.ordering(outcome.flat)),
        loglik=outcome.loglik,
        status=outcome.status,
        n_steps=outcome.n_steps,
        labels=labels,
        success=known.success(found),
        attractors=tables.frame(tables.beside(table, interval), name=table.index.name),
        degenerate=degenerate_table(setup, outcome),
        best=best,
        metadata=describe(
            setup.likelihood.name, solver, seed, errors=outcome.on_errors(name_of(solver))
        ),
    )
