"""Fitting as a pure function, for use under `jit`, `vmap` and `grad`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlik.compiled.lapack import safe_under_vmap
from jaxlik.core.arrays import Array, Params
from jaxlik.core.differentiation import CHORD_STEPS, allows_forward_mode, value_and_gradient
from jaxlik.core.frame import Frame
from jaxlik.core.likelihood import Likelihood
from jaxlik.core.model import Model
from jaxlik.core.problem import Problem, raw_total
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.engine.lanes import Ends, to_the_end
from jaxlik.engine.stages import through_stages
from jaxlik.errors import ModelError
from jaxlik.io.saved import name_of
from jaxlik.search.search import DEFAULT
from jaxlik.solvers.protocol import Solver, check_solver, stages_of, traits_of, user_code_in
from jaxlik.verdict.strict import allowance_for, examine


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

    `params` and `loglik` are differentiable in the data by the implicit function theorem: to any
    order, or twice if `loglik` has reverse mode only. Where the run has not converged those
    derivatives are NaN. `CONVERGED` is decided by the strict test, with no measure of noise; any
    other status is the solver's own. Traced values cannot be checked, so bad ones show as `NONFINITE`.

    >>> from jaxlik.models import Exponential
    >>> mean = lambda x: solve(Exponential(), x, {"scale": 1.0}).params["scale"]
    >>> jax.grad(mean)(jnp.array([1.0, 2.0, 6.0, 7.0])).round(8).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """
    setup = Setup.of(model, data)
    solver = DEFAULT if solver is None else check_solver(solver)
    if traits_of(solver).on_host:
        raise ModelError(
            f"solve is traced by JAX, and {name_of(solver)} runs on the host, in Python. Use fit or "
            "fit_many with it, or give solve a traced solver such as TrustRegion()."
        )
    likelihood, flat = setup.likelihood, setup.layout.read_all(start, "start")
    arguments = (setup.frame(), setup.frame(natural=True)), solver, setup.data, flat
    return likelihood.programs.call(_solve, likelihood, *arguments, guest=user_code_in(solver))


def _solve(
    likelihood: Likelihood, frames: tuple[Frame, Frame], solver: Solver, data: Any, flat: Array
) -> Solution:
    def climb(frames: tuple[Frame, Frame], solver: Solver, data: Any, flat: Array) -> Any:
        stages = stages_of(solver)
        stage_frames = [frames[stage.coordinates == "natural"] for stage in stages]

        def run_stage(index: int, x: Array) -> Ends:
            problem = Problem(likelihood, stage_frames[index], data)
            return Ends.of(to_the_end(problem, stages[index], x))

        finish = through_stages(frames[0], stage_frames, flat, run_stage)
        allowance = allowance_for(solver, frames[0].size)
        return finish, examine(Problem(likelihood, frames[0], data), finish.x, allowance).certified

    finish, certified = safe_under_vmap(climb)(*jax.lax.stop_gradient((frames, solver, data, flat)))
    converged = certified & (finish.claim != Status.NONFINITE)
    claim = jnp.where(finish.claim == Status.CONVERGED, int(Status.STALLED), finish.claim)

    problem = Problem(likelihood, frames[0], data)
    x = _implicit(problem, finish.x, jnp.where(converged, 1.0, jnp.nan))
    status = jnp.where(converged, int(Status.CONVERGED), claim)
    loglik = safe_under_vmap(problem.value)(x)
    return Solution(problem.params(x), loglik, status, converged, finish.n_steps)


def _implicit(problem: Problem, maximum: Array, validity: Array) -> Array:
    """The maximum, with its derivatives in the data. Those are multiplied by `validity`."""

    def gradient(x: Array) -> Array:
        return value_and_gradient(lambda point: raw_total(problem, point), x)[1]

    def linear_solve(linearised: Any, right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linearised)(right), right) * validity

    built_in = problem.likelihood.programs.token is None
    if built_in or allows_forward_mode(lambda: raw_total(problem, maximum)):
        return jax.lax.custom_root(gradient, maximum, lambda _, root: root, linear_solve)

    # `custom_root` needs forward mode. Newton's steps of length zero have the same derivatives.
    @jax.custom_jvp
    def without_length(step: Array, validity: Array) -> Array:
        return jnp.zeros_like(step)

    without_length.defjvp(lambda at, move: (at[0] - jax.lax.stop_gradient(at[0]), move[0] * at[1]))
    x, hessian = maximum, jax.lax.stop_gradient(problem).hessian(maximum)
    for _ in range(CHORD_STEPS):
        x = x - without_length(jnp.linalg.solve(hessian, gradient(x)), validity)
    return x
