"""Where the user has named no solver, choose the precision that will be quicker."""

import dataclasses

import jax

from jaxlik import backend
from jaxlik.core.tracing.single_precision import runs_mostly_in_doubles
from jaxlik.execution.job import Job
from jaxlik.solvers.protocol import traits_of, with_settings

_WORTH_COMPILING = 1e10
"""Doing this many operations in 32 bits saves about a third of a second. Their program takes about a
second to compile, once, and a tenth of that to load from the disk."""
_MANY_STARTS, _WORTH_LOADING = 1000, 5e8
"""A study of so many starts is mostly one of several, and then this many operations are enough."""
_STEPS_IN_SEARCH, _STEPS_ON_MIXTURE, _STEPS_OTHERWISE = 500, 20, 10
"""About how many steps `Reseeding` takes, and how many the trust region does."""
_NEARBY_SHARE = 0.4
"""A climb from a start near its maximum takes this share of them."""
_STEPS_TO_BREAK_EVEN = 5
"""The finish, and the change of programs, cost what this many steps save."""


def repays_mixed(job: Job, nearby: bool) -> bool:
    """Whether 32 bits would save more than they take to compile. The clock and the cache have no
    part in this, so a study gives the same digits each time.

    Args:
        nearby: Whether the starts are near their maxima, as in a bootstrap.
    """
    setup = job.setup
    steps: float = _STEPS_OTHERWISE if setup.likelihood.groups is None else _STEPS_ON_MIXTURE
    if traits_of(job.solver).is_reseeding:
        steps = _STEPS_IN_SEARCH
    elif nearby:
        steps *= _NEARBY_SHARE
    operations = len(job.starts) * (steps - _STEPS_TO_BREAK_EVEN) * setup.hessian_operations
    is_wide = len(job.starts) >= _MANY_STARTS and not nearby
    enough = _WORTH_LOADING if is_wide else _WORTH_COMPILING
    return operations >= enough and setup.frame().size > 0 and not _gains_little(job)


def _gains_little(job: Job) -> bool:
    setup = job.setup
    # On a long sample, a short climb waits for memory and for matrix products more than for arithmetic.
    if setup.likelihood.groups is None and backend.block_width(setup, job.solver) == 1:
        return True
    if setup.likelihood.keeps_digits:  # One of jaxlik's own formulas.
        return False
    objective = setup.with_data(setup.data_of(0)).objective()
    point = jax.ShapeDtypeStruct((objective.size,), float)
    return runs_mostly_in_doubles(jax.make_jaxpr(objective.value)(point))


def in_mixed_precision(job: Job) -> Job:
    """The same job. Its solver must be `TrustRegion` or `Reseeding`."""
    return dataclasses.replace(job, solver=with_settings(job.solver, precision="mixed"))
