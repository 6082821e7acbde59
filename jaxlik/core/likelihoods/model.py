"""A user's own model: a log-likelihood, and constraints on its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import (
    Array,
    Data,
    Params,
    SimulationDesign,
    Tree,
    Values,
    is_traced,
    namespace,
)
from jaxlik.core.likelihoods.counted import Counted, PerRow, with_counts
from jaxlik.core.likelihoods.identity import BUILT_IN, Code
from jaxlik.core.likelihoods.likelihood import Likelihood, total_at
from jaxlik.core.likelihoods.missing import Latent
from jaxlik.core.likelihoods.nan_check import check_nan
from jaxlik.core.likelihoods.user_likelihood import Functions, UserLikelihood, checked_size
from jaxlik.core.parameters.frame import placeholders
from jaxlik.core.parameters.layout import Declared, Layout
from jaxlik.core.public_calls import new_call
from jaxlik.core.samples.user_data import as_arrays, row_count
from jaxlik.errors import ModelError, whole_number
from jaxlik.limits import check_simulation

_RECENT_CODES = 16


class Model:
    """A log-likelihood written once, in JAX.

    Args:
        loglik: `loglik(params, data)` gives one term per observation, or their sum.
        params: The constraint on each parameter, by name. A dict among them nests its parameters
            under that name, and labels them as `a.scale`.
        start: `start(data)` proposes starting values: a dict, or a list of dicts to try.
        latent: The missing data, for the EM solvers.
        canonical: `canonical(params)` undoes label switching.
        simulate: `simulate(params, n, rng, **design)` draws a data set with a NumPy generator.
        count: `count(data)` gives how many units each term stands for. `loglik` then gives the terms
            of one unit.
        name: What tables and messages call the model.
        weight: `weight(data)` gives each term's sampling weight, as in `Observations`, whose own
            weights are used without it. Standard errors are then the sandwich's.
        expected: For an extended likelihood or a Poisson process, `expected(params, data)` gives the
            expected number of rows, which is subtracted once. `loglik` gives each row's log intensity.
        n_obs: The number of observations for BIC, or a function of the data that gives it. It is
            needed only where the data leave that in doubt, so that a fit's `n_obs` is NaN.

    Raises:
        ModelError: If an argument is not of its kind, or `params` holds no constraints.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxlik import Positive
        >>> model = Model(lambda p, x: jnp.log(p["rate"]) - p["rate"] * x, {"rate": Positive()})
        >>> float(model.loglik({"rate": 1.0}, [0.5, 2.0]))
        -2.5
    """

    name: str
    params: dict[str, Tree]
    _weight: PerRow | None = None
    _recent_code: tuple[Code, ...] = ()
    """That of its last few likelihoods. Holding it keeps their compiled functions for the next call."""

    def __init__(
        self,
        loglik: Callable[[Params, Tree], Array],
        params: Declared,
        *,
        start: Callable[[Tree], Values] | None = None,
        latent: Latent | None = None,
        canonical: Callable[[Params], Params] | None = None,
        simulate: Callable[..., Data] | None = None,
        count: Callable[[Tree], ArrayLike] | None = None,
        name: str | None = None,
        weight: Callable[[Tree], ArrayLike] | None = None,
        expected: Callable[[Params, Tree], Array] | None = None,
        n_obs: Callable[[Tree], float] | float | None = None,
    ) -> None:
        hooks = {"start": start, "canonical": canonical, "simulate": simulate, "count": count}
        hooks |= {"weight": weight, "expected": expected}
        for key, hook in {"loglik": loglik, **hooks}.items():
            if not callable(hook) and (hook is not None or key == "loglik"):
                raise ModelError(f"{key} must be a function, not {hook!r}.")
        if latent is not None and not isinstance(latent, Latent):
            raise ModelError(f"latent must be a jaxlik.Latent, not {latent!r}.")
        if n_obs is not None and not callable(n_obs):
            checked_size(n_obs)
        self._layout = Layout(params)
        self.params = dict(params)
        self.name = "Model" if name is None else str(name)
        self._functions = Functions(loglik, start, latent, canonical, expected, n_obs)
        self._simulate, self._count, self._weight = simulate, count, weight

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(self.params)})"

    @new_call()
    def loglik(self, params: Values, data: Data) -> Array | np.float64:
        """The total log-likelihood. JAX can differentiate it in `params`.

        Args:
            params: A value for each parameter, by name or label.
            data: The data, in the form that the model takes.

        Returns:
            One number.

        Raises:
            ModelError: If a parameter is missing or unknown.

        Examples:
            >>> float(jl.models.Exponential().loglik({"scale": 1.0}, [0.5, 2.0]))
            -2.5
        """
        likelihood, arrays = bind(self, data)
        flat, given = likelihood.layout.read(params, "params")
        if likelihood.tied is not None:
            flat = namespace(flat).where(given, flat, placeholders(likelihood.layout))
            given |= likelihood.tied
        likelihood.layout.require(given, "params")
        value = total_at(likelihood, flat, arrays)
        return value if is_traced(value) else np.float64(value)

    @new_call()
    def simulate(
        self, params: Values, n: int, *, seed: int | np.random.Generator | None = 0, **design: Any
    ) -> Tree:
        """Draw a data set from the model.

        Args:
            params: The true values, by name or label.
            n: The number of observations.
            seed: A number, or a NumPy generator.
            **design: Passed to the model's own simulator. A built-in model takes `covariates`,
                `censor`, `step`, `entry` and `cutoff`.

        Returns:
            The data, in the form that the model takes. A built-in model gives `Observations`.

        Raises:
            ModelError: If your own model has no `simulate=`.

        Examples:
            >>> len(jl.models.Weibull().simulate({"scale": 100, "shape": 2}, 20, censor=120))
            20
        """
        check_simulation(whole_number(n, "n"))
        return self._draw(params, int(n), np.random.default_rng(seed), **design)

    # What a built-in model overrides. Other packages call these through the functions below the
    # class, which keeps every plain name free for users' subclasses.

    def _draw(self, params: Values, n: int, rng: np.random.Generator, /, **design: Any) -> Data:
        if self._simulate is None:
            raise ModelError(
                f"{self.name} cannot simulate data. Pass simulate=, a function of "
                "(params, n, rng), to Model."
            )
        flat = self._layout.read_all(params, "params")
        return self._simulate(self._layout.unflatten(flat), n, rng, **design)

    def _layout_for(self, data: Data) -> Layout:
        return Layout(self.params) if data is None else self._bind(data)[0].layout

    def _bind(self, data: Data) -> tuple[Likelihood, Tree]:
        arrays = as_arrays(data)
        likelihood = UserLikelihood.of(self.name, self._layout, self._functions, arrays)
        check_nan(likelihood, arrays)
        return with_counts(likelihood, arrays, self._count, self._weight)

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        likelihood, arrays = self._bind(data)
        if isinstance(arrays, Counted):
            return round(float(arrays.count.sum())), given
        counted = isinstance(likelihood, UserLikelihood) and likelihood.applies_counts(arrays)
        return round((arrays.count.sum() if counted else row_count(arrays)) or 1), given


def has_count(model: Model) -> bool:
    """Whether it was given `count=`."""
    return model._count is not None


def bind(model: Model, data: Data) -> tuple[Likelihood, Tree]:
    """Check the data, and split the job into a static likelihood and a pytree of arrays."""
    likelihood, arrays = check_model(model)._bind(data)
    if (code := likelihood.identity.code) is not BUILT_IN:
        others = (each for each in model._recent_code if each is not code)
        model._recent_code = (code, *others)[:_RECENT_CODES]
    return likelihood, arrays


def layout_for(model: Model, data: Data) -> Layout:
    """The parameters' layout. Only a formula needs the data for it; others take `None`."""
    return check_model(model)._layout_for(data)


def draw_sample(
    model: Model, params: Values, n: int, rng: np.random.Generator, /, **design: Any
) -> Data:
    """`model.simulate`, from a generator that is already under way."""
    return model._draw(params, n, rng, **design)


def replica_of(model: Model, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
    """The size and the design with which `simulate` makes data like these. `given` takes precedence."""
    return model._replica(data, given)


def check_model(model: object) -> Model:
    """The model itself, or an error that says what was given instead."""
    if not isinstance(model, Model):
        hint = f" Call it: {model.__name__}()." if isinstance(model, type) else ""
        raise ModelError(f"model must be a jaxlik.Model or a built-in model, not {model!r}.{hint}")
    return model
