"""Gather the curves that set a fitted distribution beside the nonparametric estimate."""

import dataclasses
from typing import TYPE_CHECKING, Any, cast

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Data, Params
from jaxlik.core.samples.observations import (
    Observations,
    is_truncated,
    last_seen,
    weighted_counts,
    window_of,
)
from jaxlik.data.table import covariate_columns, row_total, strata
from jaxlik.errors import ModelError
from jaxlik.inference.intervals.limits import Limits
from jaxlik.inference.members import fitted_member
from jaxlik.inference.nonparametric.survival import steps_of
from jaxlik.inference.predictions import prediction
from jaxlik.inference.predictions.prediction import Query
from jaxlik.inference.predictions.residuals import cox_snell_bounds, observations_of
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.catalogue import Normal, Weibull
from jaxlik.models.families.family import law_of
from jaxlik.models.families.law import Law
from jaxlik.plots import lives as draw
from jaxlik.plots.lives import Curve, Falls
from jaxlik.search.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS = 8
"""With more combinations of the covariates, a picture of each could not be read."""
_GRID_POINTS = 128
_AVERAGED_ROWS = 64
_PAPER = (1e-12, 1 - 1e-9)
"""The shares that probability paper can show before rounding distorts them."""
_MARGIN = 0.08


@dataclasses.dataclass(frozen=True)
class _Level:
    """One row of covariates, and the units that were tested there, if any."""

    label: str
    design: Sample
    data: Observations | None = None


def _label(columns: Any, names: list[str], row: int) -> str:
    values = (columns[name][row] for name in names)
    written = (f"{each:g}" if isinstance(each, float) else each for each in values)
    return ", ".join(f"{name} = {each}" for name, each in zip(names, written, strict=True))


class _Sketch:
    """What both plots need of a fit."""

    def __init__(self, estimate: Estimate, what: str, level: float, covariates: Data) -> None:
        self.estimate, self.limits = estimate, Limits(level)
        self.likelihood, self.data = prediction.family_of(estimate, what), observations_of(estimate)
        self.fitted = fitted_member(estimate)
        self.names = self.likelihood.covariate_names()
        self.tested = self._tested_levels()
        self.asked = self._asked_levels(covariates)

    def _tested_levels(self) -> list[_Level]:
        """There are none if they would be too many."""
        data, design = self.data, self.fitted.data.design()
        firsts, stratum = strata(data.covariates, self.names, len(data))
        if len(firsts) > _MOST_LEVELS:
            return []
        return [
            _Level(
                _label(data.covariates, self.names, first),
                design.pick([first]),
                data[stratum == number],
            )
            for number, first in enumerate(firsts)
            if weighted_counts(data)[stratum == number].any()
        ]

    def _asked_levels(self, covariates: Data) -> list[_Level]:
        if covariates is None:
            return []
        if not self.names:
            raise ModelError(f"{self.likelihood.name} has no covariates to draw it at.")
        columns = covariate_columns(covariates)
        design = self.likelihood.design_at(columns, self.fitted.data)
        levels = [
            _Level(_label(columns, self.names, row), design.pick([row]))
            for row in range(row_total(columns))
        ]
        return [each for each in levels if each.label not in {known.label for known in self.tested}]

    def survival(self, design: Sample, values: np.ndarray, group: int | None = None) -> np.ndarray:
        """At one row of a design: the estimate, and its lower and upper limits."""
        rows = np.zeros(len(values), int)
        query = Query(design.pick(rows), values, None, None if group is None else rows + group)
        return prediction.survival(self.estimate, query, self.limits)[[0, 2, 3]]

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """Survival, averaged over units that are spread evenly through their fitted locations."""
        sample = self.fitted.data
        design = sample.design()
        link = self.likelihood.link(cast(Params, self.fitted.params), design)
        padded_rows = np.zeros(len(sample.count))
        keys = np.vstack(np.broadcast_arrays(padded_rows, *link.at(design)[::-1]))
        order = np.lexsort(keys[:, : len(self.data)])
        reached = np.cumsum(weighted_counts(self.data)[order])
        shares = (np.arange(_AVERAGED_ROWS) + 0.5) / _AVERAGED_ROWS
        rows = order[np.searchsorted(reached, shares * reached[-1])]
        return np.mean([self.survival(design.pick([row]), values)[0] for row in rows], 0)

    def falls(self, data: Observations, design: Sample | None) -> Falls:
        """Truncated data tell only of the units within their windows, so the fit supplies the rest."""
        found = _falls_of(data)
        if not is_truncated(data):
            return found
        entry, cutoff = (end[data.count > 0] for end in window_of(data))
        ends = np.array([entry.min(), cutoff.max()])
        first, last = self.averaged(ends) if design is None else self.survival(design, ends)[0]
        last *= np.isfinite(ends[1])
        return found._replace(
            before=last + (first - last) * found.before, after=last + (first - last) * found.after
        )

    def quantiles(self, level: _Level, shares: np.ndarray) -> np.ndarray:
        query = Query(level.design.pick(np.zeros(len(shares), int)), shares)
        positions = prediction.evaluate(
            self.likelihood, prediction.quantile, query, self.fitted.flat
        )[1]
        values = np.exp(positions) if self.likelihood.law.logarithmic else positions
        return values[np.isfinite(values)]

    def curves(
        self, levels: list[_Level], falls: list[Falls | None], grid: np.ndarray
    ) -> list[Curve]:
        curves = []
        for level, own in zip(levels, falls, strict=True):
            fitted, *band = self.survival(level.design, grid)
            curves.append(Curve(level.label or "fit", fitted, band, own))
        if self.likelihood.life_type.group_word == "cause" and not self.names:
            for group, name in enumerate(self.likelihood.group_names()):
                curves.append(
                    Curve(f"cause {name} alone", self.survival(levels[0].design, grid, group)[0])
                )
        return curves


def _falls_of(data: Observations) -> Falls:
    steps, exact = steps_of(data), data.lower[data.lower == data.upper]
    before = np.append(1.0, steps.survival)[:-1]
    return Falls(steps.value, before, steps.survival, np.isin(steps.value, exact), last_seen(data))


def _grid(values: np.ndarray, logarithmic: bool) -> np.ndarray:
    ends = np.array([values.min(), values.max()])
    ends = np.log(ends) if logarithmic else ends
    margin = _MARGIN * (np.ptp(ends) or abs(ends[0]) or 1.0)
    grid = np.linspace(ends[0] - margin, ends[1] + margin, _GRID_POINTS)
    return np.exp(grid) if logarithmic else grid


def _stretch_of(paper: Law) -> Any:
    def stretch(share: np.ndarray) -> np.ndarray:
        inside = np.where((share > _PAPER[0]) & (share < _PAPER[1]), share, np.nan)
        return np.asarray(paper.quantile(jnp.log(inside), jnp.log1p(-inside)))

    return stretch


def _check_failures(falls: list[Any]) -> None:
    if not any(each and len(each.value) for each in falls):
        raise ModelError("No unit has failed, so there is nothing to put on a probability plot.")


def probability(
    estimate: Estimate,
    ax: "Axes | None",
    level: float = 0.95,
    covariates: Data = None,
    residuals: bool = False,
) -> "Axes":
    """Each level's fitted line and nonparametric points; or, if there are many levels, the residuals."""
    sketch = _Sketch(estimate, "A probability plot", level, covariates)
    law, levels = sketch.likelihood.law, sketch.tested + sketch.asked
    if residuals or not levels:
        return _of_residuals(sketch, ax)
    falls = [None if each.data is None else sketch.falls(each.data, each.design) for each in levels]
    if law.discrete:
        falls = [each and each._replace(exact=each.exact & False) for each in falls]
    shown = [each for each in falls if each and len(each.value)]
    if sketch.tested:
        _check_failures(falls)
    shares = np.concatenate([1 - each.middles() for each in shown] or [np.array([0.01, 0.9])])
    values = [each.value for each in shown]
    if (
        sketch.names and not law.discrete
    ):  # A level with no failures must still have its line in view.
        values += [
            sketch.quantiles(each, np.quantile(shares, [0, 0.5]).clip(1e-9, 0.99))
            for each in levels
        ]
    grid = _grid(np.concatenate(values or [sketch.data.lower]), law.logarithmic)
    straight = not (law.shapes or law.moving_support or law.discrete or law.is_several)
    paper = law if straight else law_of(Normal())
    picture = draw.Picture(
        sketch.likelihood.name, "value", level, grid, sketch.curves(levels, falls, grid)
    )
    return draw.probability(ax, picture, law.logarithmic, _stretch_of(paper))


def _of_residuals(sketch: _Sketch, ax: "Axes | None") -> "Axes":
    """They are unit exponentials if the model is right. The band is the nonparametric estimate's."""
    lower, upper = cox_snell_bounds(sketch.estimate)
    usable = (upper > 0) & (lower < np.inf)
    rows = sketch.data[usable]
    data = Observations(lower[usable], upper[usable], count=rows.count, weight=rows.weight)
    falls, steps = _falls_of(data), steps_of(data)
    _check_failures([falls])
    grid = _grid(falls.value, logarithmic=True)
    inside = (grid >= steps.value[0]) & (grid <= steps.value[-1])
    place = np.searchsorted(steps.value, grid, "right") - 1
    band = [np.where(inside, end[place], np.nan) for end in steps.limits(sketch.limits.level)]
    curve = Curve("fit", np.exp(-grid), band, falls)
    picture = draw.Picture(
        sketch.likelihood.name, "Cox-Snell residual", sketch.limits.level, grid, [curve]
    )
    return draw.probability(ax, picture, True, _stretch_of(law_of(Weibull())))


def survival(estimate: Estimate, ax: "Axes | None", level: float, covariates: Data) -> "Axes":
    """Each level's fitted survival over its nonparametric steps; or, if there are many, their average."""
    sketch = _Sketch(estimate, "A survival plot", level, covariates)
    law, data, levels = sketch.likelihood.law, sketch.data, sketch.tested + sketch.asked
    seen = np.concatenate([data.lower, data.upper])
    grid = _grid(seen[np.isfinite(seen)], logarithmic=False)
    grid = (
        np.linspace(0, 1, _GRID_POINTS) ** 2 * grid[-1] if law.logarithmic or law.discrete else grid
    )
    falls = [None if each.data is None else sketch.falls(each.data, each.design) for each in levels]
    curves = sketch.curves(levels, falls, grid)
    if not sketch.tested:
        curves.insert(
            0,
            Curve(
                "fit, averaged over the units",
                sketch.averaged(grid),
                None,
                sketch.falls(data, None),
            ),
        )
    return draw.survival(ax, draw.Picture(sketch.likelihood.name, "value", level, grid, curves))
