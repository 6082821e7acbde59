"""Choose the backend, and hand work to it."""

import functools
import os
from collections.abc import Callable, Hashable

import jax.numpy as jnp
import numpy as np

from jaxlik.backend import mixed_precision
from jaxlik.backend.nan_recovery import RecoveringExaminer
from jaxlik.backend.plain import PlainBackend
from jaxlik.backend.protocol import Backend, Plan
from jaxlik.backend.tuned.backend import TunedBackend
from jaxlik.core.arrays import Array, Data, Tree
from jaxlik.core.jax_settings import check_process, is_tracing
from jaxlik.core.likelihoods.likelihood import Likelihood, guarded_total
from jaxlik.core.objective import Objective
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError
from jaxlik.solvers.protocol import Solver
from jaxlik.verdict.diagnosis import Examiner

_BACKENDS: dict[str, Backend] = {"tuned": TunedBackend(), "plain": PlainBackend()}


def _chosen() -> Backend:
    check_process()
    name = os.environ.get("JAXLIK_BACKEND") or "tuned"
    if name not in _BACKENDS:
        raise ModelError(f"JAXLIK_BACKEND is {name!r}. Set it to 'tuned' or 'plain', or unset it.")
    return _BACKENDS[name]


def evaluate(
    function: Callable[..., Tree],
    likelihood: Likelihood,
    *arguments: Tree,
    solver_code: Hashable = None,
    **settings: Hashable,
) -> Tree:
    """`function(likelihood, *arguments, **settings)`, compiled; or as part of a user's own trace."""
    backend = _BACKENDS["plain"] if is_tracing() else _chosen()
    program = backend.compile(
        function, likelihood, *arguments, calls=1, solver_code=solver_code, **settings
    )
    return program.given(likelihood.constants)(*arguments)


def prepare(setup: Setup, solver: Solver, batch_size: int = 0, watched: bool = False) -> Plan:
    """See `Backend.prepare`."""
    return mixed_precision.prepare(_chosen(), setup, solver, batch_size, watched)


def examiner(setup: Setup, batch_size: int = 0) -> Examiner:
    """See `Backend.examiner`. It takes the compiled code of a job with the same `batch_size`."""
    examiner_of = functools.partial(_chosen().examiner, batch_size=batch_size)
    if setup.likelihood.may_have_nan_derivatives:
        return RecoveringExaminer(setup, examiner_of)
    return examiner_of(setup)


def block_width(setup: Setup, solver: Solver) -> int:
    """See `Backend.block_width`."""
    return _chosen().block_width(setup, solver)


def values_at(setup: Setup, flat: np.ndarray, batch_size: int = 0) -> np.ndarray:
    """The log-likelihood at each row of natural parameters; minus infinity outside the constraints."""
    if setup.frame().size == 0:
        return np.array(
            [evaluate(guarded_total, setup.likelihood, row, setup.data) for row in flat]
        )
    values = np.full(len(flat), -np.inf)
    inside = setup.layout.closure_contains(flat)
    x = setup.frame().from_flat(flat[inside])
    values[inside] = examiner(setup, batch_size).examine(np.zeros(len(x), int), x).value
    return values


def _joined_derivatives(likelihood: Likelihood, frame: Frame, data: Data, y: Array) -> Array:
    """The value, the gradient and the Hessian end to end, since one array is quickest to fetch."""
    return jnp.concatenate([*map(jnp.ravel, Objective(likelihood, frame, data).derivatives(y))])


def derivatives_at(
    setup: Setup, frame: Frame, y: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, gradient and Hessian at one point, in NumPy."""
    likelihood = setup.likelihood
    found = np.asarray(evaluate(_joined_derivatives, likelihood, frame, setup.data, y))
    if likelihood.may_have_nan_derivatives and np.isfinite(found[0]) and np.isnan(found).any():
        return derivatives_at(setup.with_zero_products(), frame, y)
    return float(found[0]), found[1 : 1 + len(y)], found[1 + len(y) :].reshape(len(y), -1)
