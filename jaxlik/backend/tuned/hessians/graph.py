"""A traced function as a list of steps on whole arrays, each with its kind."""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from jaxlik.core.arrays import Array, ArrayT
from jaxlik.core.tracing.differentiation import marks_parameter
from jaxlik.core.tracing.jaxprs import (
    JAX_FOLDER,
    Program,
    call_of,
    constants_of,
    inner_programs,
    opened,
    source_file,
)

PIECEWISE_LINEAR = {
    *("add", "add_any", "sub", "neg", "abs", "max", "min", "clamp", "select_n"),
    *("convert_element_type", "copy", "copy_p", "name"),
}
"""Elementwise operations with no curvature."""
_CURVED = {
    *("mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "lgamma", "digamma", "polygamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinpi", "cospi"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "erf_inv", "bessel_i0e", "bessel_i1e", "polynomial"),
}
_WITHOUT_SLOPE = {"stop_gradient", "sign", "floor", "ceil", "round"}
_LOGICAL = {
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "not", "xor"),
    *("bitcast_convert_type", "shift_left", "shift_right_logical", "shift_right_arithmetic"),
}
COPYING = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "unstack"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "concatenate", "stack", "pad", "tile"),
}
"""Each entry of their results is an entry of an operand."""
_COMBINING = {"reduce_sum", "cumsum", "scatter", "scatter-add", "scatter_add", "dot_general"}
"""The other linear operations. A maximum along an axis is left out: JAX finds its derivative by
testing for equality, which fails where a compiler rounds two copies of an entry differently."""
_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat2")
_AS_WRITTEN = ("_logsumexp_impl",)
"""JAX's functions whose rules only restate the derivatives of their bodies."""
_PARAMETER_COPIES = 2
"""An array belongs to the parameters' part up to this many times their number. That leaves room
for a symmetric matrix beside its triangle."""


class Unstructured(Exception):
    """The rows' part holds an operation that is neither elementwise nor linear."""


class Kind(enum.Enum):
    ELEMENTWISE = enum.auto()
    LINEAR = enum.auto()


@dataclasses.dataclass(eq=False)
class Node:
    """One array of the computation."""

    value: Array
    varies: bool = False
    """Whether it has a derivative in the parameters."""
    step: "Step | None" = None
    """What made it, if it varies and belongs to the rows' part."""
    order: int = dataclasses.field(default_factory=itertools.count().__next__)
    """It is higher than those of all the nodes that this one depends on."""

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)


@dataclasses.dataclass(eq=False)
class Step:
    equation: JaxprEqn
    inputs: list[Node]
    outputs: list[Node] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @functools.cached_property
    def varying(self) -> list[int]:
        """The places of the inputs that vary."""
        return [place for place, node in enumerate(self.inputs) if node.varies]

    @functools.cached_property
    def kind(self) -> Kind:
        """Raises `Unstructured` if it has none."""
        is_real = all(node.value.dtype == float for node in self.outputs)
        if is_real and self.name in COPYING | _COMBINING:
            return Kind.LINEAR
        if is_real and len(self.outputs) == 1 and _is_elementwise(self.equation):
            return Kind.ELEMENTWISE
        raise Unstructured(self.name)

    def with_inputs(self, changed: dict[int, Array]) -> list[Array]:
        """Its results, with other values at some places among its inputs."""
        values = (changed.get(place, node.value) for place, node in enumerate(self.inputs))
        return call_of(self.equation)(*values)


def _is_plain_call(equation: JaxprEqn) -> bool:
    """Whether its derivatives are those of its body."""
    if equation.primitive.name != "custom_jvp_call":
        return equation.primitive.name in _CALLS
    body = opened(equation.params["call_jaxpr"])
    return body.debug_info.func_name in _AS_WRITTEN and (source_file(body) or "").startswith(
        JAX_FOLDER
    )


def _is_elementwise(equation: JaxprEqn) -> bool:
    """A function with a derivative rule of its own counts as one operation, so the rule is kept."""
    name = equation.primitive.name
    if name in ("custom_jvp_call", *_CALLS):
        inner = [each for program in inner_programs(equation) for each in opened(program).eqns]
        return all(_is_elementwise(each) or _only_repeats(each) for each in inner)
    return name in PIECEWISE_LINEAR | _CURVED | _WITHOUT_SLOPE | _LOGICAL


def _only_repeats(equation: JaxprEqn) -> bool:
    """Whether it broadcasts as NumPy does, with the last axes in line."""
    if equation.primitive.name != "broadcast_in_dim":
        return False
    axes, rank = equation.params["broadcast_dimensions"], len(equation.params["shape"])
    return tuple(axes) == tuple(range(rank - len(axes), rank))


class Graph(NamedTuple):
    """The steps that the result's derivatives depend on, in their order."""

    x: Node
    parameter_steps: list[Step]
    """They may be of any kind."""
    shared: list[Node]
    """What the parameters' part hands to the rows' part."""
    row_steps: list[Step]
    result: Node

    @classmethod
    def of(cls, program: Program, x: Array, split: bool) -> "Graph":
        """Evaluate a traced function of x, and record it. Unless `split`, all of it counts as rows."""
        equations, start = opened(program).eqns, Node(x, varies=True)
        marks = [place for place, each in enumerate(equations) if marks_parameter(each)]
        constraining = set(map(id, equations[: max(marks, default=-1) + 1]))
        most_parameters = _PARAMETER_COPIES * (len(x) + 1)
        recorder = _Recorder(most_parameters, constraining) if split else _Recorder(0, set())
        (result,) = recorder.run(program, [start])
        if result.step is None:
            raise Unstructured("no rows")
        needed, steps = {result}, list[Step]()
        for step in reversed(recorder.steps):
            if not needed.isdisjoint(step.outputs):
                steps.append(step)
                needed.update(step.inputs[place] for place in step.varying)
        on_rows = {step: any(node.step for node in step.outputs) for step in reversed(steps)}
        row_steps = [step for step in on_rows if on_rows[step]]
        read = dict.fromkeys(step.inputs[place] for step in row_steps for place in step.varying)
        shared = [node for node in read if node.step is None]
        return cls(
            start, [step for step in on_rows if not on_rows[step]], shared, row_steps, result
        )

    def shared_at(self, x: Array) -> Array:
        """The shared arrays end to end, as a function of x."""
        values = {self.x: x}
        for step in self.parameter_steps:
            changed = {place: values[step.inputs[place]] for place in step.varying}
            values.update(zip(step.outputs, step.with_inputs(changed), strict=True))
        return jnp.concatenate([values[node].ravel() for node in self.shared])


@dataclasses.dataclass
class _Recorder:
    most_parameters: int
    constraining: set[int]
    """The equations that make the natural parameters. Their arrays may be long, and are no rows."""
    steps: list[Step] = dataclasses.field(default_factory=list)

    def run(self, program: Program, arguments: Sequence[Node]) -> list[Node]:
        body = opened(program)
        given = [*map(Node, constants_of(program)), *arguments]
        nodes = dict(zip([*body.constvars, *body.invars], given, strict=True))

        def read(atoms: Sequence[object]) -> list[Node]:
            return [Node(a.val) if isinstance(a, Literal) else nodes[a] for a in atoms]  # type: ignore[index]

        for equation in body.eqns:
            results = self._apply(Step(equation, read(equation.invars)))
            nodes.update(zip(equation.outvars, results, strict=True))
        return read(body.outvars)

    def _apply(self, step: Step) -> list[Node]:
        if not step.varying or step.name in _WITHOUT_SLOPE:
            return list(map(Node, step.with_inputs({})))
        on_rows = self._is_on_rows(step)
        if on_rows and step.name == "optimization_barrier":
            return step.inputs
        if on_rows and _is_plain_call(step.equation):
            return self.run(next(inner_programs(step.equation)), step.inputs)
        if on_rows and step.name == "dot_general" and len(step.varying) == 2:
            product = functools.partial(_sum_of_products, step.equation)
            return self.run(jax.make_jaxpr(product)(*(n.value for n in step.inputs)), step.inputs)
        for value in step.with_inputs({}):
            varies = bool(jnp.issubdtype(value.dtype, jnp.inexact))
            step.outputs.append(Node(value, varies, step if varies and on_rows else None))
        self.steps.append(step)
        return step.outputs

    def _is_on_rows(self, step: Step) -> bool:
        """Whether it reads that part, or makes a long array, if only inside a loop or a call."""
        if id(step.equation) in self.constraining:
            return False
        return any(node.step for node in step.inputs) or self._has_long_array(step.equation)

    def _has_long_array(self, equation: JaxprEqn) -> bool:
        sizes = (math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars)
        inner = (each for program in inner_programs(equation) for each in opened(program).eqns)
        return max(sizes, default=0) > self.most_parameters or any(map(self._has_long_array, inner))


def product_axes(equation: JaxprEqn) -> tuple[list[int], list[int], tuple[int, ...]]:
    """A matrix product as an elementwise one, whose axes are the result's and then those summed.

    Returns:
        The axis of that product on which each axis of each operand lies; and the summed axes.
    """
    summed, batch = equation.params["dimension_numbers"]
    ranks = [len(each.aval.shape) for each in equation.invars]  # type: ignore[attr-defined]
    rank = len(equation.outvars[0].aval.shape)  # type: ignore[attr-defined]
    free, places = itertools.count(len(batch[0])), []
    for side in (0, 1):
        known = {axis: number for number, axis in enumerate(batch[side])}
        known |= {axis: rank + number for number, axis in enumerate(summed[side])}
        places.append([known[a] if a in known else next(free) for a in range(ranks[side])])
    return places[0], places[1], tuple(range(rank, rank + len(summed[0])))


def placed(array: ArrayT, axes: Sequence[int], rank: int) -> ArrayT:
    """The array with its axes at these places among `rank`. The others have length 1."""
    order = sorted(range(len(axes)), key=axes.__getitem__)
    lengths = dict(zip(axes, array.shape, strict=True))
    return array.transpose(order).reshape([lengths.get(axis, 1) for axis in range(rank)])


def _sum_of_products(equation: JaxprEqn, left: Array, right: Array) -> Array:
    """A product of two varying arrays is not linear. In this form its curvature is elementwise."""
    left_axes, right_axes, summed = product_axes(equation)
    rank = len({*left_axes, *right_axes})
    return (placed(left, left_axes, rank) * placed(right, right_axes, rank)).sum(summed)
