"""The method of Berndt, Hall, Hall and Hausman."""

import dataclasses

import jax.numpy as jnp

from jaxlik.core.arrays import Array
from jaxlik.core.objective import guarded, scored_terms
from jaxlik.core.tracing.counting import GRADIENT, mark
from jaxlik.core.tracing.differentiation import derivatives_of, value_and_gradient
from jaxlik.solvers.em.m_step import ascent_step
from jaxlik.solvers.halving import Pending, begun, taken_or_halved
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State, has_not_fallen

_SUFFICIENT_RISE = 0.1
"""The share of the promised rise that a step must gain. With less, it can overshoot for ever."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class BHHH(Solver):
    """x <- x + (sum of s s')^-1 g over the terms' scores s, halved until the log-likelihood rises.

    Near the maximum of a right model with many units, that sum is close to -H (Berndt, Hall, Hall
    and Hausman 1974). It needs one term for each observation, and no second derivative. With few
    units or a wrong model it converges slowly. Choose it to compare with econometric software.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the predicted gain in log-likelihood is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.BHHH()).converged
        True
    """

    max_steps: int = 5000
    tol: float = 1e-13

    _traits = Traits(step_cost=2)

    def init(self, problem: Problem, x: Array) -> State:
        return begun(x)

    def step(self, problem: Problem, state: State) -> State:
        old: Pending = state.memory
        value, gradient, information = _outer_product(problem, old.trial(state.x))
        move = ascent_step(gradient, -information)
        new = Pending(value, move, (gradient * move).sum())
        risen = has_not_fallen(value, old.value + _SUFFICIENT_RISE * (old.share * old.promised))
        return taken_or_halved(state, new, risen, finished=new.promised / 2 < self.tol)


def _outer_product(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient, and the sum over units of each score times itself."""
    scores, terms = scored_terms(problem, mark(x, GRADIENT), "BHHH")
    counts = problem.likelihood.counts(problem.data)
    counts = jnp.ones(len(terms)) if counts is None else counts
    scores = jnp.where(counts[:, None] > 0, scores, 0.0)
    value, gradient = jnp.where(counts > 0, counts * terms, 0.0).sum(), jnp.matmul(counts, scores)
    if problem.likelihood.is_extended:
        expected, slope = value_and_gradient(
            lambda y: problem.likelihood.expected(problem.to_params(y), problem.data), x
        )
        value, gradient = value - expected, gradient - slope
    information = (scores.T * counts) @ scores
    if problem.likelihood.is_penalized:  # A prior has no scores, so its own curvature serves.
        prior = derivatives_of(lambda y: problem.likelihood.log_prior(problem.to_params(y)), x)
        value, gradient, information = value + prior[0], gradient + prior[1], information - prior[2]
    return guarded(value, problem.frame.admits(x)), gradient, information
