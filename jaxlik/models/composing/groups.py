"""A mixture within a model that wraps it."""

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, ArrayT, Data, Params
from jaxlik.core.likelihoods.likelihood import (
    GroupMeasures,
    Likelihood,
    at_each_point,
    log_prior_at,
    with_ties,
)
from jaxlik.models.composing.parts import Part

_ROUNDING = 1e-10


def with_same_meaning(whole: Likelihood, flat: np.ndarray, reordered: np.ndarray) -> np.ndarray:
    """Each point with its groups reordered, if that keeps the ties and the prior; else as it was."""
    same = np.isclose(with_ties(whole, reordered), reordered, _ROUNDING, 0).all(1)
    if whole.is_penalized:
        before, after = (at_each_point(log_prior_at, whole, each) for each in (flat, reordered))
        same &= np.isclose(before, after, _ROUNDING, _ROUNDING)
    return np.where(same[:, None], reordered, flat)


class PartGroups:
    """The `Groups` of one part, for points and data of the whole."""

    def __init__(self, whole: Likelihood, part: Part) -> None:
        assert part.likelihood.groups is not None
        self.whole, self.part, self.inner = whole, part, part.likelihood.groups
        self.count = self.inner.count

    @property
    def n_uniforms(self) -> int:
        return self.inner.n_uniforms

    def _own(self, flat: ArrayT) -> ArrayT:
        return with_ties(self.whole, flat)[..., self.part.places]

    def reseed(self, params: Params, data: Data, uniforms: Array, regular: Array) -> Params:
        flat, layout = self.whole.layout.flatten(params), self.part.likelihood.layout
        own = layout.unflatten(self._own(flat))
        moved = layout.flatten(self.inner.reseed(own, self.part.data_in(data), uniforms, regular))
        return self.whole.layout.unflatten(jnp.asarray(flat).at[self.part.places].set(moved))

    def spurious(self, flat: ArrayT, data: Data) -> ArrayT:
        return self.inner.spurious(self._own(flat), self.part.data_in(data))

    def measure(self, flat: np.ndarray, data: Data) -> GroupMeasures:
        found, size = self.inner.measure(self._own(flat), self.part.data_in(data)), flat.shape[-1]
        return found._replace(
            owners=self.part.put(np.full(size, -1), found.owners),
            weights=self.part.put(np.zeros(size, bool), found.weights),
        )

    def matched(self, flat: np.ndarray, reference: np.ndarray, data: Data) -> np.ndarray:
        own = self.inner.matched(self._own(flat), self._own(reference), self.part.data_in(data))
        return with_same_meaning(self.whole, flat[None], self.part.put(flat, own)[None])[0]

    def regrown(self, flat: np.ndarray, donors: np.ndarray, data: Data) -> np.ndarray:
        own = self.inner.regrown(self._own(flat), self._own(donors), self.part.data_in(data))
        return with_ties(self.whole, self.part.put(flat, own))

    def subsample(self, data: Data, rng: np.random.Generator, rows: int) -> Data:
        """In a `Joint`, fewer rows would give this part less weight than the others."""
        return self.inner.subsample(data, rng, rows) if self.part.is_whole else data
