"""A model bound to the shape of its data: the static half of every compiled program."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Params
from jaxlik.core.layout import Layout
from jaxlik.core.missing import MissingData
from jaxlik.errors import ModelError

Derivatives = tuple[Array, Array, Array]
ToParams = Callable[[Array], Params]


def derivatives_of(function: Callable[[Array], Array], x: Array) -> Derivatives:
    """Value, gradient and Hessian, by one forward pass over a reverse pass."""

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


class Likelihood:
    """Functions of (parameters, data) that hold no data themselves.

    Equal keys mean the same compiled code. A subclass gives `terms`; the other methods have
    defaults that serve any model, and are overridden where a model knows better.
    """

    name: str
    layout: Layout
    key: Hashable
    user_written = False
    groups = 1
    """More than 1 for a mixture, whose best maximum has to be searched for."""

    @property
    def n_uniforms(self) -> int:
        """How many uniform numbers `reseed` takes."""
        return self.layout.size

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and getattr(other, "key", None) == self.key

    def __hash__(self) -> int:
        return hash(self.key)

    # Traced by JAX.

    def terms(self, params: Params, data: Any) -> Array:
        """The log-likelihood of one unit of each row, or a total where there are no rows."""
        raise NotImplementedError

    def counts(self, data: Any) -> Array | None:
        """How many units each term stands for; `None` means one."""
        return None

    def total(self, params: Params, data: Any) -> Array:
        terms, counts = self.terms(params, data), self.counts(data)
        return jnp.sum(terms if counts is None else jnp.where(counts > 0, counts * terms, 0.0))

    def derivatives(self, to_params: ToParams, x: Array, data: Any) -> Derivatives:
        """Value, gradient and Hessian of the total in x."""
        return derivatives_of(lambda point: self.total(to_params(point), data), x)

    def missing(self) -> MissingData:
        """The description of the missing data that EM needs."""
        raise ModelError(
            f"{self.name} does not describe its missing data, so EM cannot run on it. Pass "
            "latent=Latent(complete, completions=...) to Model (or expectations= or sample= in "
            "place of completions=), or use another solver."
        )

    def reseed(self, params: Params, data: Any, uniforms: Array, regular: Array) -> Params | None:
        """A new start near an end point, from uniform numbers; `None` if the model has no idea."""
        return None

    def spurious(self, flat: Array, data: Any) -> Array:
        """Which points owe their height to a group that fits a few units alone. Also in NumPy."""
        return np.zeros(flat.shape[:-1], bool)

    # Run on the host, in NumPy.

    def starts(self, data: Any, seed: int) -> np.ndarray | None:
        """Flat starting vectors, one in each row; `None` if the model proposes none."""
        return None

    def metric(self, data: Any) -> dict[str, np.ndarray]:
        """For real parameters, a matrix (or number) that turns a move into a unit-free one."""
        return {}

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        """Undo label switching in each row."""
        return flat

    def degeneracy(self, flat: np.ndarray, data: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """For each row of `flat`, a `Cause` that the model recognises, and the entries at fault."""
        return None

    def advice(self, data: Any) -> str:
        """What a plain look at the data adds to the message of a failed fit."""
        return ""

    def work(self, data: Any) -> int:
        """About how many numbers one evaluation touches."""
        return max((np.size(leaf) for leaf in jax.tree.leaves(data)), default=1)

    def n_obs(self, data: Any) -> float:
        """The sample size for BIC; NaN if it cannot be told."""
        raise NotImplementedError

    def resample(self, data: Any, rng: np.random.Generator, n: int) -> Any:
        """`n` bootstrap samples, stacked on a leading axis."""
        raise NotImplementedError

    def thin(self, data: Any, rng: np.random.Generator, rows: int) -> Any:
        """A random subsample to search on, or the data themselves if they are no larger."""
        return data
