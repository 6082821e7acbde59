"""Gather the arrays for each plot of a fit. The drawing is in `jaxlik.plots`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik import backend
from jaxlik.core.linalg import row_norms
from jaxlik.core.parameters.frame import impose
from jaxlik.errors import ModelError
from jaxlik.inference import information
from jaxlik.inference.intervals.wald import normal_quantile
from jaxlik.inference.members import fitted_member
from jaxlik.inference.pictures import life_pictures
from jaxlik.inference.profiles import region
from jaxlik.inference.profiles.profile import Profile, report
from jaxlik.inference.profiles.quantities import quantity_of_label
from jaxlik.models.cells.rows import Rows
from jaxlik.models.families.law import Law, with_all_fields
from jaxlik.models.mixtures.power_law import PowerLaw
from jaxlik.plots import fits as draw
from jaxlik.plots import paths as draw_paths
from jaxlik.plots.contours import Contours
from jaxlik.search.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _bounds(law: Law, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The rows' bounds in the data's own units."""
    full = with_all_fields(rows)
    low = np.where(full.open_low, -np.inf, full.low)
    high = np.where(full.open_high, np.inf, full.high)
    return (np.exp(low), np.exp(high)) if law.logarithmic else (low, high)


def default(estimate: Estimate, ax: "Axes | None") -> "Axes":
    """A power law's lines over the data, and for other models the probability plot."""
    fitted = fitted_member(estimate)
    likelihood, data = fitted.likelihood, fitted.data
    if not isinstance(likelihood, PowerLaw):
        return life_pictures.probability(estimate, ax)
    shown = np.flatnonzero(data.count > 0)
    ages = np.exp(data.loadings[0, 1] + data.loadings[1, 1] * data.features[1])[shown]
    lower, upper = (bound[shown] for bound in _bounds(likelihood.law, data.rows))
    params = fitted.params
    pivot = (float(params["t0"]), float(params["v0"])) if "t0" in params else None
    return draw.power_law(
        ax,
        likelihood.age,
        ages,
        lower=lower,
        upper=upper,
        groups=information.membership(estimate).argmax(1)[shown],
        through=pivot or (1.0, float(params["k"])),
        slopes=np.atleast_1d(params["m"]),
        weights=params.get("p", np.ones(1)),
        pivot=pivot is not None,
    )


def profile_curve(estimate: Estimate, index: int, level: float, ax: "Axes | None") -> "Axes":
    """One label's profile."""
    profile, quantile = (
        Profile(estimate, quantity_of_label(estimate, index)),
        normal_quantile(level),
    )
    values, loglik = profile.along()
    ends = profile.interval(quantile)
    report([profile])
    wald = estimate.flat[index], float(row_norms(estimate.factor[index]))
    drop = loglik - estimate.loglik
    return draw.profile(
        ax,
        profile.quantity.name,
        values,
        drop,
        wald=wald,
        level=level,
        quantile=quantile,
        interval=ends,
    )


def joint_region(estimate: Estimate, indices: list[int], levels: Any, ax: "Axes | None") -> "Axes":
    """The joint profile of two labels."""
    levels = list(levels) if np.iterable(levels) and not isinstance(levels, str) else [levels]
    for level in levels or [None]:
        normal_quantile(level)
    falls = {float(level): region.fall_for(level) for level in sorted(levels)}
    found = region.sheets(estimate, indices, max(falls))
    rivals = [each.flat[indices] for each in estimate.rival_estimates()[: len(found) - 1]]
    labels = [estimate.setup.layout.labels[index] for index in indices]
    return draw.region(
        ax, labels, [each[:3] for each in found], falls, estimate.flat[indices], rivals
    )


def paths(
    estimate: Estimate,
    traces: dict[str, Any],
    x: str | None,
    y: str | None,
    ax: "Axes | None",
    contours: Contours,
) -> "Axes":
    """Traces over the contours in two labels, with the others at the estimate."""
    setup, layout = estimate.setup, estimate.setup.layout
    spare = [label for label in layout.labels if label not in (x, y)]
    if layout.size < 2:
        raise ModelError("plot_paths needs a model with at least two parameters.")
    labels = [spare.pop(0) if label is None else label for label in (x, y)]
    indices = [layout.position(label, "plot_paths") for label in labels]
    lines = {
        name: (trace[labels].to_numpy(), converged) for name, (trace, converged) in traces.items()
    }
    low, high = draw_paths.window_for(lines, layout.bounds[:, indices])
    axes = [np.linspace(a, b, 50) for a, b in zip(low, high, strict=True)]
    grid = np.tile(estimate.flat, (2500, 1))
    grid[:, indices] = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    with np.errstate(all="ignore"):
        grid = impose(
            layout,
            np.tile(estimate.flat, (2500, 1)),
            np.isin(np.arange(layout.size), indices),
            grid,
        )
        logliks = backend.values_at(setup, grid).reshape(50, 50)
    drop, marked = logliks - estimate.loglik, estimate.flat[indices]
    return draw_paths.paths(
        ax, labels, lines, axes=axes, drop=drop, estimate=marked, contours=contours
    )
