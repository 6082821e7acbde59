"""Take derivatives in whichever modes a function allows.

Forward over reverse is the quickest. A `custom_vjp`, as in `odeint`, has reverse mode only, and a
`while_loop` has forward mode only.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn

from jaxlik.core.arrays import AnyArray, Array, Params, Tree, computed_once
from jaxlik.core.linalg import MANY_PARAMETERS, apply
from jaxlik.core.tracing.jaxprs import all_equations, evaluate, rewritten, work_of
from jaxlik.errors import DataError, ModelError

Derivatives = tuple[Array, Array, Array]
"""A value, its gradient and its Hessian."""
Differentiate = Callable[[Callable[[Array], Array], Array], Derivatives]
"""A way to get them for any function, such as `derivatives_of`."""
_Function = Callable[[Tree], Tree]
_Mode = Callable[..., _Function]
"""`jax.jacfwd`, or the like."""
_Result = TypeVar("_Result")
CHORD_STEPS = 2
"""Newton's steps of length zero give a root its derivatives. Each makes one more order right."""
_SLICE_NUMBERS, _FEWEST_ROWS = 2**22, 4
"""A Hessian is taken in slices of at least this many rows, whose arrays hold about this many numbers."""
_KEPT_SHARE = 1 / 16
"""About this share of a computation's results is kept for its derivatives, as each round of a loop is."""
_FUSED_COLUMNS = 32
"""With a table of up to this many entries, a library's matrix product costs more to call than it saves."""

_PARAMETERS = "jaxlik parameters"

_REFUSALS = (TypeError, ValueError, NotImplementedError, RuntimeError)
"""What JAX and its libraries raise for a mode that they lack."""
_OPERATIONS = {
    "igamma_grad_a": "gammainc or gammaincc, or a gamma or Poisson cdf, in its shape",
    "Betainc": "betainc, or a beta, binomial or Student cdf, in its shapes",
    "callback": "a callback to Python",
    "while_loop": "a while_loop, together with an operation that has only reverse mode",
}


def as_parameters(params: Params) -> Params:
    """The same arrays, marked so that a reader of the trace can tell where the constraints end."""
    return jax.tree.map(lambda array: checkpoint_name(array, _PARAMETERS), params)


def marks_parameter(equation: JaxprEqn) -> bool:
    """Whether `as_parameters` made it."""
    return equation.primitive.name == "name" and equation.params["name"] == _PARAMETERS


def _first_allowed(ways: Sequence[Callable[[], _Result]], what: str) -> _Result:
    refusals = []
    for way in ways:
        try:
            return way()
        except (ModelError, DataError):
            raise
        except _REFUSALS as refusal:
            refusals.append(str(refusal).strip().split("\n")[0])
    # That a custom_vjp lacks forward mode is never the real obstacle.
    reason = next((each for each in refusals if "custom_vjp" not in each), refusals[0])
    known = [name for sign, name in _OPERATIONS.items() if sign in reason]
    quoted = re.findall(r"'(\w+)'", reason)
    operation = [*known, *quoted, "one of its operations"][0]
    raise ModelError(
        f"JAX has no {what} of {operation}, and jaxlik needs it to check a maximum, whichever "
        f"solver is used. JAX says: {reason.rstrip('.')}. Write that part with other operations, "
        "such as a sum or a quadrature, or give it a rule with jax.custom_jvp. A censored gamma "
        "is built in, as models.Gamma."
    )


def _forward_value_and_gradient(function: _Function) -> Callable[[Array], tuple[Array, Array]]:
    return lambda x: jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(x)[::-1]


def value_and_gradient(function: _Function, x: Array) -> tuple[Array, Array]:
    """Of a function that gives one number."""
    ways = jax.value_and_grad(function), _forward_value_and_gradient(function)
    return _first_allowed([functools.partial(way, x) for way in ways], "derivative")


def jacobian_of(function: _Function, x: AnyArray) -> tuple[Array, Array]:
    """The Jacobian of a function that gives an array, and that array."""

    def by(mode: _Mode) -> Callable[[], tuple[Array, Array]]:
        return lambda: mode(lambda point: (function(point),) * 2, has_aux=True)(x)

    return _first_allowed([by(jax.jacfwd), by(jax.jacrev)], "derivative")


def derivatives_of(function: _Function, x: Array) -> Derivatives:
    """The value, gradient and Hessian of a function that gives one number."""

    def by(
        outer: _Mode, inner: Callable[[Array], tuple[Array, Array]]
    ) -> Callable[[], Derivatives]:
        def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = inner(point)
            return slope, (value, slope)

        def all_three() -> Derivatives:
            hessian, (value, slope) = outer(gradient, has_aux=True)(x)
            return value, slope, hessian

        return all_three

    reverse, rows = jax.value_and_grad(function), _rows_at_once(function, x)
    forward_mode, reverse_mode = (
        (jax.jacfwd, jax.jacrev)
        if rows >= len(x)
        else (functools.partial(_in_slices, each, rows) for each in (jax.jacfwd, jax.jacrev))
    )
    ways = [
        by(forward_mode, reverse),
        by(reverse_mode, reverse),
        by(forward_mode, _forward_value_and_gradient(function)),
        by(forward_mode, _without_reverse_rules(reverse)),
    ]
    return _first_allowed(ways, "second derivative")


def _rows_at_once(function: _Function, x: Array) -> int:
    """How many rows of the Hessian to take together. Each needs its own copy of the long arrays."""
    if len(x) <= _FEWEST_ROWS:
        return len(x)
    work = work_of(jax.make_jaxpr(function)(jax.ShapeDtypeStruct(x.shape, x.dtype)))
    numbers = max(work.largest_array, _KEPT_SHARE * work.operations)
    return max(int(_SLICE_NUMBERS / numbers), _FEWEST_ROWS)


def _in_slices(mode: _Mode, rows: int, gradient: _Function, *, has_aux: bool) -> _Function:
    """`mode(gradient)`, whose Jacobian is symmetric, with at most this many rows taken at once."""

    def jacobian(x: Array) -> tuple[Array, Tree]:
        count = -(-len(x) // rows)
        slices = jnp.arange(count * -(-len(x) // count)).reshape(count, -1)

        def of_slice(places: Array) -> tuple[Array, Tree]:
            if mode is jax.jacfwd:
                columns, aux = mode(
                    lambda move: gradient(x.at[places].add(move, mode="drop")), has_aux=has_aux
                )(jnp.zeros(len(places)))
                return columns.T, aux
            return mode(lambda point: _first_at(places, *gradient(point)), has_aux=has_aux)(x)

        parts, aux = jax.lax.map(of_slice, slices)
        return parts.reshape(-1, len(x))[: len(x)], jax.tree.map(lambda each: each[0], aux)

    return jacobian


def _first_at(places: Array, array: Array, aux: Tree) -> tuple[Array, Tree]:
    return array.at[places].get(mode="clip"), aux


def chain_rule(table: Callable[[Array], Array], x: Array, inner: Derivatives) -> Derivatives:
    """Derivatives in x, from those in `table(x)`."""
    value, gradient, hessian = computed_once(inner)

    def table_gradient(point: Array) -> tuple[Array, Array]:
        entries, vjp = jax.vjp(lambda y: table(y).ravel(), point)
        return vjp(gradient)[0], entries

    if len(x) >= MANY_PARAMETERS:  # A reverse pass for each column costs less than a product.
        vjp = jax.vjp(lambda y: table(y).ravel(), x)[1]
        each_column = jax.vmap(lambda column: vjp(column)[0], 1, 1)
        curvature = jax.jacfwd(table_gradient)(x)[0]
        return value, vjp(gradient)[0], each_column(each_column(hessian).T) + curvature
    curvature, jacobian = computed_once(jax.jacfwd(table_gradient)(x))
    if len(gradient) > _FUSED_COLUMNS:
        return value, gradient @ jacobian, jacobian.T @ hessian @ jacobian + curvature
    rows = computed_once(jacobian.T)
    products = (rows[:, k, None] * hessian[k] for k in range(len(gradient)))
    half = computed_once(functools.reduce(jnp.add, products))
    return value, apply(rows, gradient), computed_once(apply(rows, half[:, None])) + curvature


def _has_reverse_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith("custom_vjp_call")


def _without_reverse_rules(function: _Function) -> _Function:
    """The same computation, with the body of each `custom_vjp` in its place.

    The reverse pass of diffrax's default adjoint is a `while_loop` around such calls, so it has
    neither mode as it stands.
    """

    def body(equation: JaxprEqn) -> Callable[..., list[Array]] | None:
        if not _has_reverse_rule(equation):
            return None
        inner = rewritten(equation.params["call_jaxpr"], body)
        return lambda *operands: evaluate(inner, *operands)

    def plain(x: Array) -> tuple[Array, ...]:
        program = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(x.shape, x.dtype))
        return tuple(evaluate(rewritten(program, body), x))

    return plain


def allows_forward_mode(function: Callable[[], Tree]) -> bool:
    """Whether a computation is free of rules that serve reverse mode alone."""
    return not any(map(_has_reverse_rule, all_equations(jax.make_jaxpr(function)())))
