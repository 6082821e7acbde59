"""What a sweep varies, and the problem at each of its values."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import Data, Tree, Values
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.public_calls import new_call
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError, suggestion
from jaxlik.solvers.protocol import Solver, check_solver

Number: TypeAlias = Tree
"""A swept value: a Python number, or a JAX scalar that may be traced."""
_MOST_VALUES = 10_000


def _is_function(given: object) -> bool:
    return callable(given) and not isinstance(given, type | Model | Solver)


def _at(given: Tree, value: Number) -> Tree:
    return given(value) if _is_function(given) else given


def read_over(over: Mapping[str, ArrayLike]) -> tuple[str, np.ndarray]:
    """The swept name, and its distinct values in ascending order. Whole numbers stay whole."""
    if not (isinstance(over, Mapping) and len(over) == 1 and isinstance(next(iter(over)), str)):
        raise ModelError(
            "over must be a dict with one name and its values, such as "
            "{'scale': np.linspace(0.5, 4, 9)}."
        )
    ((name, given),) = over.items()
    values = np.asarray(given)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ModelError(f"The values of {name} must be a list of finite numbers, not {given!r}.")
    values = np.unique(values.astype(float) if values.dtype.kind == "f" else values.astype(int))
    if not 2 <= len(values) <= _MOST_VALUES:
        raise ModelError(
            f"{name} has {len(values):,} distinct values, and a sweep takes from 2 to "
            f"{_MOST_VALUES:,}. For one value, use multistart or landscape."
        )
    return name, values


@dataclasses.dataclass(frozen=True)
class Swept:
    """The arguments of `sweep` that may depend on the swept number."""

    name: str
    values: np.ndarray
    model: Model | Callable[[Number], Model]
    data: Data
    solver: Solver | Callable[[Number], Solver] | None
    fixed: Values | None
    as_array: bool = False
    """Whether the model's function is given a JAX scalar. That is an argument of compiled code, so
    one program serves all the values."""

    @property
    def varies_likelihood(self) -> bool:
        """Whether the model or the data is a function."""
        return _is_function(self.model) or _is_function(self.data)

    @property
    def middle(self) -> float:
        """The value whose setup gives the whole sweep its coordinates. It is a label's bound only
        if there are two values."""
        return self.values[len(self.values) // 2].item()

    def model_at(self, value: Number) -> Model:
        return _at(self.model, value)

    def data_at(self, value: Number) -> Data:
        return _at(self.data, value)

    def solver_at(self, value: float) -> Solver | None:
        return None if self.solver is None else check_solver(_at(self.solver, value))

    def setup_at(self, value: float) -> Setup:
        """The problem at one value."""
        if self.held_index is not None:
            return self._shared.with_fixed({self.name: value})
        return self._bound(value) if self.varies_likelihood else self._shared

    def _bound(self, value: float) -> Setup:
        # A function may return one model whose globals it has changed, so that is traced anew.
        with new_call() if _is_function(self.model) else contextlib.nullcontext():
            model = self.model_at(jnp.asarray(float(value)) if self.as_array else value)
            return Setup.of(model, self.data_at(value), self.fixed)

    @functools.cached_property
    def _shared(self) -> Setup:
        return self._bound(self.middle)

    @functools.cached_property
    def held_index(self) -> int | None:
        """The place of the swept label; `None` if the name is no label."""
        setup, name = self._shared, self.name
        has_function = self.varies_likelihood or _is_function(self.solver)
        if name not in setup.layout.positions:
            if has_function:
                return None
            raise ModelError(
                f"over names {name!r}, which is no label of this model, so model, data or solver must "
                f"be a function of that number. {suggestion(name, setup.layout.labels)}"
            )
        if has_function:
            raise ModelError(
                f"{name} is a label of this model, so it would be held. To pass the number to your "
                "function, give it another name in over."
            )
        index = setup.layout.positions[name]
        setup.check_untied([index], "over")
        if setup.held is not None and setup.held[index]:
            raise ModelError(f"{name} is fixed, so it cannot be swept too.")
        return index


@dataclasses.dataclass(frozen=True)
class Axis:
    """The swept value as t, which runs from 0 to 1. It is about linear for evenly spaced values, and
    about logarithmic for values in proportion."""

    knee: float
    first: float
    span: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Axis":
        knee = float(np.diff(values).min() * len(values))
        first, last = np.arcsinh(values[[0, -1]] / knee)
        return cls(knee, first, last - first)

    def t(self, value: float) -> float:
        return float((np.arcsinh(value / self.knee) - self.first) / self.span)

    def value(self, t: float) -> float:
        return float(self.knee * np.sinh(self.first + t * self.span))

    def derivative(self, t: float) -> float:
        """Of the value in t."""
        return float(self.knee * np.cosh(self.first + t * self.span) * self.span)
