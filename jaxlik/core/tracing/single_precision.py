"""Repeat a computation in 32-bit floats, however it was written.

The function is traced in 64 bits, with its derivatives already taken, and each operation of the
trace is then applied to 32-bit operands. So no model needs a second version.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxlik.core.arrays import Array, Tree, computed_once
from jaxlik.core.tracing.jaxprs import (
    Program,
    all_equations,
    call_of,
    constants_of,
    inner_programs,
    opened,
    unexpanded_settings,
    with_inner_programs,
)

SINGLE_EPS = float(np.finfo(np.float32).eps)
_SINGLE = {np.dtype(float): np.dtype(np.float32), np.dtype(complex): np.dtype(np.complex64)}
_DOUBLE = {single: double for double, single in _SINGLE.items()}
_LEAST, _GREATEST = 1e-30, 1e30
"""A constant such as 1e-300 stands for "very small", and must not become 0, nor 1e300 infinite."""

_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "checkpoint",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
)
"""These only call their one inner program, now that derivatives have been taken."""
_OPAQUE = ("while", "callback", "ffi_call")
"""Parts of the names of operations that keep 64 bits. A loop's tolerance might never be met in 32,
and other languages count on the type."""


def in_single_precision(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(*arguments)` in 32 bits. It is written for 64, and the arguments may have either."""

    def as_written(leaf: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, _DOUBLE.get(leaf.dtype, leaf.dtype))

    trace = jax.make_jaxpr(function, return_shape=True)
    program, shapes = trace(*jax.tree.map(as_written, arguments))
    results = _run(program, rounded([*constants_of(program), *jax.tree.leaves(arguments)]))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))


def rounded(tree: Tree) -> Tree:
    """The arrays in 32 bits. They are stored, and not rounded again by each operation that reads them."""

    def stored(value: Tree) -> Tree:
        single = _single(value)
        is_new = isinstance(single, jax.core.Tracer) and single is not value
        return computed_once(single) if is_new else single

    return jax.tree.map(stored, tree)


def runs_mostly_in_doubles(program: Program) -> bool:
    """Whether it holds a loop of unknown length or a call out of JAX, which 32 bits cannot speed up."""
    return any(map(_is_opaque, all_equations(program)))


def _is_opaque(equation: JaxprEqn) -> bool:
    is_unexpanded = any(map(unexpanded_settings, equation.params.values()))
    return is_unexpanded or any(part in equation.primitive.name for part in _OPAQUE)


def _single(value: Tree) -> Tree:
    single = _SINGLE.get(jax.typeof(value).dtype)
    if single is None or isinstance(value, jax.core.Tracer):
        return value if single is None else value.astype(single)
    constant = np.asarray(value)
    if single == np.float32:
        ordinary = np.isfinite(constant) & (constant != 0)
        in_range = np.copysign(np.clip(abs(constant), _LEAST, _GREATEST), constant)
        constant = np.where(ordinary, in_range, constant)
    return constant.astype(single)


def _run(program: Program, inputs: list[Tree]) -> list[Tree]:
    """The inputs are the program's constants, and then its arguments."""
    body = opened(program)
    values = dict(zip([*body.constvars, *body.invars], inputs, strict=True))

    def read(variable: Var | Literal) -> Tree:
        return _single(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in body.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.outvars))


def _call(program: Program, *arguments: Tree) -> list[Tree]:
    return _run(program, [*map(_single, constants_of(program)), *arguments])


def _apply(equation: JaxprEqn, operands: list[Tree]) -> list[Tree]:
    name = equation.primitive.name
    if _is_opaque(equation) or name == "bitcast_convert_type":
        return _in_doubles(equation, operands)
    if name in _CALLS:
        return _call(next(inner_programs(equation)), *operands)
    if name == "custom_vmap_call":
        return _with_batching_rule(equation)(*operands)
    settings = {
        key: _SINGLE.get(value, value) if isinstance(value, np.dtype) else value
        for key, value in with_inner_programs(equation, _retraced).params.items()
    }
    try:
        return list(map(_single, call_of(equation.replace(params=settings))(*operands)))
    except (TypeError, ValueError, NotImplementedError):  # It has no form for 32 bits.
        return _in_doubles(equation, operands)


def _in_doubles(equation: JaxprEqn, operands: list[Tree]) -> list[Tree]:
    types = [cast(Array, variable.aval).dtype for variable in equation.invars]
    doubles = [
        jnp.asarray(operand, dtype) if dtype in _SINGLE else operand
        for operand, dtype in zip(operands, types, strict=True)
    ]
    return list(map(_single, call_of(equation)(*doubles)))


def _with_batching_rule(equation: JaxprEqn) -> Callable[..., list[Tree]]:
    """A call that has its own rule for `vmap` keeps that rule."""
    call = jax.custom_batching.custom_vmap(functools.partial(_call, equation.params["call"]))

    @call.def_vmap
    def _(size: int, batched: list[bool], *operands: Tree) -> tuple[list[Tree], list[bool]]:
        shapes = [
            jax.ShapeDtypeStruct(operand.shape, cast(Array, variable.aval).dtype)
            for operand, variable in zip(operands, equation.invars, strict=True)
        ]
        axes = tuple(0 if flag else None for flag in batched)
        program = jax.make_jaxpr(jax.vmap(call_of(equation), axes, axis_size=size))(*shapes)
        return _call(program, *operands), [True] * len(equation.outvars)

    return call


def _retraced(program: Program) -> Program:
    """A loop's body or a branch, for 32-bit operands."""
    types = (cast(Array, variable.aval) for variable in opened(program).invars)
    shapes = [
        jax.ShapeDtypeStruct(each.shape, _SINGLE.get(each.dtype, each.dtype)) for each in types
    ]
    traced = jax.make_jaxpr(lambda *operands: _call(program, *operands))(*shapes)
    return opened(traced) if program is opened(program) else traced
