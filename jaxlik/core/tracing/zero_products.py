"""Take derivatives again, with an exact zero times infinity or NaN as zero.

The chain rule multiplies derivatives that mathematics never needs. In the unused branch of a
`where`, or for a dose of 0 under a power, one factor is exactly zero and the other is not finite.
The product is then NaN in floating point, though the true derivative exists. At a true singularity,
such as that of sqrt(b) at 0, the infinite factor meets no zero, and so it remains.

A factor can also be zero at one point alone, as in sqrt(b**2)**2 at 0. Its product may then have any
limit. So a Hessian is believed only if it is the same just beside its point.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxlik.core.arrays import EPS, AnyArray, Array, Tree
from jaxlik.core.linalg import diagonal, uneven
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.core.tracing.jaxprs import call_of, evaluate, rewritten

_SAME_VALUE = 1e-9
"""By this share, two compiled copies of one formula may differ."""
_BESIDE, _SAME_CURVATURE = 1e-7, 1e-3
"""How far the second point lies, in standard errors, and by what share its Hessian may differ."""


def has_lost_derivatives(
    value: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
) -> np.ndarray:
    """Whether each point has a finite value, and NaN among its derivatives."""
    return np.isfinite(value) & (np.isnan(gradient).any(-1) | np.isnan(hessian).any((-2, -1)))


def with_zero_products(function: Callable[[Array], Tree], x: Array) -> Tree:
    """`function(x)`, in which any product with an exact zero is zero."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    results = evaluate(rewritten(program, _absorbing), x)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def recovering_nan(
    differentiate: Callable[..., Tree],
    function: Callable[[Array], Array],
    x: Array,
    *,
    with_hessian: bool,
) -> Tree:
    """`differentiate(function, x)`, which is a value and its derivatives, by `with_zero_products`.

    The value stays as its formula gives it. If the rule would change it, as it can where the
    formula tests for NaN, the derivatives belong to another function, and are NaN.
    """
    value = function(x)
    take = functools.partial(with_zero_products, functools.partial(differentiate, function))
    again, *derivatives = _if_continuous(take, x) if with_hessian else take(x)
    same = jnp.all(abs(again - value) <= _SAME_VALUE * (1 + abs(value)))
    return value, *(jnp.where(same, each, jnp.nan) for each in derivatives)


def _if_continuous(take: Callable[[Array], Derivatives], x: Array) -> Derivatives:
    """The derivatives at x, with NaN for a Hessian that is different beside it."""
    direction = uneven(len(x))

    def visit(point: Array, _: None) -> tuple[Array, tuple[Derivatives, Array]]:
        found = take(point)
        error = jnp.fmin(jnp.maximum(abs(x), 1.0), abs(diagonal(found[2])) ** -0.5)
        return x + direction * jnp.maximum(_BESIDE * error, 4 * EPS * abs(x)), (found, error)

    # As a loop, the derivatives are compiled once.
    (values, gradients, (here, beside)), (error, _) = jax.lax.scan(visit, x, length=2)[1]
    tolerance = _SAME_CURVATURE * (abs(here) + 1 / error / error[:, None])
    jumps = jnp.isfinite(values[1]) & (abs(beside - here) > tolerance).any()
    return values[0], gradients[0], jnp.where(jumps, jnp.nan, here)


def _absorbing(equation: JaxprEqn) -> Callable[..., Array] | None:
    name = equation.primitive.name
    if name == "dot_general" and _is_real(equation):
        return functools.partial(_matrix_product, call_of(equation))
    return _ELEMENTWISE[name] if name in _ELEMENTWISE and _is_real(equation) else None


def _is_real(equation: JaxprEqn) -> bool:
    return all(each.aval.dtype == float for each in (*equation.invars, *equation.outvars))  # type: ignore[attr-defined]


def _product(left: Array, right: Array) -> Array:
    return jnp.where((left == 0) | (right == 0), 0.0, left * right)


def _quotient(top: Array, bottom: Array) -> Array:
    return jnp.where((top == 0) | jnp.isinf(bottom), 0.0, top / bottom)


_ELEMENTWISE = {"mul": _product, "div": _quotient}


def _matrix_product(multiply: Callable[..., list[Array]], left: Array, right: Array) -> Array:
    def meetings(of_left: AnyArray, of_right: AnyArray) -> Array:
        return multiply(of_left.astype(float), of_right.astype(float))[0]

    finite = jnp.isfinite(left), jnp.isfinite(right)
    spoilt = meetings(~finite[0], right != 0) + meetings(left != 0, ~finite[1]) > 0
    rest = multiply(jnp.where(finite[0], left, 0.0), jnp.where(finite[1], right, 0.0))[0]
    return jnp.where(spoilt, jnp.nan, rest)
