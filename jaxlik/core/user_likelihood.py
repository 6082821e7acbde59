"""The likelihood of a user's own `Model`, on data of one shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.jaxprs import Work
from jaxlik.compiled.owner import Programs
from jaxlik.core.arrays import Array, Params
from jaxlik.core.layout import Layout
from jaxlik.core.likelihood import Likelihood, redrawn_counts, repeated
from jaxlik.core.missing import Latent, MissingData, UserMissingData
from jaxlik.core.observations import Observations
from jaxlik.core.resampling import draw_rows, samples_in
from jaxlik.core.tracing import TracedLoglik, explained
from jaxlik.core.user_data import row_count
from jaxlik.errors import ModelError

_CANONICAL_BLOCK = 1024


class Functions(NamedTuple):
    """What the user wrote."""

    loglik: Callable[[Params, Any], Any]
    start: Callable[[Any], Any] | None
    latent: Latent | None
    canonical: Callable[[Params], Params] | None


class UserLikelihood(Likelihood):
    """It refers to the user's functions and not to their `Model`, so it makes no cycle with it."""

    def __init__(
        self, name: str, layout: Layout, functions: Functions, programs: Programs, data: Any
    ) -> None:
        self.name, self.layout, self.functions, self.programs = name, layout, functions, programs
        self.traced = TracedLoglik(functions.loglik, layout, data)
        self.shape = self.traced.shape

    def terms(self, params: Params, data: Any) -> Array:
        terms = jnp.asarray(self.traced(params, data), dtype=float)
        return terms.reshape(len(terms), -1).sum(1) if terms.ndim > 1 else terms

    def missing(self) -> MissingData:
        latent = self.functions.latent
        return super().missing() if latent is None else UserMissingData(latent)

    def starts(self, data: Any, seed: int) -> np.ndarray | None:
        if self.functions.start is None:
            return None
        with explained("start", self.functions.start):
            proposed = self.functions.start(data)
        what = "The model's own start"
        rows = []
        for each in proposed if isinstance(proposed, list | tuple) else [proposed]:
            flat, given = self.layout.read(each, what, batch=True)
            self.layout.require(given, what)
            rows.append(np.asarray(flat))
        # Odd data can push a rule of thumb out of bounds; the search then finds its own starts.
        flat = np.concatenate(rows)
        flat = flat[self.layout.contains(flat).all(1)]
        return flat if len(flat) else None

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        function, layout = self.functions.canonical, self.layout
        if function is None or not len(flat):
            return flat
        count = -(-len(flat) // _CANONICAL_BLOCK)
        blocks = np.resize(flat, (count, _CANONICAL_BLOCK, layout.size))
        try:
            ordered = [self.programs.call(_canonical, self, block) for block in blocks]
            return np.concatenate(ordered)[: len(flat)]
        except (TypeError, IndexError, KeyError):  # Written with NumPy or plain Python.
            with explained("canonical", function, layout.constraints):
                return np.array([layout.flatten(function(layout.unflatten(row))) for row in flat])

    def work(self, data: Any) -> Work:
        return self.traced.work

    def _applies_counts(self, data: Any) -> bool:
        """Whether the data are `Observations` with counts, and `loglik` reads those."""
        if not isinstance(data, Observations) or np.all(data.count == 1):
            return False
        place = [leaf is data.count for leaf in jax.tree.leaves(data)].index(True)
        return self.traced.reads[place]

    def n_obs(self, data: Any) -> float:
        if self._applies_counts(data):
            return float(data.count.sum())
        return float(self.shape[0] if self.shape else row_count(data) or np.nan)

    def terms_at(self, params: Params, data: Any) -> np.ndarray:
        """`terms`, compiled."""
        return np.asarray(self.programs.call(UserLikelihood.terms, self, params, data))

    def units_within(self, params: Params, data: Any) -> np.ndarray | None:
        if not self._applies_counts(data):
            return None
        ones = self.terms_at(params, _recounted(data, np.ones(len(data))))
        if ones.shape != data.count.shape or not np.allclose(
            ones * data.count, self.terms_at(params, data)
        ):
            raise ModelError(
                "loglik reads the counts, but does not give each row's term times its count. Give "
                "the Model count=lambda data: data.count, and return the terms of one unit."
            )
        return data.count

    def resample(self, params: Params, data: Any, rng: np.random.Generator, n: int) -> Any:
        if (counts := self.units_within(params, data)) is not None:
            return _recounted(repeated(data, n), redrawn_counts(counts, rng, n))
        samples = samples_in(
            lambda rearranged: float(self.terms_at(params, rearranged).sum()),
            data,
            self.traced.reads,
            self.shape[0] if self.shape else None,
            self.traced.couples_rows,
        )
        return draw_rows(data, samples, rng, n)


def _recounted(data: Observations, count: np.ndarray) -> Observations:
    fields = data.lower, data.upper, count, data.entry, data.cutoff, data.covariates
    return Observations.tree_unflatten(None, fields)


def _canonical(likelihood: Any, flat: Array) -> Array:
    layout, function = likelihood.layout, likelihood.functions.canonical
    return jax.vmap(lambda row: layout.flatten(function(layout.unflatten(row))))(flat)
