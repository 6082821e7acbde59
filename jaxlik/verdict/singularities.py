"""Name the row and the operation that keep a finite log-likelihood from having finite derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxlik.core.arrays import AnyArray, Array, Data, Tree
from jaxlik.core.likelihoods.likelihood import Likelihood, call_jitted
from jaxlik.core.linalg import uneven
from jaxlik.core.setup import Setup
from jaxlik.core.tracing.jaxprs import Program, all_equations, call_of, evaluate, rewritten
from jaxlik.core.tracing.zero_products import with_zero_products

_OPERATIONS = {
    "sqrt": "a square root",
    "rsqrt": "a square root",
    "cbrt": "a cube root",
    "pow": "a power",
    "integer_pow": "a power",
    "div": "a division",
    "log": "a logarithm",
    "log1p": "a logarithm",
    "exp": "an exponential",
    "lgamma": "a log-gamma function",
    "erf_inv": "an inverse error function",
    "asin": "an arcsine",
    "acos": "an arccosine",
    "acosh": "an arccosh",
    "atanh": "an arctanh",
}
"""Those whose derivatives can be infinite, in words."""


class Singularity(NamedTuple):
    """Each is `None` if it cannot be told."""

    row: int | None
    operation: str | None


def find_singularity(setup: Setup, flat: np.ndarray) -> Singularity:
    """The operation is the one that must be held constant for the row's derivatives to be finite."""
    likelihood, frame = setup.likelihood, setup.frame()
    (direction,) = frame.derivative_along(frame.from_flat(flat), uneven(frame.size)[None])
    arguments = flat, direction, setup.data
    try:
        rows = np.asarray(call_jitted(_singular, likelihood, *arguments, held=None))
    except TypeError:  # The formula has reverse mode only.
        return Singularity(None, None)
    if not rows.any():
        return Singularity(None, None)
    first = int(np.argmax(rows))
    culprits = (
        words
        for words in _operations_in(_traced_terms(likelihood, flat, setup.data))
        if not np.ravel(call_jitted(_singular, likelihood, *arguments, held=words))[first]
    )
    return Singularity(first if rows.ndim else None, next(culprits, None))


def _traced_terms(likelihood: Likelihood, flat: AnyArray, data: Data) -> Program:
    return jax.make_jaxpr(lambda at: likelihood.terms(likelihood.layout.unflatten(at), data))(flat)


def _operations_in(program: Program) -> list[str]:
    names = {equation.primitive.name for equation in all_equations(program)}
    return list(dict.fromkeys(words for name, words in _OPERATIONS.items() if name in names))


def _singular(
    likelihood: Likelihood, flat: Array, direction: Array, data: Data, *, held: str | None
) -> Array:
    """Which terms have a first or second derivative along the direction that is not finite.

    Args:
        held: An operation, in words, that is taken as constant wherever it is singular itself.
    """

    def holding(equation: JaxprEqn) -> Callable[..., Array] | None:
        is_real = all(each.aval.dtype == float for each in equation.invars)  # type: ignore[attr-defined]
        is_held = is_real and _OPERATIONS.get(equation.primitive.name, "") == held
        return functools.partial(_held_if_singular, call_of(equation)) if is_held else None

    program = rewritten(_traced_terms(likelihood, flat, data), holding)
    along = functools.partial(_derivatives_along, functools.partial(evaluate, program))
    return ~jnp.isfinite(with_zero_products(lambda at: along((at,), (direction,)), flat))


def _derivatives_along(function: Callable[..., list[Array]], at: Tree, direction: Tree) -> Array:
    """The first plus the second."""
    first, second = jax.jvp(lambda *a: jax.jvp(function, a, direction)[1], at, direction)
    return first[0] + second[0]


def _held_if_singular(operation: Callable[..., list[Array]], *operands: Array) -> Array:
    at = jax.lax.stop_gradient(operands)
    regular = jnp.isfinite(_derivatives_along(operation, at, tuple(map(jnp.ones_like, at))))
    return jnp.where(regular, operation(*operands)[0], operation(*at)[0])
