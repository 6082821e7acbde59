"""A user's own model: a log-likelihood, and constraints on its parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxlik.compiled.owner import Owner
from jaxlik.core.arrays import Params, is_traced, signature
from jaxlik.core.constraints import Constraint
from jaxlik.core.counted import Counted, CountedLikelihood, checked_counts
from jaxlik.core.gaps import check_gaps
from jaxlik.core.layout import Layout
from jaxlik.core.likelihood import Likelihood, total_at
from jaxlik.core.missing import Latent
from jaxlik.core.observations import Observations
from jaxlik.core.tracing import explained
from jaxlik.core.user_data import as_arrays, row_count
from jaxlik.core.user_likelihood import Functions, UserLikelihood
from jaxlik.errors import ModelError, whole_number
from jaxlik.limits import check_simulation


class Model:
    """A log-likelihood written once, in JAX.

    Args:
        loglik: `loglik(params, data)` gives one term per observation, or their sum.
        params: The constraint on each parameter, by name.
        start: `start(data)` proposes starting values: a dict, or a list of dicts to try.
        latent: The missing data, for the EM solvers.
        canonical: `canonical(params)` undoes label switching.
        simulate: `simulate(params, n, rng, **design)` draws a data set with a NumPy generator.
        count: `count(data)` gives how many units each term stands for. `loglik` then gives the terms
            of one unit.
        name: What tables and messages call the model.

    >>> import jax.numpy as jnp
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
        count: Callable[[Any], Any] | None = None,
        name: str | None = None,
    ) -> None:
        hooks = {"start": start, "canonical": canonical, "simulate": simulate, "count": count}
        for key, hook in {"loglik": loglik, **hooks}.items():
            if not callable(hook) and (hook is not None or key == "loglik"):
                raise ModelError(f"{key} must be a function, not {hook!r}.")
        if latent is not None and not isinstance(latent, Latent):
            raise ModelError(f"latent must be a jaxlik.Latent, not {latent!r}.")
        self._layout = Layout(params)
        self.params = dict(params)
        self.name = "Model" if name is None else str(name)
        self._functions = Functions(loglik, start, latent, canonical)
        self._simulate, self._count = simulate, count
        self._owner = Owner()

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(self.params)})"

    def loglik(self, params: Mapping[str, Any], data: Any) -> Any:
        """The total log-likelihood. JAX can differentiate it in `params`."""
        likelihood, arrays = self._bind(data)
        flat, given = likelihood.layout.read(params, "params")
        likelihood.layout.require(given, "params")
        value = total_at(likelihood, flat, arrays)
        return value if is_traced(value) else np.float64(value)

    def simulate(self, params: Mapping[str, Any], n: int, *, seed: Any = 0, **design: Any) -> Any:
        """Draw a data set of `n` observations. `design` goes to the model's own simulator."""
        check_simulation(whole_number(n, "n"))
        return self._draw(params, int(n), np.random.default_rng(seed), **design)

    # What a built-in model overrides. Other packages call these through the functions below the
    # class, which keeps every plain name free for users' subclasses.

    def _draw(self, params: Any, n: int, rng: np.random.Generator, /, **design: Any) -> Any:
        if self._simulate is None:
            raise ModelError(
                f"{self.name} cannot simulate data. Pass simulate=, a function of "
                "(params, n, rng), to Model."
            )
        flat = self._layout.read_all(params, "params")
        return self._simulate(self._layout.unflatten(flat), n, rng, **design)

    def _layout_for(self, data: Any) -> Layout:
        return Layout(self.params) if data is None else self._bind(data)[0].layout

    def _bind(self, data: Any) -> tuple[Likelihood, Any]:
        arrays, owner = as_arrays(data), self._owner
        loglik, _, latent, canonical = self._functions
        traced_functions = loglik, canonical, latent and vars(latent)
        owner.refresh(traced_functions)
        likelihood = owner.bound.get(signature(arrays))
        if likelihood is None:
            likelihood = UserLikelihood(
                self.name, self._layout, self._functions, owner.programs, arrays
            )
            owner.bound[signature(arrays)] = likelihood
            owner.accept(traced_functions)
        check_gaps(likelihood, arrays)
        if self._count is None:
            return likelihood, arrays
        with explained("count", self._count, arrays if isinstance(arrays, dict) else ()):
            counts = checked_counts(self._count(arrays), likelihood.shape)
        return CountedLikelihood(likelihood), Counted(arrays, counts)

    def _replica(self, data: Any, given: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        likelihood, arrays = self._bind(data)
        counted = isinstance(arrays, Counted | Observations)
        size = likelihood.n_obs(arrays) if counted else row_count(arrays)
        return round(size or 1), given


def bind(model: Model, data: Any) -> tuple[Likelihood, Any]:
    """Check the data, and split the job into a static likelihood and a pytree of arrays."""
    return check_model(model)._bind(data)


def layout_for(model: Model, data: Any) -> Layout:
    """The parameters' layout. Only a formula needs the data for it; others take `None`."""
    return check_model(model)._layout_for(data)


def draw_sample(
    model: Model, params: Any, n: int, rng: np.random.Generator, /, **design: Any
) -> Any:
    """`model.simulate`, from a generator that is already under way."""
    return model._draw(params, n, rng, **design)


def replica_of(model: Model, data: Any, given: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    """The size and the design with which `simulate` makes data like these. `given` takes precedence."""
    return model._replica(data, given)


def check_model(model: Any) -> Model:
    """The model itself, or an error that says what was given instead."""
    if not isinstance(model, Model):
        hint = f" Call it: {model.__name__}()." if isinstance(model, type) else ""
        raise ModelError(f"model must be a jaxlik.Model or a built-in model, not {model!r}.{hint}")
    return model
