"""Look inside JAX's traced programs, and replace their equations."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from jaxlik.core.arrays import Array, Tree

Program: TypeAlias = Jaxpr | ClosedJaxpr
"""A traced function. JAX calls it a jaxpr."""
JAXPR_TYPES = (Jaxpr, ClosedJaxpr)
JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_Program = TypeVar("_Program", bound=Program)

_EMPTY = jax.make_jaxpr(lambda: None)().jaxpr
_GUESSED_TRIPS = 100
"""For a loop whose length is known only when it runs."""
_FACTORISATIONS = ("cholesky", "lu", "eigh", "qr")
"""These take as many operations for each entry as their matrix has rows."""


class Work(NamedTuple):
    """Rough sizes of a computation."""

    largest_array: int
    operations: float


def opened(program: Program) -> Jaxpr:
    """The equations of a traced program, without its constants."""
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def constants_of(program: Program) -> tuple[Array, ...]:
    """The arrays that a traced program closes over."""
    return tuple(getattr(program, "consts", ()))


def evaluate(program: Program, *arguments: Array) -> list[jax.Array]:
    """Run a traced program on flat arguments, as part of any trace under way."""
    return list(jax.core.eval_jaxpr(opened(program), constants_of(program), *arguments))


def call_of(equation: JaxprEqn) -> Callable[..., list[Array]]:
    """The equation as a function of all its operands."""
    inputs, outputs = (
        [Var(each.aval) for each in own] for own in (equation.invars, equation.outvars)
    )
    alone = equation.replace(invars=[*inputs], outvars=outputs)
    return functools.partial(evaluate, _EMPTY.replace(invars=inputs, outvars=outputs, eqns=[alone]))


def inner_programs(equation: JaxprEqn) -> Iterator[Program]:
    """The bodies and branches that an equation holds."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def source_file(part: object) -> str | None:
    """Where the function behind an inner program or a rule was written."""
    info = getattr(getattr(part, "jaxpr", part), "debug_info", None)
    return None if info is None else info.func_filename or ""


def unexpanded_settings(parameter: object) -> dict[str, object]:
    """Those of an operation that JAX 0.12 keeps whole in a trace, such as `custom_root`."""
    is_from_jax = type(parameter).__module__.startswith("jax.")
    settings = getattr(parameter, "params", None) if is_from_jax else None
    return settings if isinstance(settings, dict) else {}


def all_equations(program: Program) -> Iterator[JaxprEqn]:
    """A program's equations, at any depth."""
    for equation in opened(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def inputs_read(program: Program) -> list[bool]:
    """Whether any equation reads each input. Passing it to a call that ignores it is not reading."""
    body = opened(program)
    read = {id(variable) for variable in body.outvars}
    for equation in body.eqns:
        used = [True] * len(equation.invars)
        if equation.primitive.name in ("jit", "pjit"):
            used = inputs_read(equation.params["jaxpr"])
        read |= {id(variable) for variable, flag in zip(equation.invars, used, strict=True) if flag}
    return [id(variable) in read for variable in body.invars]


def work_of(program: Program) -> Work:
    """Counted from the sizes of a program's arrays, its factorisations and the lengths of its loops."""
    largest, operations = 1, 1.0
    for step in opened(program).eqns:
        shapes: list[tuple[int, ...]] = [getattr(each.aval, "shape", ()) for each in step.outvars]
        size = max(map(math.prod, shapes), default=1)
        largest, operations = max(largest, size), operations + size
        if step.primitive.name in _FACTORISATIONS:
            operations += size * shapes[0][-1]
        trips = step.params.get("length", _GUESSED_TRIPS if step.primitive.name == "while" else 1)
        for inner in map(work_of, inner_programs(step)):
            largest = max(largest, inner.largest_array)
            operations += trips * inner.operations
    return Work(largest, operations)


def with_inner_programs(equation: JaxprEqn, change: Callable[[Program], Program]) -> JaxprEqn:
    """The equation with each of its bodies and branches changed; the same object if none differs."""

    def in_parameter(value: object) -> object:
        if isinstance(value, JAXPR_TYPES):
            return change(value)
        if not isinstance(value, tuple):
            return value
        items: list[Tree] = [in_parameter(item) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)

    params = {name: in_parameter(value) for name, value in equation.params.items()}
    same = all(params[name] is value for name, value in equation.params.items())
    return equation if same else equation.replace(params=params)


def _with_equations(program: _Program, change: Callable[[JaxprEqn], JaxprEqn]) -> _Program:
    old = opened(program)
    equations = [change(equation) for equation in old.eqns]
    if all(new is kept for new, kept in zip(equations, old.eqns, strict=True)):
        return program
    new = old.replace(eqns=equations)
    return new if old is program else program.replace(jaxpr=new)


def with_constants_copied(program: _Program) -> _Program:
    """The program with its own copy of each NumPy array, safe from a later change in place."""
    program = _with_equations(
        program, lambda equation: with_inner_programs(equation, with_constants_copied)
    )
    if not (constants := constants_of(program)):
        return program
    copies = [each if isinstance(each, jax.Array) else np.array(each) for each in constants]
    return program.replace(jaxpr=opened(program), consts=copies)


def rewritten(
    program: _Program, replace: Callable[[JaxprEqn], Callable[..., Tree] | None]
) -> _Program:
    """The program, with a call in place of each equation for which `replace` gives a function."""

    def in_equation(equation: JaxprEqn) -> JaxprEqn:
        function = replace(equation)
        if function is None:
            return with_inner_programs(equation, lambda inner: rewritten(inner, replace))
        inputs = [variable.aval for variable in equation.invars]
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs]  # type: ignore[attr-defined]
        (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return _with_equations(program, in_equation)
