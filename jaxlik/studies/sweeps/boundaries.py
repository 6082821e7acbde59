"""Say what a branch does at a boundary, and extrapolate its parameters to there."""

import numpy as np

from jaxlik.solvers.curves import Point
from jaxlik.studies.sweeps.diagram import BOUNDARY, Event
from jaxlik.studies.sweeps.space import Space
from jaxlik.studies.sweeps.stepping import End, Ending
from jaxlik.verdict.messages import listed

GROUPS_MERGE = "groups merge"
_NUDGE = 1e-4
"""The arclength of the difference that gives the parameters' slopes."""
_CLOSING = 0.2
"""A label is on its way to a bound if, at its present pace, it covers this share of the distance in
the time that t takes to settle."""
_RUNNING = 0.05
"""The same for a label on its way to infinity, as a share of its unit."""
_MERGED = 0.05
"""The share of a gap between two labels that extrapolation may leave where they meet."""


def boundary_event(space: Space, last: Point, end: End, branch: int) -> Event:
    """That at the end of a branch whose last point is `last`."""
    value, flat = space.value(end.y), space.flat(last.y)
    detail = "the log-likelihood is not finite beyond"
    if end.kind is not Ending.WALL:
        flat, detail = (_at_limit if end.kind is Ending.LIMIT else _at_singularity)(
            space, last, end
        )
    return Event(BOUNDARY, value, space.reported(flat, value), end.loglik, [branch], detail)


def _slopes(space: Space, point: Point) -> np.ndarray:
    """Of the natural parameters along the curve."""
    ahead, behind = (space.flat(point.y + way * _NUDGE * point.tangent) for way in (1, -1))
    return (ahead - behind) / (2 * _NUDGE)


def _at_limit(space: Space, last: Point, end: End) -> tuple[np.ndarray, str]:
    layout, flat = space.setup.layout, space.flat(last.y)
    change = _slopes(space, last) * end.decay
    bound = np.where(change < 0, *layout.bounds)
    closing = np.isfinite(bound) & (abs(change) > _CLOSING * abs(bound - flat))
    units = space.units(last.y)
    running = np.isinf(bound) & (abs(change) > _RUNNING * units) & (units > 0)
    if space.held_index is not None:
        closing[space.held_index] = running[space.held_index] = False
    limit = np.where(closing | running, bound, np.clip(flat + change, *layout.bounds))

    groups = space.setup.likelihood.groups
    if groups is not None:
        measures = groups.measure(flat[None], space.setup.data)
        if (closing & measures.weights & (bound == 0)).any():
            return limit, "a group empties"
    ordered = space.reported(limit, space.value(end.y))
    at_bound = (ordered == layout.bounds).any(0) & np.isin(ordered, bound[closing | running])
    names = [f"{layout.labels[i]} reaches {ordered[i]:g}" for i in np.flatnonzero(at_bound)]
    return limit, listed(names) if names else "a constraint is reached"


def _at_singularity(space: Space, last: Point, end: End) -> tuple[np.ndarray, str]:
    """Groups have merged if two labels that were apart have become equal."""
    before, flat = space.flat(last.y), space.flat(end.y)
    gaps, gaps_before = (abs(each - each[:, None]) for each in (flat, before))
    merge = (gaps < _MERGED * gaps_before).any()
    return flat, GROUPS_MERGE if merge else "the Hessian becomes singular"
