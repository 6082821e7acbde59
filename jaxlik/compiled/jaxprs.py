"""Look inside JAX's traced programs, and replace their equations."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_GUESSED_TRIPS = 100
"""For a loop whose length is known only when it runs."""
_FACTORISATIONS = ("cholesky", "lu", "eigh", "qr")
"""These take as many operations for each entry as their matrix has rows."""


class Work(NamedTuple):
    """Rough sizes of a computation."""

    largest_array: int
    operations: float


def opened(program: Any) -> Any:
    """The equations of a traced program, without its constants."""
    return getattr(program, "jaxpr", program)


def evaluate(program: Any, *arguments: Any) -> list[Any]:
    """Run a traced program on flat arguments, as part of any trace under way."""
    return list(jax.core.eval_jaxpr(opened(program), getattr(program, "consts", ()), *arguments))


def inner_programs(equation: JaxprEqn) -> Iterator[Any]:
    """The bodies and branches that an equation holds."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def all_equations(program: Any) -> Iterator[JaxprEqn]:
    """A program's equations, at any depth."""
    for equation in opened(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def constants_in(program: Any) -> Iterator[Any]:
    """The arrays that a program holds, at any depth."""
    yield from getattr(program, "consts", ())
    body = opened(program)
    for variables in (body.outvars, *(equation.invars for equation in body.eqns)):
        yield from (each.val for each in variables if isinstance(each, Literal) and each.aval.shape)  # type: ignore[attr-defined]
    for equation in body.eqns:
        for inner in inner_programs(equation):
            yield from constants_in(inner)


def inputs_read(program: Any) -> list[bool]:
    """Whether any equation reads each input. Passing it to a call that ignores it is not reading."""
    body = opened(program)
    read = {id(variable) for variable in body.outvars}
    for equation in body.eqns:
        used = [True] * len(equation.invars)
        if equation.primitive.name in ("jit", "pjit"):
            used = inputs_read(equation.params["jaxpr"])
        read |= {id(variable) for variable, flag in zip(equation.invars, used, strict=True) if flag}
    return [id(variable) in read for variable in body.invars]


def work_of(program: Any) -> Work:
    """Counted from the sizes of a program's arrays, its factorisations and the lengths of its loops."""
    largest, operations = 1, 1.0
    for step in opened(program).eqns:
        size = max((math.prod(getattr(var.aval, "shape", ())) for var in step.outvars), default=1)
        largest, operations = max(largest, size), operations + size
        if step.primitive.name in _FACTORISATIONS:
            operations += size * step.outvars[0].aval.shape[-1]
        trips = step.params.get("length", _GUESSED_TRIPS if step.primitive.name == "while" else 1)
        for inner in map(work_of, inner_programs(step)):
            largest = max(largest, inner.largest_array)
            operations += trips * inner.operations
    return Work(largest, operations)


def rewritten(program: Any, replace: Callable[[JaxprEqn], Callable[..., Any] | None]) -> Any:
    """The program, with a call in place of each equation for which `replace` gives a function."""

    def in_parameter(value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return rewritten(value, replace)
        if not isinstance(value, tuple):
            return value
        items = [in_parameter(item) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)

    def in_equation(equation: JaxprEqn) -> JaxprEqn:
        if function := replace(equation):
            inputs: list[Any] = [variable.aval for variable in equation.invars]
            shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs]
            (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        params = {name: in_parameter(value) for name, value in equation.params.items()}
        same = all(params[name] is value for name, value in equation.params.items())
        return equation if same else equation.replace(params=params)

    old = opened(program)
    equations = [in_equation(equation) for equation in old.eqns]
    if all(new is kept for new, kept in zip(equations, old.eqns, strict=True)):
        return program
    new = old.replace(eqns=equations)
    return new if old is program else program.replace(jaxpr=new)
