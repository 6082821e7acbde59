"""A user's likelihood with a count for each of its terms."""

import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import AnyArray, Array, Data, HostParams, Params, Tree
from jaxlik.core.likelihoods.likelihood import Likelihood, redrawn_counts, repeated
from jaxlik.core.likelihoods.missing import MissingData, UserMissingData
from jaxlik.core.likelihoods.user_likelihood import UserLikelihood
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.data.table import numeric_column
from jaxlik.errors import DataError, ModelError, first_row


class Counted(NamedTuple):
    """A user's data, and how many units each term stands for."""

    data: Data
    count: AnyArray  # type: ignore[assignment]


class _CountedMissingData(UserMissingData):
    """The user's hooks see their own data, and Q weights each row by its count."""

    def own(self, data: Counted) -> Tree:
        return data.data

    def counts(self, data: Counted) -> AnyArray:
        return data.count


class CountedLikelihood(Likelihood[Counted]):
    """Its data are `Counted`. A count of 0 also serves to pad data to a common length."""

    def __init__(self, inner: UserLikelihood) -> None:
        self.inner, self.name, self.layout = inner, inner.name, inner.layout
        self.identity, self.constants = inner.identity.variant("counted"), inner.constants

    def with_constants(self, constants: tuple[Array, ...]) -> Self:
        changed = copy.copy(self)
        changed.inner, changed.constants = self.inner.with_constants(constants), constants
        return changed

    def terms(self, params: Params, data: Counted) -> Array:
        return self.inner.terms(params, data.data)

    def counts(self, data: Counted) -> AnyArray:
        return data.count

    def missing(self) -> MissingData:
        latent = self.inner.latent
        return super().missing() if latent is None else _CountedMissingData(latent)

    def starts(self, data: Counted, seed: int) -> np.ndarray | None:
        return self.inner.starts(data.data, seed)

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        return self.inner.canonical(flat)

    def work(self, data: Counted) -> Work:
        return self.inner.work(data.data)

    def n_obs(self, data: Counted) -> float:
        return float(data.count.sum())

    def resample(
        self, params: HostParams, data: Counted, rng: np.random.Generator, n: int
    ) -> Counted:
        return Counted(repeated(data.data, n), redrawn_counts(np.asarray(data.count), rng, n))


def checked_counts(counts: ArrayLike, shape: tuple[int, ...]) -> AnyArray:
    """What a model's `count` gave, for terms of this shape."""
    counts = numeric_column(counts, "The model's count")
    if not shape or counts.shape != shape[:1]:
        raise ModelError(
            f"count gave shape {counts.shape}, and loglik {shape}. There must be one count for "
            "each term, so loglik must not return their sum."
        )
    if isinstance(counts, np.ndarray):
        if (bad := (counts < 0) | (counts == np.inf)).any():
            raise DataError(
                f"The model's count is {counts[bad][0]:g} in {first_row(bad)}. It must be finite "
                "and not negative."
            )
        if not counts.any():
            raise DataError("The sample is empty: every count is 0.")
    return counts
