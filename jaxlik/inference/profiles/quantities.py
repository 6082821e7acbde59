"""What a profile can be taken of, and how each kind is held while the rest is maximised."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import AnyArray, Array, Data, Params, Tree
from jaxlik.core.likelihoods.identity import Identity
from jaxlik.core.likelihoods.likelihood import Likelihood, ToParams
from jaxlik.core.linalg import row_norms
from jaxlik.core.parameters.constraints import Interval
from jaxlik.core.parameters.frame import check_fixed
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.setup import Setup
from jaxlik.core.tracing.differentiation import Derivatives, Differentiate, derivatives_of
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.errors import ModelError
from jaxlik.search.estimate import Estimate

WHOLE_LINE = Interval(-np.inf, np.inf)


class Quantity(Protocol):
    """One number that depends on the parameters. Its position is on the axis that has no bounds."""

    name: str
    axis: Interval
    gradient: np.ndarray
    """Of its position, in the natural parameters, at the estimate."""

    @property
    def index(self) -> int | None:
        """Of the label that it is, if any."""

    def position(self, flat: np.ndarray) -> float:
        """At a flat point."""

    def held(self, aim: float, slack: float) -> Setup | None:
        """The job that holds it near a position; `None` if the constraints forbid that."""

    def penalty(self, position: float, aim: float, slack: float) -> float:
        """What that job takes off the log-likelihood."""


def error_of(quantity: Quantity, estimate: Estimate) -> float:
    """The standard error of the position; NaN unless the estimate is a strict maximum."""
    return float(row_norms(quantity.gradient @ estimate.factor))


def value_at(quantity: Quantity, position: Any) -> Any:
    """The quantity itself, at a position."""
    with np.errstate(over="ignore", invalid="ignore"):
        return quantity.axis.constrain(np.asarray(position, float), None, None)


def _gradient_of_position(axis: Interval, flat: np.ndarray, index: int) -> np.ndarray:
    gradient = np.zeros(len(flat))
    with np.errstate(all="ignore"):  # An estimate on a bound has no error to convert.
        gradient[index] = 1 / (flat[index] - axis.low) + 1 / (axis.high - flat[index]) or 1.0
    return gradient


def quantity_of_label(estimate: Estimate, index: int) -> Quantity:
    """A tied label cannot be held, and is profiled as a function of the others."""
    setup = estimate.setup
    if not setup.follows_ties(index):
        return Label(estimate, index)
    axis, base = Interval(*setup.layout.bounds[:, index]), setup.likelihood
    penalised = WithPenalty(
        base,
        lambda flat, _: axis.unconstrain(flat[index], None),
        base.identity.variant("tied label", index),
        keeps_digits=base.keeps_digits,
    )
    gradient = _gradient_of_position(axis, estimate.flat, index)
    return Entry(setup.layout.labels[index], setup, penalised, None, gradient, axis)


class Label:
    """It is held exactly, so the slack plays no part."""

    def __init__(self, estimate: Estimate, index: int) -> None:
        self.setup, self.index = estimate.setup, index
        self.setup.check_untied([index], "A joint region")
        self.name = self.setup.layout.labels[index]
        self.axis = Interval(*self.setup.layout.bounds[:, index])
        self.gradient = _gradient_of_position(self.axis, estimate.flat, index)

    def position(self, flat: np.ndarray) -> float:
        return float(self.axis.unconstrain(flat[self.index], None))

    def held(self, aim: float, slack: float) -> Setup | None:
        setup = self.setup.holding(self.index, float(value_at(self, aim)))
        try:
            check_fixed(setup.layout, setup.held, setup.fixed)  # type: ignore[arg-type]
        except ModelError:
            return None
        return setup

    def penalty(self, position: float, aim: float, slack: float) -> float:
        return 0.0


class Labels:
    """Some labels, as the `Numbers` that limits are put on."""

    def __init__(self, layout: Layout, flat: np.ndarray, indices: list[int]) -> None:
        self.indices, self.estimate, self.bounds = indices, flat[indices], layout.bounds[:, indices]
        self.jacobian = np.eye(layout.size)[indices]

    def over(self, flat: np.ndarray) -> np.ndarray:
        return flat[:, self.indices]

    def quantities(self, estimate: Estimate) -> list[Quantity]:
        return [quantity_of_label(estimate, index) for index in self.indices]


class PenaltyInputs(NamedTuple):
    data: Data
    inputs: Tree
    aim: AnyArray
    slack: AnyArray


class WithPenalty(Likelihood[PenaltyInputs]):
    """A likelihood less a square penalty on a function of the parameters.

    Wherever its maximum lies, that is the highest point at which the function has the value that it
    has there. So it is a point of the function's profile exactly, and no constraint need be solved.

    Args:
        function: Of a flat point, and of any arrays that say which of its numbers is meant.
    """

    def __init__(
        self,
        base: Likelihood,
        function: Callable[[Array, Tree], Array],
        identity: Identity,
        *,
        keeps_digits: bool,
    ) -> None:
        self.base, self.function, self.identity = base, function, identity
        self.name, self.layout, self.constants = base.name, base.layout, base.constants
        self.keeps_digits, self.tied, self.dependent = keeps_digits, base.tied, base.dependent

    def with_constants(self, constants: tuple[Array, ...]) -> Self:
        changed = copy.copy(self)
        changed.base, changed.constants = self.base.with_constants(constants), constants
        return changed

    def _penalty(self, params: Params, inputs: PenaltyInputs) -> Array:
        value = self.function(self.completed(self.layout.flatten(params)), inputs.inputs)
        return -(((value - inputs.aim) / inputs.slack) ** 2).sum() / 2

    def completed(self, flat: Array) -> Array:
        return self.base.completed(flat)

    def terms(self, params: Params, data: PenaltyInputs) -> Array:
        return self.base.total(params, data.data) + self._penalty(params, data)

    def derivatives(
        self, to_params: ToParams, x: Array, data: PenaltyInputs, differentiate: Differentiate
    ) -> Derivatives:
        penalty = derivatives_of(lambda point: self._penalty(to_params(point), data), x)
        return jax.tree.map(
            jnp.add, self.base.derivatives(to_params, x, data.data, differentiate), penalty
        )

    def starts(self, data: PenaltyInputs, seed: int) -> np.ndarray | None:
        return self.base.starts(data.data, seed)

    def work(self, data: PenaltyInputs) -> Work:
        return self.base.work(data.data)


def _value(likelihood: WithPenalty, flat: Array, inputs: Tree) -> Array:
    return likelihood.function(flat, inputs)


@dataclasses.dataclass
class Entry:
    """One of the numbers that a function gives."""

    name: str
    setup: Setup
    likelihood: WithPenalty
    inputs: Tree
    gradient: np.ndarray
    axis: Interval = WHOLE_LINE
    index: int | None = None

    def position(self, flat: np.ndarray) -> float:
        return float(backend.evaluate(_value, self.likelihood, flat, self.inputs))

    def held(self, aim: float, slack: float) -> Setup:
        data = PenaltyInputs(self.setup.data, self.inputs, np.asarray(aim), np.asarray(slack))
        return dataclasses.replace(self.setup, likelihood=self.likelihood, data=data)

    def penalty(self, position: float, aim: float, slack: float) -> float:
        return ((position - aim) / slack) ** 2 / 2
