"""The derivatives of a sum over rows of mixed cells.

A cell depends on only a few variables, such as a location and a shape. So autodiff runs per cell
in those, and the chain rule carries the sums to the parameters. That costs a few times one
value, where differentiating the whole sum costs that much for each parameter.

Layout. An array over cells is shaped (groups, rows), so that every loop and every sum runs along
the rows in full vectors. The sums are derivatives in `Link.table()`, whose columns are the first
variable times each feature, then the other variables, then the log weight.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.elementary import stored
from jaxlik.core.arrays import Array, computed_once
from jaxlik.core.differentiation import Derivatives
from jaxlik.models.cells.mixing import FEW_FEATURES, Link, mix, weighted_sum
from jaxlik.models.cells.rows import Sample
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.law import Variables

Cells = Callable[[Variables], Probability]
_ONE = np.ones((1, 1))


class _PerCell(NamedTuple):
    """Every cell's probability, and the derivatives of its logarithm in its own variables."""

    probability: Probability
    first: list[Array]
    second: dict[tuple[int, int], Array]

    @classmethod
    def of(cls, cells: Cells, variables: Variables) -> "_PerCell":
        def along(linear: Callable[..., Any], index: int, like: Variables) -> Any:
            """A linear map's column. As a derivative, it spends nothing on the other columns."""
            ones = [jnp.ones_like(variable) for variable in like]

            def moved(one: Array) -> Any:
                return linear([*ones[:index], one, *ones[index + 1 :]])

            return jax.jvp(moved, (ones[index],), (ones[index],))[1]

        def with_slopes(point: Variables) -> tuple[list[Array], Probability]:
            probability, linear = jax.linearize(cells, point)
            return [along(linear, a, point).log_part for a in range(len(point))], probability

        first, linear, probability = jax.linearize(with_slopes, variables, has_aux=True)
        second = [along(linear, b, variables) for b in range(len(variables))]
        pairs = itertools.combinations_with_replacement(range(len(variables)), 2)
        return cls(probability, first, {(a, b): second[b][a] for a, b in pairs})


def table_derivatives(
    cells: Cells, link: Link, part: Sample, count: Array, shares: Array | None = None
) -> Derivatives:
    """The value, gradient and Hessian of a weighted sum over rows, in `link.table()`.

    With `shares`, the responsibilities are held at those values, which gives EM's Q.
    """
    each = _PerCell.of(cells, link.at(part))
    design = np.ones((1, len(count))) if part.features is None else part.features
    if link.log_weights is None:
        return _with_shares_held(each, None, design, count, _ONE if shares is None else shares)
    if shares is None:
        return _of_mixture(each, link.log_weights, design, count)
    return _with_shares_held(each, link.log_weights, design, count, shares)


def _with_shares_held(
    each: _PerCell, log_weights: Array | None, design: Array, count: Array, shares: Array
) -> Derivatives:
    """Each group is then a weighted sample of its own, and the Hessian has a block for each."""
    joint = stored(each.probability.log())
    sums = [
        _row_sums(shares * slope, count * (_ONE if variable else design), _ONE)[..., 0]
        for variable, slope in enumerate(each.first)
    ]
    blocks = _within_groups({pair: shares * h for pair, h in each.second.items()}, design, count)
    if log_weights is not None:
        joint += log_weights[:, None]
        sums.append(_row_sums(shares, count[None], _ONE)[..., 0])
        blocks = jnp.pad(blocks, ((0, 0), (0, 1), (0, 1)))
    return _assembled(weighted_sum(joint, count * shares), jnp.concatenate(sums, 1), blocks, 0.0)


def _of_mixture(each: _PerCell, log_weights: Array, design: Array, count: Array) -> Derivatives:
    """Louis's identity: the expected Hessian, plus the variance of the score over the labels."""
    terms, shares = mix(each.probability, log_weights)
    shares, first = stored(shares), [stored(slope) for slope in each.first]
    # A group's own part of the variance, in a form that cancels nothing when a share is near 1.
    bends = {
        (a, b): shares * (h + (1 - shares) * first[a] * first[b])
        for (a, b), h in each.second.items()
    }
    products = _score_products(first, shares, design, count)
    # Responsibilities sum to 1, so sums of these products hold all else that is needed.
    gradient = products[..., -1].sum(-1)
    with_weight = jnp.where(_same_group(len(shares)), 0.0, products)[..., -1].sum(-1)
    blocks = jnp.pad(_within_groups(bends, design, count), ((0, 0), (0, 1), (0, 1)))
    is_weight = np.arange(blocks.shape[-1]) == blocks.shape[-1] - 1
    blocks = jnp.where(is_weight[:, None], with_weight[:, None], blocks)
    blocks = jnp.where(is_weight, with_weight[:, :, None], blocks)
    return _assembled(weighted_sum(terms, count), gradient, blocks, -products)


def _score_products(first: list[Array], shares: Array, design: Array, count: Array) -> Array:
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


def _within_groups(bends: dict[tuple[int, int], Array], design: Array, count: Array) -> Array:
    """Each group's block of the Hessian, from those of its cells."""

    def block(a: int, b: int) -> Array:
        if a > b:
            return block(b, a).transpose(0, 2, 1)
        return _row_sums(bends[a, b], count * (_ONE if a else design), _ONE if b else design)

    variables = range(max(bends)[0] + 1)
    return jnp.block([[block(a, b) for b in variables] for a in variables])


def _row_sums(cells: Array, left: Array, right: Array) -> Array:
    """For each group, the matrix of sums over rows of cells times left[i] times right[j]."""
    if len(left) > FEW_FEATURES and len(right) > 1:
        return (cells[:, None] * left) @ right.T
    products = (left[:, None] * right).reshape(-1, left.shape[-1])
    cells = jnp.broadcast_to(cells, (len(cells), left.shape[-1]))
    return (cells @ products.T).reshape(-1, len(left), len(right))


def _same_group(groups: int) -> np.ndarray:
    return np.eye(groups, dtype=bool)[:, None, :, None]


def _assembled(value: Array, gradient: Array, blocks: Array, between: Array) -> Derivatives:
    hessian = jnp.where(_same_group(len(blocks)), blocks[:, :, None], between)
    return value, gradient.ravel(), hessian.reshape(gradient.size, -1)


def chain_rule(table: Callable[[Array], Array], x: Array, inner: Derivatives) -> Derivatives:
    """Derivatives in x, from those in `table(x)`."""
    value, gradient, hessian = computed_once(inner)

    def pulled_back(point: Array) -> tuple[Array, Array]:
        entries, pull = jax.vjp(lambda y: table(y).ravel(), point)
        return pull(gradient)[0], entries

    curvature, jacobian = computed_once(jax.jacfwd(pulled_back)(x))
    return value, gradient @ jacobian, jacobian.T @ hessian @ jacobian + curvature


def add(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *trees)
