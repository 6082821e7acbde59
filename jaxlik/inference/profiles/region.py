"""The joint profile of two labels, on meshes that follow the region however it slants or bends.

Each column of a mesh holds the first label, and spans the second's own profile there.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxlik.errors import ModelError, warn
from jaxlik.inference.profiles.branch import Branches
from jaxlik.inference.profiles.points import Point, Standing
from jaxlik.inference.profiles.profile import BOTH_WAYS, THROUGH_FEWER_GROUPS, Profile
from jaxlik.inference.profiles.quantities import Label, value_at
from jaxlik.progress import task
from jaxlik.search.estimate import Estimate

_COLUMNS, _ROWS = 41, 61
_MARGIN = 1.1
"""The mesh reaches this many times the outermost contour's sigmas."""
_STRIDE, _ROUGHLY = 0.5, 0.02
"""Within a column, the rise in sigmas between points, and how nearly an end is found."""


class Sheet(NamedTuple):
    """The region round one maximum. Each array is shaped (columns, rows)."""

    x: np.ndarray
    y: np.ndarray
    fall: np.ndarray
    """Below the estimate's log-likelihood; NaN where it could not be computed."""
    meets_fewer_groups: bool


def fall_for(level: float) -> float:
    """Half the chi-squared quantile with two degrees of freedom."""
    return -math.log1p(-level)


def _span(profile: Profile, target: float, shares: np.ndarray) -> np.ndarray:
    ends = [profile.branches.follow(profile.solver.origin, way, target).value for way in BOTH_WAYS]
    return profile.grid(ends, shares)


def _column(
    highest: Point, index: int, target: float, window: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The second label's values, the fall below the column's maximum, and `meets_fewer_groups`."""
    from scipy.interpolate import Akima1DInterpolator

    profile = Profile(highest.fit, Label(highest.fit, index))
    branches = profile.branches = Branches(profile.solver, _STRIDE, _ROUGHLY)
    axis, origin = profile.quantity.axis, profile.solver.origin
    if profile.pinned:
        raise ModelError("These two labels determine each other, so they have no joint region.")
    ends = [
        branches.follow(origin, way, target, until=limit).value
        for way, limit in zip(BOTH_WAYS, axis.unconstrain(window, None), strict=True)
    ]
    values = profile.grid(np.clip(ends, *window), np.linspace(0, 1, _ROWS))
    positions = axis.unconstrain(values, None)
    for position in positions[[0, _ROWS // 12, -1 - _ROWS // 12, -1]]:
        profile.at(position)
    sound = {each.position: each for each in branches.points if each.standing == Standing.SOUND}
    known = sorted(sound)
    if len(known) < 3:
        return values, np.full(_ROWS, np.nan), False
    signed = [math.copysign(branches.sigmas(sound[at]), at - origin.position) for at in known]
    curve = Akima1DInterpolator(known, signed, method="makima")
    return values, curve(positions) ** 2 / 2, branches.meets_fewer_groups(target)


def _sheet(estimate: Estimate, indices: list[int], room: float) -> Sheet:
    """`room` is how far the log-likelihood may fall from this maximum."""
    first, second = (Profile(estimate, Label(estimate, index)) for index in indices)
    target = _MARGIN * math.sqrt(2 * room)
    window = _span(second, target, np.array([0.0, 1.0]))
    # The columns crowd together at the tips, where the outline turns fastest.
    x = _span(first, target, (1 - np.cos(np.linspace(0, np.pi, _COLUMNS))) / 2)
    y = np.tile(np.linspace(window[0], window[1], _ROWS), (_COLUMNS, 1))
    fall = np.full((_COLUMNS, _ROWS), np.nan)
    smaller = np.zeros(_COLUMNS, bool)
    positions = first.quantity.axis.unconstrain(x, None)
    with task("region", _COLUMNS, "column") as columns:
        for i in np.argsort(abs(positions - first.solver.origin.position)):
            highest = first.at(float(positions[i]))
            if highest.standing == Standing.SOUND:
                below = estimate.loglik - highest.fit.loglik
                left = math.sqrt(max(target**2 - 2 * below, _STRIDE**2))
                y[i], fall[i], smaller[i] = _column(highest, indices[1], left, window)
                fall[i] += below
            columns.advance()
    return Sheet(
        np.broadcast_to(value_at(first.quantity, positions)[:, None], y.shape),
        y,
        fall,
        bool(smaller.any()),
    )


def sheets(estimate: Estimate, indices: list[int], level: float) -> list[Sheet]:
    """One for the estimate, and one for each rival inside the region of this level."""
    if indices[0] == indices[1]:
        raise ModelError("A region needs two different labels.")
    if not estimate.is_supremum:
        raise ModelError(f"This fit is {estimate.status}, and no maximum, so it has no region.")
    for index in indices:
        if (profile := Profile(estimate, Label(estimate, index))).pinned:
            raise ModelError(f"{profile.quantity.name} is fixed, so it has no region.")
    found = []
    for each in (estimate, *estimate.rival_estimates()):
        lower = estimate.loglik - each.loglik
        if lower < fall_for(level):
            sheet = _sheet(dataclasses.replace(each, rivals=None), indices, fall_for(level) - lower)
            found.append(sheet._replace(fall=sheet.fall + lower))
    if any(np.isnan(sheet.fall).all(1).any() for sheet in found):
        warn("Part of the region could not be computed, and is left blank.")
    if any(sheet.meets_fewer_groups for sheet in found):
        warn(f"The region {THROUGH_FEWER_GROUPS}.")
    return found
