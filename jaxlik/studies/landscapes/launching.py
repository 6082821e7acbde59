"""Where the searches of a landscape set out from. Points are in unconstrained coordinates."""

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.search.starts import first_starts, scattered
from jaxlik.verdict.diagnosis import Points

_STARTS = 240
_AXES = 6
"""From a maximum, searches leave both ways along this many of the softest axes."""
_RANDOM_WAYS = 12
_DEPARTURES = (0.5, 2.0)
"""How far out they begin, in standard errors."""
_FURTHEST_DEPARTURE = 0.25
"""But no further than this many units for each standard error, since the next maximum may be near."""
_BETWEEN = np.array([0.25, 0.5, 0.75])[:, None]
_NEIGHBOURS = 6
"""Searches also begin on the lines to this many of the nearest maxima."""
_OFF_THE_SADDLE = 0.01
"""A path begins this far from its saddle: in standard errors or in units, whichever is less."""


def for_maxima(setup: Setup, centre: np.ndarray | None, seed: int) -> np.ndarray:
    """Flat starts: a mixture's own, or else scattered both round its centre and round `centre`."""
    seeds = iter(np.random.default_rng(seed).integers(2**31, size=2 * _STARTS).tolist())
    own, informed = first_starts(setup, next(seeds))
    parts = [own]
    while sum(map(len, parts)) < _STARTS:
        if setup.likelihood.groups is not None:
            parts.append(first_starts(setup, next(seeds))[0])
            continue
        parts.append(scattered(setup, own[0], informed, next(seeds)))
        if centre is not None:
            parts.append(scattered(setup, centre, True, next(seeds)))
    return np.concatenate(parts)[:_STARTS]


def units_for(setup: Setup, maxima: Points) -> np.ndarray:
    """A length for each coordinate: the model's own, or else how far the maxima and their errors
    reach. It is rounded, so that a checkpoint does not depend on the maxima's last digits."""
    errors = np.sqrt(np.diagonal(np.linalg.inv(-maxima.hessian), axis1=1, axis2=2))
    reach = np.maximum(np.ptp(maxima.x, axis=0), np.median(errors, axis=0))
    return np.where(setup.frame().unit > 0, setup.frame().unit, 2.0 ** np.round(np.log2(reach)))


def round_maximum(
    x: np.ndarray, hessian: np.ndarray, units: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Points a little way down from a maximum, along its softest axes and in random directions."""
    curvatures, axes = np.linalg.eigh(-hessian * units * units[:, None])
    whitened = (axes / np.sqrt(abs(curvatures))).T
    random = rng.standard_normal((_RANDOM_WAYS if len(x) > 1 else 0, len(x)))
    random /= np.linalg.norm(random, axis=1, keepdims=True)
    ways = np.concatenate([whitened[:_AXES], -whitened[:_AXES], random @ whitened])
    ways /= np.maximum(np.linalg.norm(ways, axis=1, keepdims=True) / _FURTHEST_DEPARTURE, 1.0)
    return np.concatenate([x + distance * ways * units for distance in _DEPARTURES])


def between(setup: Setup, flat: np.ndarray, others: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Points on the lines from one maximum to its nearest neighbours, whose groups are matched to it."""
    frame = setup.frame()
    x = frame.from_flat(flat)
    ends = [frame.from_flat(setup.matched(other, flat)) for other in others]
    ends.sort(key=lambda end: float(np.linalg.norm((end - x) / units)))
    lines = [x + _BETWEEN * (end - x) for end in ends[:_NEIGHBOURS]]
    return np.concatenate([np.empty((0, frame.size)), *lines])


def beside_saddles(x: np.ndarray, up: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A point on each side of each saddle, in turn. `up` is its way up, one standard error long."""
    length = np.linalg.norm(up / units, axis=1, keepdims=True)
    move = up * _OFF_THE_SADDLE / np.maximum(length, 1.0)
    return np.stack([x + move, x - move], 1).reshape(-1, x.shape[1])
