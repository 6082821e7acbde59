"""The three classical tests that a smooth function of the parameters is zero."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlik.core.arrays import Array
from jaxlik.core.linalg import row_norms
from jaxlik.core.objective import Objective
from jaxlik.core.status import Status
from jaxlik.errors import ModelError, suggestion, warn
from jaxlik.inference.information import compiled
from jaxlik.inference.intervals.functions import Function
from jaxlik.inference.profiles.quantities import PenaltyInputs
from jaxlik.search.estimate import Estimate
from jaxlik.search.search import Search

METHODS = ["lr", "wald", "score"]
_INDEPENDENT = 1e-10
"""A combination of the restrictions with less than this share of their variance repeats the others."""
_SLACKS = (1.0, 0.1, *[0.01] * 30)
"""The penalty's width at each round, in standard errors of the restrictions."""
_MET = 1e-7
"""In the same units, how nearly a restriction must hold."""


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float


def tested(
    function: Function, method: str, factor: np.ndarray, estimate: Callable[[str], Estimate]
) -> Test:
    """The test of a fit, whose covariance is `factor` times its transpose.

    Args:
        estimate: Gives the fit with its model, for a use that it names. Wald's test needs neither.
    """
    from scipy.special import chdtrc

    if method not in METHODS:
        raise ModelError(f"There is no method {method!r}. {suggestion(method, METHODS)}")
    if not np.isfinite(function.estimate).all():
        raise ModelError(f"The function is not finite at the estimate: {function.estimate}.")
    whitener = _whitener(function.jacobian @ factor, function.estimate)
    if method == "wald":
        statistic = float(np.sum((whitener @ function.estimate) ** 2))
    else:
        what = "The likelihood-ratio test" if method == "lr" else "The score test"
        fitted = estimate(what)
        fitted.setup.require_likelihood(what)
        flat, loglik = _restricted(fitted, function, whitener)
        statistic = (
            max(2 * (fitted.loglik - loglik), 0.0) if method == "lr" else _score(fitted, flat)
        )
    return Test(statistic, len(whitener), float(chdtrc(len(whitener), statistic)))


def _whitener(spread: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows that turn the restrictions into independent ones, each with a standard error of 1."""
    errors = row_norms(spread)
    if not errors.any() or (values[errors == 0] != 0).any():
        raise ModelError(
            "The function does not vary with the free parameters at the estimate, so it cannot be "
            "tested. Give a smooth function of labels that are neither fixed nor tied together."
        )
    units = 1 / np.where(errors > 0, errors, 1.0)
    scaled = spread * units[:, None]
    variances, axes = np.linalg.eigh(scaled @ scaled.T)
    kept = variances > _INDEPENDENT * variances[-1]
    return (axes[:, kept] / np.sqrt(variances[kept])).T * units


def _whitened(values: Array, whitener: Array) -> Array:
    return whitener @ values


def _restricted(
    estimate: Estimate, function: Function, whitener: np.ndarray
) -> tuple[np.ndarray, float]:
    """The maximum under the restrictions, and its log-likelihood, by the method of multipliers."""
    setup, flat = estimate.setup, estimate.flat
    penalised = function.penalising(setup.likelihood, _whitened)
    multipliers = np.zeros(len(whitener))
    for slack in _SLACKS:
        aim = -multipliers * slack**2
        inputs = PenaltyInputs(setup.data, whitener, aim, np.asarray(slack))
        search = Search(dataclasses.replace(setup, likelihood=penalised, data=inputs))
        found = search.by_default(flat, persistent=True)
        if not found.is_supremum:
            break
        flat = found.flat
        miss = whitener @ function.over(flat[None])[0]
        multipliers = multipliers + miss / slack**2
        if abs(miss).max() < _MET:
            _warn_unless_regular(found)
            # The multipliers are the log-likelihood's slope in what is still missed.
            loglik = found.loglik + np.sum(((miss - aim) / slack) ** 2) / 2 - multipliers @ miss
            return flat, float(loglik)
    raise ModelError(
        "No maximum was found at which the function is 0. It may be 0 only on a bound, or nowhere. "
        "For a value on a bound, use likelihood_ratio_test with a fit that has it in fixed=."
    )


def _warn_unless_regular(found: Estimate) -> None:
    if found.status != Status.CONVERGED:
        warn(
            f"Under the restriction the fit is {found.status}, so the chi-squared law may not hold."
        )


def _score(estimate: Estimate, flat: np.ndarray) -> float:
    """With the observed information, on the natural scale."""
    objective = estimate.setup.objective(natural=True)
    x = estimate.setup.frame(natural=True).from_flat(flat)
    _, gradient, hessian = map(np.asarray, compiled(Objective.derivatives, objective, x))
    units = 1 / np.sqrt(abs(np.diagonal(hessian)))
    information = -hessian * units * units[:, None]
    if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
        warn(
            "Under the restriction the observed information is not positive definite, so there is no "
            "score test. Use method='lr'.",
            UserWarning,
        )
        return np.nan
    return float((gradient * units) @ np.linalg.solve(information, gradient * units))
