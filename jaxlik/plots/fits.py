"""Pictures of one fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlik.plots import style


def profile(
    ax: Any,
    label: str,
    values: np.ndarray,
    drop: np.ndarray,
    *,
    wald: tuple[float, float],
    level: float,
    quantile: float,
    interval: tuple[float, float],
) -> Any:
    """A profile, with its interval and the Wald parabola."""
    ax = style.axes_for(ax)
    handles = ax.plot(values, drop, color=style.SERIES[0], label="profile")
    if np.isfinite(wald[1]):
        quadratic = -(((values - wald[0]) / wald[1]) ** 2) / 2
        handles += ax.plot(
            values, quadratic, "--", color=style.SERIES[1], label="quadratic approximation"
        )
    ax.axhline(-(quantile**2) / 2, color="grey", linewidth=0.8)
    text = f"{100 * level:g}% interval: {interval[0]:.5g} to {interval[1]:.5g}"
    handles.append(
        ax.axvspan(
            np.fmax(interval[0], values[0]),
            np.fmin(interval[1], values[-1]),
            color=style.SERIES[0],
            alpha=0.1,
            linewidth=0,
            label=text,
        )
    )
    ax.set(
        xlim=(values[0], values[-1]),
        ylim=(min(-4.2, -0.7 * quantile**2), max(np.nanmax(drop), 0) + 0.3),
    )
    if values[0] > 0 and values[-1] > 20 * values[0] and np.median(values) < values[-1] / 4:
        ax.set_xscale("log")
        style.plain_log_ticks(ax.xaxis)
    if style.is_narrow(ax):
        style.legend_outside(ax, handles)
    else:
        style.legend(ax, handles, loc="lower center")
    return style.finish(ax, label, "log-likelihood, less its maximum", f"Profile of {label}")


def region(
    ax: Any,
    labels: Sequence[str],
    sheets: Sequence[Sequence[np.ndarray]],
    falls: dict[float, float],
    estimate: np.ndarray,
    rivals: Sequence[np.ndarray],
) -> Any:
    """Nested confidence regions. Each sheet is a mesh of x, y and the fall from the maximum."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    ax = style.axes_for(ax, (7.0, 4.6))
    handles: list[Any] = []
    for depth, (level, fall) in enumerate(reversed(falls.items())):
        strength = 0.18 + 0.45 * depth / len(falls)
        colour = 1 - strength * (1 - np.array(to_rgb(style.SERIES[0])))
        # The fills cover the inner half of each outline, and all of it where two sheets overlap.
        for x, y, below in (each for each in sheets if np.nanmin(each[2]) < fall):
            mesh = x, y, np.sqrt(np.ma.masked_invalid(below).clip(0))
            ax.contour(
                *mesh, [fall**0.5], colors=style.SERIES[0], linewidths=2, zorder=1 + depth / 50
            )
            ax.contourf(*mesh, [-1, fall**0.5], colors=[colour], zorder=1.01 + depth / 50)
        handles.insert(0, Patch(fc=colour, ec=style.SERIES[0], label=f"{100 * level:g}% region"))
    ax.use_sticky_edges = False
    ax.margins(0.03)
    handles.append(style.mark_estimate(ax, estimate.tolist()))
    if rivals:
        marks = {"markerfacecolor": "white", "markeredgecolor": "black", "zorder": 4}
        handles += ax.plot(*np.transpose(rivals), "o", label="rival maximum", **marks)
    return style.finish(ax, labels[0], labels[1], "Joint profile likelihood", handles, outside=True)


def power_law(
    ax: Any,
    age: str,
    ages: np.ndarray,
    *,
    lower: np.ndarray,
    upper: np.ndarray,
    groups: np.ndarray,
    through: tuple[float, float],
    slopes: np.ndarray,
    weights: np.ndarray,
    pivot: bool,
) -> Any:
    """Each row has the colour of its likeliest group."""
    from matplotlib.lines import Line2D

    ax = style.axes_for(ax, (7.0, 4.4))
    pivot = pivot and ages.min() / 10 < through[0] < ages.max() * 10
    span = (
        np.array([min(ages.min(), through[0]), max(ages.max(), through[0])])
        if pivot
        else np.array([ages.min(), ages.max()])
    )
    above, below = upper == np.inf, lower == 0
    middle = np.where(above, lower, np.where(below, upper, (lower + upper) / 2))
    kinds = {"o": ~(above | below), "^": above & ~below, "v": below & ~above}
    handles = []
    for index, (m, weight) in enumerate(zip(slopes, weights, strict=True)):
        colour = style.series(index)["color"]
        for marker, rows in kinds.items():
            shown = rows & (groups == index)
            ax.plot(
                ages[shown],
                middle[shown],
                marker,
                color=colour,
                markersize=3.5,
                alpha=0.6,
                markeredgewidth=0,
                rasterized=len(ages) > style.MOST_VECTOR_POINTS,
            )
        line = through[1] * (span / through[0]) ** -m
        handles += ax.plot(
            span, line, label=f"m = {m:.3f}, p = {weight:.2f}", **style.series(index)
        )
    for marker, text in (("^", "at least this"), ("v", "at most this")):
        if kinds[marker].any():
            handles.append(Line2D([], [], marker=marker, linestyle="", color="grey", label=text))
    if pivot:
        handles += ax.plot(*through, "o", color="black", label="(t0, v0)")
    ax.set(xscale="log", yscale="log")
    style.plain_log_ticks(ax.xaxis)
    style.plain_log_ticks(ax.yaxis)
    return style.finish(
        ax, age, "strength", "Characteristic strength of each group", handles, outside=True
    )
