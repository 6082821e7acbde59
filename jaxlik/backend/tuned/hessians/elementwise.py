"""The first and second derivatives of one elementwise step, in each of its entries."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.backend.tuned.hessians.graph import PIECEWISE_LINEAR, Node, Step
from jaxlik.core.arrays import AnyArray, Array

Factor: TypeAlias = Callable[[AnyArray], AnyArray]
"""Multiplies its argument by a derivative. That of a `where` selects, so that NaN is left behind."""


def times(left: AnyArray, right: AnyArray) -> AnyArray:
    """The product, which spends no operation on a constant 1."""
    for one, other in ((left, right), (right, left)):
        if isinstance(one, np.ndarray) and one.size == 1 and one.item() == 1:
            missing = one.ndim - np.ndim(other)
            return jnp.asarray(other)[(None,) * missing] if missing > 0 else other
    return left * right


class LocalDerivatives(NamedTuple):
    first: list[tuple[Node, Factor]]
    """For each input that varies."""
    second: dict[tuple[int, int], Factor]
    """By places in `first`, with the lower one first. Those that are always zero are left out."""


def local_derivatives(step: Step) -> LocalDerivatives:
    first, second = _BY_HAND.get(step.name, _by_autodiff)(step)
    nodes = [step.inputs[place] for place in step.varying]
    return LocalDerivatives(list(zip(nodes, first, strict=True)), second)


_Factors: TypeAlias = tuple[list[Factor], dict[tuple[int, int], Factor]]


def _unchanged(array: AnyArray) -> AnyArray:
    return array


def _negated(array: AnyArray) -> AnyArray:
    return -array


def _by(derivative: AnyArray) -> Factor:
    return functools.partial(times, derivative)


def _of_sum(step: Step) -> _Factors:
    return [_unchanged] * len(step.varying), {}


def _of_difference(step: Step) -> _Factors:
    return [_negated if place else _unchanged for place in step.varying], {}


def _of_product(step: Step) -> _Factors:
    first = [_by(step.inputs[1 - place].value) for place in step.varying]
    return first, {(0, 1): _unchanged} if len(first) == 2 else {}


def _of_selection(step: Step) -> _Factors:
    def where_chosen(case: int) -> Factor:
        chosen = jnp.equal(step.inputs[0].value, case)
        return lambda array: jnp.where(chosen, array, 0.0)

    return [where_chosen(place - 1) for place in step.varying], {}


_BY_HAND = {"add": _of_sum, "sub": _of_difference, "mul": _of_product, "select_n": _of_selection}


def _by_autodiff(step: Step) -> _Factors:
    """JAX's own rules, and so a user's too. Each entry depends on one entry of each input, so a
    move of 1 in all of an input's entries gives all of its derivatives at once."""

    def result(inputs: dict[int, Array]) -> Array:
        return step.with_inputs(inputs)[0]

    def slope_in(place: int, function: Callable[..., Array]) -> Callable[..., Array]:
        def slope(inputs: dict[int, Array]) -> Array:
            at = inputs.get(place, step.inputs[place].value)
            return jax.jvp(lambda u: function(inputs | {place: u}), (at,), (jnp.ones_like(at),))[1]

        return slope

    slopes = [slope_in(place, result) for place in step.varying]
    pairs = itertools.combinations_with_replacement(range(len(slopes)), 2)
    second = {
        (a, b): _by(slope_in(step.varying[b], slopes[a])({}))
        for a, b in pairs
        if step.name not in PIECEWISE_LINEAR and (step.name, step.varying[b]) != ("div", 0)
    }
    return [_by(slope({})) for slope in slopes], second
