"""One model, fitted to many data sets side by side."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence, Sized
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.arrays import Data, HostParams, Tree, Values
from jaxlik.core.likelihoods.model import Model, check_model
from jaxlik.core.linalg import row_norms
from jaxlik.core.markup import Labels
from jaxlik.core.packing import IfPicklable
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.public_calls import public_call
from jaxlik.core.samples.observations import Observations
from jaxlik.core.setup import Setup
from jaxlik.core.status import ON_AN_EDGE, Status, is_supremum
from jaxlik.errors import DataError, ModelError, warn
from jaxlik.execution.job import Job
from jaxlik.execution.ordering import in_order
from jaxlik.execution.runner import Runner
from jaxlik.fitting.reporting import data_record, model_record
from jaxlik.fitting.result import Fit, fit_of
from jaxlik.inference.information import with_robust_errors
from jaxlik.io import tables
from jaxlik.io.saved import LIVE, Metadata, Saved, describe
from jaxlik.limits import check_study
from jaxlik.plots import studies as draw
from jaxlik.plots.wording import reworded
from jaxlik.search.estimate import DEFAULT
from jaxlik.search.ranking import outranks
from jaxlik.search.search import Search
from jaxlik.search.starts import Given
from jaxlik.solvers.precision import phases_of
from jaxlik.solvers.protocol import Solver, check_solver, traits_of
from jaxlik.solvers.reseeding import Reseeding
from jaxlik.studies.stacking import Batch, batches
from jaxlik.verdict.results import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fits(Saved, tables.Displayed):
    """A sequence with one `Fit` for each data set. Its own arrays have a leading axis over them."""

    metadata: Metadata
    _layout: Layout
    _runs: dict[str, Tree]
    """The fields of an `Outcome`."""
    _n_obs: np.ndarray
    _source: tuple[Model, Sequence[Data], Values | None] | None = dataclasses.field(
        default=None, metadata=LIVE
    )
    _solver: IfPicklable[Solver] = dataclasses.field(default_factory=IfPicklable, metadata=LIVE)

    @property
    def params(self) -> HostParams:
        return self._layout.unflatten(self._runs["flat"])

    @property
    def se(self) -> HostParams:
        return self._layout.unflatten(row_norms(self._runs["factor"]), constant=0.0)

    @property
    def loglik(self) -> np.ndarray:
        return self._runs["loglik"]

    @property
    def status(self) -> np.ndarray:
        return self._runs["status"]

    @property
    def n_steps(self) -> np.ndarray:
        return self._runs["n_steps"]

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    def __len__(self) -> int:
        return len(self.status)

    def __iter__(self) -> Iterator[Fit]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        outcome = Outcome.of_saved(self._runs)[[index]]
        setup, metadata = None, self.metadata
        if self._source is not None:
            model, datasets, fixed = self._source
            setup = Setup.of(model, datasets[index], fixed)
            metadata = metadata | data_record(setup)
        return fit_of(
            self._layout, outcome, self._n_obs[index], metadata, setup, self._solver.value
        )

    def table(self) -> "DataFrame":
        """The fits in one table.

        Returns:
            A row for each data set: each label, its `se(label)`, `loglik` and `status`.
        """
        labels, errors = self._layout.labels, row_norms(self._runs["factor"])
        more = {f"se({label})": column for label, column in zip(labels, errors.T, strict=True)}
        columns = tables.by_label(
            labels,
            self._runs["flat"],
            **more,
            loglik=self.loglik,
            status=tables.status_names(self.status),
        )
        return tables.frame(columns, name="data set")

    def plot(
        self,
        ax: "Axes | None" = None,
        label: str | None = None,
        *,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> "Axes":
        """A histogram of one label's converged estimates.

        Args:
            ax: Where to draw; by default, on a new figure.
            label: The one to draw; by default the first.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.
        """
        label = self._layout.labels[0] if label is None else label
        drawn = draw.histogram(
            ax,
            label,
            self._runs["flat"][self.converged, self._layout.position(label, "label")],
            len(self),
        )
        return reworded(drawn, labels, title)

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        return (
            f"{len(self):,} fits of {self.metadata['model']}",
            self.table(),
            tables.failures(self.status),
        )


@public_call
def fit_many(
    model: Model,
    datasets: Sequence[Data],
    start: Values | None = None,
    *,
    solver: Solver | None = None,
    fixed: Values | None = None,
    seed: int = 0,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Fits:
    """Fit one model to many data sets, in batches.

    Failed fits stay in the result with their status, and one `ConvergenceWarning` counts them.

    Args:
        model: A `Model`, or a built-in one.
        datasets: A list of data sets. They may differ in size.
        start: One start for all, or arrays with a leading axis over the data sets. By default the model
            proposes them.
        solver: By default the trust region, or `Reseeding` for a mixture.
        fixed: Values to hold, by name or label.
        seed: The same seed gives the same result.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks of work, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    Returns:
        `Fits`: a sequence with a `Fit` for each data set.

    Raises:
        ModelError: If the model, the solver or another argument is not valid.
        DataError: If the model cannot read the data, or the checkpoint belongs to another study.

    Examples:
        >>> len(jl.fit_many(jl.models.Weibull(), [[3.1, 4.6, 5.6, 6.8], [1.0, 2.0, 4.0]]))
        2
    """
    runner = Runner("fit_many", executor, checkpoint)
    fits = run_many(check_model(model), datasets, start, solver, fixed, seed, runner)
    if not fits.converged.all():
        warn(f"{len(fits):,} fits. {tables.failures(fits.status, counts=True)}")
    return fits


def supremum_logliks(fits: Fits) -> np.ndarray:
    """Each fit's log-likelihood, or NaN unless nothing nearby is higher."""
    return np.where(is_supremum(fits.status, fits._runs["cause"]), fits.loglik, np.nan)


def run_many(
    model: Model,
    datasets: Any,
    start: Values | None,
    solver: Solver | None,
    fixed: Values | None,
    seed: int,
    runner: Runner,
) -> Fits:
    if (
        isinstance(datasets, Mapping | Observations)
        or hasattr(datasets, "columns")
        or not np.iterable(datasets)
    ):
        raise DataError("datasets must be a list with one data set in each place.")
    if isinstance(datasets, Sized):
        check_study(len(datasets), Layout(model.params).size, covariance=True)
    datasets = list(datasets)
    if not datasets:
        raise DataError("datasets is empty. Give at least one data set.")
    pad = solver is None or not traits_of(check_solver(solver)).needs_latent

    whole, n_obs, weighted = None, np.empty(len(datasets)), list[int]()
    used: list[Solver] = []
    for batch in batches(model, datasets, fixed, pad, seed):
        starts = batch.starts if start is None else _given(batch, start, len(datasets))
        chosen = solver or _default_solver(batch.setup, starts, seed, runner, nearby=start is None)
        used.append(chosen)
        outcome = _run_batch(
            batch.setup,
            chosen,
            starts,
            runner,
            searching=starts.shape[1] > 1 and solver is not None,
        )
        whole = outcome.blank(len(datasets)) if whole is None else whole
        whole[batch.members], n_obs[batch.members] = outcome, batch.n_obs
        weighted += list(batch.members) * batch.setup.is_weighted
    assert whole is not None
    if solver is None:
        _retry(model, datasets, fixed, start is None, seed, whole)
    for index in weighted:
        setup = Setup.of(model, datasets[index], fixed)
        whole[[index]] = with_robust_errors(setup, whole[[index]])
    recorded = next(filter(phases_of, used), chosen)
    metadata = describe(batch.setup.likelihood.name, recorded, seed, **model_record(batch.setup))
    if weighted:
        metadata["weighted"] = True
    return Fits(
        metadata=metadata,
        _layout=batch.setup.layout,
        _runs=vars(whole),
        _n_obs=n_obs,
        _source=(model, datasets, fixed),
        _solver=IfPicklable(recorded),
    )


def _default_solver(
    setup: Setup, starts: np.ndarray, seed: int, runner: Runner, nearby: bool
) -> Solver:
    """A search where each data set has several starts, and else one climb."""
    solver = Reseeding(seed=seed) if starts.shape[1] > 1 else DEFAULT
    every_run = Job.batch(setup, solver, np.concatenate(starts))
    return runner.with_quickest_precision(every_run, nearby).solver


def _given(batch: Batch, start: Values, count: int) -> np.ndarray:
    """Each data set's start. The model's own supplies any labels that are left out."""
    setup = batch.setup
    flat, known = setup.layout.read(start, "start", batch=True)
    if len(flat) not in (1, count):
        raise ModelError(
            f"start has {len(flat)} rows for {count} data sets. Give one, or one for each."
        )
    given = Given(np.broadcast_to(flat, (count, flat.shape[1]))[batch.members], known)
    starts = given.within(setup, batch.starts[:, 0])
    setup.layout.check(starts, "start", exempt=setup.held)
    return starts[:, None]


def _run_batch(
    setup: Setup, solver: Solver, starts: np.ndarray, runner: Runner, searching: bool
) -> Outcome:
    """Run each try of each data set, and keep the best. With `searching`, the solver only finishes."""
    best = None
    for each in starts.transpose(1, 0, 2):
        job = Job.batch(
            setup, Reseeding() if searching else solver, np.ascontiguousarray(each), covariance=True
        )
        outcome = runner.run(job, "fitting")
        if best is not None:
            kept = ~outranks(setup, outcome, best)
            outcome[kept] = best[kept]
        best = outcome
    assert best is not None
    if searching:
        best = runner.run(
            Job.batch(setup, solver, best.flat, covariance=True, from_estimate=True), "fitting"
        )
    best.report = {name: array for name, array in best.report.items() if name == "mc_error"}
    return in_order(setup, best, job.batch_size)


def _retry(
    model: Model,
    datasets: list[Data],
    fixed: Values | None,
    searching: bool,
    seed: int,
    whole: Outcome,
) -> None:
    """Give the failures that a single fit would not have accepted the same restarts."""
    cornered = np.isin(whole.cause, ON_AN_EDGE)
    again = cornered & (whole.factor.shape[-1] > 1)
    if searching:
        again |= (whole.status != Status.CONVERGED) & ~cornered
    for index in np.flatnonzero(again):
        setup = Setup.of(model, datasets[index], fixed)
        if setup.likelihood.groups or setup.likelihood.advice(setup.data):
            continue
        found = Search(setup, seed).best() if searching else Search(setup).climb(whole.flat[index])
        whole[[index]] = in_order(setup, found.outcome, found.batch_size)
