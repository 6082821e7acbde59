"""What tells one job from another, in any process and any version."""

import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.environment import digest, processor, software
from jaxlik.compiled.program import lower, traced_name
from jaxlik.compiled.snapshot import is_built_in
from jaxlik.core.likelihood import total_at
from jaxlik.core.problem import Problem
from jaxlik.engine import lanes
from jaxlik.engine.job import Job
from jaxlik.solvers.chain import Chain
from jaxlik.solvers.foreign.external import HostSolver, is_described_by_repr
from jaxlik.solvers.foreign.optax_solver import Optax
from jaxlik.solvers.protocol import Solver, stages_of, traits_of, user_code_in

BUILT_IN = "built in"
"""The `code` of a job of which the user wrote nothing."""


class Identity(NamedTuple):
    """Digests. The fields' names are part of the saved format."""

    inputs: str
    """The model's description, the data, the fixed values and the solver's settings."""
    starts: str
    code: str | None
    """The traced programs of whatever the user wrote; `None` if any of it runs in Python."""
    software: str
    """The versions and the processor. `code` can be compared only between jobs that agree in this."""

    @property
    def name(self) -> str:
        return digest(*self)


def identity_of(job: Job, code: str | None) -> Identity:
    setup, likelihood = job.setup, job.setup.likelihood
    stages = [
        (type(stage).__name__, repr(stage) if is_built_in(type(stage)) else stage.coordinates)
        for stage in stages_of(job.solver)
    ]
    described = (likelihood.name, likelihood.programs.name, setup.layout, stages, job.covariance)
    arrays = jax.tree.leaves((setup.data, setup.held, setup.fixed, job.solver))
    inputs = digest(described, job.starts.shape, *map(np.asarray, arrays))
    return Identity(inputs, digest(job.starts), code, digest(software(), processor()))


def code_of(job: Job) -> str | None:
    """It takes a trace of the user's code, and depends on the setup and the solver alone."""
    setup, stages = job.setup, stages_of(job.solver)
    if any(isinstance(each, HostSolver) and not is_described_by_repr(each) for each in stages):
        return None
    if not (setup.likelihood.programs.token or user_code_in(job.solver)):
        return BUILT_IN

    def all_that_runs(data: Any, flat: Any) -> Any:
        results = [setup.likelihood.total(setup.layout.unflatten(flat), data)]
        if setup.frame().size:
            problem = Problem(setup.likelihood, setup.frame(), data)
            results.append(problem.derivatives(problem.frame.from_flat(flat)))
            for stage in (each for each in stages if not isinstance(each, HostSolver)):
                problem = Problem(
                    setup.likelihood, setup.frame(stage.coordinates == "natural"), data
                )
                lane = lanes.begin(problem, stage, problem.frame.from_flat(flat))
                results.append(lanes.whole_step(problem, stage, lane))
        return results

    return traced_name(lower(all_that_runs, (setup.data_of(0), job.starts[0]), "job"))


def matches_first_digest(job: Job, recorded: str) -> bool:
    """Whether a digest that jaxlik 0.1 recorded is this job's. That covered its block's width too."""
    setup = job.setup
    runs = np.unique(np.linspace(0, len(job.starts) - 1, 8).astype(int))
    values = [f"{total_at(setup.likelihood, job.starts[i], setup.data_of(i)):.9e}" for i in runs]
    described = (setup.likelihood.name, setup.layout.constraints, _first_name(job.solver), values)
    for power in range(11):
        state = hashlib.sha256(repr((described, 1 << power, job.covariance)).encode())
        for array in jax.tree.leaves((setup.data, setup.held, setup.fixed, job.starts)):
            state.update(repr(array.shape).encode())
            state.update(np.ascontiguousarray(array).data)
        if state.hexdigest() == recorded:
            return True
    return False


def first_digest_is_blind(job: Job) -> bool:
    """That digest saw nothing of the missing data, nor inside a user's solver."""
    return traits_of(job.solver).needs_latent or bool(user_code_in(job.solver))


def _first_name(solver: Solver) -> str:
    if isinstance(solver, Chain):
        return f"Chain({', '.join(map(_first_name, solver.solvers))})"
    if not isinstance(solver, Optax):
        return repr(solver)
    x = jnp.array([0.5, -2.0])
    memory = solver.transformation.init(x)
    for _ in range(3):
        x, memory = solver.descend(lambda y: (y**4).sum(), x, (x**4).sum(), 4 * x**3, memory)
    return f"{solver!r} {np.array2string(np.asarray(x), precision=10)}"
