"""How each entry of an array depends on the graph's shared arrays, without storing the zeros.

A Jacobian is a sum of terms. In a term, each entry of the array depends on a few of the shared
numbers, its slots: on one after a gather, and on each coefficient after a product with a design
matrix. An axis of length 1 stands for all entries along it, so a broadcast costs nothing.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.backend.tuned.hessians.elementwise import LocalDerivatives, times
from jaxlik.backend.tuned.hessians.graph import COPYING, Graph, Node, Step, placed, product_axes
from jaxlik.core.arrays import AnyArray, Array

_WORTH_TRACKING = 4
"""Following each entry's own slots through a copy makes scatters of the later sums. That pays only
if an entry depends on fewer than one in this many of the numbers that its array depends on."""


class Term(NamedTuple):
    """Both have a first axis over the slots, and then axes that broadcast to the array's."""

    places: AnyArray
    """The place of each slot among the shared numbers. It is in NumPy unless the data decide it."""
    slope: AnyArray

    @property
    def slots(self) -> int:
        return len(self.places)

    def placed(self, axes: Sequence[int], rank: int) -> "Term":
        """With the array's axes at these places among `rank`."""
        axes = [0, *(axis + 1 for axis in axes)]
        return Term(placed(self.places, axes, rank + 1), placed(self.slope, axes, rank + 1))

    def with_rank(self, rank: int) -> "Term":
        """With leading axes added, as in broadcasting."""
        return self.placed(range(rank + 1 - self.places.ndim, rank), rank)


class Jacobians:
    """Those of a graph's nodes, each worked out when it is first asked for."""

    def __init__(self, graph: Graph, local: Mapping[Step, LocalDerivatives]) -> None:
        self._local, self._steps, self.size = local, graph.row_steps, 0
        self._known: dict[Node, list[Term]] = {}
        for node in graph.shared:
            index = self.size + np.arange(math.prod(node.shape)).reshape(1, *node.shape)
            self._known[node] = [Term(index, np.ones((1,) * index.ndim))]
            self.size += index.size

    def of(self, nodes: Iterable[Node]) -> Mapping[Node, list[Term]]:
        """Those of these nodes, and of all that they depend on."""
        needed = set(nodes)
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.outputs):
                needed.update(step.inputs[place] for place in step.varying)
        for node in (each for step in self._steps for each in step.outputs if each in needed):
            self._known[node] = _merged(self._terms(node))
        return self._known

    def _terms(self, node: Node) -> Iterator[Term]:
        step = node.step
        assert step is not None
        if step in self._local:
            for source, factor in self._local[step].first:
                for index, slope in (t.with_rank(len(node.shape)) for t in self._known[source]):
                    yield Term(index, factor(slope))
            return
        for place in step.varying:
            for term in self._known[step.inputs[place]]:
                yield self._through_linear(step, place, node, term)

    def _through_linear(self, step: Step, place: int, result: Node, term: Term) -> Term:
        shape, settings = step.inputs[place].shape, step.equation.params
        if (axes := _moved_axes(step, shape, result.shape)) is not None:
            return _without_axes(term, axes).placed([a for a in axes if a >= 0], len(result.shape))
        if step.name == "reduce_sum":
            return _summed(term, shape, tuple(settings["axes"]))
        if step.name == "dot_general":
            return _multiplied(step, place, term)

        def apply(array: Array) -> Array:
            """The step, as a linear function of this input alone."""
            at, number = step.inputs[place].value, step.outputs.index(result)
            return jax.jvp(lambda u: step.with_inputs({place: u})[number], (at,), (array,))[1]

        is_static = isinstance(term.places, np.ndarray)
        numbers = np.unique(term.places) if is_static else np.arange(self.size)
        if step.name in COPYING and len(numbers) > _WORTH_TRACKING * term.slots:
            index, slope = _copied(apply, term, shape)
            alike = [
                a
                for a in _untouched_axes(step, shape, result.shape)
                if term.places.shape[a + 1] == 1
            ]
            return Term(functools.reduce(_first_along, alike, index), slope)
        slopes = jax.vmap(apply)(_dense(term, numbers, shape))
        return Term(numbers.reshape(-1, *[1] * len(result.shape)), slopes)


def _merged(terms: Iterable[Term]) -> list[Term]:
    """Add up those that have the same slots."""
    merged: dict[Hashable, Term] = {}
    for index, slope in terms:
        key = (index.shape, index.tobytes()) if isinstance(index, np.ndarray) else id(index)
        merged[key] = Term(index, merged[key].slope + slope if key in merged else slope)
    return list(merged.values())


def _moved_axes(step: Step, before: tuple[int, ...], after: tuple[int, ...]) -> list[int] | None:
    """If a step only moves axes, where each one goes; -1 for one of length 1 that is dropped."""
    if step.name == "broadcast_in_dim":
        return list(step.equation.params["broadcast_dimensions"])
    if step.name == "transpose":
        return np.argsort(step.equation.params["permutation"]).tolist()
    keeps_order = step.name == "squeeze" or (
        step.name == "reshape" and step.equation.params["dimensions"] is None
    )
    if not keeps_order or [n for n in before if n != 1] != [n for n in after if n != 1]:
        return None
    places = (axis for axis, length in enumerate(after) if length != 1)
    return [-1 if length == 1 else next(places) for length in before]


def _without_axes(term: Term, axes: list[int]) -> Term:
    kept = (slice(None), *(slice(None) if axis >= 0 else 0 for axis in axes))
    return term if min(axes, default=0) >= 0 else Term(term.places[kept], term.slope[kept])


def _summed(term: Term, shape: tuple[int, ...], axes: tuple[int, ...]) -> Term:
    """Entries with the same slots are added. Where the slots differ, the sum has them all."""
    index, slope = term
    same = tuple(axis + 1 for axis in axes if index.shape[axis + 1] == 1)
    differing = [axis + 1 for axis in axes if axis + 1 not in same]
    lengths = [shape[a - 1] if a - 1 in axes else n for a, n in enumerate(slope.shape)][1:]
    slope = jnp.broadcast_to(slope, (term.slots, *lengths))
    slope = slope.sum(same, keepdims=True) if same else slope
    others = [axis + 1 for axis in range(len(shape)) if axis not in axes]

    def into_slots(array: AnyArray) -> AnyArray:
        moved = array.transpose([0, *differing, *same, *others])
        return moved.reshape(-1, *(array.shape[axis] for axis in others))

    return Term(into_slots(index), into_slots(slope))


def _multiplied(step: Step, place: int, term: Term) -> Term:
    """Through a matrix product whose other operand is constant."""
    *axes, summed = product_axes(step.equation)
    rank, constant = len({*axes[0], *axes[1]}), step.inputs[1 - place].value
    lengths = {
        axis: length
        for own, node in zip(axes, step.inputs, strict=True)
        for axis, length in zip(own, node.shape, strict=True)
    }
    index, slope = term.placed(axes[place], rank)
    slope = times(slope, placed(jnp.asarray(constant, float), axes[1 - place], rank))
    return _summed(Term(index, slope), tuple(lengths[axis] for axis in range(rank)), summed)


def _copied(apply: Callable[[Array], Array], term: Term, shape: tuple[int, ...]) -> Term:
    """Each entry takes the slots of the one that it copies, found by copying the entries' numbers."""
    count = math.prod(shape)
    source = apply(jnp.arange(1.0, count + 1).reshape(shape)).astype(int) - 1

    def taken(array: AnyArray) -> Array:
        flat = jnp.broadcast_to(array, (term.slots, *shape)).reshape(term.slots, count)
        return jnp.take(flat, source, axis=1, mode="clip")

    return Term(taken(term.places), jnp.where(source >= 0, taken(term.slope), 0.0))


def _untouched_axes(step: Step, before: tuple[int, ...], after: tuple[int, ...]) -> list[int]:
    """Those along which a cut or a join treats all entries alike."""
    if step.name not in ("slice", "split", "concatenate", "pad"):
        return []
    padding = step.equation.params.get("padding_config", [()] * len(before))
    return [a for a in range(len(before)) if before[a] == after[a] and not any(padding[a])]


def _first_along(index: AnyArray, axis: int) -> Array:
    return jax.lax.slice_in_dim(index, 0, 1, axis=axis + 1)


def _dense(term: Term, numbers: np.ndarray, shape: tuple[int, ...]) -> Array:
    """The slope of each entry in each of these shared numbers."""
    slopes, places = term.slope, numbers.reshape(-1, *[1] * len(shape))
    if not (isinstance(term.places, np.ndarray) and np.array_equal(term.places, places)):
        slopes = jnp.where(term.places == places[:, None], slopes, 0.0).sum(1)
    return jnp.broadcast_to(slopes, (len(numbers), *shape))
