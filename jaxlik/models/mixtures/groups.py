"""What all mixtures share: ordering groups, recognising degenerate ones, and re-seeding them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, Array, ArrayT, HostParams, Params, namespace, select
from jaxlik.core.likelihoods.likelihood import GroupMeasures
from jaxlik.core.parameters.layout import Layout
from jaxlik.models.cells.likelihood import CellLikelihood
from jaxlik.models.cells.rows import Sample
from jaxlik.models.mixtures.weights import Weights

_SPIKE = 1e4
"""A group this many times narrower than the whole sample has collapsed."""
_LEAST_WEIGHT = 0.01
"""Added to every weight on re-seeding, so that no group begins empty."""
STARTS_FOR_A_GROUP = 32
SEED_WEIGHT = 1e-4
"""A group that begins with this weight leaves the log-likelihood almost as it was."""


class Grouping:
    """The groups of a mixture, as the `Groups` that searches and the verdict use.

    Args:
        grouped: The parameters that have an entry for each group.
    """

    def __init__(self, likelihood: Any, grouped: tuple[str, ...]) -> None:
        self.likelihood, self.layout, self.grouped = likelihood, likelihood.layout, grouped
        self.count: int = likelihood.n_groups
        self.named: int = likelihood.n_named
        self.mixing: Weights = likelihood.mixing

    def positions(self, params: dict[str, ArrayT], data: Sample) -> tuple[ArrayT, ArrayT]:
        """Coordinates of each group, and the precision that turns differences into distances."""
        raise NotImplementedError

    def narrowness(self, params: dict[str, ArrayT], data: Sample) -> ArrayT:
        """How many times narrower each group is than the whole sample."""
        return 1 + 0 * self.mixing.mean(params, data)

    def moved(self, params: Params, data: Sample, group: Array, uniforms: Array) -> Params:
        """The grouped parameters of a new group: beside `group`, or where some row lies."""
        raise NotImplementedError

    def drawn(self, data: Sample, uniforms: ArrayT) -> dict[str, ArrayT] | None:
        """A whole random start from uniform numbers, in NumPy or JAX; leading axes are kept."""
        return None

    @property
    def n_uniforms(self) -> int:
        return 12 + 3 * self.count

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        uniforms = np.random.default_rng(seed).random((self.likelihood.n_starts, self.n_uniforms))
        return self.layout.flatten(self.drawn(data, uniforms) or {})

    def distances(self, params: dict[str, ArrayT], data: Sample) -> ArrayT:
        """Between each pair of groups; infinite from a group to itself."""
        where, precision = self.positions(params, data)
        xp = namespace(where)
        gaps = where[..., :, None, :] - where[..., None, :, :]
        sharper = xp.maximum(precision[..., :, None, :], precision[..., None, :, :])
        return xp.where(
            np.eye(self.count, dtype=bool), np.inf, xp.sqrt(((gaps * sharper) ** 2).sum(-1))
        )

    def _owners(self) -> np.ndarray:
        """For each label, the group it belongs to, or -1."""
        owners = np.full(self.layout.size, -1)
        owners[self.layout.slices[self.mixing.name]] = self.mixing.owners()
        for name in self.grouped:
            where = self.layout.slices[name]
            owners[where] = np.arange(self.count).repeat((where.stop - where.start) // self.count)
        return owners

    def canonical(self, flat: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        has_logits = self.mixing.odds is not None
        if has_logits and held is not None and held[self.layout.slices[self.mixing.name]].any():
            return flat  # They are against the last group, so no group can move.
        keys = self.grouped if has_logits else (*self.grouped, "p")
        order = order_of(self.layout, flat, keys, self.named, held)
        return flat if order is None else self._reordered(flat, order)

    def _reordered(self, flat: np.ndarray, order: np.ndarray) -> np.ndarray:
        params = _reordered(self.layout, flat, self.grouped, order)
        return self.layout.flatten(params | self.mixing.reordered(params, order))

    def matched(self, flat: np.ndarray, reference: np.ndarray, data: Sample) -> np.ndarray:
        from scipy.optimize import linear_sum_assignment

        both = self.layout.unflatten(np.stack([reference, flat]))
        where, precision = np.broadcast_arrays(*self.positions(both, data))
        gaps = (where[0, :, None] - where[1]) * np.minimum(precision[0, :, None], precision[1])
        log_weights = np.log(self.mixing.mean(both, data) + TINY)
        cost = (gaps**2).sum(-1) + (log_weights[0, :, None] - log_weights[1]) ** 2
        order = np.arange(self.count)
        order[self.named :] = (
            self.named + linear_sum_assignment(cost[self.named :, self.named :])[1]
        )
        return self._reordered(flat[None], order[None])[0]

    def regrown(self, flat: np.ndarray, donors: np.ndarray, data: Sample) -> np.ndarray:
        params, given = self.layout.unflatten(flat), self.layout.unflatten(donors)
        distances = self.distances(params, data)
        weights = self.mixing.mean(params, data).copy()
        spare = np.argmin(weights * np.minimum(distances.min(-1), 1.0))
        weights[distances[spare].argmin()] += weights[spare]
        weights[spare] = SEED_WEIGHT
        params = params | self.mixing.params_for(weights / weights.sum(), data)
        count = len(donors) * self.count
        grown = {name: np.repeat(value[None], count, 0) for name, value in params.items()}
        for name in self.grouped:
            grown[name][:, spare] = given[name].reshape(count, *params[name].shape[1:])
        return self.layout.flatten(grown)

    def measure(self, flat: np.ndarray, data: Sample) -> GroupMeasures:
        params, weights = self.layout.unflatten(flat), np.zeros(self.layout.size, bool)
        weights[self.layout.slices[self.mixing.name]] = True
        return GroupMeasures(
            distances=self.distances(params, data),
            units=self.mixing.mean(params, data) * np.asarray(data.count).sum(-1, keepdims=True),
            spike=self.narrowness(params, data) > _SPIKE,
            owners=self._owners(),
            weights=weights,
        )

    def spurious(self, flat: ArrayT, data: Sample) -> ArrayT:
        params = self.layout.unflatten(flat)
        units = self.mixing.mean(params, data) * data.count.sum(-1, keepdims=True)
        narrow = self.narrowness(params, data)
        # A few close values can hold a very narrow group at a true, but meaningless, maximum.
        relative = narrow / narrow.min(-1, keepdims=True)
        return ((narrow > _SPIKE) | ((units < 6) & (relative > 8) & (narrow > 8))).any(-1)

    def reseed(self, params: Params, data: Sample, uniforms: Array, regular: Array) -> Params:
        """Give one group's weight to its neighbour, and start that group afresh elsewhere."""
        index, weights = np.arange(self.count), self.mixing.mean(params, data)
        distances = jnp.nan_to_num(self.distances(params, data), nan=1e300, posinf=jnp.inf)
        usefulness = (
            weights * jnp.minimum(distances.min(-1), 1.0) ** 2 / self.narrowness(params, data) ** 2
        )
        victim = index == jnp.where(
            regular, (uniforms[0] * self.count).astype(int), jnp.argmin(usefulness)
        )
        neighbour = index == jnp.argmin(jnp.where(victim[:, None], distances, jnp.inf).min(0))
        weights = jnp.where(victim, 0.0, weights + neighbour * (weights * victim).sum())
        odds = jnp.cumsum(jnp.sqrt(weights))
        host = jnp.argmax(odds > uniforms[1] * odds[-1])
        taken = weights[host] * (0.1 + 0.4 * uniforms[2])
        weights = weights + taken * (1.0 * victim - (index == host)) + _LEAST_WEIGHT
        changed = {
            name: jnp.where(victim.reshape((-1,) + (1,) * value.ndim), value, params[name])
            for name, value in self.moved(params, data, host, uniforms[4:]).items()
        }
        hopped = params | changed | self.mixing.params_for(weights / weights.sum(), data)
        fresh = self.drawn(data, uniforms[4:])
        if fresh is None:
            return hopped
        # From a degenerate end the shared parameters may be beyond repair, so often begin anew.
        return select(uniforms[3] < jnp.where(regular, 0.25, 0.4), fresh, hopped)

    def subsample(self, data: Sample, rng: np.random.Generator, rows: int) -> Sample:
        if not self.likelihood.sums_in_chunks or len(data.count) <= rows:
            return data
        index = np.sort(rng.choice(len(data.count), rows, p=data.count / data.count.sum()))
        return data.pick(index)._replace(count=np.ones(rows), length=np.asarray(rows))


class MixtureLikelihood(CellLikelihood):
    """A likelihood whose starts and order of groups come from its `Grouping`."""

    mixing: Weights
    n_named = 0
    """How many of the groups, the first, are told apart by the data's own labels."""

    def grouping(self) -> Grouping:
        raise NotImplementedError

    @property
    def groups(self) -> Grouping | None:  # type: ignore[override]
        return self.grouping() if self.n_groups > 1 else None

    @property
    def n_starts(self) -> int:  # type: ignore[override]
        return STARTS_FOR_A_GROUP * self.n_groups

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        return self.grouping().starts(data, seed)

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        return self.grouping().canonical(flat)

    def canonical_holding(self, flat: np.ndarray, held: np.ndarray) -> np.ndarray:
        return self.grouping().canonical(flat, held)


def _reordered(
    layout: Layout, flat: np.ndarray, names: Sequence[str], order: np.ndarray
) -> HostParams:
    params, lanes = layout.unflatten(flat), np.arange(len(flat))[:, None]
    return params | {name: params[name][lanes, order] for name in names}


def in_order(
    layout: Layout,
    flat: np.ndarray,
    names: Sequence[str],
    named: int,
    held: np.ndarray | None = None,
) -> np.ndarray:
    """Each point with its groups in the order of `order_of`, where they have no weights."""
    order = order_of(layout, flat, names, named, held)
    return flat if order is None else layout.flatten(_reordered(layout, flat, names, order))


def order_of(
    layout: Layout,
    flat: np.ndarray,
    names: Sequence[str],
    named: int,
    held: np.ndarray | None = None,
) -> np.ndarray | None:
    """What sorts each point's groups by these parameters, if any can move. The first `named` stay.

    A group changes places only with those that have the same `held` labels, at the same values.
    """
    count = layout.constraints[names[0]].shape[0]
    if not len(flat) or named >= count - 1:
        return None

    def by_group(points: np.ndarray) -> np.ndarray:
        parts = [points[:, layout.slices[name]].reshape(len(points), count, -1) for name in names]
        return np.concatenate(parts, -1)

    keys, kinds = by_group(flat), np.minimum(np.arange(count), named)
    if held is not None:
        values = by_group(np.where(held, np.fmax.reduce(flat), np.inf)[None])[0]
        kinds = np.unique(np.c_[kinds, values], axis=0, return_inverse=True)[1].ravel()
    ranked = np.lexsort([*np.moveaxis(keys, -1, 0)[::-1], np.broadcast_to(kinds, keys.shape[:2])])
    order = np.empty_like(ranked)
    order[:, np.argsort(kinds, kind="stable")] = ranked
    return order


def pick_rows(data: Sample, uniforms: ArrayT) -> ArrayT:
    """The rows at the given shares of the way through the units."""
    xp = namespace(data.count, uniforms)
    reached = xp.cumsum(data.count)
    if xp is np:
        return np.searchsorted(reached, uniforms * reached[-1], side="right")
    return (reached <= uniforms[..., None] * reached[-1]).sum(-1)


def random_weights(uniforms: ArrayT) -> ArrayT:
    weights = 0.5 + uniforms
    return weights / weights.sum(-1, keepdims=True)


def one_group(params: Params, names: tuple[str, ...], group: Array | int) -> Params:
    return jax.tree.map(lambda value: value[group], {name: params[name] for name in names})
