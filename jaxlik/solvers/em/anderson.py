"""Damped Anderson acceleration of EM."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, Array, all_finite
from jaxlik.core.linalg import eigh
from jaxlik.core.status import Status
from jaxlik.errors import whole_number
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State, has_not_fallen

_RELAXATION, _HALF_WAY = 1.2, 25.0
"""The paper's alpha and kappa. After s successes, the coefficients keep the share
1 / (1 + alpha^(kappa - s)) of their squared length."""
_RIDGES = 2.0 ** np.arange(-80, 20, 0.25)[:, None]
"""The ridge penalties that are tried, as multiples of the largest eigenvalue."""


class _History(NamedTuple):
    value: Array
    gradient: Array
    last_residual: Array
    """The EM step from the point before this one."""
    last_target: Array
    """Where that step led."""
    residual_changes: Array
    target_changes: Array
    """Each has a row for each step since the restart, and then zeros."""
    steps: Array
    successes: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class AndersonEM(Solver):
    """Combine the last few EM steps so as to cancel their residuals (Henderson and Varadhan 2019).

    A ridge penalty damps the extrapolation at first, and fades as extrapolations succeed. One that
    lowers the log-likelihood gives way to the plain EM step. Choose it where `EM` is slow in
    several directions at once.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when a plain EM step would gain less than this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
        depth: How many steps are combined before the history is cleared. At most as many are used as
            there are free parameters.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> bulbs = jl.models.Exponential(), jl.datasets.flury_zoppe()
        >>> jl.fit(*bulbs, {"scale": 5}, solver=jl.AndersonEM()).converged
        True
    """

    max_steps: int = 20_000
    tol: float = 1e-14
    depth: int = dataclasses.field(default=5, metadata={"static": True})
    _traits = Traits(needs_latent=True, step_cost=8, is_multistep=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(depth=whole_number(self.depth, "depth"))

    def init(self, problem: Problem, x: Array) -> State:
        changes, zero = jnp.zeros((min(self.depth, len(x)), len(x))), jnp.zeros(())
        value, gradient = problem.value_and_gradient(x)
        return State(x, _History(value, gradient, 0 * x, x, changes, changes, jnp.int32(0), zero))

    def step(self, problem: Problem, state: State) -> State:
        old: _History = state.memory
        target = problem.em_step(state.x)
        residual = target - state.x
        history = _recorded(old, residual, target)

        scale = problem.scale(state.x)
        kept_share = 1 / (1 + _RELAXATION ** (_HALF_WAY - old.successes))
        coefficients = _damped_fit(history.residual_changes / scale, residual / scale, kept_share)
        extrapolated = target - coefficients @ history.target_changes
        value, gradient = problem.value_and_gradient(extrapolated)
        succeeded = all_finite(value, gradient) & has_not_fallen(value, old.value)

        x = jnp.where(succeeded, extrapolated, target)
        value, gradient = jax.lax.cond(
            succeeded, lambda: (value, gradient), lambda: problem.value_and_gradient(target)
        )
        history = history._replace(
            value=value, gradient=gradient, successes=old.successes + succeeded
        )
        finite = all_finite(value, x)
        state = state.replace(x=jnp.where(finite, x, state.x), memory=history, accepted=finite)
        return state.stop(~finite, Status.STALLED).stop(jnp.abs(old.gradient @ residual) < self.tol)


def _recorded(old: _History, residual: Array, target: Array) -> _History:
    """The history with one more EM step. A full one is cleared first."""
    depth = len(old.residual_changes)
    rows, place = np.arange(depth)[:, None], (old.steps - 1) % depth

    def added(changes: Array, newest: Array) -> Array:
        return jnp.where(rows < place, changes, (rows == place) * (old.steps > 0) * newest)

    return old._replace(
        last_residual=residual,
        last_target=target,
        residual_changes=added(old.residual_changes, residual - old.last_residual),
        target_changes=added(old.target_changes, target - old.last_target),
        steps=old.steps + 1,
    )


def _damped_fit(changes: Array, residual: Array, kept_share: Array) -> Array:
    """The ridge regression of the residual on the changes that keeps this share of the squared
    length of the least-squares coefficients."""
    eigenvalues, axes = eigh(changes @ changes.T)
    largest = eigenvalues[-1] + TINY
    is_resolved = eigenvalues > largest * len(changes) * np.finfo(float).eps
    along = jnp.where(is_resolved, axes.T @ changes @ residual, 0.0)
    fits = along / (jnp.maximum(eigenvalues, TINY) + _RIDGES * largest)
    lengths = (fits * fits).sum(1)
    return axes @ fits[jnp.argmin(jnp.abs(lengths - kept_share * lengths[0]))]
