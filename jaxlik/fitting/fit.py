"""Fit a model: choose the start and the solver, run it, and report."""

import dataclasses

import numpy as np

from jaxlik.core.arrays import Data, Values, is_traced
from jaxlik.core.jax_settings import is_tracing
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.public_calls import public_call
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.errors import ModelError
from jaxlik.execution.paths import Detail
from jaxlik.fitting.result import Fit, report, warn_unless_converged
from jaxlik.search.estimate import Estimate
from jaxlik.search.search import Search
from jaxlik.search.starts import Given, first_starts, read_start
from jaxlik.solvers.protocol import Solver, check_solver


@public_call
def fit(
    model: Model,
    data: Data,
    start: Values | None = None,
    *,
    solver: Solver | None = None,
    fixed: Values | None = None,
    trace: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Find the maximum-likelihood estimate.

    A fit that is not a checked maximum is still returned, with a `ConvergenceWarning`.

    Args:
        model: A `Model`, or a built-in one.
        data: The data, in the form that the model takes.
        start: Starting values by name or label; one number serves for a whole vector. The model
            proposes those that are left out. With no start a mixture is searched from many, and a
            `solver` then begins at the best maximum found.
        solver: By default the trust region, which is restarted with other settings if it fails.
            With 1,000 free parameters or more, `LBFGS` is tried before it.
        fixed: Values to hold, by name or label.
        trace: Whether to record every accepted point.
        seed: For the search, where there is one.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.

    Returns:
        A `Fit`, which holds the estimate, its standard errors and its status.

    Raises:
        ModelError: If the model, the start, `fixed` or the solver is not valid.
        DataError: If the model cannot read the data.

    Examples:
        >>> from jaxlik.models import Weibull
        >>> result = fit(Weibull(), [3.1, 4.6, 5.6, 6.8])
        >>> print(result.status, f"{result.params['shape']:.4f}")
        CONVERGED 4.3130
    """
    _refuse_if_traced(data, start, fixed)
    setup = Setup.of(model, data, fixed)
    _refuse_if_traced(setup.data, setup.likelihood.constants)
    search = Search(setup, seed, Detail.EVERY_STEP if trace else None)
    if solver is not None:
        check_solver(solver)
    point = read_start(setup, start)
    if isinstance(point, np.ndarray):
        found = search.climb(point) if solver is None else search.attempt(solver, point)
    else:
        found = (
            search.best(given=point) if solver is None else _without_start(search, solver, point)
        )
    result = report(found, seed, trace)
    warn_unless_converged(result)
    return result


def _refuse_if_traced(*inputs: object) -> None:
    if is_tracing() and is_traced(inputs):
        raise ModelError(
            "fit searches and judges in Python, so it cannot run under jax.grad, jit or vmap. Use "
            "jaxlik.solve there: its estimate can be differentiated in the data."
        )


def _without_start(search: Search, solver: Solver, given: Given | None) -> Estimate:
    own = None
    if search.setup.likelihood.groups is None:
        own = search.attempt(solver, first_starts(search.setup, search.seed, given)[0][0])
        if own.converged or own.status == Status.MAX_STEPS:
            return own
    best = Search(search.setup, search.seed).best(given=given)
    if own is not None and not best.converged:
        return own
    found = search.attempt(solver, best.flat)
    return dataclasses.replace(found, note=best.note, rivals=best.rivals)
