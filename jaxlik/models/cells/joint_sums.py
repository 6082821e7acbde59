"""Sum the cells' derivatives over the rows in two passes, each of which keeps many running sums.

One pass is over the groups, and the other over their pairs. With few columns that is three times
as quick as `matrix_sums`, provided that XLA vectorises it.
"""

import itertools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, computed_once
from jaxlik.models.cells.slopes import Slopes

_Sums = dict[Any, Array]


def summed(slopes: Slopes) -> tuple[Array, Array]:
    """The gradient and the Hessian in the table, laid flat."""
    groups, width = len(slopes.shares), len(_columns(slopes))
    pairs = list(itertools.combinations(range(groups), 2)) if slopes.mixed else []
    within = _in_one_pass(_within_groups(slopes))
    between = _in_one_pass(_between_groups(slopes, pairs)) if pairs else {}

    # All the sums are laid end to end behind a zero, and each entry picks its own.
    parts = [np.zeros(1), *within.values(), *between.values()]
    firsts = iter(np.cumsum([len(part) for part in parts]))
    own, shared = ({key: next(firsts) for key in sums} for sums in (within, between))
    gradient, hessian = np.zeros((groups, width), int), np.zeros((groups, width) * 2, int)
    for g, i, j in np.ndindex(groups, width, width):
        gradient[g, i] = own[i] + g
        hessian[g, i, g, j] = own[min(i, j), max(i, j)] + g
    for (place, (g, h)), (i, j) in itertools.product(enumerate(pairs), shared):
        hessian[g, i, h, j] = hessian[h, j, g, i] = shared[i, j] + place
    flat = computed_once(jnp.concatenate(parts))
    return _picked(flat, gradient.ravel()), _picked(flat, hessian.reshape(gradient.size, -1))


def _picked(array: Array, places: Any) -> Array:
    """`array[places]`, without the code for a place that is out of range."""
    return (
        jnp.asarray(array)
        .at[np.asarray(places)]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def _columns(slopes: Slopes) -> list[tuple[int, Array]]:
    """For each column of the table, its variable and its feature. The log weight is the last variable."""
    others = range(1, len(slopes.first) + slopes.weighted)
    return [*((0, feature) for feature in slopes.design), *((variable, 1.0) for variable in others)]


def _within_groups(slopes: Slopes) -> dict[Hashable, Array]:
    """The terms of each group's gradient, by column, and of its block, by pair of columns."""
    columns, first = _columns(slopes), [*slopes.first, 1.0]
    weight = slopes.count * slopes.shares
    pulls = [weight * slope for slope in first]
    terms: dict[Hashable, Array] = {i: pulls[a] * feature for i, (a, feature) in enumerate(columns)}
    for i, j in itertools.combinations_with_replacement(range(len(columns)), 2):
        (a, left), (b, right) = columns[i], columns[j]
        bend = weight * slopes.second[a, b] if (a, b) in slopes.second else 0.0
        if slopes.mixed:  # The group's own part of the variance, in a form that cancels nothing.
            bend += pulls[a] * ((1 - slopes.shares) * first[b])
        terms[i, j] = bend * (left * right)
    return terms


def _between_groups(slopes: Slopes, pairs: list[tuple[int, int]]) -> dict[Hashable, Array]:
    """The terms of the covariance of two groups' scores, by pair of columns."""
    columns, shape = _columns(slopes), slopes.shares.shape

    def of_side(array: Array, side: int) -> Array:
        return _picked(jnp.broadcast_to(array, shape), [pair[side] for pair in pairs])

    weight = -slopes.count * of_side(slopes.shares, 0) * of_side(slopes.shares, 1)
    left, right = ([*(of_side(slope, side) for slope in slopes.first), 1.0] for side in (0, 1))
    return {
        (i, j): (weight * left[a] * own) * (right[b] * other)
        for (i, (a, own)), (j, (b, other)) in itertools.product(enumerate(columns), repeat=2)
    }


def _in_one_pass(terms: dict[Hashable, Array]) -> _Sums:
    """The sum of each over the rows."""
    arrays = tuple(jnp.broadcast_arrays(*terms.values()))

    def added(sums: Any, more: Any) -> tuple[Array, ...]:
        return tuple(map(jax.lax.add, sums, more))

    return dict(zip(terms, jax.lax.reduce(arrays, (0.0,) * len(arrays), added, [1]), strict=True))
