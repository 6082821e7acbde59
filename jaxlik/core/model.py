"""A user's own model: a log-likelihood, and constraints on its parameters."""

import functools
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Params, is_traced
from jaxlik.core.constraints import Constraint
from jaxlik.core.layout import Layout
from jaxlik.core.likelihood import Likelihood
from jaxlik.core.missing import Latent, MissingData, UserMissingData
from jaxlik.core.tracing import check_loglik, explained
from jaxlik.core.user_data import as_arrays, nan_complaints, row_count, take_rows
from jaxlik.errors import DataError, ModelError, whole_number


class Model:
    """A log-likelihood written once, in JAX.

    Args:
        loglik: `loglik(params, data)` gives one term per observation, or their sum.
        params: The constraint on each parameter, by name.
        start: `start(data)` proposes starting values: a dict, or a list of dicts to try.
        latent: The missing data, for the EM solvers.
        canonical: `canonical(params)` undoes label switching.
        simulate: `simulate(params, n, rng, **design)` draws a data set with a NumPy generator.
        name: What tables and messages call the model.

    >>> from jaxlik import Positive
    >>> model = Model(lambda p, x: jnp.log(p["rate"]) - p["rate"] * x, {"rate": Positive()})
    >>> float(model.loglik({"rate": 1.0}, [0.5, 2.0]))
    -2.5
    """

    name: str
    params: dict[str, Constraint]

    def __init__(
        self,
        loglik: Callable[[Params, Any], Any],
        params: Mapping[str, Constraint],
        *,
        start: Callable[[Any], Any] | None = None,
        latent: Latent | None = None,
        canonical: Callable[[Params], Params] | None = None,
        simulate: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> None:
        hooks = {"start": start, "canonical": canonical, "simulate": simulate}
        for key, hook in {"loglik": loglik, **hooks}.items():
            if not callable(hook) and (hook is not None or key == "loglik"):
                raise ModelError(f"{key} must be a function, not {hook!r}.")
        if latent is not None and not isinstance(latent, Latent):
            raise ModelError(f"latent must be a jaxlik.Latent, not {latent!r}.")
        self._layout = Layout(params)
        self.params = dict(params)
        self.name = "Model" if name is None else str(name)
        self._loglik, self._start, self._latent = loglik, start, latent
        self._canonical, self._simulate = canonical, simulate
        # Names this model's compiled code, also in a worker that has unpickled it again.
        self._token = uuid.uuid4().hex
        self._bound: dict[Any, UserLikelihood] = {}

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(self.params)})"

    def loglik(self, params: Mapping[str, Any], data: Any) -> Any:
        """The total log-likelihood. JAX can differentiate it in `params`."""
        likelihood, arrays = self._bind(data)
        flat, given = likelihood.layout.read(params, "params")
        likelihood.layout.require(given, "params")
        value = total(likelihood, flat, arrays)
        return value if is_traced(value) else np.float64(value)

    def simulate(self, params: Mapping[str, Any], n: int, *, seed: Any = 0, **design: Any) -> Any:
        """Draw a data set of `n` observations. `design` goes to the model's own simulator."""
        return self._draw(params, whole_number(n, "n"), np.random.default_rng(seed), **design)

    def _draw(self, params: Any, n: int, rng: np.random.Generator, /, **design: Any) -> Any:
        if self._simulate is None:
            raise ModelError(
                f"{self.name} cannot simulate data. Pass simulate=, a function of "
                "(params, n, rng), to Model."
            )
        flat = self._layout.read_all(params, "params")
        return self._simulate(self._layout.unflatten(flat), n, rng, **design)

    def _layout_for(self, data: Any) -> Layout:
        """The parameters' layout. Only a formula needs the data for it."""
        return Layout(self.params) if data is None else self._bind(data)[0].layout

    def _bind(self, data: Any) -> tuple[Likelihood, Any]:
        """Check the data, and split the job into a static likelihood and a pytree of arrays."""
        arrays = as_arrays(data)
        leaves, structure = jax.tree.flatten(arrays)
        signature = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        likelihood = self._bound.get(signature)
        if likelihood is None:
            likelihood = UserLikelihood(self, *check_loglik(self._loglik, self._layout, arrays))
            self._bound[signature] = likelihood
        for position, complaint in nan_complaints(arrays):
            if likelihood.reads[position]:
                raise DataError(complaint)
        return likelihood, arrays

    def __getstate__(self) -> dict[str, Any]:
        # The cached likelihoods point back here, and would be hashed before they are whole.
        return {name: {} if name == "_bound" else value for name, value in vars(self).items()}


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        hint = f" Call it: {model.__name__}()." if isinstance(model, type) else ""
        raise ModelError(f"model must be a jaxlik.Model or a built-in model, not {model!r}.{hint}")
    return model


@functools.partial(jax.jit, static_argnums=0)
def total(likelihood: Likelihood, flat: Array, data: Any) -> Array:
    """The log-likelihood at a flat vector of natural parameters."""
    value = likelihood.total(likelihood.layout.unflatten(flat), data)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


class UserLikelihood(Likelihood):
    """A `Model`, tried on data of one shape."""

    user_written = True

    def __init__(self, model: Model, shape: tuple[int, ...], reads: list[bool]) -> None:
        self.model, self.shape, self.reads = model, shape, reads
        self.name, self.layout, self.key = model.name, model._layout, model._token

    def terms(self, params: Params, data: Any) -> Array:
        terms = jnp.asarray(self.model._loglik(params, data), dtype=float)
        return terms.reshape(len(terms), -1).sum(1) if terms.ndim > 1 else terms

    def missing(self) -> MissingData:
        latent = self.model._latent
        return super().missing() if latent is None else UserMissingData(latent)

    def starts(self, data: Any, seed: int) -> np.ndarray | None:
        if self.model._start is None:
            return None
        with explained("start", self.model._start):
            proposed = self.model._start(data)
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
        function = self.model._canonical
        if function is None or not len(flat):
            return flat
        layout = self.layout
        try:
            blocks = np.resize(flat, (-(-len(flat) // 1024), 1024, layout.size))
            return np.concatenate([_canonical(self, block) for block in blocks])[: len(flat)]
        except (TypeError, IndexError, KeyError):  # Written with NumPy or plain Python.
            with explained("canonical", function, layout.constraints):
                return np.array([layout.flatten(function(layout.unflatten(row))) for row in flat])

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


@functools.partial(jax.jit, static_argnums=0)
def _canonical(likelihood: Any, flat: Array) -> Array:
    layout, function = likelihood.layout, likelihood.model._canonical
    return jax.vmap(lambda row: layout.flatten(function(layout.unflatten(row))))(flat)
