"""Intervals for a user's function of the parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.jaxprs import evaluate
from jaxlik.compiled.owner import Programs
from jaxlik.core.arrays import Array
from jaxlik.core.differentiation import jacobian_of
from jaxlik.core.layout import Layout
from jaxlik.core.linalg import row_norms
from jaxlik.core.tracing import explained
from jaxlik.errors import ModelError
from jaxlik.inference.estimate import Estimate
from jaxlik.inference.intervals import wald_table
from jaxlik.inference.quantities import Entry, Tethered


class Function:
    """A function of `params` that gives a number, an array or a dict, as a vector of named entries."""

    bounds = (-np.inf, np.inf)

    def __init__(self, layout: Layout, function: Callable[..., Any], flat: np.ndarray) -> None:
        if not callable(function):
            raise ModelError(
                f"Give a function of params, such as lambda p: p[{next(iter(layout.slices))!r}], "
                f"not {function!r}."
            )
        self.layout, self.function = layout, function
        self.names: list[Any] = []
        with explained("the function", function, layout.constraints):
            self.jacobian, self.estimate = map(np.asarray, jacobian_of(self._entries, flat))

    def _entries(self, flat: Array) -> Array:
        result = self.function(self.layout.unflatten(flat))
        named = result if isinstance(result, dict) else {"": result}
        parts = {name: jnp.asarray(value, float) for name, value in named.items()}
        self.names = [
            (f"{name}[{i}]" if name else i) if part.ndim else name or 0
            for name, part in parts.items()
            for i in range(part.size)
        ]
        return jnp.concatenate([part.ravel() for part in parts.values()])

    def _traced(self) -> Callable[[Array], Array]:
        with explained("the function", self.function, self.layout.constraints):
            program = jax.make_jaxpr(self._entries)(np.ones(self.layout.size))
        return lambda flat: evaluate(program, flat)[0]

    def over(self, flat: np.ndarray) -> np.ndarray:
        """The entries at each of many points."""
        return np.asarray(jax.vmap(self._traced())(flat))

    def wald_table(self, factor: np.ndarray, level: float) -> Any:
        """The delta method."""
        errors = row_norms(self.jacobian @ factor)
        return wald_table(self.estimate, errors, self.bounds, level, self.names)

    def quantities(self, estimate: Estimate) -> list[Entry]:
        traced, entries = self._traced(), []
        tethered = Tethered(
            estimate.setup.likelihood, lambda flat, entry: traced(flat)[entry], Programs.private()
        )
        if not np.isfinite(self.estimate).all():
            raise ModelError(f"The function is not finite at the estimate: {self.estimate}.")
        for entry, name in enumerate(self.names):
            shown = name if isinstance(name, str) else f"entry {name} of the function"
            shown = "the function" if self.names == [0] else shown
            entries.append(
                Entry(shown, estimate.setup, tethered, np.asarray(entry), self.jacobian[entry])
            )
        return entries
