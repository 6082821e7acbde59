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
from jaxlik.core.likelihood import Likelihood
from jaxlik.core.missing import Latent, MissingData, UserMissingData
from jaxlik.core.tracing import TracedLoglik, explained
from jaxlik.core.user_data import row_count, take_rows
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

    def n_obs(self, data: Any) -> float:
        return float(self.shape[0] if self.shape else row_count(data) or np.nan)

    def resample(self, data: Any, rng: np.random.Generator, n: int) -> Any:
        rows = row_count(data)
        if rows is None or self.shape[:1] not in ((), (rows,)):
            raise ModelError(
                "The bootstrap resamples rows, but this model's terms do not match the rows of "
                "its data. Use method='profile' instead."
            )
        return take_rows(data, rows, rng.integers(rows, size=(n, rows)))


def _canonical(likelihood: Any, flat: Array) -> Array:
    layout, function = likelihood.layout, likelihood.functions.canonical
    return jax.vmap(lambda row: layout.flatten(function(layout.unflatten(row))))(flat)
