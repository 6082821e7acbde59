"""Missing data, as a user describes them and as the EM solvers see them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, AnyArray, Array, Params, Tree
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.core.tracing.fingerprints import Fingerprint
from jaxlik.core.tracing.retracing import LiveCode
from jaxlik.errors import ModelError

_DataT = TypeVar("_DataT")


@dataclasses.dataclass(frozen=True)
class Latent:
    """The missing data of a model: all that the EM solvers need.

    Give `complete`, and the law of the missing data given the data in one of three forms.

    Args:
        complete: `complete(params, data, missing)` is the complete-data log-likelihood, one
            term per observation or their sum.
        completions: `completions(params, data)` returns `(missing, weights)`. `missing` has a
            leading axis over the K completions. `weights` has shape (K, observations), or (K,)
            if each completion fills in the whole sample, and sums to 1 over K.
        expectations: `expectations(params, data)` returns the expected value of `missing`.
            `complete` must then be linear in `missing`, so pass sufficient statistics.
        sample: `sample(params, data, key)` returns one draw of `missing`, for a JAX random key.
            With this alone, only `MonteCarloEM` can run.
        maximize: `maximize(data, missing, weights)` returns the parameters that maximise Q,
            for completions and draws; with `expectations` it is `maximize(data, missing)`.
            Without it, the M-step is numerical.

    Raises:
        ModelError: If an argument is no function, or the law of the missing data is not given.
    """

    complete: Callable[..., Tree]
    _: dataclasses.KW_ONLY
    completions: Callable[..., Tree] | None = None
    expectations: Callable[..., Tree] | None = None
    sample: Callable[..., Tree] | None = None
    maximize: Callable[..., Tree] | None = None

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function) and (function is not None or name == "complete"):
                raise ModelError(f"{name} of a Latent must be a function, not {function!r}.")
        if self.completions and self.expectations:
            raise ModelError("Give a Latent completions= or expectations=, not both.")
        if not (self.completions or self.expectations or self.sample):
            raise ModelError(
                "A Latent needs the law of the missing data: give completions=, expectations= "
                "or sample=."
            )


class MissingData(Generic[_DataT]):
    """An E-step, exact or drawn, and the function Q that it defines."""

    exact = True
    """Whether `expect` is available."""
    may_be_wrong = False
    """Whether a user wrote the steps, so that a fault in them could explain a stalled run."""

    def expect(self, params: Params, data: _DataT) -> Tree:
        """The exact E-step: whatever `q` needs."""
        raise NotImplementedError

    def draw(self, params: Params, data: _DataT, key: Array, n: int) -> Tree:
        """A Monte Carlo E-step from `n` draws, in a form that `q` takes."""
        raise NotImplementedError

    def tempered(self, filled: Tree, temperature: Array) -> Tree:
        """The result of `expect`, with the probabilities of any discrete outcomes tempered."""
        return filled

    def q(self, params: Params, data: _DataT, filled: Tree) -> Array:
        raise NotImplementedError

    def q_derivatives(
        self, to_params: Callable[[Array], Params], x: Array, data: _DataT, filled: Tree
    ) -> Derivatives | None:
        """A cheaper route to the value, gradient and Hessian of Q, or `None`."""
        return None

    def maximize(self, data: _DataT, filled: Tree) -> Params | None:
        """The closed-form M-step, or `None`."""
        return None

    def imputed(self, params: Params, data: _DataT) -> Tree:
        """The expected value of the missing data."""
        raise NotImplementedError


class UserMissingData(MissingData):
    """A `Latent`, with each of its three forms turned into weighted completions."""

    may_be_wrong = True

    def __init__(self, latent: Latent) -> None:
        self.latent = latent
        self.exact = bool(latent.expectations or latent.completions)

    def own(self, data: Tree) -> Tree:
        """The data as the user's functions take them."""
        return data

    def counts(self, data: Tree) -> AnyArray | None:
        """How many units each row stands for; `None` means one."""
        return None

    def expect(self, params: Params, data: Tree) -> Tree:
        if self.latent.expectations:
            missing = self.latent.expectations(params, self.own(data))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], missing), jnp.ones(1)
        if not self.latent.completions:
            raise ModelError(
                "This model's Latent has only a sampler, so there is no exact E-step. Use "
                "MonteCarloEM(), or give completions= or expectations=."
            )
        result = self.latent.completions(params, self.own(data))
        if not isinstance(result, tuple) or len(result) != 2:
            raise ModelError("completions must return the pair (missing, weights).")
        missing, weights = jax.tree.map(jnp.asarray, result[0]), jnp.asarray(result[1])
        shapes = [leaf.shape for leaf in jax.tree.leaves(missing)]
        if weights.ndim == 0 or any(shape[:1] != weights.shape[:1] for shape in shapes):
            raise ModelError(
                f"completions returned missing data of shapes {shapes} and weights of shape "
                f"{weights.shape}. The first axis of each must run over the completions."
            )
        return missing, weights

    def draw(self, params: Params, data: Tree, key: Array, n: int) -> Tree:
        if self.latent.sample:
            draws = jax.vmap(self.latent.sample, (None, None, 0))
            return draws(params, self.own(data), jax.random.split(key, n)), jnp.full(n, 1 / n)
        if not self.latent.completions:
            raise ModelError(
                "MonteCarloEM needs draws, and this model's Latent has only expectations. Give "
                "it sample=, or use EM(), which is exact here."
            )
        missing, weights = self.expect(params, data)
        return missing, drawn_shares(weights, key, n)

    def tempered(self, filled: Tree, temperature: Array) -> Tree:
        missing, weights = filled
        return missing, tempered_shares(weights, temperature)

    def q(self, params: Params, data: Tree, filled: Tree) -> Array:
        missing, weights = filled
        terms = jax.vmap(self.latent.complete, (None, None, 0))(params, self.own(data), missing)
        if terms.shape[: weights.ndim] != weights.shape:
            raise ModelError(
                f"complete gives terms of shape {terms.shape[1:]}, but the weights have shape "
                f"{weights.shape}. They must be (completions, observations) or (completions,)."
            )
        weights = weights.reshape(weights.shape + (1,) * (terms.ndim - weights.ndim))
        if (counts := self.counts(data)) is not None:
            if terms.shape[1:2] != counts.shape:
                raise ModelError(
                    "With count=, complete must give one term for each row, not their sum."
                )
            weights = weights * counts.reshape((-1,) + (1,) * (terms.ndim - 2))
        return jnp.sum(jnp.where(weights > 0, weights * terms, 0.0))

    def maximize(self, data: Tree, filled: Tree) -> Params | None:
        if self.latent.maximize is None:
            return None
        missing, weights = filled
        if self.latent.expectations:
            return dict(self.latent.maximize(self.own(data), _average(missing, weights)))
        return dict(self.latent.maximize(self.own(data), missing, weights))

    def imputed(self, params: Params, data: Tree) -> Tree:
        if self.exact:
            return _average(*self.expect(params, data))
        return _average(*self.draw(params, data, jax.random.key(0), 4096))


def _average(missing: Tree, weights: Array) -> Tree:
    def mean(leaf: Array) -> Array:
        rank = max(leaf.ndim, weights.ndim)
        left, right = (a.reshape(a.shape + (1,) * (rank - a.ndim)) for a in (leaf, weights))
        return (left * right).sum(0)

    return jax.tree.map(mean, missing)


def tempered_shares(weights: Array, temperature: Array) -> Array:
    """Each to the power 1 / temperature, with the same sums over the first axis as before."""
    powers = (weights / jnp.maximum(weights.max(0), TINY)) ** (1 / temperature)
    return powers * weights.sum(0) / jnp.maximum(powers.sum(0), TINY)


def drawn_shares(weights: Array, key: Array, n: int) -> Array:
    """The share of `n` systematic draws that falls on each entry of the first axis."""
    offset = jax.random.uniform(key, weights.shape[1:])
    reached = jnp.floor(jnp.minimum(jnp.cumsum(weights, 0), 1.0) * n + offset)
    return jnp.diff(reached, axis=0, prepend=0.0) / n


def live_latent(latent: Latent, layout: Layout, data: Tree) -> tuple[Latent, Fingerprint]:
    """The same functions, which refuse to run once they have changed; and their fingerprint now."""
    missing = UserMissingData(latent)
    uses = [_q_after_e_step, *[_m_step] * bool(latent.maximize), *[_draws] * bool(latent.sample)]
    probes = [functools.partial(use, missing) for use in uses]
    code = LiveCode("latent", probes, layout.unflatten(np.ones(layout.size)), data)
    functions = {name: code.checked(each) for name, each in vars(latent).items() if each}
    return Latent(**functions), code.fingerprint


def _draws(missing: UserMissingData, params: Params, data: Tree) -> Tree:
    return missing.draw(jax.lax.stop_gradient(params), data, jax.random.key(0), 2)


def _e_step(missing: UserMissingData, params: Params, data: Tree) -> Tree:
    if not missing.exact:
        return _draws(missing, params, data)
    return missing.expect(jax.lax.stop_gradient(params), data)


def _q_after_e_step(missing: UserMissingData, params: Params, data: Tree) -> Array:
    return missing.q(params, data, _e_step(missing, params, data))


def _m_step(missing: UserMissingData, params: Params, data: Tree) -> Params | None:
    return missing.maximize(data, _e_step(missing, params, data))
