"""Take derivatives in whichever modes a function allows.

Forward over reverse is the quickest. A `custom_vjp`, as in `odeint`, has reverse mode only, and a
`while_loop` has forward mode only.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.extend.core import JaxprEqn

from jaxlik.core.arrays import AnyArray, Array, Tree
from jaxlik.core.tracing.jaxprs import all_equations, evaluate, rewritten
from jaxlik.errors import DataError, ModelError

Derivatives = tuple[Array, Array, Array]
_Function = Callable[[Tree], Tree]
_Result = TypeVar("_Result")
CHORD_STEPS = 2
"""Newton's steps of length zero give a root its derivatives. Each makes one more order right."""

_REFUSALS = (TypeError, ValueError, NotImplementedError, RuntimeError)
"""What JAX and its libraries raise for a mode that they lack."""
_OPERATIONS = {
    "igamma_grad_a": "gammainc or gammaincc, or a gamma or Poisson cdf, in its shape",
    "Betainc": "betainc, or a beta, binomial or Student cdf, in its shapes",
    "callback": "a callback to Python",
    "while_loop": "a while_loop, together with an operation that has only reverse mode",
}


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

    def by(mode: Callable[..., _Function]) -> Callable[[], tuple[Array, Array]]:
        return lambda: mode(lambda point: (function(point),) * 2, has_aux=True)(x)

    return _first_allowed([by(jax.jacfwd), by(jax.jacrev)], "derivative")


def derivatives_of(function: _Function, x: Array) -> Derivatives:
    """The value, gradient and Hessian of a function that gives one number."""

    def by(
        outer: Callable[..., _Function], inner: Callable[[Array], tuple[Array, Array]]
    ) -> Callable[[], Derivatives]:
        def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = inner(point)
            return slope, (value, slope)

        def all_three() -> Derivatives:
            hessian, (value, slope) = outer(gradient, has_aux=True)(x)
            return value, slope, hessian

        return all_three

    reverse = jax.value_and_grad(function)
    ways = [
        by(jax.jacfwd, reverse),
        by(jax.jacrev, reverse),
        by(jax.jacfwd, _forward_value_and_gradient(function)),
        by(jax.jacfwd, _without_reverse_rules(reverse)),
    ]
    return _first_allowed(ways, "second derivative")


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
