"""Store the arrays that XLA would otherwise compute many times over.

XLA copies a chain of cheap operations into each kernel that reads its result. A row's second
derivatives share most of their chain, and each of their sums is a kernel of its own.
"""

import collections
import math
from collections.abc import Callable

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxlik.backend.tuned.hessians.cost import FREE, needed_equations
from jaxlik.backend.tuned.hessians.graph import PIECEWISE_LINEAR
from jaxlik.core.arrays import Array, computed_once
from jaxlik.core.tracing.jaxprs import all_equations, call_of, rewritten

_CHEAP = PIECEWISE_LINEAR | {"mul", "square", "integer_pow"}
_LONGEST_COPIED = 10
"""A longer chain is stored, if more than one operation reads it."""
_FEWEST_ENTRIES = 100
"""An operation on a smaller array costs less than another kernel."""


def with_shared_work_stored(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same computation."""
    equations = needed_equations(program)
    readers = collections.Counter(read for each in equations for read in set(map(id, each.invars)))
    chains: dict[int, set[int]] = collections.defaultdict(set)
    stored = set()
    for equation in filter(_is_copied, equations):
        chain = set[int]().union(*(chains[id(each)] for each in equation.invars))
        result, works = equation.outvars[0], equation.primitive.name not in FREE
        if works and math.prod(getattr(result.aval, "shape", ())) >= _FEWEST_ENTRIES:
            chain.add(id(equation))
        if works and len(chain) > _LONGEST_COPIED and readers[id(result)] > 1:
            stored.add(id(equation))
        else:
            chains[id(result)] = chain

    def storing(equation: JaxprEqn) -> Callable[..., list[Array]] | None:
        if id(equation) not in stored:
            return None
        return lambda *operands: computed_once(call_of(equation)(*operands))

    return rewritten(program, storing)


def _is_copied(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "jit":
        return len(equation.outvars) == 1 and all(
            map(_is_copied, all_equations(equation.params["jaxpr"]))
        )
    return equation.primitive.name in _CHEAP or equation.primitive.name in FREE
