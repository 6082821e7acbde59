"""A model bound to the shape of its data: the static half of every compiled program."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.jaxprs import Work
from jaxlik.compiled.owner import Programs
from jaxlik.core.arrays import Array, Params
from jaxlik.core.differentiation import Derivatives, derivatives_of
from jaxlik.core.layout import Layout
from jaxlik.core.missing import MissingData
from jaxlik.errors import ModelError

ToParams = Callable[[Array], Params]


class GroupMeasures(NamedTuple):
    """How distinct a mixture's groups are. The first three have axes over points and groups."""

    distances: np.ndarray
    """From each other group, in standard deviations of one observation."""
    units: np.ndarray
    """How many each group expects."""
    spike: np.ndarray
    """Whether it is vastly narrower than the sample."""
    owners: np.ndarray
    """For each label, the group that it belongs to, or -1."""
    weights: np.ndarray
    """For each label, whether it is a weight."""


class Groups(Protocol):
    """What only a mixture can do."""

    count: int

    @property
    def n_uniforms(self) -> int:
        """How many uniform numbers `reseed` takes."""

    def reseed(self, params: Params, data: Any, uniforms: Array, regular: Array) -> Params:
        """A new start near an end point. Traced."""

    def spurious(self, flat: Array, data: Any) -> Array:
        """Which points owe their height to a group that fits a few units alone. Also in NumPy."""

    def measure(self, flat: np.ndarray, data: Any) -> GroupMeasures:
        """What the verdict needs to recognise a smaller mixture in each row of `flat`."""

    def matched(self, flat: np.ndarray, reference: np.ndarray, data: Any) -> np.ndarray:
        """One point, with its groups in the order that brings it nearest to another."""

    def regrown(self, flat: np.ndarray, donors: np.ndarray, data: Any) -> np.ndarray:
        """Points beside a smaller mixture, with its spare group put where each donor's groups are."""

    def subsample(self, data: Any, rng: np.random.Generator, rows: int) -> Any:
        """Some rows to search on, or the data themselves if they are no larger."""


class Likelihood:
    """Functions of (parameters, data) that hold no data themselves.

    A subclass gives `terms`. The other methods have defaults that serve any model, and are
    overridden where a model knows better.
    """

    name: str
    layout: Layout
    programs: Programs
    groups: Groups | None = None
    """For a mixture of two groups or more."""
    has_many_maxima = False
    """Whether one climb from its own start is too few, although it is no mixture."""
    legend = ""
    """A sentence for a fit's message, on what the numbers in its labels stand for."""
    sums_in_chunks = False
    """Whether it takes its rows a few thousand at a time, however many there are."""
    strides: np.ndarray | None = None
    """For each label, how many of its units the trust region's ball spans. A model that gives them
    vouches for its `metric`, so the steps inside that ball are chosen quickly, and not exactly."""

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

    # Run on the host, in NumPy.

    def starts(self, data: Any, seed: int) -> np.ndarray | None:
        """Flat starting vectors, one in each row; `None` if the model proposes none."""
        return None

    def metric(self, data: Any) -> dict[str, np.ndarray] | None:
        """For real parameters, a matrix (or number) that turns a move into a unit-free one.

        `None` means that nothing is known of the model's geometry.
        """
        return None

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        """Undo label switching in each row."""
        return flat

    def without_strides(self) -> "Likelihood":
        """The same likelihood, on which the trust region takes the steps that jaxlik 0.1 took."""
        plain = copy.copy(self)
        plain.strides, plain.programs = None, self.programs.variant("without strides")
        return plain

    def advice(self, data: Any) -> str:
        """The hook for a model's own causes: why, by a plain look, these data have no maximum."""
        return ""

    def work(self, data: Any) -> Work:
        """That of one evaluation of the value."""
        raise NotImplementedError

    def n_obs(self, data: Any) -> float:
        """The sample size for BIC; NaN if it cannot be told."""
        raise NotImplementedError

    def units_within(self, params: Params, data: Any) -> np.ndarray | None:
        """If each term is already multiplied by a count, those counts."""
        return None

    def resample(self, params: Params, data: Any, rng: np.random.Generator, n: int) -> Any:
        """`n` bootstrap samples, stacked on a leading axis. `params` are the estimate."""
        raise NotImplementedError


def repeated(data: Any, n: int) -> Any:
    """The same data `n` times on a leading axis, without a copy."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (n, *np.shape(leaf))), data)


def redrawn_counts(count: np.ndarray, rng: np.random.Generator, n: int) -> np.ndarray:
    """Drawing units with replacement only changes each row's count."""
    total = count.sum()
    units = max(round(total), 1)
    return rng.multinomial(units, count / total, n) * (total / units)


def total_at(likelihood: Likelihood, flat: Array, data: Any) -> Array:
    """The log-likelihood at a flat vector of natural parameters."""
    return likelihood.programs.call(_total, likelihood, flat, data)


def _total(likelihood: Likelihood, flat: Array, data: Any) -> Array:
    value = likelihood.total(likelihood.layout.unflatten(flat), data)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)
