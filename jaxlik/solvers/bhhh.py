"""The method of Berndt, Hall, Hall and Hausman."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxlik.core.arrays import Array, all_finite, select
from jaxlik.core.counting import GRADIENT, mark
from jaxlik.core.problem import Problem, guarded, scored_terms
from jaxlik.core.status import Status
from jaxlik.solvers.em.m_step import ascent_step
from jaxlik.solvers.protocol import Solver, State, Traits, has_not_fallen

_SUFFICIENT_RISE = 0.1
"""The share of the promised rise that a step must gain. With less, it can swing across the top."""
_MOST_HALVINGS = 60


class _Pending(NamedTuple):
    value: Array
    move: Array
    promised: Array
    """The rise that the slope alone would give over the move."""
    halvings: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class BHHH(Solver):
    """x <- x + (sum of s s')^-1 g over the terms' scores s, halved until the log-likelihood rises.

    Near the maximum of a right model with many units, that sum is close to -H (Berndt, Hall, Hall
    and Hausman 1974). It needs one term for each observation, and no second derivative. With few
    units or a wrong model it converges slowly. Choose it to compare with econometric software.
    """

    max_steps: int = 5000
    tol: float = 1e-13

    _traits = Traits(step_cost=2)

    def init(self, problem: Problem, x: Array) -> State:
        zero = jnp.zeros(())
        return State(x, _Pending(zero - jnp.inf, jnp.zeros_like(x), zero, zero))

    def step(self, problem: Problem, state: State) -> State:
        old: _Pending = state.memory
        trial = state.x + old.move
        value, gradient, information = _outer_product(problem, trial)
        move = ascent_step(gradient, -information)
        promised, first = (gradient * move).sum(), old.value == -jnp.inf
        risen = has_not_fallen(value, old.value + _SUFFICIENT_RISE * old.promised)
        accept = all_finite(value, move) & risen
        halved = _Pending(old.value, old.move / 2, old.promised / 2, old.halvings + 1)
        state = state.replace(
            x=jnp.where(accept, trial, state.x),
            memory=select(accept, _Pending(value, move, promised, 0.0), halved),
            accepted=accept & ~first,
        )
        state = state.stop(accept & (promised / 2 < self.tol))
        state = state.stop(first & ~accept, Status.NONFINITE)
        return state.stop(old.halvings > _MOST_HALVINGS, Status.STALLED)


def _outer_product(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient, and the sum over units of each score times itself."""
    scores, terms = scored_terms(problem, mark(x, GRADIENT), "BHHH")
    counts = problem.likelihood.counts(problem.data)
    counts = jnp.ones(len(terms)) if counts is None else counts
    scores = jnp.where(counts[:, None] > 0, scores, 0.0)
    value = guarded(jnp.where(counts > 0, counts * terms, 0.0).sum(), problem.frame.admits(x))
    return value, counts @ scores, (scores.T * counts) @ scores
