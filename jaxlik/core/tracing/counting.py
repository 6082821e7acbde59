"""Count the evaluations that a solver's step really makes, inside its loops and branches too.

`Problem` marks each evaluation in the traced program. Where the marks lie in straight code, their
number is known from the trace. A loop or a branch that holds one is run with a counter beside it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn, Literal, Var

from jaxlik.core.arrays import AnyArray, Array, Tree
from jaxlik.core.tracing.jaxprs import (
    Program,
    call_of,
    constants_of,
    evaluate,
    inner_programs,
    opened,
)

EVALUATIONS = ("value", "gradient", "hessian", "em")
"""The kinds that are counted. A derivative counts as each lower order too."""
VALUE, GRADIENT, HESSIAN, E_STEP = range(4)
COST = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 1, 1, 0], [0, 0, 0, 1]], np.int32)
"""What one evaluation of each kind adds to the counts."""

_MARK = "jaxlik evaluation"
_NONE = np.zeros(len(EVALUATIONS), np.int32)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _marked(x: Array, kind: int, size: int) -> Array:
    return checkpoint_name(x, f"{_MARK}:{kind}:{size}")


@_marked.defjvp
def _differentiated(kind: int, size: int, point: Tree, move: Tree) -> tuple[Array, Array]:
    """A solver that differentiates an evaluation has made one of a higher order."""
    return _marked(point[0], kind + (kind < HESSIAN), size), move[0]


def mark(x: Array, kind: int) -> Array:
    """x itself, marked as the point of one evaluation."""
    return _marked(jnp.asarray(x), kind, max(jnp.size(x), 1))


def _known_counts(equations: list[JaxprEqn]) -> np.ndarray | None:
    """The evaluations that some equations make, or `None` if that depends on values."""
    total = _NONE
    for equation in equations:
        primitive = equation.primitive.name
        if primitive == "name" and equation.params["name"].startswith(_MARK):
            kind, size = map(int, equation.params["name"].split(":")[1:])
            # Under the solver's own `vmap`, one mark stands for many points.
            total = total + COST[kind] * (math.prod(jnp.shape(equation.outvars[0].aval)) // size)  # type: ignore[arg-type]
        for inner in inner_programs(equation):
            within = _known_counts(opened(inner).eqns)
            if within is None or (within.any() and primitive in ("while", "cond")):
                return None
            total = total + within * (equation.params["length"] if primitive == "scan" else 1)
    return total.astype(np.int32)


def counting(function: Callable[..., Tree], *arguments: Tree) -> tuple[Tree, AnyArray]:
    """`function(*arguments)`, and the number of evaluations of each kind that it made."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results, counts = _run(program, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results)), counts


def _run(program: Program, arguments: Tree) -> tuple[list[Tree], AnyArray]:
    body = opened(program)
    if (known := _known_counts(body.eqns)) is not None:
        return evaluate(program, *arguments), known
    values = dict(zip(body.constvars, constants_of(program), strict=True))
    values |= dict(zip(body.invars, arguments, strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[Array]:
        return [each.val if isinstance(each, Literal) else values[each] for each in variables]

    counts: AnyArray = _NONE
    for equation in body.eqns:
        if (known := _known_counts([equation])) is None:
            run = _CONTROL_FLOW.get(equation.primitive.name, _call)
            results, more = run(equation, read(equation.invars))
        else:
            results, more = call_of(equation)(*read(equation.invars)), known
        values |= dict(zip(equation.outvars, results, strict=True))
        counts = counts + more
    return read(body.outvars), counts


def _call(equation: JaxprEqn, operands: list[Tree]) -> tuple[list[Tree], AnyArray]:
    """A call of one inner program, as from `jit`."""
    inner, *others = inner_programs(equation)
    if others:  # Such as a linear solve, whose inner programs are not its own steps.
        return list(equation.primitive.bind(*operands, **equation.params)), _NONE
    return _run(inner, operands)


def _cond(equation: JaxprEqn, operands: list[Tree]) -> tuple[list[Tree], AnyArray]:
    branches = [functools.partial(_run, each) for each in equation.params["branches"]]
    return jax.lax.switch(operands[0], branches, operands[1:])


def _while(equation: JaxprEqn, operands: list[Tree]) -> tuple[list[Tree], AnyArray]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    for_test, for_body, start = operands[:first], operands[first:second], operands[second:]

    def tested(carry: list[Tree], counts: AnyArray) -> tuple[list[Tree], AnyArray, AnyArray]:
        (going,), more = _run(params["cond_jaxpr"], [*for_test, *carry])
        return carry, going, counts + more

    def iterate(now: Tree) -> Tree:
        carry, going, counts = now
        new, more = _run(params["body_jaxpr"], [*for_body, *carry])
        if going.ndim:  # Under the solver's own `vmap`, each entry stops in its own time.
            new = list(map(jax.vmap(jax.lax.select), [going] * len(new), new, carry))
        return tested(new, counts + more)

    results, _, counts = jax.lax.while_loop(lambda now: now[1].any(), iterate, tested(start, _NONE))
    return results, counts


def _scan(equation: JaxprEqn, operands: list[Tree]) -> tuple[list[Tree], AnyArray]:
    params, body = equation.params, opened(equation.params["jaxpr"])

    def unsliced(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # The operands are constants, then the carry, then arrays that each iteration takes a slice of.
    carried = unsliced(equation.outvars, body.outvars)
    whole = unsliced(equation.invars, body.invars)
    constants, start = operands[: whole - carried], operands[whole - carried : whole]

    def iterate(now: Tree, slices: Tree) -> Tree:
        results, more = _run(params["jaxpr"], [*constants, *now[0], *slices])
        return (results[:carried], now[1] + more), results[carried:]

    (last, counts), stacked = jax.lax.scan(
        iterate, (start, _NONE), operands[whole:], params["length"], params["reverse"]
    )
    return [*last, *stacked], counts


_CONTROL_FLOW = {"cond": _cond, "while": _while, "scan": _scan}
