"""What serves only to resume the checkpoints of the first release, e01b985."""

import copy
import dataclasses
import hashlib

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.likelihoods.likelihood import total_at
from jaxlik.execution.job import Job
from jaxlik.solvers.chain import Chain
from jaxlik.solvers.foreign.optax_solver import Optax
from jaxlik.solvers.protocol import Solver, traits_of


def matches_first_digest(job: Job, recorded: str) -> bool:
    """Whether a digest which that release recorded is this job's. That covered its block's width too."""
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
    return traits_of(job.solver).needs_latent or traits_of(job.solver).has_user_code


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


def with_first_steps(job: Job) -> Job | None:
    """The job with the trust region's steps as they were then; `None` if they are the same now."""
    if job.setup.likelihood.strides is None:
        return None
    likelihood = copy.copy(job.setup.likelihood)
    likelihood.strides, likelihood.identity = None, likelihood.identity.variant("without strides")
    return dataclasses.replace(job, setup=dataclasses.replace(job.setup, likelihood=likelihood))
