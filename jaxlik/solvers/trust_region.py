"""The exact-Hessian trust region."""

import dataclasses

import jax.numpy as jnp

from jaxlik.core.arrays import (
    AnyArray,
    Array,
    Scalar,
    namespace,
)
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers.precision import InSinglePrecision, Phases, WithPrecision
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Traits
from jaxlik.solvers.region import USUAL_RADIUS, Region, new_climb, region_step
from jaxlik.solvers.state import State

_SINGLE_STEPS, _FINISHING_STEPS = 100, 30
"""A climb in 32 bits that takes more than the first is crawling. If its finish takes more than the
second, it had stopped far from any maximum. A mixture's group can take over 20 steps to empty."""
_FINISHING_RADIUS = 1e-3
"""Short enough for a step to keep to a curved ridge."""


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class TrustRegion(WithPrecision):
    """Maximise the exact quadratic model of the log-likelihood inside a ball.

    The ball grows when the model predicts well and shrinks when it does not (Moré and Sorensen
    1983). The step follows negative curvature, so it leaves saddles. Each coordinate is measured
    against its own size, so units do not matter. A small gain is checked against the derivatives,
    so rounding neither stops nor prolongs the run. Where the verdict finds a higher point, as
    beside an inflection, the climb goes on from there. This is the default: choose it to get an
    answer.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the predicted gain in log-likelihood is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
        precision: "double", or "mixed" to climb in 32 bits and finish in 64. That is quicker from
            many starts, and loses no digit. A run that 32 bits cannot carry starts again in 64.
        radius: The first radius, as a share of each coordinate's size. With 128 parameters or
            more, it lets all of them move that far at once.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.TrustRegion()).converged
        True
    """

    radius: float = USUAL_RADIUS

    _traits = Traits(is_trust_region=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_positive("radius", self.radius)

    def init(self, problem: Problem, x: Array) -> State:
        return new_climb(x, self.radius)

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        return state, state.memory.trial

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        return region_step(problem, state, derivatives, self.tol)

    def _phases(self) -> Phases:
        return phases_for(self._in_doubles(), _SINGLE_STEPS)

    def _loglik(self, state: State) -> Array:
        region: Region = state.memory
        return region.value + jnp.where((state.x == region.trial).all(), region.predicted, 0)

    def _taking_over(self, state: State, loglik: AnyArray) -> State:
        return state.replace(memory=state.memory._replace(handed_over=loglik))


def phases_for(double: WithPrecision, most_steps: Scalar) -> Phases:
    """A solver in 32 bits, and then the trust region. The two share the solver's budget."""
    spare, coordinates = double.max_steps - _FINISHING_STEPS, double.coordinates
    budget = namespace(spare).clip(spare, 0, most_steps)
    single = InSinglePrecision(solver=double, max_steps=budget, coordinates=coordinates)
    finish = TrustRegion(
        max_steps=_FINISHING_STEPS, radius=_FINISHING_RADIUS, coordinates=coordinates
    )
    return Phases(single, finish._in_doubles(tol=double.tol), double)
