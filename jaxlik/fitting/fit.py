"""Fit a model: choose the start and the solver, run it, and report."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlik.core.model import Model
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.engine.paths import Detail
from jaxlik.fitting.result import Fit, report, warn_unless_converged
from jaxlik.progress import shown
from jaxlik.search.search import Found, Search
from jaxlik.search.starts import Given, first_starts, read_start
from jaxlik.solvers.protocol import Solver, check_solver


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
