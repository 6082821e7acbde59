"""What a prior contributes to a fit: its value, and the parameters that it uses up."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import Array
from jaxlik.core.likelihoods.likelihood import Likelihood, log_prior_at
from jaxlik.core.status import Status
from jaxlik.core.tracing.differentiation import Derivatives, derivatives_of
from jaxlik.core.tracing.zero_products import with_zero_products
from jaxlik.execution.ordering import factors_at
from jaxlik.inference.profiles.holding import staying
from jaxlik.search.estimate import Estimate

_KINK_STEP = 1e-6
"""A kink is sought within this share of the largest entry of a label's parameter."""


class Penalty(NamedTuple):
    log_prior: float
    edf: float


def _prior_derivatives(likelihood: Likelihood, flat: Array) -> Derivatives:
    prior = functools.partial(log_prior_at, likelihood)
    return with_zero_products(lambda point: derivatives_of(prior, point), flat)


def _gradient_changes(likelihood: Likelihood, flat: Array, steps: Array) -> Array:
    """Of the prior, from a step below each label to a step above it."""
    gradient = jax.grad(functools.partial(log_prior_at, likelihood))
    return jax.vmap(lambda move: gradient(flat + move) - gradient(flat - move))(jnp.diag(steps))


def _on_kinks_or_bounds(estimate: Estimate) -> np.ndarray:
    """A label for each kink of the prior that the estimate lies on, and the others that are blamed.

    The verdict need not name every kink. There the gradient jumps by as much over a short step as over
    a longer one.
    """
    from scipy.linalg import qr

    setup, sizes = estimate.setup, np.empty(len(estimate.flat))
    for where in setup.layout.slices.values():
        largest = abs(estimate.flat[where]).max()
        sizes[where] = largest if largest > _KINK_STEP else 1.0
    short, longer = (
        np.nan_to_num(
            backend.evaluate(_gradient_changes, setup.likelihood, estimate.flat, step * sizes)
        )
        for step in (_KINK_STEP, 4 * _KINK_STEP)
    )
    on_kink = (abs(np.diagonal(short)) > abs(np.diagonal(longer)) / 2) & setup.free
    # One kink may cross several axes, as that of a difference does.
    jumps = short[np.ix_(on_kink, on_kink)]
    jumps = jumps / abs(np.diagonal(jumps))[:, None]
    pivots = (
        qr(jumps, pivoting=True)[2][: np.linalg.matrix_rank(jumps, _KINK_STEP**0.5)]
        if len(jumps)
        else []
    )
    blamed = (estimate.blame != 0) & setup.free & ~on_kink
    return np.append(np.flatnonzero(on_kink)[pivots], np.flatnonzero(blamed))


@np.errstate(all="ignore")
def penalty_at(estimate: Estimate) -> Penalty:
    """`edf` is the trace of the inverse of the sum's Hessian times the data's, on the natural scale.

    The data's Hessian is the sum's less the prior's, so only the prior needs differentiating. Labels
    on a kink or a bound are taken as held, and so count for nothing.
    """
    setup, flat = estimate.setup, estimate.flat
    value, _, hessian = backend.evaluate(
        _prior_derivatives, setup.likelihood, setup.evaluated(flat)
    )
    if estimate.status not in (Status.CONVERGED, Status.BOUNDARY):
        return Penalty(float(value), np.nan)
    for index in _on_kinks_or_bounds(estimate) if estimate.status == Status.BOUNDARY else ():
        setup = staying(setup, flat, int(index))
    if not (size := setup.frame().size):
        return Penalty(float(value), 0.0)
    factor = factors_at(setup, np.zeros(1, int), flat[None], batch_size=0)[0]
    covariance = factor @ factor.T
    shrinkage = np.where(covariance == 0, 0.0, covariance * hessian).sum()
    return Penalty(float(value), size + float(shrinkage))
