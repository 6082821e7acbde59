"""Sum the pairs' second derivatives over the rows, into the Hessian."""

import collections
import itertools
import math
import string
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.backend.tuned.hessians.elementwise import local_derivatives, times
from jaxlik.backend.tuned.hessians.graph import Graph, Kind
from jaxlik.backend.tuned.hessians.jacobians import Jacobians, Term
from jaxlik.backend.tuned.hessians.pushing import Pair, Shape, push
from jaxlik.core.arrays import AnyArray, Array, computed_once, namespace
from jaxlik.core.tracing.differentiation import Derivatives, chain_rule
from jaxlik.core.tracing.jaxprs import Program

_FUSED_PRODUCT = 2**16
"""Up to this many multiplications, a plain sum is quicker than the library's matrix product."""
_SPARSE = 1 / 4
"""Below this many entries for each place, scattering them twice is quicker than transposing."""


class _Entries(NamedTuple):
    """Some contributions to a matrix. Several may have the same place."""

    places: AnyArray
    """In the matrix laid flat."""
    values: Array


def structured_derivatives(program: Program, x: Array, split: bool = True) -> Derivatives:
    """The value, gradient and Hessian of a traced function of x. Raises `Unstructured`.

    Args:
        split: Whether the part on the parameters alone is left to the chain rule.
    """
    graph = Graph.of(program, x, split)
    elementwise = (step for step in graph.row_steps if step.kind is Kind.ELEMENTWISE)
    local = {step: local_derivatives(step) for step in elementwise}
    gradient, curvatures = push(graph, local)
    size = len(gradient)
    terms = Jacobians(graph, local).of(itertools.chain(*curvatures))
    entries = [
        each
        for pair, weight in curvatures.items()
        for each in _of_pair(pair, weight, terms[pair.first], terms[pair.second], size)
    ]
    derivatives = graph.result.value, gradient, _with_mirror_images(entries, size)
    return chain_rule(graph.shared_at, x, derivatives) if split else derivatives


def _of_pair(
    pair: Pair, weight: AnyArray, first: list[Term], second: list[Term], size: int
) -> Iterator[_Entries]:
    """Those of J1' W J2, which with its transpose is the pair's part of the Hessian."""
    lefts, rights = (_side_by_side(terms, len(pair.shape)) for terms in (first, second))
    for (a, left), (b, right) in itertools.product(enumerate(lefts), enumerate(rights)):
        if pair.first is not pair.second or a < b:
            yield _product(left, weight, right, pair.shape, size)
        elif a == b:
            places, values = _product(left, weight, left, pair.shape, size)
            yield _Entries(places, values / 2)


def _side_by_side(terms: list[Term], rank: int) -> list[Term]:
    """Join the terms whose slots change along the same axes, so that one product serves them all."""
    alike = collections.defaultdict(list)
    for term in (each.with_rank(rank) for each in terms):
        alike[term.places.shape[1:]].append(term)
    return [group[0] if len(group) == 1 else _joined(group) for group in alike.values()]


def _joined(terms: list[Term]) -> Term:
    indices = [term.places for term in terms]
    shape = np.broadcast_shapes(*(term.slope.shape[1:] for term in terms))
    slopes = [jnp.broadcast_to(term.slope, (term.slots, *shape)) for term in terms]
    return Term(namespace(*indices).concatenate(indices), computed_once(jnp.concatenate(slopes)))


def _product(left: Term, weight: AnyArray, right: Term, cells: Shape, size: int) -> _Entries:
    """Cells that have the same slots are summed by a matrix product. The others are scattered."""
    places = left.places[:, None] * size + right.places
    kept = [length > 1 for length in places.shape[2:]]
    weighted = jnp.broadcast_to(times(left.slope, weight), (left.slots, *cells))
    own = [
        1 if k and n == 1 else c for k, n, c in zip(kept, right.slope.shape[1:], cells, strict=True)
    ]
    slopes = jnp.broadcast_to(right.slope, (right.slots, *own))
    if left.slots * right.slots * math.prod(cells) <= _FUSED_PRODUCT:
        summed = tuple(2 + axis for axis, is_kept in enumerate(kept) if not is_kept)
        weighted = computed_once(weighted) if right.slots > 1 else weighted
        return _Entries(places.ravel(), (weighted[:, None] * slopes).sum(summed).ravel())
    axes = string.ascii_lowercase[: len(cells)]
    result = "".join(itertools.compress(axes, kept))
    values = jnp.einsum(f"L{axes},R{axes}->LR{result}", weighted, slopes)
    return _Entries(places.ravel(), values.ravel())


def _with_mirror_images(entries: list[_Entries], size: int) -> Array:
    """The matrix of the entries, plus its transpose."""
    if sum(len(each.values) for each in entries) < _SPARSE * size * size:
        mirrored = [_Entries(at % size * size + at // size, values) for at, values in entries]
        return _scattered(entries + mirrored, size)
    half = _scattered(entries, size)
    return half + half.T


def _scattered(entries: list[_Entries], size: int) -> Array:
    matrix = jnp.zeros(size * size)
    if entries:
        places, values = zip(*entries, strict=True)
        matrix = matrix.at[namespace(*places).concatenate(places)].add(jnp.concatenate(values))
    return matrix.reshape(size, size)
