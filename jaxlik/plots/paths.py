"""Solvers' paths over the contours of the log-likelihood."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxlik.plots import style
from jaxlik.plots.contours import Contours, draw_contours

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 0.15
_NEARBY = 2.0
"""A failed path is drawn to scale if it stays within this many widths of the others."""
_COMPRESSED = 0.25
"""The width of a margin that holds all that lies further off, as a share of the window."""

Lines = Mapping[str, tuple[np.ndarray, bool]]
"""By name: the points of a path in two labels, and whether it converged."""


def window_for(lines: Lines, bounds: np.ndarray) -> np.ndarray:
    """The least and the greatest values that are drawn to scale, in two rows like `bounds`."""
    core = np.concatenate([path if converged else path[:1] for path, converged in lines.values()])
    every = np.concatenate([path for path, _ in lines.values()])
    width = np.where(np.ptp(core, axis=0) > 0, np.ptp(core, axis=0), np.maximum(abs(core[0]), 1.0))
    is_near = (every > core.min(0) - _NEARBY * width) & (every < core.max(0) + _NEARBY * width)
    near = np.where(is_near, every, core[0])
    low, high = near.min(0), near.max(0)
    margin = _MARGIN * np.where(high > low, high - low, width)
    floor = np.where(low > bounds[0], bounds[0], -np.inf)  # A failed path may have crossed a bound.
    ceiling = np.where(high < bounds[1], bounds[1], np.inf)
    return np.array([np.maximum(low - margin, floor), np.minimum(high + margin, ceiling)])


def _keep_in_view(ax: "Axes", name: str, window: np.ndarray, values: np.ndarray) -> None:
    """Set one axis. Beyond the window it is logarithmic, in shaded margins."""
    from matplotlib.ticker import MaxNLocator

    (low, high), values = window, values[np.isfinite(values)]
    width, least, most = high - low, min(values.min(), low), max(values.max(), high)
    if (least, most) == (low, high):
        ax.set(**{f"{name}lim": (low, high)})
        return
    gain = _COMPRESSED / np.log1p(max(low - least, most - high) / width)

    def forward(value: np.ndarray) -> np.ndarray:
        inside = np.clip(value, low, high)
        return inside + np.sign(value - inside) * width * gain * np.log1p(
            abs(value - inside) / width
        )

    def inverse(place: np.ndarray) -> np.ndarray:
        inside = np.clip(place, low, high)
        power = np.minimum(
            abs(place - inside) / (width * gain), np.log(np.finfo(float).max / width) - 1
        )
        return inside + np.sign(place - inside) * width * np.expm1(power)

    getattr(ax, f"set_{name}scale")("function", functions=(forward, inverse))
    padding = 0.03 * width * np.array([-1.0 * (least < low), most > high])
    limits = inverse(forward(np.array([least, most])) + padding)
    ticks = [each for each in MaxNLocator(4).tick_values(low, high) if low <= each <= high]
    texts = [f"{each:g}" for each in ticks]
    for edge, extreme, limit in zip(window, (least, most), limits, strict=True):
        if extreme != edge:
            (ax.axvspan if name == "x" else ax.axhspan)(
                edge, limit, color="#F2F2F2", lw=0, zorder=0
            )
        if abs(forward(np.array(extreme)) - edge) > _COMPRESSED * width / 2:
            ticks, texts = [*ticks, extreme], [*texts, f"{extreme:.2g}"]
    getattr(ax, f"set_{name}ticks")(ticks, [text.replace("-", "\N{MINUS SIGN}") for text in texts])
    ax.set(**{f"{name}lim": limits})


def paths(
    ax: "Axes | None",
    labels: Sequence[str],
    lines: Lines,
    *,
    axes: Sequence[np.ndarray],
    drop: np.ndarray,
    estimate: np.ndarray,
    contours: Contours,
) -> "Axes":
    """`drop` is the log-likelihood less its maximum, on a grid whose `axes` span the window."""
    from matplotlib.patches import Patch

    ax = style.axes_for(ax, (7.0, 4.2))
    handles, failed = [], []
    for index, (name, (path, converged)) in enumerate(lines.items()):
        label, look = name if converged else f"{name} (not converged)", style.series(index)
        handles += ax.plot(*path.T, marker=".", markersize=4, linewidth=1.2, label=label, **look)
        start = ax.plot(*path[0], "o", color="black", markersize=4, label="start", zorder=4)
        if not converged:
            last = path[np.isfinite(path).all(1)][-1]
            failed = ax.plot(*last, "kx", markersize=6, label="end of a failed path", zorder=4)
    handles += [*start, *failed, style.mark_estimate(ax, estimate.tolist())]
    handles += draw_contours(ax, axes, drop, contours, "grey")
    every = np.concatenate([path for path, _ in lines.values()])
    for name, grid, values in zip("xy", axes, every.T, strict=True):
        _keep_in_view(ax, name, grid[[0, -1]], values)
    if "function" in (ax.get_xscale(), ax.get_yscale()):
        handles.append(Patch(color="#F2F2F2", label="logarithmic margin"))
    return style.finish(ax, labels[0], labels[1], "Solvers' paths", handles, outside=True)
