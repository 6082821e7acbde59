"""The log-likelihood as a function of a flat vector, with its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import EPS, Array, Data, Params
from jaxlik.core.likelihoods.likelihood import Likelihood, call_jitted
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.tracing.counting import GRADIENT, HESSIAN, VALUE, mark
from jaxlik.core.tracing.differentiation import (
    Derivatives,
    Differentiate,
    derivatives_of,
    jacobian_of,
    value_and_gradient,
)
from jaxlik.core.tracing.zero_products import recovering_nan, with_zero_products
from jaxlik.errors import ModelError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """All of a solver's `Problem` but EM. NaN, and any point outside the constraints, has the value
    minus infinity."""

    likelihood: Likelihood = dataclasses.field(metadata={"static": True})
    frame: Frame
    data: Data
    differentiate: Differentiate = dataclasses.field(
        default=derivatives_of, kw_only=True, metadata={"static": True}
    )
    epsilon: ClassVar[float] = EPS
    """The machine epsilon of the arithmetic in its derivatives."""

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return self.frame.size

    def to_params(self, x: Array) -> Params:
        """The natural parameters as the likelihood takes them, with placeholders for tied ones.

        Args:
            x: The free parameters, in the problem's coordinates.

        Returns:
            A dict of arrays.
        """
        return self.frame.layout.unflatten(self.frame.to_flat(x))

    def scale(self, x: Array) -> Array:
        """A typical size for a move in each coordinate, which follows a change of units.

        Args:
            x: The free parameters, in the problem's coordinates.

        Returns:
            A vector like x.
        """
        unit = self.frame.unit
        known = jnp.where(self.frame.natural, jnp.maximum(unit, jnp.abs(x)), unit)
        return jnp.where(unit > 0, known, jnp.where(x == 0, 1.0, jnp.abs(x)))

    def value(self, x: Array) -> Array:
        """The log-likelihood.

        Args:
            x: The free parameters, in the problem's coordinates.

        Returns:
            One number; minus infinity where it is NaN.
        """
        total: Callable[[Array], Array] = functools.partial(raw_total, self)
        if self.likelihood.zero_products:  # A solver may differentiate the value itself.
            total = _with_gradient(total, functools.partial(_value_and_gradient, self))
        return guarded(total(mark(x, VALUE)), self.frame.admits(x))

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """The log-likelihood and its exact gradient.

        Args:
            x: The free parameters, in the problem's coordinates.

        Returns:
            A number, and a vector like x.
        """
        value, gradient = _value_and_gradient(self, mark(x, GRADIENT))
        return guarded(value, self.frame.admits(x)), gradient

    def derivatives(self, x: Array) -> Derivatives:
        """The log-likelihood, and its exact gradient and Hessian.

        Args:
            x: The free parameters, in the problem's coordinates.

        Returns:
            A number, a vector like x, and a square matrix.
        """
        # As a call, so that all the solvers that need their own copy share one trace of it.
        likelihood, point = self.likelihood, mark(x, HESSIAN)
        return call_jitted(
            _derivatives, likelihood, self.frame, self.data, point, differentiate=self.differentiate
        )

    def gradient(self, x: Array) -> Array:
        """The exact gradient of the log-likelihood.

        Args:
            x: The free parameters, in the problem's coordinates.

        Returns:
            A vector like x.
        """
        return self.value_and_gradient(x)[1]

    def hessian(self, x: Array) -> Array:
        """The exact Hessian of the log-likelihood.

        Args:
            x: The free parameters, in the problem's coordinates.

        Returns:
            A square matrix.
        """
        return self.derivatives(x)[2]


def _derivatives(
    likelihood: Likelihood, frame: Frame, data: Data, x: Array, *, differentiate: Differentiate
) -> Derivatives:
    objective = Objective(likelihood, frame, data)
    value, gradient, hessian = differentiated(
        objective,
        lambda _, point: likelihood.derivatives(objective.to_params, point, data, differentiate),
        functools.partial(raw_total, objective),
        x,
    )
    return guarded(value, frame.admits(x)), gradient, hessian


def _value_and_gradient(objective: Objective, x: Array) -> tuple[Array, Array]:
    total = functools.partial(raw_total, objective)
    if objective.likelihood.zero_products:
        return recovering_nan(value_and_gradient, total, x, with_hessian=False)
    return value_and_gradient(total, x)


def differentiated(
    objective: Objective, differentiate: Differentiate, function: Callable[[Array], Array], x: Array
) -> Derivatives:
    """`differentiate(function, x)`, with products with zero as the likelihood wants them."""
    if objective.likelihood.zero_products:
        return recovering_nan(differentiate, function, x, with_hessian=True)
    return differentiate(function, x)


def _with_gradient(
    function: Callable[[Array], Array], both: Callable[[Array], tuple[Array, Array]]
) -> Callable[[Array], Array]:
    def rule(point: tuple[Array], move: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = both(*point)
        return value, gradient @ move[0]

    ruled = jax.custom_jvp(lambda x: function(x))
    ruled.defjvp(rule)
    return ruled


def raw_total(objective: Objective, x: Array) -> Array:
    """The log-likelihood as the model gives it, neither counted nor guarded."""
    return objective.likelihood.total(objective.to_params(x), objective.data)


def scored_terms(objective: Objective, x: Array, user: str) -> tuple[Array, Array]:
    """The gradient of each term, and the terms. `user` names what needs them, for the error."""
    likelihood, data = objective.likelihood, objective.data
    of = functools.partial(jacobian_of, lambda y: likelihood.terms(objective.to_params(y), data))
    scores, terms = with_zero_products(of, x) if likelihood.zero_products else of(x)
    if scores.ndim < 2:
        raise ModelError(f"{user} needs loglik to return one term per observation, not their sum.")
    return scores, terms


def guarded(value: Array, admitted: Array | bool) -> Array:
    """The value, or minus infinity if it is NaN or its point lies outside the constraints."""
    return jnp.where(~jnp.isnan(value) & admitted, value, -jnp.inf)
