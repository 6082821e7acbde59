"""The derivatives of a sum over rows of mixed cells.

A cell depends on only a few variables, such as a location and a shape. So autodiff runs per cell
in those, and the chain rule carries the sums to the parameters. That costs a few times one
value, where differentiating the whole sum costs that much for each parameter.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, Tree, computed_once
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.models.cells.mixing import Link, mix, weighted_sum
from jaxlik.models.cells.row_sums import Slopes, summed
from jaxlik.models.cells.rows import Sample
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.law import Variables

Cells = Callable[[Variables], Probability]


class _PerCell(NamedTuple):
    """Every cell's probability, and the derivatives of its logarithm in its own variables."""

    probability: Probability
    first: list[Array]
    second: dict[tuple[int, int], Array]

    @classmethod
    def of(cls, cells: Cells, variables: Variables) -> "_PerCell":
        def along(linear: Callable[..., Tree], index: int, like: Variables) -> Tree:
            """A linear map's column. As a derivative, it spends nothing on the other columns."""
            ones = [jnp.ones_like(variable) for variable in like]

            def moved(one: Array) -> Tree:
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
    probability, first, second = _PerCell.of(cells, link.at(part))
    log_weights = link.log_weights
    weighted, mixed = log_weights is not None, log_weights is not None and shares is None
    if mixed:
        terms, shares = mix(probability, log_weights)
        used: AnyArray = computed_once(shares)
        first, value = [computed_once(slope) for slope in first], weighted_sum(terms, count)
    else:
        used, joint = (
            np.ones((1, 1)) if shares is None else shares,
            computed_once(probability.log()),
        )
        joint = joint if log_weights is None else joint + log_weights[:, None]
        value = weighted_sum(joint, count * used)

    design = np.ones((1, len(count))) if part.features is None else part.features
    slopes = Slopes(first, second, used, design, count, weighted, mixed)
    return value, *summed(slopes)


def add(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *trees)
