"""Find out, by trying, which rows of a user's data the bootstrap may draw from.

Rows may be resampled if their order does not matter, and if a row that appears twice is no more than
two rows. The first fails in a time series. The second fails where rows share a random effect.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlik.errors import ModelError

_SAME_TOTAL = 1e-9
"""The share by which rounding may change a total when its rows are rearranged."""
_SPLITS = 16
_SLIGHT_COUPLING = 3.0
"""Rows that share only a few averages, as when a variance is concentrated out, miss adding up by
about 1. Rows in clusters miss by about the number of clusters."""
_LIKE_A_SAMPLE = 0.25
"""Beside a summed likelihood's longest array, one of this share of its length may be a sample too."""

REFUSAL = (
    "The bootstrap draws rows at random, but {reason}. Use method='parametric' with the model's "
    "simulate=, or method='profile'."
)


def take_rows(data: Any, rows: int, index: np.ndarray) -> Any:
    """Index every leaf that has `rows` rows. The others are repeated along any extra axes."""

    def take(leaf: np.ndarray) -> np.ndarray:
        if leaf.shape[:1] == (rows,):
            return leaf[index]
        return np.broadcast_to(leaf, index.shape[:-1] + leaf.shape)

    return jax.tree.map(take, data)


def _are_independent(total: Callable[[Any], float], data: Any, rows: int, gathers: bool) -> bool:
    rng, whole = np.random.default_rng(0), total(data)
    allowed = _SAME_TOTAL * (1 + abs(whole))
    if not abs(total(take_rows(data, rows, rng.permutation(rows))) - whole) <= allowed:
        return False
    misses = []
    for _ in range(_SPLITS):
        halves = np.repeat(rng.permutation(rows), 2).reshape(2, rows)
        misses.append(abs(sum(total(take_rows(data, rows, half)) for half in halves) - 2 * whole))
    return bool(np.mean(misses) <= (allowed if gathers else _SLIGHT_COUPLING))


def samples_in(
    total: Callable[[Any], float], data: Any, read: list[bool], terms: int | None, gathers: bool
) -> list[int]:
    """The lengths of the arrays whose rows are independent units.

    Args:
        total: The log-likelihood at the estimate, as a function of data of this shape.
        read: Whether the likelihood reads each leaf.
        terms: How many it returns, unless it returns their sum.
        gathers: Whether it sums or solves across rows, as models of clusters and processes do.
    """
    leaves = [leaf for leaf, used in zip(jax.tree.leaves(data), read, strict=True) if used]
    lengths = sorted({len(leaf) for leaf in leaves if np.ndim(leaf) and len(leaf) > 1})
    if not lengths:
        raise ModelError(REFUSAL.format(reason="this model's data have none"))
    if terms in lengths:
        samples = [terms]
    else:
        samples = [rows for rows in lengths if rows >= _LIKE_A_SAMPLE * lengths[-1]]
        smaller = [rows for rows in lengths if rows not in samples]
        samples += [rows for rows in smaller if _are_independent(total, data, rows, True)]
    for rows in samples:
        if not _are_independent(total, data, rows, gathers):
            reason = (
                f"this model's terms depend on the order of its {rows} rows or on other rows, as in "
                "a time series or in clusters"
            )
            raise ModelError(REFUSAL.format(reason=reason))
    return samples


def draw_rows(data: Any, samples: list[int], rng: np.random.Generator, n: int) -> Any:
    """`n` resamples on a leading axis. Arrays of one length are drawn together."""
    drawn = {(rows,): rng.integers(rows, size=(n, rows)) for rows in samples}

    def take(leaf: np.ndarray) -> np.ndarray:
        index = drawn.get(leaf.shape[:1])
        return np.broadcast_to(leaf, (n, *leaf.shape)) if index is None else leaf[index]

    return jax.tree.map(take, data)
