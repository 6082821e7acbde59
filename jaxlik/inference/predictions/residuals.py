"""Residuals of a built-in model, from each row's cumulative hazard."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import Array, padded
from jaxlik.core.samples.observations import Observations, bounds_of, window_of
from jaxlik.errors import ModelError
from jaxlik.inference.members import fitted_member
from jaxlik.inference.predictions.prediction import family_of
from jaxlik.io import tables
from jaxlik.models.cells.rows import Sample, as_observations
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.search.estimate import Estimate

if TYPE_CHECKING:
    from pandas import DataFrame

_NARROW = 1e-6
"""Over a shorter span, the mean of a unit exponential is the span's middle."""


def observations_of(estimate: Estimate) -> Observations:
    return as_observations(fitted_member(estimate).given("A residual or a plot"))


def _log_chance_beyond(
    likelihood: FamilyLikelihood, flat: Array, design: Sample, values: Array, cutoff: Array
) -> Array:
    life = likelihood.life(likelihood.layout.unflatten(flat), design)
    inside = values < cutoff
    return jnp.where(
        inside, life.log_between(jnp.where(inside, values, -jnp.inf), cutoff), -jnp.inf
    )


def cox_snell_bounds(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Each row's bounds, on the scale where a unit that can be seen has a unit exponential law."""
    likelihood, data = family_of(estimate, "A residual"), observations_of(estimate)
    if likelihood.law.discrete:
        raise ModelError("Residuals need a continuous family.")
    fitted = fitted_member(estimate)
    sample, (entry, cutoff) = fitted.data, window_of(data)
    rows = padded(np.arange(len(data)), len(sample.count))

    def beyond(values: np.ndarray) -> np.ndarray:
        arguments = fitted.flat, sample.design(), values[rows], cutoff[rows]
        return np.asarray(backend.evaluate(_log_chance_beyond, likelihood, *arguments))[: len(data)]

    lower, upper = (np.maximum(beyond(entry) - beyond(bound), 0.0) for bound in bounds_of(data))
    return lower, np.maximum(lower, upper)


@np.errstate(all="ignore")
def residuals(estimate: Estimate) -> "DataFrame":
    """The table behind `Fit.residuals`."""
    (lower, upper), data = cox_snell_bounds(estimate), observations_of(estimate)
    span, exact = upper - lower, data.lower == data.upper
    excess = np.where(span < _NARROW, span / 2, 1 - np.nan_to_num(span / np.expm1(span)))
    martingale = 1 - lower - excess
    # How far the row's log-likelihood lies below the most that any hazard could give it.
    shortfall = lower + np.where(exact, -1 - np.log(lower), -np.log(-np.expm1(-span)))
    closed = ~exact & (lower > 0) & (upper < np.inf)
    ratio = lower / upper
    shortfall += np.where(closed, np.log1p(-ratio) + np.log(ratio) * lower / span, 0.0)
    return tables.frame(
        {
            "cox_snell": np.where(upper < np.inf, lower + excess, lower),
            "martingale": martingale,
            "deviance": np.sign(martingale) * np.sqrt(2 * np.maximum(shortfall, 0.0)),
            "lower": lower,
            "upper": upper,
            "count": data.count,
        }
    )
