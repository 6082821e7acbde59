"""Survival, quantiles and means from a built-in model, with delta-method intervals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array
from jaxlik.core.differentiation import jacobian_of
from jaxlik.core.linalg import row_norms
from jaxlik.data.table import covariate_columns, numeric_column
from jaxlik.errors import DataError, ModelError
from jaxlik.inference.estimate import Estimate
from jaxlik.inference.intervals import wald
from jaxlik.io import tables
from jaxlik.limits import check_memory
from jaxlik.models.cells.mixing import Link
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.distribution import FamilyLikelihood, rows_of

_BYTES_PER_SLOPE = 64
"""For the derivative of one prediction in one parameter, with its intermediate arrays."""


def family_of(estimate: Estimate, what: str) -> FamilyLikelihood:
    likelihood = estimate.setup.likelihood
    if not isinstance(likelihood, FamilyLikelihood):
        raise ModelError(
            f"{what} needs a built-in model or a models.Family. For your own loglik, pass a "
            "function of the parameters to Fit.delta or Fit.interval."
        )
    return likelihood


def log_survival(likelihood: FamilyLikelihood, link: Link, features: Array, values: Array) -> Array:
    rows = rows_of(likelihood.law, values, jnp.full(values.shape, jnp.inf))._replace(exact=None)
    return likelihood.row_terms(link, rows, features)[0]


def _quantile(likelihood: FamilyLikelihood, link: Link, features: Array, q: Array) -> Array:
    law, variables = likelihood.law, link.at(features)
    location, rate, shapes = law.parts(variables)
    each = law.value(location + law.quantile(jnp.log(q), jnp.log1p(-q), *shapes) / rate, variables)
    if link.log_weights is None:
        return each[0]

    def excess(link: Link, values: Array) -> Array:
        return jnp.log1p(-q) - log_survival(likelihood, link, features, values)

    # A mixture's quantile lies between its groups'. A last Newton step gives its derivative.
    still, each = jax.lax.stop_gradient((link, each))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        over = excess(still, middle) > 0
        return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

    root = jax.lax.fori_loop(0, 120, halve, (each.min(0), each.max(0)))[1]
    slope = jax.jvp(lambda values: excess(still, values), (root,), (jnp.ones_like(root),))[1]
    miss = excess(link, root)
    return root - (miss - jax.lax.stop_gradient(miss)) / slope


def _mean(likelihood: FamilyLikelihood, link: Link, features: Array, _: Array) -> Array:
    means = likelihood.law.expected_value(link.at(features))
    return means[0] if link.log_weights is None else jnp.exp(link.log_weights) @ means


def _with_jacobian(
    likelihood: FamilyLikelihood,
    flat: Array,
    loadings: Array,
    features: Array,
    at: Array,
    *,
    prediction: Callable[..., Array],
) -> tuple[Array, Array]:
    def predict(point: Array) -> Array:
        link = likelihood.link(
            likelihood.layout.unflatten(point), Sample(None, None, loadings=loadings)
        )
        return jnp.broadcast_to(prediction(likelihood, link, features, at), at.shape)

    return jacobian_of(predict, flat)


def evaluate(
    estimate: Estimate, function: Callable[..., Array], features: Array, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A prediction at each point, and its standard error."""
    likelihood, loadings = estimate.setup.likelihood, estimate.setup.data.loadings
    jacobian, value = likelihood.programs.call(
        _with_jacobian, likelihood, estimate.flat, loadings, features, at, prediction=function
    )
    with np.errstate(invalid="ignore"):
        return np.array(value), row_norms(np.asarray(jacobian) @ estimate.factor)


def _crossed(
    estimate: Estimate, covariates: Any, name: str, values: Any
) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """Every value for every row of covariates: their features, the values, and the table's keys."""
    likelihood = family_of(estimate, "Prediction")
    at = np.atleast_1d(numeric_column(values, name))
    columns = covariate_columns(covariates)
    features = likelihood.features_for(columns, estimate.setup.data)
    count = max(map(len, columns.values()), default=1)
    each = _BYTES_PER_SLOPE * likelihood.layout.size * likelihood.n_groups
    what, remedy = f"{count * len(at):,} predictions", "ask for them in parts"
    check_memory(what, count * len(at), each, "predictions", remedy)
    rows, at = np.arange(count).repeat(len(at)), np.tile(at, count)
    keys = tables.beside(
        {key: column[rows] for key, column in columns.items()}, {name: at} if name else {}
    )
    return None if features is None else features[:, rows], at, keys


def _table(keys: dict[str, Any], *columns: np.ndarray) -> Any:
    return tables.frame(
        tables.beside(keys, dict(zip(("estimate", "se", "lower", "upper"), columns, strict=True)))
    )


def survival_band(
    estimate: Estimate, features: Array, at: np.ndarray, level: float
) -> tuple[np.ndarray, ...]:
    """Survival, its error, and an interval that is symmetric in the log of the cumulative hazard."""
    log, error = evaluate(estimate, log_survival, features, np.where(at == np.inf, 1.0, at))
    log, error = (
        np.where(at == np.inf, -np.inf, log),
        np.where(np.isfinite(log + at), error, 0 * error),
    )
    least, most = wald(-log, error, (0.0, np.inf), level)
    return np.exp(log), np.exp(log) * error, np.exp(-most), np.exp(-least)


def survival(estimate: Estimate, values: Any, covariates: Any, level: float) -> Any:
    """The table behind `Fit.survival`."""
    features, at, keys = _crossed(estimate, covariates, "value", values)
    return _table(keys, *survival_band(estimate, features, at, level))


def _on_value_scale(estimate: Estimate, function: Any, crossed: Any, level: float) -> Any:
    features, at, keys = crossed
    law = family_of(estimate, "Prediction").law
    value, error = evaluate(estimate, function, features, at)
    error = np.where(np.isfinite(value), error, np.nan)
    floor = 0.0 if law.logarithmic or law.discrete else -np.inf
    return _table(keys, value, error, *wald(value, error, (floor, np.inf), level))


def quantile(estimate: Estimate, q: Any, covariates: Any, level: float) -> Any:
    """The table behind `Fit.quantile`."""
    features, at, keys = crossed = _crossed(estimate, covariates, "q", q)
    if not ((at > 0) & (at < 1)).all():
        raise DataError(f"q must lie strictly between 0 and 1, such as 0.1, not {q!r}.")
    if not family_of(estimate, "Prediction").law.discrete:
        return _on_value_scale(estimate, _quantile, crossed, level)
    # A count's quantile jumps, so it has no derivative: read it off the survival band instead.
    found = []
    for curve in (0, 2, 3):
        below, above = np.full(len(at), -1.0), np.full(len(at), 2.0**40)
        while (above - below > 1).any():
            middle = np.ceil((below + above) / 2)
            band = survival_band(estimate, features, middle, level)[curve]
            below, above = (
                np.where(band > 1 - at, middle, below),
                np.where(band > 1 - at, above, middle),
            )
        found.append(np.where(np.isnan(band), np.nan, above))
    return _table(keys, found[0], np.nan * at, *found[1:])


def mean(estimate: Estimate, covariates: Any, level: float) -> Any:
    """The table behind `Fit.mean`."""
    return _on_value_scale(estimate, _mean, _crossed(estimate, covariates, "", 0.0), level)
