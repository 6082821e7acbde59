"""Intervals for a user's function of the parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.jaxprs import evaluate
from jaxlik.core.arrays import Array
from jaxlik.core.differentiation import jacobian_of
from jaxlik.core.layout import Layout
from jaxlik.core.linalg import row_norms
from jaxlik.core.tracing import explained
from jaxlik.errors import ModelError, suggestion
from jaxlik.inference import profile
from jaxlik.inference.estimate import Estimate
from jaxlik.inference.intervals import normal_quantile, wald_table
from jaxlik.inference.quantities import Entry, Tethered

SIDES = {"both": (-1, 1), "lower": (-1,), "upper": (1,)}


def two_sided_level(level: float, side: str) -> float:
    """The level of the interval that has this limit for one of its ends."""
    if not isinstance(side, str) or side not in SIDES:
        raise ModelError(f"There is no side {side!r}. {suggestion(side, SIDES)}")
    normal_quantile(level)
    if side != "both" and level <= 0.5:
        raise ModelError(f"A one-sided limit needs a level above 0.5, such as 0.95, not {level!r}.")
    return level if side == "both" else 2 * level - 1


class Function:
    """A function of `params` that gives a number, an array or a dict, as a vector of named entries."""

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
        return wald_table(self.estimate, errors, (-np.inf, np.inf), level, self.names)

    def profile_ends(self, estimate: Estimate, level: float, side: str) -> np.ndarray:
        """The lower and the upper ends of each entry's profile interval, of this two-sided level."""
        tethered, ends = Tethered(estimate.setup.likelihood, self._traced()), []
        if not np.isfinite(self.estimate).all():
            raise ModelError(f"The function is not finite at the estimate: {self.estimate}.")
        for entry, name in enumerate(self.names):
            shown = name if isinstance(name, str) else f"entry {name} of the function"
            shown = "the function" if self.names == [0] else shown
            ends.append(Entry(shown, estimate.setup, tethered, entry, self.jacobian[entry]))
        return profile.intervals(estimate, ends, normal_quantile(level), SIDES[side])
