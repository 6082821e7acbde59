"""Compare solvers over many problems."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.arrays import Data, Values
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.markup import Labels
from jaxlik.core.public_calls import public_call
from jaxlik.core.setup import Setup
from jaxlik.errors import DataError, ModelError
from jaxlik.execution.runner import Runner
from jaxlik.io import tables
from jaxlik.io.saved import Metadata, Saved, describe
from jaxlik.plots import studies as draw
from jaxlik.plots.wording import reworded
from jaxlik.progress import task
from jaxlik.solvers.protocol import Solver, traits_of
from jaxlik.studies.comparisons.comparing import Scatter, check_solvers, run_all
from jaxlik.studies.comparisons.result import Comparison
from jaxlik.studies.comparisons.scores import PLOTS, Scores, check_plot, reaching

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame, Series


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Benchmark(Saved, tables.Displayed):
    """Its tables and profiles pool the starts of all the problems."""

    comparisons: dict[str, Comparison]
    """By the problems' names."""
    metadata: Metadata

    def _scores(self) -> Scores:
        return Scores.pooled([each._scores() for each in self.comparisons.values()])

    def table(self, level: float = 0.95, *, by_problem: bool = False) -> "DataFrame":
        """The columns of `Comparison.table`, over all the problems.

        Args:
            level: That of the interval for `success`.
            by_problem: Keep the problems apart.

        Returns:
            A row for each solver, or for each problem and solver.
        """
        if not by_problem:
            return self._scores().table(level)
        import pandas as pd

        parts = {name: each.table(level) for name, each in self.comparisons.items()}
        return pd.concat(
            parts.values(), keys=pd.Index(list(parts), tupleize_cols=False), names=["problem"]
        )

    def paired(self, a: str, b: str, level: float = 0.95, *, near_misses: bool = False) -> "Series":
        """Compare the success of two solvers over all the problems.

        The interval is Tango's (1998). It holds for more starts of these problems, and not for other
        problems.

        Args:
            a: The name of one solver.
            b: The name of another.
            level: The confidence level.
            near_misses: Whether a run that stops just short of the best maximum counts as solved.

        Returns:
            The `difference` in success, a's less b's, and the `lower` and `upper` ends of its interval.

        Raises:
            ModelError: If a name is unknown.
        """
        return self._scores().paired(a, b, level, near_misses)

    def plot(
        self,
        ax: "Axes | None" = None,
        kind: str = "profile",
        *,
        by: str = "evaluations",
        near_misses: bool = False,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> "Axes":
        """Draw one view of the benchmark.

        Args:
            ax: Where to draw; by default, on a new figure.
            kind: "profile", "data" or "outcomes", as in `Comparison.plot`. "problems" shows the success
                on each problem.
            by: A profile's cost: "evaluations", "e_steps" or "time".
            near_misses: Whether a run that stops just short of the best maximum counts as solved.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.

        Raises:
            ModelError: If `kind` or `by` is unknown.
        """
        check_plot(kind, [*PLOTS, "problems"])
        if kind in PLOTS:
            return reworded(self._scores().plot(ax, kind, by, near_misses), labels, title)
        records = [each._scores().records for each in self.comparisons.values()]
        shares = [[record.solved(near_misses).mean() for record in row.values()] for row in records]
        heading = f"Per cent of starts that {reaching(near_misses)}"
        drawn = draw.success_grid(
            ax, np.array(shares), list(self.comparisons), list(records[0]), heading
        )
        return reworded(drawn, labels, title)

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        scores, errors = self._scores(), dict[str, str]()
        for problem, comparison in self.comparisons.items():
            for solver, text in comparison.errors.items():
                share = scores.records[solver].errors.mean()
                errors.setdefault(
                    solver,
                    f"{solver} met errors from {share:.1%} of all starts. On {problem}: {text}",
                )
        count = len(next(iter(scores.records.values())).status)
        heading = f"{count:,} starts of {self.metadata['model']}"
        return heading, *scores.brief(errors.values())


@public_call
def benchmark(
    problems: Mapping[str, tuple[Model, Data, Values]],
    solvers: Mapping[str, Solver],
    *,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Benchmark:
    """`compare` the solvers on each problem, and pool the results.

    Args:
        problems: `(model, data, starts)` by name, such as `datasets.power_law_suite()`. On each, the
            best maximum is the highest that any of the solvers finds.
        solvers: The solvers by name, such as `{"newton": Newton()}`.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks of work, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    Returns:
        A `Benchmark`.

    Raises:
        ModelError: If the model, the solver or another argument is not valid.
        DataError: If the model cannot read the data, or the checkpoint belongs to another study.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> starts = jl.Box({"scale": (4, 7), "shape": (3, 6)}).sample(model, 20)
        >>> list(jl.benchmark({"rockette": (model, data, starts)}, {"a": jl.Newton()}).comparisons)
        ['rockette']
    """
    solvers = check_solvers(solvers)
    if not isinstance(problems, Mapping) or not problems:
        raise ModelError(
            "problems must be a dict by name, such as {'cable': (model, data, starts)}."
        )
    fields = {}
    for name, problem in problems.items():  # A bad one must not wait until the others have run.
        with _naming(name):
            fields[name] = _read(problem, solvers)
    runner, comparisons = Runner("benchmark", executor, checkpoint), {}
    with task("benchmark", len(solvers) * sum(len(each.starts) for each in fields.values()), "run"):
        for name, field in fields.items():
            with _naming(name):
                comparisons[name] = run_all(
                    field, solvers, runner, getattr(problems[name][2], "seed", None)
                )
    settings = {name: repr(solver) for name, solver in solvers.items()}
    return Benchmark(
        comparisons=comparisons,
        metadata=describe(f"{len(fields):,} problem{'s' * (len(fields) > 1)}", settings),
    )


def _read(problem: Any, solvers: dict[str, Solver]) -> Scatter:
    if not isinstance(problem, tuple | list) or len(problem) != 3:
        raise ModelError("Give the three parts (model, data, starts).")
    setup = Setup.of(*problem[:2])
    if any(traits_of(solver).needs_latent for solver in solvers.values()):
        setup.likelihood.missing()
    return Scatter.of(setup, problem[2])


@contextlib.contextmanager
def _naming(problem: str) -> Iterator[None]:
    try:
        yield
    except (DataError, ModelError) as error:
        raise type(error)(f"In the problem {problem!r}: {error}") from None
