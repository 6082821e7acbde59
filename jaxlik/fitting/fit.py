"""Fit a model: choose the start and the solver, run it, and report."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlik.core.counting import EVALUATIONS
from jaxlik.core.layout import Layout
from jaxlik.core.model import Model
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.engine.outcome import Outcome, in_order
from jaxlik.engine.paths import Detail
from jaxlik.errors import warn
from jaxlik.fitting.result import Fit
from jaxlik.io import tables
from jaxlik.io.saved import describe
from jaxlik.progress import shown
from jaxlik.search.search import Found, Search
from jaxlik.search.starts import Given, first_starts, read_start
from jaxlik.solvers.protocol import Solver, check_solver, traits_of
from jaxlik.verdict.messages import CHECK_E_STEP, closer_look, message, on_rivals


@shown
def fit(
    model: Model,
    data: Any,
    start: Mapping[str, Any] | None = None,
    *,
    solver: Solver | None = None,
    fixed: Mapping[str, Any] | None = None,
    trace: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Find the maximum-likelihood estimate.

    A fit that is not a checked maximum is still returned, with a `ConvergenceWarning`.

    Args:
        start: Starting values by name or label; one number serves for a whole vector. The model
            proposes those that are left out. With no start a mixture is searched from many, and a
            `solver` then begins at the best maximum found.
        solver: `TrustRegion()` by default.
        fixed: Values to hold, by name or label.
        trace: Whether to record every accepted point.
        seed: For the search, where there is one.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.

    >>> from jaxlik.models import Weibull
    >>> result = fit(Weibull(), [3.1, 4.6, 5.6, 6.8])
    >>> print(result.status, f"{result.params['shape']:.4f}")
    CONVERGED 4.3130
    """
    setup = Setup.of(model, data, fixed)
    search = Search(setup, seed, Detail.EVERY_STEP if trace else None)
    if solver is not None:
        check_solver(solver)
    point = None if start is None else read_start(setup, start)
    if isinstance(point, np.ndarray):
        found = search.climb(point) if solver is None else search.attempt(solver, point)
    else:
        found = (
            search.best(given=point) if solver is None else _without_start(search, solver, point)
        )
    result = report(setup, found, seed, trace)
    warn_unless_converged(result)
    return result


def _without_start(search: Search, solver: Solver, given: Given | None) -> Found:
    own = None
    if search.setup.likelihood.groups is None:
        own = search.attempt(solver, first_starts(search.setup, search.seed, given)[0][0])
        if own.converged or own.outcome.status[0] == Status.MAX_STEPS:
            return own
    best = Search(search.setup, search.seed).best(given=given)
    if own is not None and not best.converged:
        return own
    found = search.attempt(solver, best.outcome.flat[0])
    return dataclasses.replace(found, note=best.note, rivals=best.rivals)


def _trace_table(setup: Setup, found: Found) -> Any:
    trace = found.outcome.report["path"][0].trace(setup)
    columns = {"loglik": trace.loglik, "stage": trace.stage, "step": trace.step}
    if np.isfinite(trace.t).any() or traits_of(found.solver).has_t:
        columns["t"] = trace.t
    return tables.frame(tables.by_label(setup.layout.labels, trace.flat, **columns))


def warn_unless_converged(result: Fit, opening: str = "") -> None:
    """Give the `ConvergenceWarning` of a fit that is no checked maximum."""
    if not result.converged:
        warn(f"{opening}{result.status}: {result.message}")


def report(setup: Setup, found: Found, seed: Any = None, traced: bool = False) -> Fit:
    """The `Fit` for one run."""
    metadata = describe(setup.likelihood.name, found.solver, seed)
    outcome, n_obs = (
        in_order(setup, found.outcome, found.blocks),
        setup.likelihood.n_obs(setup.data),
    )
    result = assemble(setup.layout, outcome, n_obs, metadata, setup, found.note, found.rivals)
    return dataclasses.replace(result, trace=_trace_table(setup, found)) if traced else result


def assemble(
    layout: Layout,
    outcome: Outcome,
    n_obs: float,
    metadata: dict[str, Any],
    setup: Setup | None,
    note: str = "",
    rivals: np.ndarray | None = None,
) -> Fit:
    """The `Fit` for a run whose groups are in order. A loaded study has no setup."""
    flat, status, cause = outcome.flat[0], Status(outcome.status[0]), Cause(outcome.cause[0])
    steps = int(outcome.n_steps[0])
    evaluations = dict(zip(EVALUATIONS, outcome.evaluations[0].tolist(), strict=True))
    rivals = np.zeros((0, layout.size + 1)) if rivals is None else rivals
    sentences = [
        message(layout, flat, status, cause, outcome.blame[0], steps),
        on_rivals(outcome.loglik[0], rivals[:, -1]),
        note,
    ]
    if setup is not None:
        sentences.insert(0, closer_look(setup, flat, status, cause, outcome.blame[0]))
        sentences.append(setup.likelihood.legend)
        if status == Status.STALLED and evaluations["em"]:
            sentences.append(CHECK_E_STEP * setup.likelihood.missing().may_be_wrong)
    if failure := outcome.first_error():
        lost = status == Status.NONFINITE
        passed_over = [*sentences, f"A stage of the chain failed, and was passed over. {failure}"]
        sentences = [f"The optimizer failed. {failure}"] if lost else passed_over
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
        mc_error=None if error is None else layout.result(error[0], constant=0.0),
        _layout=layout,
        _factor=outcome.factor[0],
        _cause=int(cause),
        _blame=outcome.blame[0],
        _rivals=rivals,
        _setup=setup,
    )
