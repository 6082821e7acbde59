"""Bias, mean squared error and coverage over a design."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.arrays import Values
from jaxlik.core.likelihoods.model import Model, bind, check_model, draw_sample
from jaxlik.core.linalg import row_norms
from jaxlik.core.markup import Labels
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.public_calls import public_call
from jaxlik.core.status import Status
from jaxlik.errors import ModelError, suggestion, warn, whole_number
from jaxlik.execution.runner import Runner
from jaxlik.inference.intervals.wald import normal_quantile, wald
from jaxlik.io import tables
from jaxlik.io.saved import Metadata, Saved, describe
from jaxlik.limits import check_simulation, check_study
from jaxlik.plots import studies as draw
from jaxlik.plots.wording import reworded
from jaxlik.solvers.protocol import Solver
from jaxlik.studies.many import Fits, run_many

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_STATISTICS = ("mean", "bias", "mse", "coverage")
_OF_THE_FIT = ("start", "solver")


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SimulationStudy(Saved, tables.Displayed):
    fits: list[Fits]
    """The fits of each condition of the design, in the table's order."""
    metadata: Metadata
    _conditions: list[dict[str, Any]] = dataclasses.field(metadata={"saved_as": "cells"})
    _truths: np.ndarray

    def table(self, level: float = 0.95) -> "DataFrame":
        """A row for each condition and label.

        `mean`, `bias` and `mse` are over the fits that converged or ended on a boundary; `failed`
        counts the others. `coverage` is that of the Wald interval among the converged ones. Each
        has its Monte Carlo standard error beside it, as in `bias_se`.

        Args:
            level: That of the intervals whose coverage is counted.

        Returns:
            A table with those columns.
        """
        normal_quantile(level)
        rows = []
        for condition, truth, fits in zip(self._conditions, self._truths, self.fits, strict=True):
            flat, boundary = fits._runs["flat"], fits.status == Status.BOUNDARY
            usable = fits.converged | boundary
            lower, upper = wald(flat, row_norms(fits._runs["factor"]), fits._layout.bounds, level)
            covered = ((lower <= truth) & (truth <= upper))[fits.converged]
            for i, label in enumerate(fits._layout.labels):
                errors = flat[usable, i] - truth[i]
                row = {"label": label, "truth": truth[i]}
                for name, values in zip(
                    _STATISTICS, (flat[usable, i], errors, errors**2, covered[:, i]), strict=True
                ):
                    row[name] = values.mean() if len(values) else np.nan
                    row[f"{name}_se"] = (
                        values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else np.nan
                    )
                counts = {
                    "replicates": len(fits),
                    "boundary": int(boundary.sum()),
                    "failed": int((~usable).sum()),
                }
                rows.append(tables.beside(condition, row | counts))
        return tables.frame({key: [row[key] for row in rows] for key in rows[0]})

    def plot(
        self,
        ax: "Axes | None" = None,
        statistic: str = "mse",
        x: str | None = None,
        label: str | None = None,
        *,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> "Axes":
        """One statistic of one label against a factor, with a line for each level of the other factors.

        Args:
            ax: Where to draw; by default, on a new figure.
            statistic: "mean", "bias", "mse" or "coverage".
            x: The factor; by default the one with the most levels.
            label: By default the first.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.

        Raises:
            ModelError: If the statistic, the factor or the label is unknown.
        """
        factors, layout = list(self._conditions[0]), self.fits[0]._layout
        levels = {
            name: len({condition[name] for condition in self._conditions}) for name in factors
        }
        x = max(factors, key=levels.__getitem__) if x is None else x
        for value, known, what in ((statistic, _STATISTICS, "statistic"), (x, factors, "factor")):
            if value not in known:
                raise ModelError(f"There is no {what} {value!r}. {suggestion(value, known)}")
        label = layout.labels[0] if label is None else label
        table = self.table().iloc[layout.position(label, "label") :: layout.size]
        first = len(factors) + 2 + 2 * _STATISTICS.index(statistic)
        lines: dict[str, list[Any]] = {}
        for condition, figures in zip(
            self._conditions, table.iloc[:, first : first + 2].to_numpy(), strict=True
        ):
            name = ", ".join(
                f"{key} {value}" for key, value in condition.items() if key != x and levels[key] > 1
            )
            lines.setdefault(name, []).append((condition[x], *figures))
        curves = {name: list(zip(*points, strict=True)) for name, points in lines.items()}
        y = f"{'MSE' if statistic == 'mse' else statistic} of {label}"
        drawn = draw.trends(
            ax,
            x,
            y,
            "Bars span two Monte Carlo errors each way",
            curves,
            {"bias": 0.0, "coverage": 0.95}.get(statistic),
        )
        return reworded(drawn, labels, title)

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        status = np.concatenate([fits.status for fits in self.fits])
        return (
            f"{len(status):,} simulated fits of {self.metadata['model']}",
            self.table(),
            tables.failures(status, counts=True),
        )


def _shown(value: Any) -> Any:
    """A level of a factor, as a table's cell."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={_shown(item)}" for key, item in value.items())
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, int | float | str):
        return value
    return getattr(value, "__name__", None) or (
        str(value) if isinstance(value, list | tuple | Solver) else type(value).__name__
    )


def _factors(design: Any) -> dict[str, list[Any]]:
    """The checked levels of each."""
    if not isinstance(design, Mapping) or "n" not in design:
        raise ModelError(
            "design must be a dict of factors that includes the sample size, such as {'n': [20, 50]}."
        )
    factors = {
        name: list(levels) if isinstance(levels, list | tuple | range | np.ndarray) else [levels]
        for name, levels in design.items()
    }
    for name, levels in factors.items():
        if not levels:
            raise ModelError(f"The factor {name!r} has no levels.")
    return factors


def _crossed(
    factors: dict[str, list[Any]], seed: int
) -> Iterator[tuple[dict[str, Any], list[int]]]:
    """Each condition, and the seed of its data. Those that differ only in the fit have the same."""
    for position in itertools.product(*(range(len(levels)) for levels in factors.values())):
        chosen = dict(zip(factors, position, strict=True))
        stream = [seed, *(i for name, i in chosen.items() if name not in _OF_THE_FIT)]
        yield {name: factors[name][i] for name, i in chosen.items()}, stream


@public_call
def simulation_study(
    model: Model,
    params: Values,
    design: Mapping[str, Sequence[Any]],
    *,
    replicates: int = 1000,
    simulate: Callable[..., Any] | None = None,
    solver: Solver | None = None,
    seed: int = 0,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> SimulationStudy:
    """Simulate and fit `replicates` data sets in each condition of a crossed design.

    Args:
        model: A `Model`, or a built-in one.
        params: The true values that are the same in every condition.
        design: The levels of each factor. `n` is the sample size, and is required. A parameter's
            name varies the truth. `start` and `solver` vary the fit, on the same data sets. Any
            other factor is passed to the simulator.
        replicates: How many data sets to draw in each condition.
        simulate: `simulate(params, n, rng, **factors)` draws a data set; by default the model's own.
        solver: By default that of `fit_many`.
        seed: The same seed gives the same result.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks of work, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    Returns:
        A `SimulationStudy`.

    Raises:
        ModelError: If the model, the solver or another argument is not valid.
        DataError: If the model cannot read the data, or the checkpoint belongs to another study.

    Examples:
        >>> from jaxlik.models import Exponential
        >>> study = simulation_study(Exponential(), {"scale": 2}, {"n": [10, 30]}, replicates=200)
        >>> study.table()[["n", "failed"]].to_numpy().tolist()
        [[10, 0], [30, 0]]
    """
    runner, model = Runner("simulation_study", executor, checkpoint), check_model(model)
    factors = _factors(design)
    runs = whole_number(replicates, "replicates") * math.prod(map(len, factors.values()))
    check_study(runs, Layout(model.params).size, covariance=True)
    # The data sets of one condition are held together.
    check_simulation(replicates * max(whole_number(n, "n") for n in factors["n"]))
    simulator = simulate or functools.partial(draw_sample, model)

    names = {*model.params, *Layout(model.params).constraints}
    conditions, truths, fits = [], [], []
    last_stream, datasets = None, []
    for condition, stream in _crossed(factors, seed):
        varied = {name: value for name, value in condition.items() if name in names}
        truth = {**params, **varied}
        if stream != last_stream:
            settings = {k: v for k, v in condition.items() if k not in (*varied, "n", *_OF_THE_FIT)}
            rng, n = np.random.default_rng(stream), whole_number(condition["n"], "n")
            last_stream = stream
            datasets = [simulator(truth, n, rng, **settings) for _ in range(replicates)]
        start, chosen = condition.get("start"), condition.get("solver", solver)
        own = run_many(model, datasets, start, chosen, None, seed, runner)
        fits.append(dataclasses.replace(own, _source=None))  # The data sets are not kept.
        flat = own._layout.read_all(truth, "params")
        truths.append(bind(model, datasets[0])[0].canonical(flat[None])[0])
        conditions.append({name: _shown(value) for name, value in condition.items()})

    status = np.concatenate([each.status for each in fits])
    if status.any():
        warn(f"{runs:,} fits. {tables.failures(status, counts=True)}")
    metadata = describe(model.name, solver, seed) | {"solver": fits[0].metadata["solver"]}
    return SimulationStudy(
        fits=fits, metadata=metadata, _conditions=conditions, _truths=np.array(truths)
    )
