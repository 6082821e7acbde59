"""Turn simulated values into what a test would have recorded."""

from typing import Any

import numpy as np

from jaxlik.core.observations import Observations
from jaxlik.errors import ModelError, suggestion

_WHOLE_STEP = 1e-9
"""A limit that rounding has left this share short of a step's end has reached it."""


def observe(
    values: np.ndarray,
    covariates: dict[str, Any],
    rng: np.random.Generator,
    /,
    step: float | None = None,
    censor: Any = None,
    **unknown: Any,
) -> Observations:
    """Bracket the values in steps of `step`, and right-censor them at `censor`.

    `censor` is a number, one for each unit, or a function of (n, rng) that draws them.
    """
    for name in unknown:
        known = ["step", "censor", "covariates"]
        raise ModelError(f"simulate has no setting {name!r}. {suggestion(name, known)}")
    lower = upper = values
    if step is not None:
        if not 0 < step < np.inf:
            raise ModelError(f"step must be positive, or None for exact values, not {step!r}.")
        level = np.ceil(values / step)
        lower, upper = (level - 1) * step, level * step
    if censor is not None:
        limit = censor(len(values), rng) if callable(censor) else np.asarray(censor, float)
        outlived = values > limit
        if step is not None:
            # A step that the test did not complete tells nothing, whether or not the unit failed in it.
            completed = np.floor(limit / step + _WHOLE_STEP)
            limit, outlived = completed * step, level > completed
        lower, upper = np.where(outlived, limit, lower), np.where(outlived, np.inf, upper)
    return Observations(lower, upper, covariates=covariates)
