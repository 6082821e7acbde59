"""What tells one job from another, in any process and any version."""

from typing import NamedTuple

import jax
import numpy as np

from jaxlik import backend
from jaxlik.core.likelihoods.identity import BUILT_IN
from jaxlik.core.tracing.fingerprints import digest
from jaxlik.errors import is_built_in
from jaxlik.execution.job import Job
from jaxlik.solvers.foreign.external import HostSolver, is_described_by_repr
from jaxlik.solvers.protocol import numeric_settings, stages_of, traits_of


class Digests(NamedTuple):
    """Those of one job. The fields' names are part of the saved format."""

    inputs: str
    """The model's description, the data, the fixed values and the solver's settings."""
    starts: str
    code: str | None
    """The traces of whatever the user wrote; `None` if any of it runs in Python."""
    software: str
    """The versions and the processor. `code` can be compared only between jobs that agree in this."""

    @property
    def name(self) -> str:
        return digest(*self)

    @property
    def has_user_code(self) -> bool:
        return self.code != BUILT_IN.name


def digests_of(job: Job) -> Digests:
    setup, likelihood = job.setup, job.setup.likelihood
    stages = [
        (type(stage).__name__, repr(stage) if is_built_in(type(stage)) else stage.coordinates)
        for stage in stages_of(job.solver)
    ]
    described = (likelihood.name, likelihood.identity.name, setup.layout, stages, job.covariance)
    arrays = [
        *jax.tree.leaves((setup.data, setup.held, setup.fixed)),
        *numeric_settings(job.solver),
    ]
    return Digests(
        inputs=digest(described, job.starts.shape, *map(np.asarray, arrays)),
        starts=digest(job.starts),
        code=_code_of(job),
        software=digest(backend.software(), backend.processor()),
    )


def _code_of(job: Job) -> str | None:
    likelihood, stages = job.setup.likelihood, stages_of(job.solver)
    code = likelihood.identity.code
    if any(isinstance(each, HostSolver) and not is_described_by_repr(each) for each in stages):
        return None
    if code is BUILT_IN and not traits_of(job.solver).has_user_code:
        return BUILT_IN.name
    steps = backend.solver_code(job.setup, job.solver) if job.setup.frame().size else None
    if code.holds_objects or (steps and steps.objects):
        return None
    return digest(code.name, steps, *map(np.asarray, likelihood.constants))
