"""The tree of a landscape: a disconnectivity graph (Becker and Karplus 1997), with maxima on top."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlik.plots import style

_LIKELIHOOD_LEVEL = 1.920729
"""Half the 95% point of chi-squared on one degree of freedom."""
_MOST_NAMED = 12
_PAPER = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85}
_DEEP = 10.0
"""In a tree deeper than this, the lower levels are squeezed, to leave room for those that matter."""
_INK = "#333333"


def tree(ax: Any, title: str, forest: Sequence[Any], maxima: int, others: Sequence[str]) -> Any:
    """The nodes are numbered with the `maxima` first. `others` says what each of the rest is."""
    from matplotlib.lines import Line2D

    ax = style.axes_for(ax, (7.0, 4.6))
    branches = [branch for each in forest for branch in each.walk()]
    nodes = [branch for branch in branches if not branch.parts]
    best = max(leaf.level for leaf in nodes)
    low = min(best - _LIKELIHOOD_LEVEL, *(branch.level for branch in branches))
    span = best - low
    place = {leaf.nodes: float(x) for x, leaf in enumerate(nodes)}
    for branch in (each for each in branches if each.parts):
        place[branch.nodes] = float(np.mean([place[part.nodes] for part in branch.parts]))

    floor = _scale_logliks(ax, best, low)
    handles = _draw_joins(ax, branches, place) | _draw_stems(ax, forest, place, floor)
    handles |= _draw_leaves(ax, nodes, maxima, others, _decimals(min(span, _DEEP / 2)))
    level = {"color": style.SERIES[6], "linestyle": "--", "lw": 1, "zorder": 0}
    line = ax.axhline(best - _LIKELIHOOD_LEVEL, label="95% level, 1.92 below the best", **level)
    dot = Line2D([], [], marker="o", ls="", color=style.SERIES[0], label="maximum, with its row")
    ax.set(xticks=[], xlim=(-0.6, len(nodes) - 0.4))
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    style.finish(ax, "", "log-likelihood" + ", on a squeezed scale" * (span >= _DEEP), title)
    style.legend_outside(ax, [dot, *handles.values(), line], below=True)
    return ax


def _draw_joins(ax: Any, branches: Sequence[Any], place: dict[Any, float]) -> dict[str, Any]:
    """This and the next two return the legend's entries for what they drew."""
    handles = {}
    for branch in (each for each in branches if each.parts):
        xs, ys = [place[part.nodes] for part in branch.parts], [part.level for part in branch.parts]
        ax.plot(np.repeat(xs, 2), [ys[0], branch.level, branch.level, ys[1]], color=_INK, lw=1.2)
        if branch.level < min(ys):  # Another supremum can lead straight up, with no saddle.
            mark = {"color": _INK, "markersize": 6, "markeredgewidth": 1.5, "label": "saddle"}
            (handles["saddle"],) = ax.plot(place[branch.nodes], branch.level, "x", **mark)
    return handles


def _draw_stems(
    ax: Any, forest: Sequence[Any], place: dict[Any, float], floor: float
) -> dict[str, Any]:
    apart = len(forest) > 1
    for each in forest:
        stem = {"color": _INK, "lw": 1.2, "linestyle": ":" if apart else "-"}
        (line,) = ax.plot([place[each.nodes]] * 2, [each.level, floor], **stem)
    line.set_label("no route found between these")
    return {"stem": line} if apart else {}


def _draw_leaves(
    ax: Any, nodes: Sequence[Any], maxima: int, others: Sequence[str], decimals: int
) -> dict[str, Any]:
    handles, named_in_full = {}, len(nodes) <= _MOST_NAMED
    above = {"xytext": (0, 7), "textcoords": "offset points", "ha": "center", "va": "bottom"}
    for x, leaf in enumerate(nodes):
        (index,), spot = leaf.nodes, (x, leaf.level)
        if index < maxima:
            ax.plot(*spot, "o", color=style.SERIES[min(index, style.COLOURED)], ms=9, zorder=3)
        else:
            mark = {"color": _INK, "mfc": "white", "label": "a supremum that is no strict maximum"}
            (handles["other"],) = ax.plot(*spot, "s", ms=7, zorder=3, **mark)
        name = f"{index}" if index < maxima else others[index - maxima]
        if named_in_full or index < maxima:
            text = f"{name}\n{leaf.level:.{decimals}f}" if named_in_full else name
            ax.annotate(
                _signed(text), spot, fontsize=7 if style.is_narrow(ax) else 8, bbox=_PAPER, **above
            )
    return handles


def _scale_logliks(ax: Any, best: float, low: float) -> float:
    """Set the vertical axis, with room for the labels above and the stem below. Returns its foot."""
    from matplotlib.ticker import FuncFormatter

    knee = _DEEP**3 if best - low < _DEEP else max(_LIKELIHOOD_LEVEL, (best - low) / _DEEP)

    def squeezed(loglik: Any) -> Any:
        return np.arcsinh((loglik - best) / knee)

    def loglik_of(place: Any) -> Any:
        return best + knee * np.sinh(place)

    ax.set_yscale("function", functions=(squeezed, loglik_of))
    bottom, upper = squeezed(low), squeezed(best)
    limits = loglik_of(np.array([1.1 * bottom - 0.1 * upper, 1.16 * upper - 0.16 * bottom]))
    if best - low >= _DEEP:
        wanted = loglik_of(np.linspace(bottom, upper, 8))
        spacing = 10 ** np.floor(np.log10(np.gradient(wanted) / 2))
        ax.set_yticks(np.unique(np.round(wanted / spacing) * spacing))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _signed(f"{y + 0:.10g}")))
    ax.set_ylim(*limits)
    return float(limits[0])


def _signed(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def _decimals(span: float) -> int:
    return int(np.clip(3 - np.floor(np.log10(span)), 0, 6))
