"""What each observation contributes, and what the missing data hide."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array
from jaxlik.core.likelihood import Likelihood
from jaxlik.core.model import Model
from jaxlik.core.problem import Problem
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.core.tracing import explained
from jaxlik.errors import ModelError
from jaxlik.inference.estimate import Estimate
from jaxlik.io import tables
from jaxlik.models.cells.likelihood import CellLikelihood
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.models.families.imputation import CellMissingData


@jax.jit
def _sandwich(problem: Problem, x: Array) -> Array:
    likelihood = problem._likelihood
    scores = jax.jacfwd(lambda y: likelihood.terms(problem.params(y), problem._data))(x)
    if scores.ndim < 2:
        raise ModelError(
            "The sandwich needs loglik to return one term per observation, not their sum."
        )
    influence = jax.jacfwd(problem._frame.to_flat)(x) @ jnp.linalg.solve(
        problem.hessian(x), scores.T
    )
    counts = likelihood.counts(problem._data)
    return (influence if counts is None else influence * counts) @ influence.T


def sandwich(estimate: Estimate) -> np.ndarray:
    if estimate.status != Status.CONVERGED or not estimate.factor.size:
        return estimate.factor @ estimate.factor.T
    return np.array(_sandwich(estimate.setup.problem(), estimate.x))


@functools.partial(jax.jit, static_argnums=0)
def _membership(likelihood: CellLikelihood, params: Any, data: Any) -> Array:
    return jnp.broadcast_to(
        likelihood.membership(params, data), (likelihood.groups, len(data.count))
    ).T


def membership(estimate: Estimate) -> np.ndarray:
    likelihood, data = estimate.setup.likelihood, estimate.setup.data
    if not isinstance(likelihood, CellLikelihood):
        raise ModelError("Membership probabilities need a Mixture or a PowerLawMixture.")
    return np.array(_membership(likelihood, estimate.params, data))[: data.length]


@functools.partial(jax.jit, static_argnums=0)
def _imputed(likelihood: Likelihood, params: Any, data: Any) -> Any:
    if not isinstance(likelihood, CellLikelihood):
        return likelihood.missing().imputed(params, data)
    if (
        not isinstance(likelihood, FamilyLikelihood)
        or likelihood.law.discrete
        or likelihood.law.moving_support
    ):
        raise ModelError(
            "Imputation needs a continuous family with a fixed support. For groups, use membership()."
        )
    return CellMissingData(likelihood, likelihood.law).imputed(params, data)


def imputed(estimate: Estimate) -> Any:
    likelihood, data = estimate.setup.likelihood, estimate.setup.data
    values = jax.tree.map(np.array, _imputed(likelihood, estimate.params, data))
    return values[: data.length] if isinstance(likelihood, CellLikelihood) else values


_DRAWS, _BLOCKS = 64, 256


@jax.jit
def _q_derivatives(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """The gradient and Hessian of Q(. | x) at x, and the gradient's Monte Carlo error."""
    if problem._likelihood.missing().exact:
        _, gradient, hessian = problem._q_derivatives(x, problem._expect(x))
        return gradient, hessian, jnp.zeros_like(gradient)
    keys = jax.random.split(jax.random.key(0), _BLOCKS)
    _, gradients, hessians = jax.lax.map(
        lambda key: problem._q_derivatives(x, problem._draw(x, key, _DRAWS)), keys
    )
    return gradients.mean(0), hessians.mean(0), gradients.std(0) / np.sqrt(_BLOCKS)


_derivatives = jax.jit(Problem.derivatives)


def missing_fraction(estimate: Estimate) -> float:
    problem = estimate.setup.problem()
    complete = _q_derivatives(problem, estimate.x)[1]
    if estimate.status != Status.CONVERGED:
        return np.nan
    observed = _derivatives(problem, estimate.x)[2]
    return float(1 - np.linalg.eigvals(np.linalg.solve(complete, observed)).real.min())


def check_e_step(model: Model, data: Any, params: Mapping[str, Any]) -> Any:
    """Test a model's `latent` by Fisher's identity: Q(. | x) and the log-likelihood have one gradient at x.

    Choose `params` away from the maximum, where both gradients are zero whatever the E-step.

    Returns:
        The two gradients and their difference, for each free label. A sampler is allowed five
        times its Monte Carlo error.

    Raises:
        ModelError: If they disagree. It names the labels.
    """
    setup = Setup.of(model, data)
    problem, frame = setup.problem(natural=True), setup.frame(natural=True)
    x = frame.from_flat(setup.read_starts(params, "params"))
    with explained("latent", check_e_step):
        from_q, hessian, error = map(np.asarray, _q_derivatives(problem, x))
    gradient = np.asarray(_derivatives(problem, x)[1])
    labels = [
        setup.layout.labels[i] for i in frame.from_flat(np.arange(setup.layout.size)).astype(int)
    ]
    difference = from_q - gradient
    allowed = 1e-7 * (abs(gradient) + np.sqrt(abs(np.diagonal(hessian)))) + 5 * error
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
