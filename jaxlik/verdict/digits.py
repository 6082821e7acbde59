"""Tell a formula that breaks down in floating point from one that meets the edge of its support.

The formula is run again with fewer digits and a shorter range. A true edge stays where it is. One
that is made by saturation, underflow or overflow comes much nearer, past the point itself.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxlik.core.arrays import Array, Data
from jaxlik.core.likelihoods.likelihood import Likelihood, call_jitted
from jaxlik.core.setup import Setup
from jaxlik.core.tracing.jaxprs import evaluate, rewritten

_EXPONENT_BITS, _MANTISSA_BITS = 10, 45
"""Of the usual 11 and 52. A logistic then saturates at 32 and not 37, and exp overflows at 355."""
_ROUNDED = {
    *("add", "sub", "mul", "div", "pow", "integer_pow", "square", "exp", "exp2", "expm1"),
    *("logistic", "tanh", "sinh", "cosh", "erf", "erfc", "igamma", "igammac"),
    *("regularized_incomplete_beta", "reduce_sum", "reduce_prod", "cumprod", "dot_general"),
}
_BLOCK = 64


def _coarsely(equation: JaxprEqn) -> Callable[..., Array] | None:
    kind = getattr(equation.outvars[0].aval, "dtype", None) if equation.outvars else None
    if equation.primitive.name not in _ROUNDED or kind != np.float64:
        return None
    exactly = functools.partial(equation.primitive.bind, **equation.params)
    return lambda *a: jax.lax.reduce_precision(exactly(*a), _EXPONENT_BITS, _MANTISSA_BITS)


def _coarse_terms(likelihood: Likelihood, flat: Array, data: Data) -> Array:
    program = jax.make_jaxpr(likelihood.terms)(likelihood.layout.unflatten(flat), data)
    inputs = jax.tree.leaves((likelihood.layout.unflatten(flat), data))
    return evaluate(rewritten(program, _coarsely), *inputs)[0]


def _break_down(likelihood: Likelihood, flat: Array, data: Data) -> Array:
    return jax.lax.map(lambda row: ~jnp.isfinite(_coarse_terms(likelihood, row, data)).all(), flat)


def lose_digits(setup: Setup, runs: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Whether the formula is about to break down at each of these points, which are in its support."""
    likelihood, lost = setup.likelihood, np.zeros(len(runs), bool)
    if likelihood.keeps_digits:
        return lost
    block = 1 if setup.stacked or len(runs) < _BLOCK else _BLOCK
    for first in range(0, len(runs), block):
        part = flat[first : first + block]
        filled = np.resize(part, (block, flat.shape[1]))
        found = call_jitted(_break_down, likelihood, filled, setup.data_of(runs[first]))
        lost[first : first + block] = np.asarray(found)[: len(part)]
    return lost
