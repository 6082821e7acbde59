"""Sum the cells' derivatives over the rows, into a gradient and a Hessian."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, computed_once
from jaxlik.models.cells.mixing import FEW_FEATURES

_ONE = np.ones((1, 1))


class Slopes(NamedTuple):
    """An array over cells is shaped (groups, rows), so that every sum runs in full vectors.

    The table's columns are the first variable times each feature, then the other variables, then
    the log weight.
    """

    first: list[Array]
    """The derivative of each cell's logarithm in each of its variables."""
    second: dict[tuple[int, int], Array]
    shares: AnyArray
    """The responsibilities."""
    design: AnyArray
    """The features, shaped (features, rows)."""
    count: Array  # type: ignore[assignment]
    weighted: bool
    """Whether the table has log weights."""
    mixed: bool
    """Whether the shares move with the parameters. Louis's identity then adds the variance of the
    score over the labels to the expected Hessian. If not, each group is a weighted sample."""


def summed(slopes: Slopes) -> tuple[Array, Array]:
    """The gradient and the Hessian in the table, laid flat."""
    gradient, blocks, between = (_of_mixture if slopes.mixed else _with_shares_held)(slopes)
    hessian = jnp.where(_same_group(len(blocks)), blocks[:, :, None], between)
    return gradient.ravel(), hessian.reshape(gradient.size, -1)


def _with_shares_held(slopes: Slopes) -> tuple[Array, Array, float]:
    first, second, shares, design, count, weighted, _ = slopes
    sums = [
        _row_sums(shares * slope, count * (_ONE if variable else design), _ONE)[..., 0]
        for variable, slope in enumerate(first)
    ]
    blocks = _within_groups({pair: shares * h for pair, h in second.items()}, design, count)
    if weighted:
        sums.append(_row_sums(shares, count[None], _ONE)[..., 0])
        blocks = jnp.pad(blocks, ((0, 0), (0, 1), (0, 1)))
    return jnp.concatenate(sums, 1), blocks, 0.0


def _of_mixture(slopes: Slopes) -> tuple[Array, Array, Array]:
    first, second, shares, design, count, _, _ = slopes
    # A group's own part of the variance, in a form that cancels nothing when a share is near 1.
    curvatures = {
        (a, b): shares * (h + (1 - shares) * first[a] * first[b]) for (a, b), h in second.items()
    }
    products = _score_products(first, shares, design, count)
    # Responsibilities sum to 1, so sums of these products hold all else that is needed.
    gradient = products[..., -1].sum(-1)
    with_weight = jnp.where(_same_group(len(shares)), 0.0, products)[..., -1].sum(-1)
    blocks = jnp.pad(_within_groups(curvatures, design, count), ((0, 0), (0, 1), (0, 1)))
    is_weight = np.arange(blocks.shape[-1]) == blocks.shape[-1] - 1
    blocks = jnp.where(is_weight[:, None], with_weight[:, None], blocks)
    blocks = jnp.where(is_weight, with_weight[:, :, None], blocks)
    return gradient, blocks, -products


def _score_products(first: list[Array], shares: AnyArray, design: AnyArray, count: Array) -> Array:
    """Sums over rows of products of expected scores, shaped (groups, columns, groups, columns)."""
    column = np.arange(len(design) + len(first))[:, None, None]
    # Choosing each column's slope is vectorised, and concatenating them is not.
    features = jnp.pad(design, ((0, len(first)), (0, 0)))[:, None]
    slopes = jnp.where(column < len(design), first[0] * features, 1.0)
    for index, slope in enumerate(first[1:], len(design)):
        slopes = jnp.where(column == index, slope, slopes)
    scores = computed_once(shares * jnp.sqrt(jnp.abs(count)) * slopes).reshape(-1, len(count))
    # The counts share one sign, which is negative for the term of truncation.
    products = computed_once(scores @ scores.T) * jnp.sign(count.sum())
    return products.reshape(slopes.shape[:2] * 2).transpose(1, 0, 3, 2)


def _within_groups(
    curvatures: Mapping[tuple[int, int], AnyArray], design: AnyArray, count: Array
) -> Array:
    """Each group's block of the Hessian, from those of its cells."""

    def block(a: int, b: int) -> Array:
        if a > b:
            return block(b, a).transpose(0, 2, 1)
        return _row_sums(curvatures[a, b], count * (_ONE if a else design), _ONE if b else design)

    variables = range(max(curvatures)[0] + 1)
    return jnp.block([[block(a, b) for b in variables] for a in variables])


def _row_sums(cells: AnyArray, left: AnyArray, right: AnyArray) -> Array:
    """For each group, the matrix of sums over rows of cells times left[i] times right[j]."""
    if len(left) > FEW_FEATURES and len(right) > 1:
        return (cells[:, None] * left) @ right.T
    products = (left[:, None] * right).reshape(-1, left.shape[-1])
    cells = jnp.broadcast_to(cells, (len(cells), left.shape[-1]))
    return (cells @ products.T).reshape(-1, len(left), len(right))


def _same_group(groups: int) -> np.ndarray:
    return np.eye(groups, dtype=bool)[:, None, :, None]
