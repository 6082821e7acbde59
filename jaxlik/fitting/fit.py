"""Fit a model: choose the start and the solver, run it, and report."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlik.core.layout import Layout
from jaxlik.core.limits import check_parameters
from jaxlik.core.model import Model
from jaxlik.core.problem import EVALUATIONS
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.engine.job import Job, Outcome, examine_all, trace_of
from jaxlik.errors import ConvergenceWarning
from jaxlik.fitting.messages import closer_look, message
from jaxlik.fitting.result import Fit
from jaxlik.io import tables
from jaxlik.io.saved import describe
from jaxlik.search import strategy as search
from jaxlik.solvers.protocol import Solver, check_solver


def fit(
    model: Model,
    data: Any,
    start: Mapping[str, Any] | None = None,
    *,
    solver: Solver | None = None,
    fixed: Mapping[str, Any] | None = None,
    trace: bool = False,
    seed: int = 0,
) -> Fit:
    """Find the maximum-likelihood estimate.

    A fit that is not a checked maximum is still returned, with a `ConvergenceWarning`.

    Args:
        start: Starting values by name or label. Without them the model proposes its own, and a
            mixture is searched from many; a `solver` then begins at the best maximum found.
        solver: `TrustRegion()` by default.
        fixed: Values to hold, by name or label.
        trace: Whether to record every accepted point.
        seed: For the search, where there is one.

    >>> from jaxlik.models import Weibull
    >>> result = fit(Weibull(), [3.1, 4.6, 5.6, 6.8])
    >>> print(result.status, f"{result.params['shape']:.4f}")
    CONVERGED 4.3130
    """
    setup = Setup.of(model, data, fixed)
    check_parameters(setup.layout.size)
    if solver is not None:
        check_solver(solver)
    if start is None:
        found = _without_start(setup, solver, seed)
    else:
        point = setup.read_starts(start, "start")
        found = (
            search.climb(setup, point) if solver is None else search.attempt(setup, solver, point)
        )
    result = report(setup, found.solver, found.outcome, note=found.note, seed=seed)
    if trace:
        result = dataclasses.replace(
            result, trace=_trace_table(Job(setup, found.solver, found.start[None]))
        )
    warn_unless_converged(result)
    return result


def _without_start(setup: Setup, solver: Solver | None, seed: int) -> search.Found:
    if solver is None:
        return search.search(setup, seed)
    own = None
    if setup.likelihood.groups == 1:
        own = search.attempt(setup, solver, search.first_starts(setup, seed)[0][0])
        if own.converged or own.outcome.status[0] == Status.MAX_STEPS:
            return own
    best = search.search(setup, seed)
    if own is not None and not best.converged:
        return own
    return dataclasses.replace(search.attempt(setup, solver, best.outcome.flat[0]), note=best.note)


def _trace_table(job: Job) -> Any:
    trace = trace_of(job)
    columns = {"loglik": trace.loglik, "stage": trace.stage, "step": trace.step}
    if np.isfinite(trace.t).any() or any(stage._has_t for stage in job.solver._stages()):
        columns["t"] = trace.t
    return tables.frame(tables.by_label(job.setup.layout.labels, trace.flat, **columns))


def warn_unless_converged(result: Fit, opening: str = "") -> None:
    if not result.converged:
        warnings.warn(
            f"{opening}{result.status}: {result.message}", ConvergenceWarning, stacklevel=3
        )


@np.errstate(all="ignore")
def in_order(setup: Setup, outcome: Outcome, width: int) -> Outcome:
    """Undo label switching in the end points and all that is indexed like them, with covariances."""
    flat, size = setup.ordering(outcome.flat), setup.frame().size
    if flat is outcome.flat and outcome.factor.shape[-1] == size:
        return outcome
    switched = ((flat != outcome.flat) & np.isfinite(outcome.flat)).any(1)
    ordered = dataclasses.replace(outcome[np.arange(len(flat))], flat=flat)
    error = outcome.report.get("mc_error")
    for lane in np.flatnonzero(switched & (outcome.blame.any(1) | (error is not None))):
        source = _sources(setup, outcome.flat[lane], flat[lane])
        ordered.blame[lane] = outcome.blame[lane, source]
        if error is not None:
            ordered.report["mc_error"][lane] = error[lane, source]
    if outcome.factor.shape[-1] != size:
        ordered.factor, switched = np.full((*flat.shape, size), np.nan), np.ones(len(flat), bool)
    lanes = np.flatnonzero(switched & (outcome.status == Status.CONVERGED))
    if len(lanes) and size:
        x = setup.frame().from_flat(flat[lanes])
        ordered.factor[lanes] = examine_all(setup, lanes, x, width, -1.0).root
    return ordered


def _sources(setup: Setup, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where each entry of `after` stood in `before`, if its parameter was only permuted."""
    source = np.arange(len(before))
    for where in setup.layout.slices.values():
        old, new = np.argsort(before[where], kind="stable"), np.argsort(after[where], kind="stable")
        if np.array_equal(before[where][old], after[where][new]):
            source[where.start + new] = where.start + old
    return source


def report(
    setup: Setup, solver: Any, outcome: Outcome, width: int = 1, note: str = "", seed: Any = None
) -> Fit:
    """The `Fit` for the one run in `outcome`."""
    metadata = describe(setup.likelihood.name, solver, seed)
    n_obs = setup.likelihood.n_obs(setup.data)
    return assemble(setup.layout, in_order(setup, outcome, width), n_obs, metadata, setup, note)


def assemble(
    layout: Layout,
    outcome: Outcome,
    n_obs: float,
    metadata: dict[str, Any],
    setup: Setup | None,
    note: str = "",
) -> Fit:
    flat, status, cause = outcome.flat[0], Status(outcome.status[0]), Cause(outcome.cause[0])
    steps = int(outcome.n_steps[0])
    evaluations = dict(zip(EVALUATIONS, outcome.evaluations[0].tolist(), strict=True))
    sentences = [message(layout, flat, status, cause, outcome.blame[0], steps), note]
    if setup is not None:
        sentences.insert(0, closer_look(setup, flat, status))
        if status == Status.STALLED and evaluations["em"] and setup.likelihood.user_written:
            sentences.append("A wrong E-step or M-step also ends this way: run check_e_step.")
    error = outcome.report.get("mc_error")
    return Fit(
        params=layout.result(flat),
        loglik=float(outcome.loglik[0]),
        status=status,
        message=" ".join(filter(None, sentences)),
        n_steps=steps,
        evaluations=evaluations,
        n_params=outcome.factor.shape[-1],
        n_obs=float(n_obs),
        metadata=metadata,
        mc_error=None if error is None else layout.result(error[0]),
        _layout=layout,
        _factor=outcome.factor[0],
        _cause=int(cause),
        _setup=setup,
    )
