"""Pictures of many runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxlik.core.status import Status
from jaxlik.plots import style

_ROUNDING = 1e-13
"""A gain below this share of the log-likelihood is not drawn."""


def outcomes(
    ax: Any, title: str, logliks: np.ndarray, shares: np.ndarray, status: np.ndarray
) -> Any:
    """A bar for each maximum and each kind of failure."""
    ax = style.axes_for(ax)
    bars = [
        (f"maximum {loglik:.7g}", share, style.SERIES[min(i, 5)])
        for i, (loglik, share) in enumerate(zip(logliks[:8], shares, strict=False))
    ]
    if len(shares) > 8:
        bars.append((f"{len(shares) - 8} lower maxima", shares[8:].sum(), style.SERIES[5]))
    bars += [
        (name, np.mean(status == each), colour)
        for each, (colour, name) in style.FAILURES.items()
        if each in status
    ]
    names, widths, colours = zip(*bars, strict=True)
    drawn = ax.barh(range(len(bars)), widths, color=colours, tick_label=names)
    ax.bar_label(drawn, [f"{width:.1%}" for width in widths], padding=3, fontsize=8)
    ax.invert_yaxis()
    ax.margins(x=0.3 if style.is_narrow(ax) else 0.15)
    style.per_cent(ax.xaxis)
    return style.finish(ax, f"share of {len(status):,} starts", "", title)


def shares(
    ax: Any,
    success: Mapping[str, np.ndarray],
    near_misses: Mapping[str, np.ndarray],
    status: Mapping[str, np.ndarray],
) -> Any:
    """A stacked bar of outcomes for each solver."""
    ax = style.axes_for(ax, (7.0, 1.8 + min(0.45 * len(success), 1.5 + 0.22 * len(success))))
    best, near = (
        np.array([each.mean() for each in runs.values()]) for runs in (success, near_misses)
    )
    ended = {
        kind: np.array([np.mean((status[name] == kind) & ~near_misses[name]) for name in status])
        for kind in Status
    }
    parts = [
        (best, style.SERIES[0], "best maximum"),
        (near, *style.NEAR_MISS),
        (ended[Status.CONVERGED] - best, style.SERIES[1], "other maxima"),
    ]
    parts += [(ended[kind], *look) for kind, look in style.FAILURES.items()]
    left, handles = 0 * best, []
    for widths, colour, label in parts:
        if widths.max() > 1e-12:
            handles.append(ax.barh(range(len(best)), widths, left=left, color=colour, label=label))
            left = left + widths
    ax.set_yticks(range(len(best)), [style.plain(name) for name in success])
    ax.set(xlim=(0, 1), ylim=(len(best) - 0.4, -0.6))
    style.per_cent(ax.xaxis)
    return style.finish(ax, "share of starts", "", "Where each solver ends", handles, outside=True)


def _solved_within(ax: Any, costs: Mapping[str, np.ndarray], least: float, *words: str) -> Any:
    """For each solver, the share of starts solved at each cost. A failed run's cost is not finite."""
    ax = style.axes_for(ax, (7.0, 4.4))
    every = np.concatenate(list(costs.values()))
    grid = np.geomspace(least, 1.5 * every[np.isfinite(every)].max(initial=2 * least), 400)
    handles = []
    for index, (name, own) in enumerate(costs.items()):
        reached = np.searchsorted(np.sort(own), grid * (1 + 1e-12)) / len(own)
        handles += ax.step(grid, reached, where="post", label=name, **style.series(index))
    handles.sort(key=lambda line: -line.get_ydata()[-1])  # As the lines stand at the right edge.
    ax.set(xscale="log", xlim=grid[[0, -1]], ylim=(-0.02, 1.02))
    style.plain_log_ticks(ax.xaxis)
    style.per_cent(ax.yaxis)
    return style.finish(ax, words[0], words[1], words[2], handles, outside=True)


def performance_profile(ax: Any, costs: Mapping[str, np.ndarray], unit: str, solved: str) -> Any:
    """Dolan and Moré's (2002) profile."""
    with np.errstate(invalid="ignore"):
        least = np.min(list(costs.values()), axis=0)
        ratios = {name: own / least for name, own in costs.items()}
    x = f"{unit} / least from that start"
    return _solved_within(ax, ratios, 1.0, x, solved, "Performance profile")


def data_profile(ax: Any, costs: Mapping[str, np.ndarray], unit: str, solved: str) -> Any:
    """Moré and Wild's (2009) profile."""
    least = float(np.nan_to_num(np.min(list(costs.values())), posinf=1.0))
    return _solved_within(
        ax, costs, least / 1.2, f"budget for a start, in {unit}", solved, "Data profile"
    )


def success_grid(
    ax: Any, shares: np.ndarray, rows: Sequence[Any], columns: Sequence[Any], title: str
) -> Any:
    """A share in each cell, as a shade and in per cent."""
    longest = max(len(str(name)) for name in rows)
    ax = style.axes_for(ax, (2 + 0.07 * longest + 0.42 * len(columns), 2 + 0.26 * len(rows)))
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        ink = "white" if share > 0.55 else "black"
        ax.text(column, row, f"{100 * share:.0f}", ha="center", va="center", color=ink, fontsize=8)
    ax.set_yticks(range(len(rows)), [style.plain(name) for name in rows], fontsize=8)
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor", "fontsize": 8}
    ax.set_xticks(range(len(columns)), [style.plain(name) for name in columns], **slanted)
    return style.finish(ax, "", "", title)


def convergence(ax: Any, curves: Mapping[str, np.ndarray], best: float, start: int) -> Any:
    """Each curve's rows are (step, log-likelihood). A linear rate of convergence is a straight line."""
    ax = style.axes_for(ax, (7.0, 4.4))
    handles = []
    for index, (name, curve) in enumerate(curves.items()):
        gap = best - curve[:, 1]
        gap[gap < _ROUNDING * (1 + abs(best))] = np.nan
        handles += ax.plot(
            curve[:, 0], gap, marker=".", markersize=3, label=name, **style.series(index)
        )
    ax.set(yscale="log")
    ax.set_xlim(left=0)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return style.finish(
        ax,
        "step",
        "log-likelihood still to gain",
        f"Convergence from start {start}",
        handles,
        outside=True,
    )


def success_by_distance(
    ax: Any, title: str, distance: np.ndarray, success: np.ndarray, radius: float
) -> Any:
    """The share of starts that returned, against their distance from the estimate."""
    ax = style.axes_for(ax)
    order = np.argsort(distance)
    # Few starts fall near the centre of a ball, so the bins there are small, and they grow outwards.
    edges = np.unique(np.geomspace(min(20, len(order)), len(order), 16).astype(int))
    bins = np.split(order, edges[:-1])
    centres, rates = np.array([(distance[rows].mean(), success[rows].mean()) for rows in bins]).T
    errors = np.sqrt(rates * (1 - rates) / [len(rows) for rows in bins])
    handles = [
        ax.errorbar(
            centres,
            rates,
            errors,
            marker="o",
            markersize=4,
            color=style.SERIES[0],
            label="success, with its standard error",
        )
    ]
    text = (
        f"nearest failure: {radius:.3g}" if not success.all() else f"no failure within {radius:.3g}"
    )
    handles.append(ax.axvline(radius, color=style.SERIES[1], linestyle="--", label=text))
    ax.set(xlim=(0, None), ylim=(-0.02, 1.05))
    style.per_cent(ax.yaxis)
    return style.finish(
        ax, "relative distance from the estimate", "starts that returned to it", title, handles
    )


def criteria(
    ax: Any, groups: Sequence[int], values: Mapping[str, np.ndarray], converged: np.ndarray
) -> Any:
    """Information criteria against the number of groups."""
    ax = style.axes_for(ax)
    handles, failed = [], []
    for index, (name, column) in enumerate(values.items()):
        handles += ax.plot(groups, column, marker="o", label=name, **style.series(index))
        if not converged.all():
            failed = ax.plot(
                np.array(groups)[~converged],
                column[~converged],
                "kx",
                markersize=10,
                label="not converged",
            )
    ax.set_xticks(groups)
    return style.finish(
        ax,
        "groups",
        "criterion (lower is better)",
        "Choosing the number of groups",
        handles + failed,
    )


def histogram(ax: Any, label: str, values: np.ndarray, total: int) -> Any:
    """The converged estimates of one label, out of `total` fits."""
    ax = style.axes_for(ax)
    ax.hist(values, bins=int(np.clip(np.sqrt(len(values)), 5, 60)), color=style.SERIES[0])
    return style.finish(
        ax,
        label,
        "data sets",
        f"{len(values):,} of {total:,} fits converged",
    )


def trends(
    ax: Any, x: str, y: str, title: str, lines: Mapping[str, Sequence[Any]], reference: float | None
) -> Any:
    """Each line is (x, y, standard error); the bars span two standard errors each way."""
    ax = style.axes_for(ax, (7.0, 4.4))
    handles = [
        ax.errorbar(
            [style.plain(v) if isinstance(v, str) else v for v in across],
            values,
            2 * np.asarray(errors),
            marker="o",
            markersize=4,
            capsize=2,
            label=name,
            **style.series(index),
        )
        for index, (name, (across, values, errors)) in enumerate(lines.items())
    ]
    if reference is not None:
        ax.axhline(reference, color="grey", linewidth=0.8)
    return style.finish(ax, x, y, title, handles if len(lines) > 1 else (), outside=True)
