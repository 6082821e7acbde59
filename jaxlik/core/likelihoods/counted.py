"""A user's likelihood with a count, and perhaps a sampling weight, for each of its terms."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import AnyArray, Array, Data, HostParams, Params, Tree, is_traced
from jaxlik.core.likelihoods.likelihood import Likelihood, repeated
from jaxlik.core.likelihoods.missing import Latent, MissingData, UserMissingData
from jaxlik.core.likelihoods.user_likelihood import UserLikelihood
from jaxlik.core.samples.checksums import Checksums
from jaxlik.core.samples.observations import Observations
from jaxlik.core.samples.weights import check_weights, units_in, with_mean_one
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.core.tracing.user_errors import explained
from jaxlik.data.table import numeric_column
from jaxlik.errors import DataError, ModelError, first_row


class Counted(NamedTuple):
    """A user's data, and how many units each term stands for."""

    data: Data
    count: AnyArray  # type: ignore[assignment]
    """Times the weight, if there is one."""
    weight: AnyArray | None = None


class _CountedMissingData(UserMissingData):
    """The user's hooks see their own data, and Q weights each row by its count."""

    def __init__(self, latent: Latent, likelihood: "CountedLikelihood") -> None:
        super().__init__(latent)
        self.likelihood = likelihood

    def q(self, params: Params, data: Counted, filled: Tree) -> Array:
        q = super().q(params, data, filled)
        return q - self.likelihood.expected(params, data) if self.likelihood.is_extended else q

    def own(self, data: Counted) -> Tree:
        return data.data

    def counts(self, data: Counted) -> AnyArray:
        return data.count


class CountedLikelihood(Likelihood[Counted]):
    """Its data are `Counted`. A count of 0 also serves to pad data to a common length."""

    def __init__(self, inner: UserLikelihood) -> None:
        self.inner, self.name, self.layout = inner, inner.name, inner.layout
        self.identity, self.constants = inner.identity.variant("counted"), inner.constants
        self.is_extended = inner.is_extended

    def with_constants(self, constants: tuple[Array, ...]) -> Self:
        changed = copy.copy(self)
        changed.inner, changed.constants = self.inner.with_constants(constants), constants
        return changed

    def terms(self, params: Params, data: Counted) -> Array:
        return self.inner.terms(params, data.data)

    def counts(self, data: Counted) -> AnyArray:
        return data.count

    def weights(self, data: Counted) -> AnyArray | None:
        return data.weight

    def expected(self, params: Params, data: Counted) -> Array:
        return self.inner.expected(params, data.data)

    def missing(self) -> MissingData:
        latent = self.inner.latent
        return super().missing() if latent is None else _CountedMissingData(latent, self)

    def starts(self, data: Counted, seed: int) -> np.ndarray | None:
        return self.inner.starts(data.data, seed)

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        return self.inner.canonical(flat)

    def work(self, data: Counted) -> Work:
        return self.inner.work(data.data)

    def n_obs(self, data: Counted) -> float:
        return self.inner.n_obs(data.data, units_in(data.count, data.weight))

    def checksums(self, data: Counted, given: Data) -> Checksums:
        return self.inner.checksums(data.data, given)

    def resample(
        self, params: HostParams, data: Counted, rng: np.random.Generator, n: int
    ) -> Counted:
        return repeated(data, n)._replace(count=self.redrawn_counts(data, rng, n))


PerRow = Callable[[Tree], ArrayLike]
"""A model's `count` or `weight`."""


def with_counts(
    likelihood: UserLikelihood, data: Data, count: PerRow | None, weight: PerRow | None
) -> tuple[Likelihood, Tree]:
    """The likelihood and its data, counted if its rows are anything but plain units."""
    if weight is None and isinstance(data, Observations) and data.weight is not None:
        weight = _weight_of
    if count is None and weight is None and not likelihood.is_extended:
        return likelihood, data
    _check_plain_terms(likelihood, data, counted=count is not None)
    shape = likelihood.shape
    counts = np.ones(shape[:1]) if count is None else _checked(_column(count, "count", data, shape))
    if weight is None:
        return CountedLikelihood(likelihood), Counted(data, counts)
    weights = _column(weight, "weight", data, shape)
    check_weights(weights, counts, "The model's weight")
    if not likelihood.is_extended:  # There the weights' own scale sets the total.
        weights = with_mean_one(weights, counts)
    return CountedLikelihood(likelihood), Counted(data, counts * weights, weights)


def _weight_of(data: Tree) -> ArrayLike:
    return data.weight


def _check_plain_terms(likelihood: UserLikelihood, data: Data, *, counted: bool) -> None:
    if likelihood.is_extended and not likelihood.shape:
        raise ModelError(
            "With expected=, loglik must give the log intensity of each row, and not their sum. "
            "The expected number is subtracted for you."
        )
    if not isinstance(data, Observations):
        return
    if likelihood.reads(data.weight, data):
        raise ModelError(
            "loglik reads the sampling weights, which jaxlik applies itself. Give the terms of one "
            "unit, without them."
        )
    if not counted and not is_traced(data.count) and likelihood.applies_counts(data):
        raise ModelError(
            "loglik reads the counts. With weights or expected=, give the Model count=lambda data: "
            "data.count, and return the terms of one unit."
        )


def _column(function: PerRow, name: str, data: Data, shape: tuple[int, ...]) -> AnyArray:
    """What a model's `count` or `weight` gives, for terms of this shape."""
    with explained(name, function, data if isinstance(data, dict) else ()):
        values = function(data)
    column = numeric_column(values, f"The model's {name}")
    if not shape or column.shape != shape[:1]:
        raise ModelError(
            f"{name} gave shape {column.shape}, and loglik {shape}. There must be one {name} for "
            "each term, so loglik must not return their sum."
        )
    return column


def _checked(counts: AnyArray) -> AnyArray:
    if isinstance(counts, np.ndarray):
        if (bad := (counts < 0) | (counts == np.inf)).any():
            raise DataError(
                f"The model's count is {counts[bad][0]:g} in {first_row(bad)}. It must be finite "
                "and not negative."
            )
        if not counts.any():
            raise DataError("The sample is empty: every count is 0.")
    return counts
