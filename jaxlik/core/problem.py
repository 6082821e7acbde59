"""What a solver sees: a flat vector, and the log-likelihood's derivatives at it."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import Array, Params
from jaxlik.core.frame import Frame
from jaxlik.core.likelihood import Derivatives, Likelihood, derivatives_of

EVALUATIONS = ("value", "gradient", "hessian", "em")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Problem:
    """A log-likelihood as a function of the free parameters, in a solver's coordinates.

    NaN, and any point outside the constraints, has the value minus infinity. Each call made in
    `init` or `step` is counted as one evaluation.
    """

    _likelihood: Likelihood
    _frame: Frame
    _data: Any
    _stacked: bool = False
    """Whether the data have a leading axis, with one data set for each lane."""
    _tally: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return self._frame.size

    def params(self, x: Array) -> Params:
        """The natural parameters at x."""
        return self._frame.layout.unflatten(self._frame.to_flat(x))

    def scale(self, x: Array) -> Array:
        """A typical size for a move in each coordinate, which follows a change of units."""
        unit = self._frame.unit
        known = jnp.maximum(unit, jnp.abs(x)) if self._frame.natural else unit
        return jnp.where(unit > 0, known, jnp.where(x == 0, 1.0, jnp.abs(x)))

    def value(self, x: Array) -> Array:
        """The log-likelihood."""
        self._tally.update(EVALUATIONS[:1])
        return self._guard(x, self._total(x))

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """The log-likelihood and its exact gradient."""
        self._tally.update(EVALUATIONS[:2])
        value, gradient = jax.value_and_grad(self._total)(x)
        return self._guard(x, value), gradient

    def derivatives(self, x: Array) -> Derivatives:
        """The log-likelihood, and its exact gradient and Hessian."""
        self._tally.update(EVALUATIONS[:3])
        value, gradient, hessian = _derivatives(self, x)
        return self._guard(x, value), gradient, hessian

    def gradient(self, x: Array) -> Array:
        return self.value_and_gradient(x)[1]

    def hessian(self, x: Array) -> Array:
        return self.derivatives(x)[2]

    def _total(self, x: Array) -> Array:
        return self._likelihood.total(self.params(x), self._data)

    def _guard(self, x: Array, value: Array) -> Array:
        valid = ~jnp.isnan(value)
        if self._frame.natural:
            inside = self._frame.layout.contains(self._frame.to_flat(x))
            valid &= (inside if self._frame.held is None else inside | self._frame.held).all()
        return jnp.where(valid, value, -jnp.inf)

    def _point(self, params: Params) -> Array:
        return self._frame.from_flat(self._frame.layout.flatten(params))

    def _expect(self, x: Array) -> Any:
        self._tally.update(EVALUATIONS[3:])
        return self._likelihood.missing().expect(self.params(x), self._data)

    def _draw(self, x: Array, key: Array, n: int) -> Any:
        return self._likelihood.missing().draw(self.params(x), self._data, key, n)

    def _q_derivatives(self, x: Array, filled: Any) -> Derivatives:
        missing = self._likelihood.missing()
        value, gradient, hessian = missing.q_derivatives(
            self.params, x, self._data, filled
        ) or derivatives_of(lambda point: missing.q(self.params(point), self._data, filled), x)
        return self._guard(x, value), gradient, hessian

    def _over_lanes(self, function: Callable[..., Any], *lanes: Any) -> Any:
        """Apply `function(problem, *arguments)` to each lane of a block."""

        def one(data: Any, *arguments: Any) -> Any:
            return function(dataclasses.replace(self, _data=data, _stacked=False), *arguments)

        if len(jax.tree.leaves(lanes)[0]) > 1:
            axes = (0 if self._stacked else None, *[0] * len(lanes))
            return jax.vmap(one, axes)(self._data, *lanes)
        # A single lane traces and compiles faster without the batch axis.
        data = jax.tree.map(lambda a: a[0], self._data) if self._stacked else self._data
        return jax.tree.map(lambda a: a[None], one(data, *jax.tree.map(lambda a: a[0], lanes)))

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self._frame, self._data), (self._likelihood, self._stacked)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Problem":
        return cls(static[0], leaves[0], leaves[1], static[1])


@jax.jit
def _derivatives(problem: Problem, x: Array) -> Derivatives:
    """Jitted so that every solver and the verdict share one trace of it."""
    return problem._likelihood.derivatives(problem.params, x, problem._data)
