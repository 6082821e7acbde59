"""Intervals for a user's function of the parameters."""

import contextlib
import functools
import operator
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Tree
from jaxlik.core.likelihoods.identity import Code, Identity
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.linalg import row_norms
from jaxlik.core.parameters.labelled import call_with_labels, readable_names
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.tracing.differentiation import jacobian_of
from jaxlik.core.tracing.fingerprints import Fingerprint
from jaxlik.core.tracing.retracing import Trace
from jaxlik.core.tracing.user_errors import explained
from jaxlik.errors import ModelError
from jaxlik.inference.intervals.wald import wald_table
from jaxlik.inference.profiles.quantities import Entry, WithPenalty
from jaxlik.search.estimate import Estimate

if TYPE_CHECKING:
    from pandas import DataFrame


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
        self.names: list[Hashable] = []
        entries: Callable[[Array], Array] = self._entries
        with contextlib.suppress(ModelError):  # The delta method allows an `if` on a parameter.
            entries = self._trace.__call__
        with explained("the function", function, readable_names(layout)):
            self.jacobian, self.estimate = map(np.asarray, jacobian_of(entries, flat))

    def _entries(self, flat: Array) -> Array:
        result = call_with_labels(self.function, self.layout, self.layout.unflatten(flat))
        named = result if isinstance(result, dict) else {"": result}
        parts = {name: jnp.asarray(value, float) for name, value in named.items()}
        self.names = [
            (f"{name}[{i}]" if name else i) if part.ndim else name or 0
            for name, part in parts.items()
            for i in range(part.size)
        ]
        return jnp.concatenate([part.ravel() for part in parts.values()])

    @functools.cached_property
    def _trace(self) -> Trace:
        with explained("the function", self.function, readable_names(self.layout)):
            return Trace.of(self._entries, np.ones(self.layout.size))

    def over(self, flat: np.ndarray) -> np.ndarray:
        """The entries at each of many points."""
        return np.asarray(jax.vmap(self._trace.__call__)(flat))

    def wald_table(self, factor: np.ndarray, level: float) -> "DataFrame":
        """The delta method."""
        errors = row_norms(self.jacobian @ factor)
        return wald_table(self.estimate, errors, self.bounds, level, self.names)

    def penalising(self, base: Likelihood, of: Callable[[Array, Tree], Array]) -> WithPenalty:
        """A likelihood with a penalty on `of(entries, inputs)`."""
        trace = self._trace
        own = trace.fingerprint_with_rules(np.ones(self.layout.size))
        code = Code.of(Fingerprint.joined([Fingerprint(base.identity.code.name), own]))
        if not np.isfinite(self.estimate).all():
            raise ModelError(f"The function is not finite at the estimate: {self.estimate}.")
        identity = Identity((*base.identity.name, of.__name__), code)
        return WithPenalty(
            base, lambda flat, inputs: of(trace(flat), inputs), identity, keeps_digits=False
        )

    def quantities(self, estimate: Estimate) -> list[Entry]:
        penalised, entries = self.penalising(estimate.setup.likelihood, operator.getitem), []
        for entry, name in enumerate(self.names):
            shown = name if isinstance(name, str) else f"entry {name} of the function"
            shown = "the function" if self.names == [0] else shown
            entries.append(
                Entry(shown, estimate.setup, penalised, np.asarray(entry), self.jacobian[entry])
            )
        return entries
