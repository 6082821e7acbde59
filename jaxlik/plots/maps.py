"""Domains of attraction."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlik.errors import ModelError
from jaxlik.plots import style

_SMOOTHING = 5
"""In starts: a little more than half the spacing of a refined map's first lattice."""


@dataclasses.dataclass(frozen=True)
class Picture:
    """The arrays that one map is drawn from."""

    title: str
    axes: dict[str, np.ndarray]
    rank: np.ndarray
    """Each start's maximum, counted among all known ones from the highest; -1 for none."""
    logliks: np.ndarray
    """The log-likelihood of each known maximum."""
    status: np.ndarray
    n_steps: np.ndarray
    evaluated: np.ndarray
    contour_axes: list[np.ndarray]
    contour_drop: np.ndarray
    estimate: list[float] | None
    marks: dict[str, list[float]]
    near_misses: np.ndarray


def name_of_maximum(picture: Picture, rank: int) -> str:
    return f"{'best maximum' if rank == 0 else f'maximum {rank}'}, {picture.logliks[rank]:.7g}"


def _log_steps(picture: Picture) -> np.ndarray:
    """A filled-in start has no steps of its own, so a refined map shows each basin's local mean."""
    steps = np.log1p(picture.n_steps)
    if picture.evaluated.all():
        return steps
    from scipy.ndimage import gaussian_filter, uniform_filter

    # The runs crowd along the edges, and must not outweigh the few inside.
    weights = picture.evaluated / uniform_filter(picture.evaluated * 1.0, 2 * _SMOOTHING).clip(0.01)
    ranks = np.minimum(picture.rank, style.COLOURED)
    for rank in np.unique(ranks[ranks >= 0]):
        basin = ranks == rank
        total, weight = (gaussian_filter(basin * weights * each, _SMOOTHING) for each in (steps, 1))
        np.divide(total, weight, out=steps, where=basin & (weight > 0))
    return steps


def _colours(picture: Picture) -> tuple[np.ndarray, dict[Any, Any]]:
    """An RGB image, and a legend entry for each kind of outcome in it, under a sortable key."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    image, handles = np.ones((*picture.rank.shape, 3), np.float32), {}
    rank = np.minimum(picture.rank, style.COLOURED)
    for index in np.unique(rank[rank >= 0]):
        label = "lower maxima" if index == style.COLOURED else name_of_maximum(picture, index)
        image[rank == index] = to_rgb(style.SERIES[index])
        handles[0, index] = Patch(color=style.SERIES[index], label=label)
    for status, (colour, label) in style.FAILURES.items():
        if (failed := (picture.status == status) & ~picture.near_misses).any():
            image[failed] = to_rgb(colour)
            handles[1, status] = Patch(color=colour, label=label)
    if picture.near_misses.any():
        colour, label = style.NEAR_MISS
        image[picture.near_misses] = to_rgb(colour)
        handles[1, -1] = Patch(color=colour, label=label)
    if (rank >= 0).any():
        steps = _log_steps(picture)[rank >= 0]
        few, many = np.quantile(steps, [0.01, 0.99])
        slow = np.clip((steps - few) / max(many - few, 0.3), 0, 1)[:, None]
        tint = np.maximum(0.45 - 0.75 * slow, 0)
        image[rank >= 0] = (image[rank >= 0] * (1 - tint) + tint) * np.minimum(
            1.45 - 0.75 * slow, 1
        )
    return image, handles


def _is_geometric(values: np.ndarray) -> bool:
    if len(values) < 3 or values.min() <= 0 or values.max() < 5 * values.min():
        return False
    return bool(np.allclose(values[1:] / values[:-1], values[1] / values[0], rtol=1e-3))


def _panel(ax: Any, picture: Picture) -> dict[Any, Any]:
    from matplotlib.patches import Patch

    if len(picture.axes) > 2:
        raise ModelError(
            f"A map over {len(picture.axes)} axes cannot be drawn. Use its arrays, or two axes."
        )
    names, values = list(picture.axes), list(picture.axes.values())
    image, handles = _colours(picture)
    for setter, each in zip((ax.set_xscale, ax.set_yscale), values, strict=False):
        setter("log" if _is_geometric(each) else "linear")
    if len(names) == 1:
        ax.scatter(values[0], picture.n_steps, c=image, s=14)
        if picture.estimate:
            handles[3, 0] = ax.axvline(
                picture.estimate[0], color="black", linewidth=0.8, label="estimate"
            )
    else:
        order = np.ix_(*(np.argsort(each) for each in values))
        ax.pcolormesh(
            *map(np.sort, values),
            image[order].transpose(1, 0, 2),
            shading="nearest",
            rasterized=True,
        )
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        for line in style.contours(ax, picture.contour_axes, picture.contour_drop):
            handles[3, 1] = line
        if picture.estimate:
            handles[3, 0] = style.mark_estimate(ax, picture.estimate)
        for name, place in picture.marks.items():
            style.mark_point(ax, place, name)
        ax.set(**limits)
    title = picture.title
    if (picture.rank >= 0).any():
        few, many = np.quantile(picture.n_steps[picture.rank >= 0], [0.01, 0.99])
        title += f", {few:.0f} to {many:.0f} steps"
        handles[2, 0] = Patch(color="none", label="darker: more steps")
    if not picture.evaluated.all():
        title += f"\n{picture.evaluated.mean():.0%} run, the rest filled in"
    if picture.marks:
        names = [f"{name}, from a to {end}" for name, end in zip(names, "bc", strict=True)]
    style.finish(ax, names[0], [*names, "steps"][1])
    ax.set_title(style.plain(title), fontsize=9.5)
    return handles


def attraction(ax: Any, picture: Picture) -> Any:
    """One map, with its legend."""
    ax = style.axes_for(ax, (7.6, 4.8))
    handles = _panel(ax, picture)
    style.legend(
        ax,
        [handles[key] for key in sorted(handles)],
        loc="upper left",
        bbox_to_anchor=(1.02, 1),
        frameon=False,
    )
    return ax


def side_by_side(axes: Any, pictures: Mapping[str, Picture]) -> np.ndarray:
    """One panel for each picture, and one legend for all."""
    import matplotlib.pyplot as plt

    count = len(pictures)
    if axes is None:
        rows = -(-count // 5)
        columns = -(-count // rows)
        size = (max(3.3 * columns, 6.0), 3.3 * rows + 0.8)
        axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[
            1
        ].ravel()
        for spare in axes[count:]:
            spare.remove()
    axes = np.ravel(axes)[:count]
    if len(axes) < count:
        raise ModelError(f"There are {count} maps to draw, and only {len(axes)} axes.")
    handles: dict[Any, Any] = {}
    for ax, picture in zip(axes, pictures.values(), strict=True):
        handles |= _panel(ax, picture)
    figure = axes[0].figure
    place = "outside lower center" if figure.get_constrained_layout() else "lower center"
    across = max(int(figure.figure.get_figwidth() / 2.3), 2)
    style.legend(
        figure, [handles[key] for key in sorted(handles)], loc=place, ncols=across, frameon=False
    )
    return axes
