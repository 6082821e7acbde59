"""A fitted distribution beside the nonparametric estimate."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlik.plots import style

_PER_CENTS = np.array([1e-4, 1e-3, 0.01, 0.1, 0.3, 1, 3, 10, 25, 50, 75, 90, 99, 99.9])
_FINE_PER_CENTS = np.append(
    np.outer(10.0 ** np.arange(-8, 1), [1, 2, 5]), [10, 20, 30, 50, 70, 90, 99]
)
_FEWEST_TICKS = 4
_BAND_ALPHA = 0.15
_OFF_THE_PAPER = (1e-11, 1 - 1e-8)
"""A band is kept within these shares, or its other edge would vanish with the one that left."""


class Falls(NamedTuple):
    """The steps of a nonparametric estimate of survival."""

    value: np.ndarray
    before: np.ndarray
    after: np.ndarray
    exact: np.ndarray
    """Whether the fall is at the value itself, and not somewhere before it."""
    last_seen: float

    def middles(self) -> np.ndarray:
        """Where to plot each as a point."""
        return np.where(self.exact, (self.before + self.after) / 2, self.after)


class Curve(NamedTuple):
    """Survival, over a picture's grid."""

    label: str
    fitted: np.ndarray
    band: Sequence[np.ndarray] | None = None
    falls: Falls | None = None


class Picture(NamedTuple):
    """What one plot is drawn from."""

    title: str
    axis: str
    level: float
    grid: np.ndarray
    curves: list[Curve]


def _ink(picture: Picture, index: int) -> str:
    """The data of a lone level are black, and those of several take their curves' colours."""
    alone = index == 0 and sum(curve.falls is not None for curve in picture.curves) == 1
    return "black" if alone else style.series(index)["color"]


def _fitted(
    ax: Any,
    picture: Picture,
    ordinate: Callable[[np.ndarray], np.ndarray],
    data_look: dict[str, Any],
) -> list[Any]:
    """Draw the lines and their bands, and return the whole legend."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles, bands = [], 0
    for index, curve in enumerate(picture.curves):
        colour, dashes = style.series(index)["color"], "--" if curve.falls is None else "-"
        handles += ax.plot(
            picture.grid,
            ordinate(curve.fitted),
            dashes,
            color=colour,
            label=curve.label,
            zorder=1.5,
        )
        if curve.band is not None and np.isfinite(curve.band[0]).any():
            ax.fill_between(
                picture.grid,
                *map(ordinate, curve.band),
                color=colour,
                alpha=_BAND_ALPHA,
                linewidth=0,
            )
            bands += 1
    if any(curve.falls is not None for curve in picture.curves):
        handles.append(Line2D([], [], color="black", label="nonparametric estimate", **data_look))
    if bands:
        colour = "grey" if bands > 1 else style.SERIES[0]
        label = f"{100 * picture.level:g}% pointwise band"
        handles.append(Patch(color=colour, alpha=_BAND_ALPHA, linewidth=0, label=label))
    ax.grid(alpha=0.3)
    return handles


def _axes(ax: Any, picture: Picture) -> Any:
    return style.axes_for(ax, (7.0 if len(picture.curves) > 1 else 6.4, 4.4))


def probability(
    ax: Any, picture: Picture, logarithmic: bool, stretch: Callable[[np.ndarray], np.ndarray]
) -> Any:
    """`stretch` turns the share at or below a value into an ordinate."""
    ax, look, ordinates = (
        _axes(ax, picture),
        {"marker": "o", "markersize": 3.5, "linestyle": ""},
        [],
    )
    for index, curve in enumerate(picture.curves):
        if curve.falls is not None:
            ordinates.append(stretch(1 - curve.falls.middles()))
            is_dense = len(ordinates[-1]) > style.MOST_VECTOR_POINTS
            ink = _ink(picture, index)
            ax.plot(curve.falls.value, ordinates[-1], color=ink, rasterized=is_dense, **look)
    handles = _fitted(
        ax, picture, lambda survival: stretch(np.clip(1 - survival, *_OFF_THE_PAPER)), look
    )
    shown = np.concatenate([*ordinates, np.zeros(0)])
    shown = (
        shown[np.isfinite(shown)] if np.isfinite(shown).any() else stretch(np.array([0.01, 0.9]))
    )
    margin = max(0.17 * np.ptp(shown), 0.4)
    for per_cents in (_PER_CENTS, _FINE_PER_CENTS):
        places = stretch(per_cents / 100)
        if (
            np.count_nonzero((places > shown.min() - margin) & (places < shown.max() + margin))
            >= _FEWEST_TICKS
        ):
            break
    ax.set_yticks(places, [f"{each:g}" for each in per_cents])
    ax.set(
        ylim=(shown.min() - margin, shown.max() + margin),
        xscale="log" if logarithmic else "linear",
        xlim=picture.grid[[0, -1]],
    )
    if logarithmic:
        style.plain_log_ticks(ax.xaxis)
    return style.finish(
        ax, picture.axis, "per cent at or below", picture.title, handles, len(picture.curves) > 1
    )


def survival(ax: Any, picture: Picture) -> Any:
    """The curves over the estimate's steps. A fall within an interval is drawn at its end."""
    ax, look = _axes(ax, picture), {"linewidth": 0.9}
    for index, curve in enumerate(picture.curves):
        if (falls := curve.falls) is not None:
            ordinates = np.append(falls.before[:1] if len(falls.value) else 1.0, falls.after)
            values = np.concatenate([picture.grid[:1], falls.value, [falls.last_seen]])
            ax.step(
                values,
                np.append(ordinates, ordinates[-1]),
                where="post",
                color=_ink(picture, index),
                **look,
            )
    handles = _fitted(ax, picture, np.asarray, look)
    ax.set(xlim=picture.grid[[0, -1]])
    ax.ticklabel_format(axis="y", useOffset=False)
    return style.finish(
        ax, picture.axis, "survival", picture.title, handles, len(picture.curves) > 1
    )
