"""Fitting as a pure function, for use under `jit`, `vmap` and `grad`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import AnyArray, Array, Data, Params, Tree, Values, is_traced, namespace
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.objective import raw_total
from jaxlik.core.parameters.frame import Frame, placeholders
from jaxlik.core.public_calls import new_call
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.core.tracing.differentiation import CHORD_STEPS, allows_forward_mode, value_and_gradient
from jaxlik.errors import ModelError
from jaxlik.io.saved import name_of
from jaxlik.search.estimate import DEFAULT
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, check_solver, stages_of, traits_of
from jaxlik.verdict.results import Ends
from jaxlik.verdict.strict import examine, tolerance_for


class Solution(NamedTuple):
    """A pytree of JAX arrays. `status` holds the number of a `Status`."""

    params: Params
    loglik: Array
    status: Array
    converged: Array
    n_steps: Array


@new_call()
def solve(
    model: Model,
    data: Data,
    start: Values,
    solver: Solver | None = None,
    *,
    fixed: Values | None = None,
) -> Solution:
    """Maximise from `start`, inside your own `jit`, `vmap` or `grad`.

    `params` and `loglik` are differentiable in the data, and in the values that `fixed` holds, by the
    implicit function theorem: to any order, or twice if `loglik` has reverse mode only. Where the run
    has not converged those derivatives are NaN, as are those in the start. `CONVERGED` is decided by
    the strict test, with no measure of noise; any other status is the solver's own. Traced values
    cannot be checked, so bad ones show as `NONFINITE`.

    Args:
        model: A `Model`, or a built-in one.
        data: The data, in the form that the model takes.
        start: A value for each free parameter, by name or label.
        solver: By default the trust region.
        fixed: Values to hold, by name or label. They may be traced.

    Returns:
        `params`, `loglik`, `status`, `converged` and `n_steps`, as JAX arrays.

    Raises:
        ModelError: If the start is incomplete, or the solver runs outside JAX.

    Examples:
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
    likelihood, (frames, flat) = setup.likelihood, _frames_and_start(setup, start, fixed or {})
    arguments = frames, solver, setup.data, flat
    return backend.evaluate(
        _solve, likelihood, *arguments, solver_code=backend.solver_code(setup, solver)
    )


def _frames_and_start(
    setup: Setup, start: Values, fixed: Values
) -> tuple[tuple[Frame, Frame], AnyArray]:
    """The unconstrained frame and the natural one. Traced values replace placeholders in them."""
    layout = setup.layout
    values, held = layout.read(fixed, "fixed")
    stand_in = placeholders(layout) if is_traced(values) else values
    setup = setup.with_fixed({layout.labels[i]: stand_in[i] for i in np.flatnonzero(held)})
    frame, natural = setup.frame(), setup.frame(natural=True)
    if frame.size == 0:
        raise ModelError(
            "Every parameter is fixed, so there is nothing to solve. Use model.loglik."
        )
    if setup.held is None or frame.fixed is None or natural.fixed is None:
        return (frame, natural), layout.read_all(start, "start")
    held_at = frame.fixed
    if is_traced(values):
        change = balanced = jnp.where(held, values - stand_in, 0.0)
        # In natural coordinates, the last free weight is what is left.
        for where in layout.simplexes:
            for last in (where.start + np.flatnonzero(~setup.held[where]))[-1:]:
                balanced = balanced.at[last].add(-change[where].sum())
        held_at = jnp.where(held, values, held_at)
        frame = dataclasses.replace(frame, fixed=held_at)
        natural = dataclasses.replace(natural, fixed=natural.fixed + balanced)
    flat, given = layout.read(start, "start")
    if not is_traced((flat, values)):
        return (frame, natural), setup.evaluated(setup.read_starts(start, "start"))
    layout.require(given | setup.held, "start")
    flat = namespace(flat, held_at).where(setup.held, held_at, flat)
    # Free weights are rescaled to what the held ones leave.
    return (frame, natural), frame.to_flat(frame.from_flat(flat))


def _solve(
    likelihood: Likelihood, frames: tuple[Frame, Frame], solver: Solver, data: Data, flat: Array
) -> Solution:
    def climb(
        constants: Tree, frames: tuple[Frame, Frame], solver: Solver, data: Tree, flat: Array
    ) -> tuple[Ends, Array]:
        stages, fixed = stages_of(solver), likelihood.with_constants(constants)
        stage_frames = [frames[stage.coordinates == "natural"] for stage in stages]

        def run_stage(index: int, x: Array) -> Ends:
            problem = Problem(fixed, stage_frames[index], data)
            return backend.traced_run(problem, stages[index], x)

        ends = backend.through_stages(frames[0], stage_frames, flat, run_stage)
        tolerance = tolerance_for(solver, frames[0].size)
        return ends, examine(Problem(fixed, frames[0], data), ends.x, tolerance).certified

    inputs = jax.lax.stop_gradient((likelihood.constants, frames, solver, data, flat))
    ends, certified = backend.safe_under_vmap(climb)(*inputs)
    converged = certified & (ends.claim != Status.NONFINITE)
    claim = jnp.where(ends.claim == Status.CONVERGED, int(Status.STALLED), ends.claim)

    problem = Problem(likelihood, frames[0], data)
    x = _implicit(problem, ends.x, jnp.where(converged, 1.0, jnp.nan))
    # A maximum does not depend on the way to it. An unfinished run does, in a way that is not known.
    way = [each for each in jax.tree.leaves((flat, solver)) if jnp.result_type(each).kind == "f"]
    x += _without_length(sum(map(jnp.sum, way)), jnp.where(converged, 0.0, jnp.nan))
    status = jnp.where(converged, int(Status.CONVERGED), claim)
    loglik = backend.safe_under_vmap(problem.value)(x)
    params = likelihood.layout.unflatten(likelihood.completed(problem.frame.to_flat(x)))
    return Solution(params, loglik, status, converged, ends.n_steps)


@jax.custom_jvp
def _without_length(step: Array, factor: Array) -> Array:
    """Zero, with the step's derivatives times the factor."""
    return jnp.zeros_like(step)


_without_length.defjvp(lambda at, move: (_without_length(*at), move[0] * at[1]))


def _implicit(problem: Problem, maximum: Array, validity: Array) -> Array:
    """The maximum, with its derivatives in the data. Those are multiplied by `validity`."""

    def gradient(x: Array) -> Array:
        return value_and_gradient(lambda point: raw_total(problem, point), x)[1]

    def linear_solve(linearised: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linearised)(right), right) * validity

    likelihood = problem.likelihood
    if likelihood.has_forward_mode or allows_forward_mode(lambda: raw_total(problem, maximum)):
        return jax.lax.custom_root(gradient, maximum, lambda _, root: root, linear_solve)

    # `custom_root` needs forward mode. Newton's steps of length zero have the same derivatives.
    constants, frame, data = jax.lax.stop_gradient(
        (likelihood.constants, problem.frame, problem.data)
    )
    x, hessian = (
        maximum,
        Problem(likelihood.with_constants(constants), frame, data).hessian(maximum),
    )
    for _ in range(CHORD_STEPS):
        x = x - _without_length(jnp.linalg.solve(hessian, gradient(x)), validity)
    return x
