"""One reverse pass that gives the gradient, and the second derivatives between pairs of arrays.

This is edge pushing (Gower and Mello 2012), with whole arrays for nodes. An elementwise step adds
its own curvature, and hands the pairs that hold its result on to its inputs. A linear step has no
curvature, and its pairs stay where they are.
"""

import collections
import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.backend.tuned.hessians.elementwise import LocalDerivatives
from jaxlik.backend.tuned.hessians.graph import Graph, Kind, Node, Step
from jaxlik.core.arrays import AnyArray, Array

Shape = tuple[int, ...]


class Sum:
    """Contributions to one derivative, from cells that may repeat its own entries.

    Those from cells of one shape are added first, so that the repeats are summed only once.
    """

    def __init__(self) -> None:
        self.by_shape: dict[Shape, AnyArray] = {}

    def add(self, contribution: AnyArray, cells: Shape) -> None:
        """A contribution from each of the cells, to whose shape it can be broadcast."""
        earlier = self.by_shape.get(cells)
        self.by_shape[cells] = contribution if earlier is None else earlier + contribution

    def total(self, shape: Shape) -> AnyArray:
        """The derivative, which can be broadcast to this shape."""
        parts = (_summed_to(shape, part, cells) for cells, part in self.by_shape.items())
        return functools.reduce(jnp.add, parts)


def _summed_to(shape: Shape, array: AnyArray, cells: Shape) -> AnyArray:
    kept = (1,) * (len(cells) - len(shape)) + shape
    axes = tuple(axis for axis, length in enumerate(cells) if length != kept[axis])
    if cells == shape:
        return array
    return jnp.broadcast_to(array, cells).sum(axes).reshape(shape)


class Pair(NamedTuple):
    """Two arrays that can be broadcast together."""

    first: Node
    second: Node

    @property
    def shape(self) -> Shape:
        return np.broadcast_shapes(self.first.shape, self.second.shape)


class Pushed(NamedTuple):
    gradient: Array
    """In the graph's shared arrays, end to end."""
    curvatures: dict[Pair, AnyArray]
    """Entry by entry. An unequal pair stands for its mirror image too."""


def push(graph: Graph, local: Mapping[Step, LocalDerivatives]) -> Pushed:
    """`local` holds the derivatives of the elementwise steps."""
    reverse = _ReversePass()
    reverse.adjoints[graph.result].add(np.ones(()), ())
    for step in reversed(graph.row_steps):
        if step in local:
            reverse.through_elementwise(step.outputs[0], local[step])
        else:
            reverse.through_linear(step)
    return Pushed(
        jnp.concatenate([reverse.adjoint(node).ravel() for node in graph.shared]),
        {
            Pair(first, second): weights.total(Pair(first, second).shape)
            for first, partners in reverse.pairs.items()
            for second, weights in partners.items()
        },
    )


class _ReversePass:
    def __init__(self) -> None:
        self.adjoints: dict[Node, Sum] = collections.defaultdict(Sum)
        """The derivative of the result in each array."""
        self.pairs: dict[Node, dict[Node, Sum]] = collections.defaultdict(dict)
        """Each is kept under the node that will be handed on first."""

    def adjoint(self, node: Node) -> Array:
        if node not in self.adjoints:
            return jnp.zeros(node.shape)
        return jnp.broadcast_to(self.adjoints[node].total(node.shape), node.shape)

    def through_linear(self, step: Step) -> None:
        inputs = {place: step.inputs[place].value for place in step.varying}
        (adjoints,) = jax.vjp(step.with_inputs, inputs)[1](list(map(self.adjoint, step.outputs)))
        for place, adjoint in adjoints.items():
            self.adjoints[step.inputs[place]].add(adjoint, adjoint.shape)

    def through_elementwise(self, result: Node, local: LocalDerivatives) -> None:
        adjoint = self.adjoints[result].total(result.shape)
        for node, slope in local.first:
            self.adjoints[node].add(slope(adjoint), result.shape)
        for (a, b), curvature in local.second.items():
            nodes = local.first[a][0], local.first[b][0]
            self._add(*nodes, curvature(adjoint), result.shape, mirrored=a != b)
        for partner, weights in self.pairs.pop(result, {}).items():
            cells = Pair(result, partner).shape
            self._hand_on(
                local, None if partner is result else partner, weights.total(cells), cells
            )

    def _hand_on(
        self, local: LocalDerivatives, partner: Node | None, weight: AnyArray, cells: Shape
    ) -> None:
        """The pair of a step's result with a partner, or else with itself."""
        once = [(node, slope(weight)) for node, slope in local.first]
        if partner is not None:
            for node, scaled in once:
                self._add(node, partner, scaled, cells, mirrored=True)
            return
        for a, b in itertools.combinations_with_replacement(range(len(once)), 2):
            (left, scaled), (right, slope) = once[a], local.first[b]
            self._add(left, right, slope(scaled), cells, mirrored=a != b)

    def _add(self, a: Node, b: Node, weight: AnyArray, cells: Shape, *, mirrored: bool) -> None:
        """`mirrored` says that the same weight belongs to (b, a) as well."""
        first, second = sorted((a, b), key=_turn, reverse=True)
        weights = self.pairs[first].setdefault(second, Sum())
        weights.add(2 * weight if mirrored and a is b else weight, cells)


def _turn(node: Node) -> tuple[bool, int]:
    """The node of a pair that is handed on first has the higher one. Only elementwise results are."""
    return node.step is not None and node.step.kind is Kind.ELEMENTWISE, node.order
