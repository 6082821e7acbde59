"""Colours and conventions that all plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.status import Status

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure, SubFigure

# After Paul Tol's schemes: strong colours for results, pale or grey for failures. Any two on a map differ
# by 14 in CIELAB, also with each kind of dichromacy (Machado, Oliveira and Fernandes 2009).
SERIES = ["#0077BB", "#EE7733", "#00AA75", "#AD3459", "#33B9F1", "#332288", "#CC3311", "#999933"]
COLOURED = 5
"""Maxima beyond this many share one colour."""
FAILURES = {
    Status.BOUNDARY: ("#BBD333", "boundary"),
    Status.FLAT: ("#FFA8D9", "flat or merged"),
    Status.SADDLE: ("#663332", "saddle"),
    Status.DIVERGED: ("#EEDD88", "diverged"),
    Status.NONFINITE: ("#EBEBEB", "non-finite"),
    Status.STALLED: ("#A7A7A7", "stalled"),
    Status.MAX_STEPS: ("#808080", "out of steps"),
}
NEAR_MISS = ("#9AE6FF", "just short of the best")
MOST_VECTOR_POINTS = 2000
"""More points than this are rasterised, to keep a PDF or an SVG small."""

_NARROW = 4.2
"""In inches. Axes with less room than this get smaller text, and their legend below."""
_BELOW_AXIS = 0.42
"""In inches: the room that the tick labels and the axis label take."""
_CHARACTER, _HANDLE = 0.58, 3.2
"""The width of an average character of a legend, and of its symbol, in units of the font size."""


def series(index: int) -> dict[str, str]:
    """A line's colour, and a dash pattern that tells it apart without colour."""
    return {
        "color": SERIES[index % len(SERIES)],
        "linestyle": ["-", "--", "-.", ":"][(index + index // len(SERIES)) % 4],
    }


def plain(text: object) -> str:
    """A user's words, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def axes_for(ax: Any, size: tuple[float, float] = (6.4, 4.4)) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


@np.errstate(all="ignore")
def is_geometric(values: np.ndarray, least_ratio: float = 5.0) -> bool:
    """Whether the values are in proportion, and the largest is this many times the smallest."""
    if len(values) < 3 or values.min() <= 0 or values.max() < least_ratio * values.min():
        return False
    in_ratio, in_difference = (
        np.ptp(each) / abs(each[0]) for each in np.diff([np.log(values), values])
    )
    return bool(in_ratio < min(1e-3, in_difference))


def _room(ax: "Axes") -> float:
    """The width in inches of the part of the figure that is given to these axes."""
    place = ax.get_subplotspec()
    share = (
        ax.get_position().width
        if place is None
        else len(place.colspan) / place.get_gridspec().ncols
    )
    return share * ax.figure.bbox.width / ax.figure.dpi


def is_narrow(ax: "Axes") -> bool:
    return _room(ax) < _NARROW


def finish(
    ax: "Axes",
    x: str,
    y: str,
    title: str = "",
    handles: Sequence["Artist"] = (),
    outside: bool = False,
) -> "Axes":
    """Label the axes. Handles are explicit, since Matplotlib hides labels that start with `_`."""
    text, numbers = (8, 7) if is_narrow(ax) else (10, 9)
    ax.set_xlabel(plain(x), fontsize=text)
    ax.set_ylabel(plain(y), fontsize=text)
    ax.set_title(plain(title), fontsize=text + 0.5, wrap=True)
    ax.tick_params(which="both", labelsize=numbers)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(numbers)
    if handles and (outside or is_narrow(ax)):
        legend_outside(ax, handles)
    elif handles:
        legend(ax, handles)
    _lay_out(ax)
    return ax


def _lay_out(ax: "Axes") -> None:
    """A user's own small figure would cut off the text, unless something lays it out."""
    figure = ax.figure.figure
    if figure.get_layout_engine() is None and figure.axes == [ax] and ax.get_subplotspec():
        figure.set_layout_engine("tight", pad=0.4)


def legend(owner: Any, handles: Sequence["Artist"], fontsize: float = 8.5, **options: Any) -> None:
    box = owner.legend(handles, ["-"] * len(handles), fontsize=fontsize, **options)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set_text(plain(handle.get_label()))


def _in_columns(handles: Sequence["Artist"], room: float) -> dict[str, Any]:
    """The options of a legend with as many columns as fit in this many inches."""
    size = 7 if room < _NARROW else 8.5
    lengths = np.array([max(map(len, str(each.get_label()).split("\n"))) for each in handles])

    def fits(count: int) -> bool:
        widths = [_CHARACTER * column.max() + _HANDLE for column in np.array_split(lengths, count)]
        return sum(widths) * size / 72 < room

    ncols = max(filter(fits, range(1, len(handles) + 1)), default=1)
    spacing = {"columnspacing": 1.0, "handlelength": 1.6, "handletextpad": 0.4, "labelspacing": 0.3}
    return {"ncols": ncols, "fontsize": size, "frameon": False, "borderaxespad": 0, **spacing}


def legend_outside(ax: "Axes", handles: Sequence["Artist"], below: bool = False) -> None:
    """To the right of wide axes, and below narrow ones."""
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    if not handles:
        return
    if not (below or is_narrow(ax)):
        legend(ax, handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
        return
    figure, place = ax.figure, ax.get_subplotspec()
    is_alone = place is not None and len(place.colspan) == place.get_gridspec().ncols
    drop = _BELOW_AXIS * (1 if is_narrow(ax) else 1.15) * (1 if len(ax.get_xticks()) else 0.1)
    anchor = blended_transform_factory(
        figure.transSubfigure if is_alone else ax.transAxes, ax.transAxes
    )
    legend(
        ax,
        handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=anchor + ScaledTranslation(0, -drop, figure.dpi_scale_trans),
        **_in_columns(handles, _room(ax) * (0.96 if is_alone else 0.8)),
    )


def figure_legend(figure: "Figure | SubFigure", handles: Sequence["Artist"]) -> None:
    """One for all the panels, below them."""
    if handles:
        place = "outside lower center" if figure.get_constrained_layout() else "lower center"
        legend(
            figure,
            handles,
            loc=place,
            **_in_columns(handles, 0.96 * figure.bbox.width / figure.dpi),
        )


def per_cent(axis: "Axis") -> None:
    from matplotlib.ticker import PercentFormatter

    axis.set_major_formatter(PercentFormatter(1.0))


def plain_log_ticks(axis: Any) -> None:
    """Ordinary numbers on a logarithmic axis, with more of them if it is short."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    locator = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
    axis.set_major_locator(ticker.MaxNLocator(6) if decades < 0.8 else locator)
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def mark_estimate(ax: "Axes", point: Sequence[float]) -> "Artist":
    """A ring, through which even a small basin shows."""
    from matplotlib.patheffects import withStroke

    ring = {
        "markersize": 8,
        "markerfacecolor": "none",
        "markeredgecolor": "black",
        "markeredgewidth": 0.9,
    }
    (line,) = ax.plot(*point, "o", label="estimate", zorder=5, scalex=False, scaley=False, **ring)  # type: ignore[arg-type]
    line.set_path_effects([withStroke(linewidth=1.7, foreground="white")])
    return line


def mark_point(ax: "Axes", point: Sequence[float], name: str) -> None:
    """A dot, with its name beside it."""
    ax.plot(*point, "k.", markersize=3, zorder=5, scalex=False, scaley=False)
    ax.annotate(
        name, (point[0], point[1]), (3, 2), textcoords="offset points", fontsize=8, zorder=5
    )
