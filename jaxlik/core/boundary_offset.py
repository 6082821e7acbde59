"""Let a parameter be fixed on its bound, even where the formula cannot be evaluated there.

With a weight of 0, log(weight) is harmless in a value and NaN in every derivative. Such a parameter
is given to the formula slightly inside its bound, provided that the value has a limit there.
"""

import dataclasses
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxlik.core.arrays import EPS, Array
from jaxlik.core.likelihoods.likelihood import total_at

if TYPE_CHECKING:
    from jaxlik.core.setup import Setup

_BOUNDARY_OFFSET = 1e-150
"""Beside a bound of 0. Its inverse square, which a second derivative takes, is still finite."""
_WIDER = 1e-12
"""A second distance, at which the value must be the same for it to have a limit."""
_SAME_VALUE = 1e-3
_TRIAL_COORDINATE = 0.1
"""Off the centre, where formulas often have a singularity of their own."""


def _is_finite(setup: "Setup", x: np.ndarray) -> bool:
    objective = setup.with_data(setup.data_of(0)).objective()
    return all(np.isfinite(part).all() for part in objective.derivatives(cast(Array, x)))


@np.errstate(all="ignore")
def offset_values(setup: "Setup", held: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    """The fixed values to evaluate at, for a `Setup` whose own will not do; else `None`."""
    low, high = setup.layout.bounds
    inwards = held * (1.0 * (fixed == low) - (fixed == high))

    def inside(at_zero: float, relative: float) -> np.ndarray:
        return fixed + inwards * np.where(fixed == 0, at_zero, relative * abs(fixed))

    moved = inside(_BOUNDARY_OFFSET, EPS)
    if (moved == fixed).all():
        return None
    frame, likelihood, data = setup.frame(), setup.likelihood, setup.data_of(0)
    own = likelihood.starts(data, 0)
    x = np.full(frame.size, _TRIAL_COORDINATE)
    if own is not None:
        x = frame.from_flat(setup.imposed(np.asarray(own[0])))
    if frame.size and _is_finite(setup, x):
        return None
    exact, near, wider = (
        total_at(likelihood, np.where(held, values, frame.to_flat(x)), data)
        for values in (fixed, moved, inside(_WIDER, _WIDER))
    )
    # A finite value on the bound is the limit itself.
    limit = exact if np.isfinite(exact) else wider
    if not abs(near - limit) < _SAME_VALUE:
        return None
    return (
        moved
        if not frame.size or _is_finite(dataclasses.replace(setup, offset_fixed=moved), x)
        else None
    )
