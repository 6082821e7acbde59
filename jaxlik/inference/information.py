"""What each observation contributes, and what the missing data hide."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlik import backend
from jaxlik.core.arrays import Array, Data, Params, Tree, Values
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.objective import Objective, scored_terms
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.public_calls import new_call
from jaxlik.core.samples.observations import covariates_in
from jaxlik.core.samples.weights import units_in
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.core.tracing.user_errors import explained
from jaxlik.data.column import read_column
from jaxlik.errors import DataError, ModelError, suggestion
from jaxlik.inference.cautions import warn_of_fractions, warn_unless_varying
from jaxlik.inference.members import fitted_member
from jaxlik.io import tables
from jaxlik.models.cells.likelihood import CellLikelihood
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.models.families.imputation import CellMissingData
from jaxlik.models.families.life import Life
from jaxlik.search.estimate import Estimate
from jaxlik.solvers.em.e_step import draw, expect, q_derivatives
from jaxlik.verdict.results import Outcome
from jaxlik.verdict.strict import WHITENER_ONLY

_SAME_GRADIENT = 1e-7
"""The relative difference that an E-step's quadrature may leave between two gradients."""


def compiled(
    function: Callable[[Objective, Array], Tree], objective: Objective, x: np.ndarray
) -> Tree:
    """`function(objective, x)`, compiled."""
    likelihood = objective.likelihood
    return backend.evaluate(_on, likelihood, objective.frame, objective.data, x, of=function)


def _on(
    likelihood: Likelihood,
    frame: Frame,
    data: Data,
    x: Array,
    *,
    of: Callable[[Objective, Array], Tree],
) -> Tree:
    return of(Objective(likelihood, frame, data), x)


def _scores(objective: Objective, x: Array) -> Array:
    return scored_terms(objective, x, "The sandwich")[0]


def _cluster_numbers(estimate: Estimate, clusters: ArrayLike | None, terms: int) -> np.ndarray:
    """From a label for each term, or the name of the column that holds them."""
    if isinstance(clusters, str):
        columns = covariates_in(estimate.setup.as_given("A column of clusters")[1])
        if columns.find(clusters) is None:
            raise DataError(f"There is no column {clusters!r}. {suggestion(clusters, columns)}")
        clusters = columns[clusters]
    labels = read_column(clusters, "clusters").complete().values
    if labels.shape != (terms,):
        raise DataError(
            f"clusters has shape {labels.shape}. Give one label for each of the {terms} terms."
        )
    numbers: dict[Any, int] = {}
    found = np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])
    if len(numbers) < 2:
        raise DataError("All the rows are in one cluster, which says nothing of how clusters vary.")
    return found


def _independent_scores(estimate: Estimate, clusters: ArrayLike | None) -> np.ndarray:
    """Rows whose products with themselves sum to the variance of the gradient."""
    likelihood, data = estimate.setup.likelihood, estimate.setup.data
    scores = np.asarray(compiled(_scores, estimate.setup.objective(), estimate.x))
    if likelihood.may_have_nan_derivatives and np.isnan(scores).any():
        objective = estimate.setup.with_zero_products().objective()
        scores = np.asarray(compiled(_scores, objective, estimate.x))
    counts, within = likelihood.counts(data), likelihood.units_within(estimate.params, data)
    if within is not None:
        scores, counts = scores / np.where(within > 0, within, 1.0)[:, None], within
    counts = np.ones(len(scores)) if counts is None else counts
    scores = np.where(counts[:, None] > 0, scores, 0.0)
    if likelihood.is_penalized and not likelihood.is_extended:  # Then their mean is not 0.
        scores = scores - counts @ scores / counts.sum()
    if clusters is None:
        weights = likelihood.weights(data)
        warn_of_fractions(units_in(counts, weights), "The sandwich")
        return scores * np.sqrt(counts if weights is None else counts * weights)[:, None]
    real = ~likelihood.is_padding(data)
    numbers = _cluster_numbers(estimate, clusters, int(real.sum()))
    sums = np.zeros((numbers.max() + 1, scores.shape[1]))
    np.add.at(sums, numbers, (scores * counts[:, None])[real])
    return sums


def _hessian(estimate: Estimate) -> np.ndarray:
    return backend.examiner(estimate.setup).examine(np.zeros(1, int), estimate.x[None]).hessian[0]


def sandwich_factor(estimate: Estimate, clusters: ArrayLike | None = None) -> np.ndarray:
    """Times its transpose, the robust covariance of the natural parameters."""
    if estimate.status != Status.CONVERGED or not estimate.factor.size:
        return estimate.factor
    scores, x = _independent_scores(estimate, clusters), estimate.x
    examiner = backend.examiner(estimate.setup)
    (whitener,) = examiner.examine(np.zeros(1, int), x[None], WHITENER_ONLY).whitener
    spread = np.zeros(whitener.shape)
    spread[: len(scores)] = np.linalg.qr(scores, mode="r") @ whitener.T
    if clusters is None and len(scores) > len(x) and np.isfinite(spread).all():
        warn_unless_varying(spread.T, "The sandwich")
    return estimate.setup.covariance_factor(x, spread @ whitener)


def with_robust_errors(setup: Setup, outcome: Outcome) -> Outcome:
    """One run's outcome, with the sandwich for its covariance if there are sampling weights."""
    if not setup.is_weighted:
        return outcome
    estimate = Estimate(setup, outcome)
    return estimate.with_row(factor=sandwich_factor(estimate)).outcome


def _membership(likelihood: CellLikelihood, params: Params, data: Sample) -> Array:
    return jnp.broadcast_to(
        likelihood.reported_membership(params, data), (likelihood.n_groups, len(data.count))
    ).T


def membership(estimate: Estimate, new: Data = None) -> np.ndarray:
    """The probability that each row belongs to each group: each that was fitted, or each `new` one."""
    members = estimate.setup.likelihood.members()
    with_groups = [each.name for each in members if getattr(each.likelihood, "n_groups", 1) > 1]
    if estimate.part is None and len(members) > 1 == len(with_groups):
        estimate = dataclasses.replace(estimate, part=with_groups[0])
    fitted = fitted_member(estimate)
    likelihood, data = fitted.likelihood, fitted.data
    if not isinstance(likelihood, CellLikelihood):
        raise ModelError("Membership probabilities need a mixture, a Cure or CompetingRisks.")
    if new is not None:
        likelihood, data = likelihood.with_new_rows(new, data)
    return np.array(backend.evaluate(_membership, likelihood, fitted.params, data))[: data.length]


def _imputed(likelihood: Likelihood, params: Params, data: Tree) -> Tree:
    if not isinstance(likelihood, CellLikelihood):
        return likelihood.missing().imputed(params, data)
    if (
        not isinstance(likelihood, FamilyLikelihood)
        or likelihood.life_type is not Life
        or likelihood.law.discrete
        or likelihood.law.moving_support
    ):
        raise ModelError(
            "Imputation needs a continuous family with a fixed support, or a mixture of one. "
            "For groups and causes, use membership()."
        )
    return CellMissingData(likelihood, likelihood.law).imputed(params, data)


def imputed(estimate: Estimate) -> Tree:
    """The expected value of whatever is missing, at the estimate."""
    fitted = fitted_member(estimate)
    likelihood, data = fitted.likelihood, fitted.data
    values = jax.tree.map(np.array, backend.evaluate(_imputed, likelihood, fitted.params, data))
    return values[: data.length] if isinstance(likelihood, CellLikelihood) else values


_DRAWS, _BLOCKS = 64, 256


def _q_slopes(objective: Objective, x: Array) -> tuple[Array, Array, Array]:
    """The gradient and Hessian of Q(. | x) at x, and the gradient's Monte Carlo error."""
    if objective.likelihood.missing().exact:
        _, gradient, hessian = q_derivatives(objective, x, expect(objective, x))
        return gradient, hessian, jnp.zeros_like(gradient)
    keys = jax.random.split(jax.random.key(0), _BLOCKS)
    _, gradients, hessians = jax.lax.map(
        lambda key: q_derivatives(objective, x, draw(objective, x, key, _DRAWS)), keys
    )
    return gradients.mean(0), hessians.mean(0), gradients.std(0) / np.sqrt(_BLOCKS)


def missing_fraction(estimate: Estimate) -> float:
    """The largest eigenvalue of the share of information that is missing."""
    objective = estimate.setup.objective()
    complete = compiled(_q_slopes, objective, estimate.x)[1]
    if estimate.status != Status.CONVERGED:
        return np.nan
    observed = _hessian(estimate)
    return float(1 - np.linalg.eigvals(np.linalg.solve(complete, observed)).real.min())


@new_call()
def check_e_step(model: Model, data: Data, params: Values) -> Any:
    """Test a model's `latent` by Fisher's identity: Q(. | x) and the log-likelihood have one gradient at x.

    Choose `params` away from the maximum, where both gradients are zero whatever the E-step.

    Args:
        model: A model that describes its missing data.
        data: The data, in the form that the model takes.
        params: The point at which to test, by name or label.

    Returns:
        The two gradients and their difference, for each free label. A sampler is allowed five
        times its Monte Carlo error.

    Raises:
        ModelError: If they disagree. It names the labels.

    Examples:
        >>> table = jl.check_e_step(jl.models.Exponential(), jl.datasets.flury_zoppe(), {"scale": 2})
        >>> bool(abs(table["difference"]).max() < 1e-9)
        True
    """
    setup = Setup.of(model, data)
    objective, frame = setup.objective(natural=True), setup.frame(natural=True)
    x = frame.from_flat(setup.read_starts(params, "params"))
    with explained("latent", check_e_step):
        from_q, hessian, error = map(np.asarray, compiled(_q_slopes, objective, x))
    gradient = np.asarray(compiled(Objective.gradient, objective, x))
    labels = [
        setup.layout.labels[i] for i in frame.from_flat(np.arange(setup.layout.size)).astype(int)
    ]
    difference = from_q - gradient
    allowed = _SAME_GRADIENT * (abs(gradient) + np.sqrt(abs(np.diagonal(hessian)))) + 5 * error
    wrong = np.flatnonzero(~(abs(difference) <= allowed))
    if len(wrong):
        found = "; ".join(
            f"in {labels[i]}, {from_q[i]:.6g} against {gradient[i]:.6g}" for i in wrong
        )
        raise ModelError(
            f"The E-step fails Fisher's identity: the gradient of Q is not that of loglik ({found}). "
            "Check that complete matches loglik, and the law of the missing data given the data."
        )
    return tables.frame(
        {"loglik": gradient, "q": from_q, "difference": difference, "mc_error": error}, labels
    )
