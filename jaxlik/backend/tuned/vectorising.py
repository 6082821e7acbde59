"""Put vectorised logarithms, exponentials and powers into a traced program, in place of XLA's.

This comes after autodiff, so no derivative changes but by rounding. And it touches only what
depends on a solver's iterate: a function of the data alone, which may feed `floor` or `==`, keeps
every digit.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxlik.backend.tuned import elementary
from jaxlik.core.arrays import Tree, computed_once
from jaxlik.core.tracing.jaxprs import inner_programs, opened, rewritten

_LEAST_SIZE = 1024
"""On a smaller array, the time saved does not repay compiling a few more kernels."""
_LONG_AXIS = 32
"""From this length, laying an array flat costs more in copies than it saves."""
_ITERATE = "jaxlik iterate"

_Candidate = tuple[JaxprEqn, bool]
"""An equation that could be replaced, and whether it moves with the iterate."""


def as_iterate(tree: Tree) -> Tree:
    """The same arrays, with the real ones marked as a solver's iterate."""
    return jax.tree.map(lambda a: checkpoint_name(a, _ITERATE) if a.dtype.kind == "f" else a, tree)


def _with_long_last_axis(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Only the last axis is vectorised, so an array in which that is short is laid flat."""

    def flattened(*operands: Tree) -> Tree:
        operands = tuple(jnp.broadcast_arrays(*operands))
        if (shape := operands[0].shape)[-1] >= _LONG_AXIS:
            return function(*operands)
        return function(*(computed_once(each.ravel()) for each in operands)).reshape(shape)

    return flattened


_REPLACEMENTS = {
    "log": _with_long_last_axis(elementary.log),
    "log1p": _with_long_last_axis(elementary.log1p),
    "exp": _with_long_last_axis(elementary.exp),
    "expm1": _with_long_last_axis(elementary.expm1),
    "pow": _with_long_last_axis(elementary.power),
}


def vectorised(program: ClosedJaxpr) -> ClosedJaxpr:
    """The program with the replacements made; the same object if there are none to make."""
    chosen: dict[int, bool] = {}
    for equation, moves in _follow(opened(program), [])[0]:
        # A traced function may be called on data as well.
        chosen[id(equation)] = moves and chosen.get(id(equation), True)
    if not any(chosen.values()):
        return program
    return rewritten(
        program, lambda each: _REPLACEMENTS[each.primitive.name] if chosen.get(id(each)) else None
    )


def _replaceable(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in _REPLACEMENTS:
        return False
    variables: list[Any] = [*equation.invars, *equation.outvars]
    # In 32 bits, XLA's own are quick but for the power.
    types = (float, np.float32) if equation.primitive.name == "pow" else (float,)
    is_slow = any(all(variable.aval.dtype == each for variable in variables) for each in types)
    return is_slow and math.prod(variables[-1].aval.shape) >= _LEAST_SIZE


def _follow(body: Any, inputs: list[bool]) -> tuple[list[_Candidate], list[bool]]:
    """The replaceable equations at any depth, and which outputs move with the iterate.

    An equation moves if its last operand does. For a power that is the exponent.
    """
    # A body's inputs are its equation's last operands.
    pairs = zip(reversed(body.invars), reversed(inputs), strict=False)
    moving, candidates = {id(variable) for variable, moves in pairs if moves}, []
    for equation in body.eqns:
        operands = [id(variable) in moving for variable in equation.invars]
        if _replaceable(equation):
            candidates.append((equation, operands[-1]))
        within, results = _through(equation, operands)
        candidates += within
        moving.update(map(id, itertools.compress(equation.outvars, results)))
    return candidates, [id(variable) in moving for variable in body.outvars]


def _through(equation: JaxprEqn, operands: list[bool]) -> tuple[list[_Candidate], list[bool]]:
    """The same for one equation."""
    name, count = equation.primitive.name, len(equation.outvars)
    if name == "name" and equation.params["name"] == _ITERATE:
        return [], [True]
    bodies = [equation.params["body_jaxpr"]] if name == "while" else inner_programs(equation)
    found = [_follow(opened(body), operands) for body in bodies]
    candidates = [each for within, _ in found for each in within]
    if not found or any(len(outputs) != count for _, outputs in found):
        return candidates, [any(operands)] * count
    results = [any(each) for each in zip(*(outputs for _, outputs in found), strict=True)]
    if name == "scan":  # What one round makes move, the next is given.
        again = operands.copy()
        for place in itertools.compress(_carried(equation), results):
            again[place] = True
        if again != operands:
            return _through(equation, again)
    return candidates, results


def _carried(scan: JaxprEqn) -> range:
    """The places of a scan's state among its operands. What it slices or stacks has one more axis."""
    body = opened(scan.params["jaxpr"])

    def count_unsliced(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    end = count_unsliced(scan.invars, body.invars)
    return range(end - count_unsliced(scan.outvars, body.outvars), end)
