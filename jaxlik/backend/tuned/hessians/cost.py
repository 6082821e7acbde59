"""Count a traced program's operations, in units of one vectorised addition."""

import math

from jax.extend.core import JaxprEqn

from jaxlik.core.tracing.jaxprs import Program, inner_programs, opened

FREE = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "convert_element_type", "iota")
"""The compiler folds these into their neighbours."""
_IN_MATRIX_PRODUCT = 1 / 4
"""The cost of one multiplication and addition there."""
_INDEXED = 4
"""The cost of gathering or scattering one entry."""


def needed_equations(program: Program) -> list[JaxprEqn]:
    """Those that a result depends on, in their order."""
    body = opened(program)
    needed, equations = set(map(id, body.outvars)), []
    for equation in reversed(body.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def operations_of(program: Program) -> float:
    """Only what a result depends on is counted."""
    total = 0.0
    for equation in needed_equations(program):
        within = sum(map(operations_of, inner_programs(equation)))
        total += within * equation.params.get("length", 1) or _cost(equation)
    return total


def _cost(equation: JaxprEqn) -> float:
    name = equation.primitive.name
    operands, results = (
        [getattr(each.aval, "shape", ()) for each in own]
        for own in (equation.invars, equation.outvars)
    )
    if name in FREE:
        return 0.0
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        return _IN_MATRIX_PRODUCT * math.prod([*results[0], *(operands[0][a] for a in summed)])
    if name == "gather":
        return _INDEXED * math.prod(results[0])
    if name.startswith("scatter"):
        return _INDEXED * math.prod(operands[-1]) + math.prod(results[0])
    return max(map(math.prod, operands + results), default=0)
