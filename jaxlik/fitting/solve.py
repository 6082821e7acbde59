"""Fitting as a pure function, for use under `jit`, `vmap` and `grad`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import Array, Params
from jaxlik.core.frame import Frame
from jaxlik.core.model import Model
from jaxlik.core.problem import Problem
from jaxlik.core.setup import Setup
from jaxlik.core.status import RUNNING, Status
from jaxlik.engine.lanes import first_state, next_state
from jaxlik.engine.verdict import allowance_for, examine
from jaxlik.search.strategy import DEFAULT
from jaxlik.solvers.protocol import Solver, check_solver


class Solution(NamedTuple):
    """A pytree of JAX arrays. `status` holds the number of a `Status`."""

    params: Params
    loglik: Array
    status: Array
    converged: Array
    n_steps: Array


def solve(
    model: Model, data: Any, start: Mapping[str, Any], solver: Solver | None = None
) -> Solution:
    """Maximise from `start`, inside your own `jit`, `vmap` or `grad`.

    `params` and `loglik` are differentiable in the data, to any order, by the implicit function
    theorem. Where the run has not converged those derivatives are NaN. `CONVERGED` is decided as
    in `fit`; any other status is the solver's own, without the diagnosis. Traced values cannot be
    checked, so bad ones show as `NONFINITE`.

    >>> from jaxlik.models import Exponential
    >>> mean = lambda x: solve(Exponential(), x, {"scale": 1.0}).params["scale"]
    >>> jax.grad(mean)(jnp.array([1.0, 2.0, 6.0, 7.0])).round(8).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """
    setup = Setup.of(model, data)
    solver = DEFAULT if solver is None else check_solver(solver)
    return _solve(
        setup.problem(), setup.frame(natural=True), solver, setup.layout.read_all(start, "start")
    )


def _run(problem: Problem, solver: Solver, x: Array) -> Any:
    state = first_state(problem, solver, x).stop(solver.max_steps == 0, Status.MAX_STEPS)
    return jax.lax.while_loop(
        lambda carry: carry[0].status == RUNNING,
        lambda carry: (next_state(problem, solver, carry[0], carry[1] + 1), carry[1] + 1),
        (state, 0),
    )


@jax.jit
def _solve(problem: Problem, natural: Frame, solver: Solver, flat: Array) -> Solution:
    still, natural, solver, flat = jax.lax.stop_gradient((problem, natural, solver, flat))
    total, stages = 0, solver._stages()
    for stage in stages:
        own = (
            dataclasses.replace(still, _frame=natural) if stage.coordinates == "natural" else still
        )
        state, steps = _run(own, stage, own._frame.from_flat(flat))
        lost = (state.status == Status.NONFINITE) & (stage is not stages[-1])
        flat, total = jnp.where(lost, flat, own._frame.to_flat(state.x)), total + steps
    x = still._frame.from_flat(flat)
    found = examine(still, x, allowance_for(solver, len(x)))
    converged = found.certified & (state.status != Status.NONFINITE)
    claim = jnp.where(state.status == Status.CONVERGED, int(Status.STALLED), state.status)

    def linear_solve(linearised: Any, right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linearised)(right), right) * jnp.where(
            converged, 1.0, jnp.nan
        )

    x = jax.lax.custom_root(jax.grad(problem._total), x, lambda _, root: root, linear_solve)
    status = jnp.where(converged, int(Status.CONVERGED), claim)
    return Solution(problem.params(x), problem.value(x), status, converged, total)
