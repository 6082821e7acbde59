"""A mixture of different families."""

import itertools

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, Array, ArrayT, Params, Tree, namespace
from jaxlik.models.cells.mixing import Link
from jaxlik.models.cells.rows import Field, Sample
from jaxlik.models.mixtures.groups import (
    SEED_WEIGHT,
    Grouping,
    MixtureLikelihood,
    random_weights,
)
from jaxlik.models.mixtures.several import SeveralFamilies, Singles
from jaxlik.models.mixtures.weights import Weights

_AFRESH = 0.4
"""The share of re-seedings in which every group begins anew."""


class SeveralMixture(SeveralFamilies, MixtureLikelihood):
    structure = "a mixture"

    def __init__(
        self, name: str, singles: Singles, weights: Weights, known_column: str | None, named: bool
    ) -> None:
        super().__init__(name, singles, known_column, named)
        self.mixing, self.odds = weights, weights.odds
        self.layout = weights.appended_to(singles.layout)
        self.identity = singles.identity("Mixture", weights.name)

    def link(self, params: Params, data: Sample) -> Link:
        return self.mixing.put_in(super().link(params, data), params)

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return super().metric(data) | self.mixing.metric(data)

    def grouping(self) -> Grouping:
        return _SeveralGrouping(self, ())


class _SeveralGrouping(Grouping):
    """Only groups of one kind can merge or change places. New groups are taken from the `Seeds`."""

    likelihood: SeveralMixture

    def _with_weights(self, own: ArrayT, weights: ArrayT, data: Sample) -> ArrayT:
        (params,) = self.mixing.params_for(weights, data).values()
        return namespace(own, params).concatenate([own, params.reshape(*own.shape[:-1], -1)], -1)

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        own = self.likelihood.own_starts(data, seed)
        weights = random_weights(np.random.default_rng(seed).random((len(own), self.count)))
        return self._with_weights(own, weights, data)

    def _owners(self) -> np.ndarray:
        sizes = list(map(len, self.likelihood.places()))
        return np.append(np.arange(self.count).repeat(sizes), self.mixing.owners())

    def _precisions(self, params: Tree, data: Sample) -> list[Field]:
        singles = self.likelihood.singles
        pairs = zip(singles.law.laws, singles.variables(params, data), strict=True)
        return [law.precision(variables) for law, variables in pairs]

    def narrowness(self, params: Tree, data: Sample) -> Field:
        precisions = self._precisions(params, data)
        return namespace(*precisions).concatenate(precisions, -1) * data.rough_fit.spread

    def distances(self, params: Tree, data: Sample) -> Field:
        """On the host only."""
        singles, precisions = self.likelihood.singles, self._precisions(params, data)
        variables = singles.variables(params, data)
        found = np.full((*precisions[0].shape[:-1], self.count, self.count), np.inf)
        for i, j in itertools.permutations(range(self.count), 2):
            if singles.kinds[i] == singles.kinds[j]:
                (here, there), *others = zip(variables[i], variables[j], strict=True)
                gaps = [(here - there) * np.maximum(precisions[i], precisions[j])]
                gaps += [
                    np.log((abs(ours) + TINY) / (abs(theirs) + TINY)) for ours, theirs in others
                ]
                found[..., i, j] = np.linalg.norm(np.concatenate(gaps, -1), axis=-1)
        return found

    def canonical(self, flat: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        if held is not None and held[self.layout.slices[self.mixing.name]].any():
            return flat
        order = self.likelihood.order_of(flat, held)
        if (order == np.arange(self.count)).all():
            return flat
        params = self.layout.unflatten(self.likelihood.reordered(flat, order))
        return self.layout.flatten(params | self.mixing.reordered(params, order))

    def matched(self, flat: np.ndarray, reference: np.ndarray, data: Sample) -> np.ndarray:
        return flat

    def regrown(self, flat: np.ndarray, donors: np.ndarray, data: Sample) -> np.ndarray:
        weights = self.mixing.mean(self.layout.unflatten(flat), data).copy()
        spare, size = weights.argmin(), self.likelihood.singles.layout.size
        weights[spare] = SEED_WEIGHT
        own = np.where(self._owners() == spare, donors, flat)[:, :size]
        return self._with_weights(own, np.tile(weights / weights.sum(), (len(own), 1)), data)

    def reseed(self, params: Params, data: Sample, uniforms: Array, regular: Array) -> Params:
        """One group begins anew, or all do. From a degenerate end, that one is the lightest."""
        if data.rough_fit.starts is None:  # The data were traced.
            return params
        seeds, weights = jnp.asarray(data.rough_fit.starts), self.mixing.mean(params, data)
        owners = self._owners()[: seeds.shape[1]]
        rows = (uniforms[4 : 4 + self.count] * len(seeds)).astype(int)
        victim = jnp.where(regular, (uniforms[0] * self.count).astype(int), jnp.argmin(weights))
        renewed = (np.arange(self.count) == victim) | (uniforms[1] < _AFRESH)
        own = self.layout.flatten(params)[: len(owners)]
        own = jnp.where(renewed[owners], seeds[rows[owners], np.arange(len(owners))], own)
        weights = jnp.where(renewed, random_weights(uniforms[-self.count :]), weights)
        return self.layout.unflatten(self._with_weights(own, weights / weights.sum(), data))
