"""Domains of attraction."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxlik.errors import ModelError, suggestion
from jaxlik.plots import map_layers as layers
from jaxlik.plots import style
from jaxlik.plots.contours import Contours, draw_contours
from jaxlik.plots.map_layers import Entries, Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_WORTH_A_TITLE = 0.01
"""The share of near misses from which a title gives it."""
_MOST_IN_A_ROW = 5


def check_show(show: object) -> None:
    if show not in layers.SHOWN:
        raise ModelError(f"A map cannot show {show!r}. {suggestion(show, layers.SHOWN)}")


def _title(picture: Picture, show: str) -> str:
    fraction, missed = picture.success.mean(), picture.near_misses.mean()
    decimals = int(0 < min(fraction, 1 - fraction) < 0.01)
    lines = [picture.name, f"{fraction:.{decimals}%} reach the best"]
    if missed >= _WORTH_A_TITLE:
        lines.insert(1, f"{missed:.0%} stop just short")
    if show == "steps" and len(steps := picture.n_steps[picture.success]):
        lines.append(f"in {steps.min()} to {steps.max()} steps")
    if not picture.evaluated.all() and show != "inertia":
        lines.append(f"{picture.evaluated.mean():.0%} run, the rest filled in")
    return "\n".join(lines)


def _along_line(ax: "Axes", picture: Picture, show: str, image: np.ndarray) -> tuple[str, Entries]:
    """A map over one axis. Returns the name of the other, and the legend's further entries."""
    (values,) = picture.axes.values()
    if picture.flow is not None:
        name, (starts, ends) = "first step", picture.flow
        ax.scatter(values, 0 * values, c=image, s=14, marker="s")
        ax.plot(starts, ends - starts, "k.", markersize=4)
    else:
        name = "upward directions" if show == "inertia" else "steps"
        heights = picture.n_steps if picture.inertia is None else picture.inertia
        ax.scatter(values, heights, c=image, s=14)
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if not picture.estimate:
        return name, {}
    return name, {(2, 0): ax.axvline(picture.estimate[0], color="black", lw=0.8, label="estimate")}


def _in_plane(
    ax: "Axes", picture: Picture, show: str, image: np.ndarray, contours: Contours
) -> Entries:
    values = [np.sort(each) for each in picture.axes.values()]
    order = np.ix_(*(np.argsort(each) for each in picture.axes.values()))
    ax.pcolormesh(*values, image[order].transpose(1, 0, 2), shading="nearest", rasterized=True)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    entries: Entries = {}
    if show == "inertia":
        entries |= layers.outline_basin(ax, values, picture.success[order])
    if picture.flow is not None:
        entries |= layers.arrows(ax, picture.flow)
    if picture.estimate:
        entries[2, 0] = style.mark_estimate(ax, picture.estimate)
    for line in draw_contours(ax, picture.contour_axes, picture.contour_drop, contours, "black"):
        entries[2, 1] = line
    for name, place in picture.marks.items():
        style.mark_point(ax, place, name)
    return entries


def _panel(
    ax: "Axes", picture: Picture, show: str, contours: Contours | None, scale: "ScalarMappable"
) -> Entries:
    if len(picture.axes) > 2:
        raise ModelError(
            f"A map over {len(picture.axes)} axes cannot be drawn. Use its arrays, or two axes."
        )
    if show == "steps":
        image, entries = layers.steps(picture, scale)
    elif show == "inertia":
        image, entries = layers.inertia(picture)
    else:
        image, entries = layers.outcomes(picture, pale=show == "flow")
    for setter, values in zip((ax.set_xscale, ax.set_yscale), picture.axes.values(), strict=False):
        setter("log" if style.is_geometric(values) else "linear")
    names = list(picture.axes)
    if len(names) == 1:
        other, more = _along_line(ax, picture, show, image)
        names.append(other)
    else:
        more = _in_plane(
            ax, picture, show, image, show == "outcome" if contours is None else contours
        )
    if picture.marks:
        names = [f"{name}, from a to {end}" for name, end in zip(names, "bc", strict=True)]
    style.finish(ax, names[0], names[1], _title(picture, show))
    return entries | more


def _colour_bar(axes: Sequence["Axes"], scale: "ScalarMappable") -> None:
    bar = axes[0].figure.colorbar(
        scale, ax=axes[0] if len(axes) == 1 else axes, aspect=25, pad=0.03
    )
    bar.set_label("steps to a maximum", size=axes[0].xaxis.label.get_fontsize())
    bar.ax.tick_params(labelsize=8)
    if bar.ax.get_yscale() == "log":
        style.plain_log_ticks(bar.ax.yaxis)
    else:
        bar.locator.set_params(integer=True)  # type: ignore[call-arg]


def attraction(
    ax: "Axes | None", picture: Picture, show: str = "outcome", contours: Contours | None = None
) -> "Axes":
    """One map, with its legend. By default only the outcomes have contours."""
    ax, scale = (
        style.axes_for(ax, (5.4, 4.8) if show == "steps" else (7.0, 4.6)),
        layers.step_scale([picture]),
    )
    entries = _panel(ax, picture, show, contours, scale)
    if show == "steps":
        _colour_bar([ax], scale)
    style.legend_outside(ax, [entries[key] for key in sorted(entries)], below=show == "steps")
    return ax


def _new_panels(count: int) -> np.ndarray:
    import matplotlib.pyplot as plt

    rows = -(-count // _MOST_IN_A_ROW)
    columns = -(-count // rows)
    size = max(2.5 * columns, 7.0), 2.9 * rows + 0.8
    axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes


def side_by_side(
    given: "Sequence[Axes] | np.ndarray | None",
    pictures: Sequence[Picture],
    show: str = "outcome",
    contours: Contours | None = None,
) -> np.ndarray:
    """One panel for each picture, with one legend and one scale of steps for all."""
    count = len(pictures)
    axes = np.ravel(_new_panels(count) if given is None else np.asarray(given, object))[:count]
    if len(axes) < count:
        raise ModelError(f"There are {count} maps to draw, and only {len(axes)} axes.")
    entries: Entries = {}
    scale = layers.step_scale(pictures)
    for ax, picture in zip(axes, pictures, strict=True):
        entries |= _panel(ax, picture, show, contours, scale)
    if show == "steps":
        _colour_bar(list(axes), scale)
    style.figure_legend(axes[0].figure, [entries[key] for key in sorted(entries)])
    return axes
