"""Colours and conventions that all plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlik.core.status import Status

# From Paul Tol's colour-blind-safe schemes: strong colours for results, pale or grey for failures.
SERIES = ["#0077BB", "#EE7733", "#009988", "#AA3377", "#33BBEE", "#332288", "#CC3311", "#999933"]
COLOURED = 5
"""Maxima beyond this many share one colour."""
FAILURES = {
    Status.BOUNDARY: ("#BBCC33", "boundary"),
    Status.FLAT: ("#FFAABB", "flat or merged"),
    Status.SADDLE: ("#663333", "saddle"),
    Status.DIVERGED: ("#EEDD88", "diverged"),
    Status.NONFINITE: ("#E9E9E9", "non-finite"),
    Status.STALLED: ("#BBBBBB", "stalled"),
    Status.MAX_STEPS: ("#858585", "out of steps"),
}


NEAR_MISS = ("#AAEEFF", "just short of the best")


def series(index: int) -> dict[str, str]:
    """A line's colour, and a dash pattern that tells it apart without colour."""
    return {
        "color": SERIES[index % len(SERIES)],
        "linestyle": ["-", "--", "-.", ":"][index // 3 % 4],
    }


def plain(text: object) -> str:
    """A user's words, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def axes_for(ax: Any, size: tuple[float, float] = (6.4, 4.4)) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def finish(
    ax: Any, x: str, y: str, title: str = "", handles: Sequence[Any] = (), outside: bool = False
) -> Any:
    """Label the axes. Handles are explicit, since Matplotlib hides labels that start with `_`."""
    ax.set(xlabel=plain(x), ylabel=plain(y), title=plain(title))
    if handles:
        place = (
            {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "frameon": False} if outside else {}
        )
        legend(ax, handles, **place)
    return ax


def legend(owner: Any, handles: Sequence[Any], **options: Any) -> None:
    box = owner.legend(handles, ["-"] * len(handles), fontsize="small", **options)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set_text(plain(handle.get_label()))


def plain_log_ticks(axis: Any) -> None:
    """Ordinary numbers on a logarithmic axis, with more of them if it is short."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    locator = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
    axis.set_major_locator(ticker.MaxNLocator(6) if decades < 0.8 else locator)
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def contours(
    ax: Any, axes: Sequence[np.ndarray], drop: np.ndarray, colour: str = "black"
) -> list[Any]:
    """Contours of the log-likelihood, labelled by how far they lie below the maximum."""
    from matplotlib.lines import Line2D

    depth = -drop[np.isfinite(drop)]
    if min(drop.shape) < 2 or not len(depth):
        return []
    ladder = np.array([step * 10.0**power for power in range(-6, 12) for step in (1, 3)])
    low, high = np.quantile(depth, [0.005, 0.93])
    levels = ladder[(ladder > low) & (ladder < high)]
    levels = levels[:: -(-len(levels) // 6) or 1]
    if not len(levels):
        return []
    # Interpolating a logarithm keeps the lines smooth where the surface falls steeply.
    surface = np.ma.masked_invalid(np.arcsinh(drop.T / levels[0]))
    contours = np.arcsinh(-levels[::-1] / levels[0])
    lines = ax.contour(
        *axes, surface, contours, colors=colour, linewidths=0.5, linestyles="-", alpha=0.65
    )
    ax.clabel(
        lines,
        fmt={
            h: f"\N{MINUS SIGN}{level:g}" for h, level in zip(contours, levels[::-1], strict=True)
        },
        fontsize=7,
    )
    return [Line2D([], [], color=colour, linewidth=0.5, label="log-likelihood, less its maximum")]


def mark_estimate(ax: Any, point: Sequence[float]) -> Any:
    style = {"markersize": 12, "markerfacecolor": "white", "markeredgecolor": "black"}
    return ax.plot(*point, "*", label="estimate", zorder=5, scalex=False, scaley=False, **style)[0]


def mark_point(ax: Any, point: Sequence[float], name: str) -> None:
    disc = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.8}
    ax.text(*point, name, ha="center", va="center", fontsize=9, bbox=disc, zorder=5, clip_on=True)
