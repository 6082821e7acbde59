"""Contours of the log-likelihood."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxlik.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

Contours: TypeAlias = bool | int | Sequence[float]
"""Whether to draw them; or at most how many; or how far below the maximum each lies."""
_USUAL_COUNT = 5
_LADDER = np.array([step * 10.0**power for power in range(-6, 12) for step in (1, 3)])


def _depths(wanted: Contours, drop: np.ndarray) -> np.ndarray:
    """Those to draw, in ascending order."""
    depth, levels = -drop[np.isfinite(drop)], np.asarray(wanted)
    if not levels.ndim and levels.dtype.kind in "biu" and levels >= 0:
        count = int(levels) * (_USUAL_COUNT if levels.dtype == bool else 1)
        if not (count and len(depth)):
            return np.empty(0)
        low, high = np.quantile(depth, [0.005, 0.93])
        levels = _LADDER[(low < _LADDER) & (high > _LADDER)]
        return levels[:: -(-len(levels) // count) or 1]
    if (
        levels.ndim != 1
        or levels.dtype.kind not in "iuf"
        or not ((levels > 0) & (levels < np.inf)).all()
    ):
        raise ModelError(
            "contours must be True, False, a count, or a list of positive distances below the "
            f"maximum such as [2, 10], not {wanted!r}."
        )
    levels = np.unique(levels)
    return levels[(levels > depth.min(initial=np.inf)) & (levels < depth.max(initial=-np.inf))]


def draw_contours(
    ax: "Axes", axes: Sequence[np.ndarray], drop: np.ndarray, wanted: Contours, colour: str
) -> list["Line2D"]:
    """Returns the legend's entry, which gives the levels, so that no label covers the picture."""
    from matplotlib.lines import Line2D

    levels = _depths(wanted, drop)
    if min(drop.shape) < 2 or not len(levels):
        return []
    # Interpolating a logarithm keeps the lines smooth where the surface falls steeply.
    surface = np.ma.masked_invalid(np.arcsinh(drop.T / levels[0]))
    heights = np.arcsinh(-levels[::-1] / levels[0])
    ax.contour(*axes, surface, heights, colors=colour, linewidths=0.4, linestyles="-", alpha=0.6)
    label = f"contours {', '.join(f'{level:g}' for level in levels)}\nbelow the maximum"
    return [Line2D([], [], color=colour, linewidth=0.5, label=label)]
