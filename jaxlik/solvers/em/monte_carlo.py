"""Monte Carlo EM."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import Array, Scalar, Tree, all_finite
from jaxlik.core.linalg import apply, diagonal, eigh, whiten
from jaxlik.core.status import Status
from jaxlik.core.tracing.counting import E_STEP, mark
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.errors import whole_number
from jaxlik.solvers.em.e_step import draw, q_derivatives
from jaxlik.solvers.em.m_step import ascent_step, m_step, within_reach
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Traits
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.state import State

_BLOCK = 64
_FEWEST_BLOCKS = 16.0
_SPREAD = 12.0
"""A gain of up to this many times the noise's mean is put down to noise."""
_NO_GAIN = 1e-12
"""Counts as quiet even where the draws have no noise at all."""
_LEAST_PROGRESS = 1e-9
"""Full M-steps go on while each gains this much."""


class _Sampling(NamedTuple):
    iteration: Array
    blocks: Array
    """0 until the first loss shows that the gain has sunk into the noise."""
    value: Array
    covariance: Array
    """Of the Monte Carlo error in the current point."""
    calm: Array
    """For how many of EM's relaxation times the point has been within the noise."""
    error: Array
    q_hessian: Array
    noise: Array
    """The covariance of the pending step."""


@dataclasses.dataclass(frozen=True)
class MonteCarloEM(SecondOrder):
    """EM with Q averaged over draws of the missing data (Wei and Tanner 1990).

    It takes full M-steps on 64 draws while they gain. From then on each step is one Newton step
    on Q, over a sample that doubles whenever the gain is within the noise. The noise of each step
    is measured between blocks of draws and carried forward at EM's rate, and `Fit.mc_error`
    reports the result. Choose it when the missing data can only be sampled.

    Args:
        seed: The same seed gives the same draws.
        max_steps: The most steps that one run may take.
        tol: The log-likelihood that Monte Carlo error may cost, per parameter. The default makes
            that error about 0.5% of a standard error.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
        max_draws: The largest sample for one step.

    Raises:
        ModelError: If a setting is not valid.
    """

    seed: int = 0
    _: dataclasses.KW_ONLY
    max_steps: int = 5000
    tol: float = 1e-5
    max_draws: int = 2**19
    _traits = Traits(needs_latent=True, step_cost=4096, is_multistep=True)
    reads_model = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(seed=whole_number(self.seed, "seed", least=0))
        self._set(max_draws=whole_number(self.max_draws, "max_draws", least=1024))

    def _random_error(self) -> Scalar:
        return 1.5 * _SPREAD * self.tol

    def _report(self, state: State) -> dict[str, Array]:
        return {"mc_error": state.memory.error}

    def init(self, problem: Problem, x: Array) -> State:
        zero, error = jnp.zeros(()), jnp.full(problem.frame.layout.size, jnp.nan)
        square = jnp.zeros((len(x), len(x)))
        sampling = _Sampling(
            jnp.int32(0), zero, zero - jnp.inf, square, zero, error, square, square
        )
        return State(x, sampling)

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        old: _Sampling = state.memory
        key = jax.random.fold_in(jax.random.key(self.seed), old.iteration)
        x = mark(state.x, E_STEP)

        def full_step() -> tuple[Array, Array, Array]:
            trial = m_step(problem, x, draw(problem, x, key, _BLOCK))
            return trial, -jnp.eye(problem.size), 0 * old.covariance

        trial, q_hessian, noise = jax.lax.cond(
            old.blocks == 0, full_step, lambda: _averaged_step(problem, x, key, old.blocks)
        )
        return state.replace(memory=old._replace(q_hessian=q_hessian, noise=noise)), trial

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        old: _Sampling = state.memory
        x, q_hessian, noise, far = trial, old.q_hessian, old.noise, old.blocks == 0
        value, gradient, hessian = derivatives
        accept = all_finite(value, x) & (value > old.value - 1)

        # EM maps an error e to (I - Q''^-1 H) e, and adds this step's noise.
        whitener = whiten(-q_hessian)[0]
        rates, axes = eigh(whitener @ -hessian @ whitener.T)
        carry = jnp.eye(problem.size) + whitener.T @ whitener @ hessian
        concave = ~far & accept & (rates[0] > 0)
        covariance = jnp.where(concave, carry @ old.covariance @ carry.T + noise, 0.0)
        cost = -(hessian * covariance).sum() / 2
        back = axes.T @ whitener @ -q_hessian
        lasting_cost = (diagonal(back @ noise @ back.T) / (2 - jnp.minimum(rates, 1))).sum() / 2
        gain = (apply(axes.T @ whitener, gradient) ** 2 / rates).sum() / 2

        target = self.tol * problem.size
        quiet = concave & (gain < _SPREAD * jnp.maximum(cost, lasting_cost) + _NO_GAIN)
        most = self.max_draws // _BLOCK
        grow = (quiet & (lasting_cost > 0.7 * target)) | (~far & ~accept)
        blocks = jnp.where(grow, jnp.minimum(2 * old.blocks, most), old.blocks)
        blocks = jnp.where(
            far & ~(accept & (value > old.value + _LEAST_PROGRESS)), _FEWEST_BLOCKS, blocks
        )
        calm = jnp.where(concave, old.calm + quiet * jnp.minimum(rates[0], 1), 0.0)
        jacobian = jax.jacfwd(problem.frame.to_flat)(x)
        error = jnp.where(concave, jnp.sqrt(((jacobian @ covariance) * jacobian).sum(1)), jnp.nan)

        memory = old._replace(
            iteration=old.iteration + 1,
            blocks=blocks,
            value=jnp.where(accept, value, old.value),
            covariance=covariance,
            calm=calm,
            error=error,
        )
        state = state.replace(x=jnp.where(accept, x, state.x), memory=memory, accepted=accept)
        state = state.stop(quiet & (calm >= 2) & (jnp.maximum(cost, lasting_cost) <= target))
        exhausted = (old.blocks >= most) & (~accept | ((calm >= 2) & (lasting_cost > target)))
        return state.stop(exhausted, Status.STALLED)


def _averaged_step(
    problem: Problem, x: Array, key: Array, blocks: Array
) -> tuple[Array, Array, Array]:
    """One Newton step on Q over many blocks of draws: the point, Q'', and the step's covariance."""

    def add_block(index: Array, sums: Tree) -> Tree:
        filled = draw(problem, x, jax.random.fold_in(key, index), _BLOCK)
        _, gradient, hessian = q_derivatives(problem, x, filled)
        mean, scatter, hessians = sums
        change = gradient - mean  # Welford's update, which keeps a small variance's digits.
        mean += change / (index + 1)
        return mean, scatter + change[:, None] * (gradient - mean), hessians + hessian

    square = jnp.zeros((len(x), len(x)))
    mean, scatter, hessians = jax.lax.fori_loop(
        0, blocks.astype(int), add_block, (0 * x, square, square)
    )
    hessian = hessians / blocks
    whitener = whiten(-hessian)[0]
    inverse = whitener.T @ whitener
    move = within_reach(problem, x, ascent_step(mean, hessian), 1.0)
    return x + move, hessian, inverse @ scatter @ inverse / (blocks * (blocks - 1))
