"""Wald intervals that respect constraints, and the delta method."""

import numbers
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.layout import Layout
from jaxlik.core.tracing import explained
from jaxlik.errors import ModelError
from jaxlik.io import tables


def normal_quantile(level: float) -> float:
    """The multiple of a standard error that a two-sided interval spans each way."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


def row_norms(factor: np.ndarray) -> np.ndarray:
    """Standard errors from a factor of the covariance, without overflow in extreme units."""
    return np.hypot.reduce(factor, axis=-1, initial=0.0)


@np.errstate(all="ignore")
def wald(estimate: Any, error: Any, bounds: Any, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Intervals that are symmetric on the scale on which (low, high) is the whole line."""
    low, high = bounds
    reach = normal_quantile(level) * error
    above, below = estimate - low, high - estimate
    ends = []
    for way in (-1, 1):
        odds = np.exp(way * reach * (1 / above + 1 / below))
        two_sided = low + (high - low) / (1 + below / (above * odds))
        one_sided = np.where(np.isfinite(low), low + above * odds, high - below / odds)
        sides = 1 * np.isfinite(low) + np.isfinite(high)
        end = np.where(
            sides == 2, two_sided, np.where(sides == 1, one_sided, estimate + way * reach)
        )
        ends.append(np.where(error == 0, estimate, end))
    return ends[0], ends[1]


def wald_table(estimate: Any, error: Any, bounds: Any, level: float, index: Any) -> Any:
    """Estimates, their errors and their Wald intervals, as a table."""
    lower, upper = wald(estimate, error, bounds, level)
    return tables.frame({"estimate": estimate, "se": error, "lower": lower, "upper": upper}, index)


def delta_table(
    layout: Layout, flat: np.ndarray, factor: np.ndarray, function: Callable[..., Any], level: float
) -> Any:
    """The Wald table of a user's function of the parameters."""
    names: list[Any] = []

    def values(point: Any) -> tuple[Any, Any]:
        result = function(layout.unflatten(point))
        named = result if isinstance(result, dict) else {"": result}
        parts = {name: jnp.asarray(value, float) for name, value in named.items()}
        for name, part in parts.items():
            names.extend(
                [f"{name}[{i}]" if name else i for i in range(part.size)]
                if part.ndim
                else [name or 0]
            )
        joined = jnp.concatenate([part.ravel() for part in parts.values()])
        return joined, joined

    with explained("the function", function, layout.constraints):
        jacobian, estimate = jax.jacfwd(values, has_aux=True)(flat)
    return wald_table(
        np.asarray(estimate),
        row_norms(np.asarray(jacobian) @ factor),
        (-np.inf, np.inf),
        level,
        names,
    )
