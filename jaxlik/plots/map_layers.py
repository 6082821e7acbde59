"""What a map can show of its starts: their outcomes, steps, inertia or first steps."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxlik.plots import style

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

SHOWN = ("outcome", "steps", "inertia", "flow")
Entries: TypeAlias = "dict[tuple[int, Hashable], Artist]"
"""Those of a legend, under keys that put them in order."""

_NOTHING = "#EBEBEB"
_INERTIAS = ["#4A9BD1", "#F6D8A8", "#E8913C", "#A6401F", "#4D1C0F"]
_PALE = 0.45
"""The strength of the outcomes' colours beneath arrows."""
_LONGEST_ARROW = 0.8
"""As a share of the distance between arrows."""


class Flow(NamedTuple):
    """The first step from some starts. Each array has a row for each, and a column for each axis."""

    starts: np.ndarray
    ends: np.ndarray


@dataclasses.dataclass(frozen=True)
class Picture:
    """The arrays that one map is drawn from."""

    name: str
    axes: dict[str, np.ndarray]
    rank: np.ndarray
    """Each start's maximum, counted among all known ones from the highest; -1 for none."""
    logliks: np.ndarray
    """The log-likelihood of each known maximum."""
    success: np.ndarray
    status: np.ndarray
    n_steps: np.ndarray
    evaluated: np.ndarray
    contour_axes: list[np.ndarray]
    contour_drop: np.ndarray
    estimate: list[float] | None
    marks: dict[str, list[float]]
    near_misses: np.ndarray
    inertia: np.ndarray | None = None
    flow: Flow | None = None
    """These two are computed only to be shown."""


def name_of_maximum(picture: Picture, rank: int) -> str:
    return f"{'best maximum' if rank == 0 else f'maximum {rank}'}, {picture.logliks[rank]:.7g}"


def _painted(
    shape: tuple[int, ...],
    areas: Sequence[tuple[Hashable, np.ndarray, str, str]],
    strength: float = 1.0,
) -> tuple[np.ndarray, Entries]:
    """An RGB image of some areas, each with its key, its starts, its colour and its name."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    image, entries = np.ones((*shape, 3), np.float32), {}
    for key, where, colour, label in areas:
        if where.any():
            image[where] = tint = 1 - strength * (1 - np.array(to_rgb(colour)))
            entries[0, key] = Patch(color=tuple(tint), label=label)
    return image, dict(entries)


def outcomes(picture: Picture, pale: bool = False) -> tuple[np.ndarray, Entries]:
    rank, areas = np.minimum(picture.rank, style.COLOURED), []
    for index in np.unique(rank[rank >= 0]):
        label = "lower maxima" if index == style.COLOURED else name_of_maximum(picture, index)
        areas.append(((0, index), rank == index, style.SERIES[index], label))
    areas.append(((1, 0), picture.near_misses, *style.NEAR_MISS))
    for status, look in style.FAILURES.items():
        areas.append(((2, status), (picture.status == status) & ~picture.near_misses, *look))
    return _painted(rank.shape, areas, _PALE if pale else 1.0)


def step_scale(pictures: Sequence[Picture]) -> "ScalarMappable":
    """One for all the runs that reached a maximum. It is logarithmic if they differ tenfold."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm, Normalize

    steps = np.concatenate([each.n_steps[each.rank >= 0] for each in pictures])
    few, many = (max(steps.min(), 1), max(steps.max(), 1)) if len(steps) else (1, 1)
    norm = (LogNorm if many > 10 * few else Normalize)(few, max(many, few + 1), clip=True)
    return ScalarMappable(norm, "viridis_r")


def steps(picture: Picture, scale: "ScalarMappable") -> tuple[np.ndarray, Entries]:
    arrived = picture.rank >= 0
    image, entries = _painted(arrived.shape, [(0, ~arrived, _NOTHING, "no maximum")])
    image[arrived] = scale.to_rgba(np.maximum(picture.n_steps[arrived], 1))[:, :3]
    return image, entries


def inertia(picture: Picture) -> tuple[np.ndarray, Entries]:
    assert picture.inertia is not None
    most = len(_INERTIAS) - 1
    names = ["concave", "1 upward direction", *(f"{k} upward directions" for k in range(2, most))]
    counts = np.minimum(picture.inertia, most)
    areas = [
        (count, counts == count, colour, name)
        for count, (colour, name) in enumerate(
            zip(_INERTIAS, [*names, f"{most} or more"], strict=True)
        )
    ]
    return _painted(counts.shape, [*areas, (most + 1, counts < 0, _NOTHING, "no Hessian")])


def outline_basin(ax: "Axes", values: Sequence[np.ndarray], success: np.ndarray) -> Entries:
    """The edge of the starts that reach the best maximum. The axes' values must ascend."""
    from matplotlib.lines import Line2D

    if min(success.shape) < 2 or success.all() or not success.any():
        return {}
    ax.contour(*values, success.T * 1.0, [0.5], colors="black", linewidths=0.9)
    return {(1, 0): Line2D([], [], color="black", linewidth=0.9, label="edge of the best's basin")}


def arrows(ax: "Axes", flow: Flow) -> Entries:
    """A step is to scale if it fits between its neighbours. The axes must have their final limits."""
    from matplotlib.lines import Line2D

    to_square = ax.transScale + ax.transLimits
    tails, move = to_square.transform(flow.starts), flow.ends - flow.starts
    is_log = np.array([ax.get_xscale(), ax.get_yscale()]) == "log"
    with np.errstate(all="ignore"):
        # A step beyond zero has no place on a logarithmic axis, so it is drawn along its tangent.
        tips = np.where(is_log & (flow.ends <= 0), flow.starts * np.exp(-1.0), flow.ends)
        vectors = np.where(np.isfinite(move), to_square.transform(tips) - tails, np.nan)
    lengths, longest = np.hypot(*vectors.T), _LONGEST_ARROW / np.sqrt(len(tails))
    entries: Entries = {}
    kinds = [
        (lengths <= longest, "black", "first step"),
        (lengths > longest, "#707070", "first step, shortened"),
    ]
    for number, (chosen, colour, label) in enumerate(kinds):
        if (chosen := chosen & (lengths > 0)).any():
            shown = vectors[chosen] * np.minimum(longest / lengths[chosen], 1.0)[:, None]
            reach = to_square.inverted().transform(tails[chosen] + shown) - flow.starts[chosen]
            parts = *flow.starts[chosen].T, *reach.T
            ax.quiver(
                *parts, color=colour, width=0.004, angles="xy", scale_units="xy", scale=1, zorder=3
            )
            entries[1, number] = Line2D([], [], color=colour, marker=">", ms=4, lw=1, label=label)
    return entries
