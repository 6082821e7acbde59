"""Find out, by trying, which rows of a user's data the bootstrap may draw from.

Rows may be resampled if their order does not matter, and if a row that appears twice is no more than
two rows. The first fails in a time series. The second fails where rows share a random effect.
"""

import collections
import itertools
from collections.abc import Callable

import jax
import numpy as np

from jaxlik.core.arrays import Data, Tree
from jaxlik.errors import ModelError

_SAME_TOTAL = 1e-9
"""The share by which rounding may change a total when its rows are rearranged."""
_SPLITS = 16
_SLIGHT_COUPLING = 3.0
"""Rows that share only a few averages, as when a variance is concentrated out, miss adding up by
about 1. Rows in clusters miss by about the number of clusters."""
_LIKE_A_SAMPLE = 0.25
"""Beside a summed likelihood's longest array, one of this share of its length may be a sample too."""

Linked = list[int]
"""The places, among the leaves of the data, of arrays whose rows go together."""

_REFUSAL = (
    "The bootstrap draws rows at random, but {reason}. Use method='parametric' with the model's "
    "simulate=, or method='profile'."
)


def take_rows(data: Data, rows: int, index: np.ndarray) -> Tree:
    """Index every leaf that has `rows` rows. The others are repeated along any extra axes."""

    def take(leaf: np.ndarray) -> np.ndarray:
        if leaf.shape[:1] == (rows,):
            return leaf[index]
        return np.broadcast_to(leaf, index.shape[:-1] + leaf.shape)

    return jax.tree.map(take, data)


class _Trials:
    """The total at the estimate, with the rows of some leaves rearranged."""

    def __init__(self, total: Callable[[Tree], float], data: Data) -> None:
        self.total, self.rng = total, np.random.default_rng(0)
        self.leaves, self.structure = jax.tree.flatten(data)
        self.whole = total(data)
        self.allowed = _SAME_TOTAL * (1 + abs(self.whole))

    def rows(self, sample: Linked) -> int:
        return len(self.leaves[sample[0]])

    def change(self, sample: Linked, index: np.ndarray) -> float:
        leaves = [leaf[index] if i in sample else leaf for i, leaf in enumerate(self.leaves)]
        return self.total(jax.tree.unflatten(self.structure, leaves)) - self.whole

    def has_independent_rows(self, sample: Linked, exactly: bool) -> bool:
        rows = self.rows(sample)
        if not abs(self.change(sample, self.rng.permutation(rows))) <= self.allowed:
            return False
        misses = []
        for _ in range(_SPLITS):
            halves = np.repeat(self.rng.permutation(rows), 2).reshape(2, rows)
            misses.append(abs(sum(self.change(sample, half) for half in halves)))
        return bool(np.mean(misses) <= (self.allowed if exactly else _SLIGHT_COUPLING))

    def separated(self, sample: Linked) -> list[Linked]:
        """Leaves of one length are one sample only if it matters which of their rows go together."""
        index = self.rng.permutation(self.rows(sample))
        alone = {leaf: self.change([leaf], index) for leaf in sample}
        parts: list[Linked] = []
        for leaf in sample:
            linked = [
                part
                for part in parts
                if not all(
                    abs(self.change([leaf, other], index) - alone[leaf] - alone[other])
                    <= self.allowed
                    for other in part
                )
            ]
            parts = [part for part in parts if part not in linked]
            parts.append([*itertools.chain(*linked), leaf])
        return parts


def samples_in(
    total: Callable[[Tree], float], data: Data, read: list[bool], terms: int | None, gathers: bool
) -> list[Linked]:
    """The samples whose rows are independent units.

    Args:
        total: The log-likelihood at the estimate, as a function of data of this shape.
        read: Whether the likelihood reads each leaf.
        terms: How many it returns, unless it returns their sum.
        gathers: Whether it sums or solves across rows, as models of clusters and processes do.
    """
    trials, by_length = _Trials(total, data), collections.defaultdict(list)
    for place, leaf in enumerate(trials.leaves):
        if read[place] and np.ndim(leaf) and len(leaf) > 1:
            by_length[len(leaf)].append(place)
    if not by_length:
        raise ModelError(_REFUSAL.format(reason="this model reads none from its data"))
    if terms is not None and terms in by_length:
        samples = [by_length[terms]]
    else:
        samples = [
            sample
            for rows, leaves in by_length.items()
            for sample in trials.separated(leaves)
            if rows >= _LIKE_A_SAMPLE * max(by_length) or trials.has_independent_rows(sample, True)
        ]
    for sample in samples:
        if not trials.has_independent_rows(sample, gathers):
            reason = (
                f"this model's terms depend on the order of its {trials.rows(sample)} rows or on "
                "other rows, as in a time series or in clusters"
            )
            raise ModelError(_REFUSAL.format(reason=reason))
    return samples


def draw_rows(data: Data, samples: list[Linked], rng: np.random.Generator, n: int) -> Tree:
    """`n` resamples on a leading axis."""
    leaves, structure = jax.tree.flatten(data)
    drawn = [np.broadcast_to(leaf, (n, *leaf.shape)) for leaf in leaves]
    for sample in samples:
        rows = len(leaves[sample[0]])
        index = rng.integers(rows, size=(n, rows))
        for place in sample:
            drawn[place] = leaves[place][index]
    return jax.tree.unflatten(structure, drawn)
