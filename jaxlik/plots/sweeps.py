"""The bifurcation diagram of a sweep, above the shares of its maxima."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxlik.errors import ModelError
from jaxlik.plots import style

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

TwoAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"
_MARKS = {
    "fold": ("o", "fold"),
    "branch_point": ("D", "branch point"),
    "overtake": ("^", "overtaking"),
    "boundary": ("s", "boundary"),
}
_GREY = "#777777"


class Points(NamedTuple):
    branch: np.ndarray
    value: np.ndarray
    height: np.ndarray
    index: np.ndarray  # type: ignore[assignment]


class Events(NamedTuple):
    kind: np.ndarray
    value: np.ndarray
    height: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Shares(NamedTuple):
    value: np.ndarray
    branch: np.ndarray
    share: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Picture(NamedTuple):
    """The arrays that a sweep is drawn from. A height is a value of `label`."""

    title: str
    name: str
    label: str
    solver: str
    values: np.ndarray
    points: Points
    events: Events
    meetings: np.ndarray
    """Rows of an event, and a branch that ends at it."""
    shares: Shares


def _look(picture: Picture, branch: int, index: int) -> tuple[str, str, str]:
    """The colour, the dashes, and the legend's words."""
    if index:
        return (_GREY, "--", "saddle") if index == 1 else (_GREY, ":", "index 2 or more")
    totals = np.bincount(picture.shares.branch, picture.shares.share)
    listed = np.unique(picture.shares.branch)
    most_reached = sorted(listed[np.argsort(-totals[listed], kind="stable")][: style.COLOURED])
    if branch in most_reached:
        return style.SERIES[most_reached.index(branch)], "-", f"maximum, branch {branch}"
    return style.SERIES[style.COLOURED], "-", "other maxima"


def _branches(ax: "Axes", picture: Picture) -> list["Artist"]:
    points, events, handles = picture.points, picture.events, dict[str, "Artist"]()
    for branch in np.unique(points.branch):
        own, ends = points.branch == branch, picture.meetings[picture.meetings[:, 1] == branch, 0]
        value = np.append(points.value[own], events.value[ends])
        height = np.append(points.height[own], events.height[ends])
        index, order = points.index[own][0], np.argsort(value, kind="stable")
        colour, dashes, label = _look(picture, branch, index)
        (line,) = ax.plot(value[order], height[order], dashes, color=colour, label=label, lw=1.0)
        if not index:  # A dot marks each value at which a search was made.
            searched = np.flatnonzero(np.isin(value[order], picture.values)).tolist()
            line.set(linewidth=1.6, marker=".", markersize=5, markevery=searched)
        line.set_zorder(2.5 if colour in style.SERIES[: style.COLOURED] else 2)
        handles.setdefault(label, line)
    shown: list[Artist] = sorted(handles.values(), key=lambda line: -line.get_zorder())
    for kind, (marker, label) in _MARKS.items():
        if (own := events.kind == kind).any():
            ax.hlines(
                events.height[own], events.lower[own], events.upper[own], "black", linewidth=0.8
            )
            place = events.value[own], events.height[own]
            shown += ax.plot(*place, marker, ms=5, mfc="white", mec="black", zorder=3, label=label)
    return shown


def _shares(ax: "Axes", picture: Picture) -> None:
    shares = picture.shares
    for branch in np.unique(shares.branch):
        own, colour = shares.branch == branch, _look(picture, branch, 0)[0]
        share = shares.share[own]
        errors = [share - shares.lower[own], shares.upper[own] - share]
        ax.errorbar(
            shares.value[own], share, errors, color=colour, marker=".", lw=1.2, elinewidth=0.8
        )
    ax.set_ylim(0, min(1.15 * shares.upper.max(initial=0.01), 1.03))
    style.per_cent(ax.yaxis)
    style.finish(ax, picture.name, f"share of starts,\n{picture.solver}")


def sweep(given: "TwoAxes | None", picture: Picture) -> np.ndarray:
    """On two axes, or the branches alone on one."""
    import matplotlib.pyplot as plt

    if given is None:
        layout = {"figsize": (7.0, 5.0), "layout": "constrained", "height_ratios": (2.2, 1)}
        given = plt.subplots(2, sharex=True, **layout)[1]  # type: ignore[call-overload]
    axes = np.ravel(np.asarray(given, object))
    if len(axes) not in (1, 2):
        raise ModelError(f"A sweep is drawn on one or two axes, not {len(axes)}.")
    handles = _branches(axes[0], picture)
    style.finish(axes[0], picture.name * (len(axes) == 1), picture.label, picture.title)
    for ax in axes[1:]:
        _shares(ax, picture)
    for ax in axes:
        ax.set_xscale("log" if style.is_geometric(picture.values) else "linear")
        ax.update_datalim(np.c_[picture.values, 0 * picture.values], updatey=False)
        ax.autoscale(axis="x")
    style.legend_outside(axes[-1] if style.is_narrow(axes[0]) else axes[0], handles)
    return axes
