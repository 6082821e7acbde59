"""Choose the number of groups."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sized
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.arrays import Data
from jaxlik.core.likelihoods.model import Model, bind, replica_of
from jaxlik.core.markup import Labels
from jaxlik.core.public_calls import public_call
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError, warn, whole_number
from jaxlik.execution.runner import Runner
from jaxlik.fitting.result import Fit, estimate_of, report
from jaxlik.io import tables
from jaxlik.io.saved import Metadata, Saved, describe
from jaxlik.limits import check_entries, check_simulation
from jaxlik.models import Mixture, PowerLawMixture
from jaxlik.plots import studies as draw
from jaxlik.plots.wording import reworded
from jaxlik.search.search import Search
from jaxlik.search.starts import check_starts
from jaxlik.studies.group_bootstrap import is_testable, simulated, statistics, tested

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GroupSelection(Saved, tables.Displayed):
    fits: dict[int, Fit]
    """By the number of groups."""
    replicates: dict[int, np.ndarray]
    """By the larger number of each test: the statistic on each simulated data set, or NaN if it failed."""
    metadata: Metadata

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Before format 4 there was no bootstrap."""
        return {"replicates": {}} | fields

    def _tests(self) -> dict[str, list[float]]:
        """The columns of the bootstrap's tests, if any was made."""
        rows = [(np.nan,) * 3] * len(self.fits)
        for row, (smaller, larger) in enumerate(itertools.pairwise(self.fits), 1):
            if larger in self.replicates:
                rows[row] = tested(self.fits[smaller], self.fits[larger], self.replicates[larger])
        columns = dict(
            zip(("statistic", "p_value", "failed"), map(list, zip(*rows, strict=True)), strict=True)
        )
        return columns if self.metadata.get("bootstrap") else {}

    def best(self, criterion: str = "aic") -> int:
        """The number of groups whose converged fit has the lowest criterion.

        Args:
            criterion: "aic" or "bic".

        Returns:
            That number.

        Raises:
            ModelError: If the criterion is unknown, or no fit has converged.
        """
        if criterion not in ("aic", "bic"):
            raise ModelError(f"criterion must be 'aic' or 'bic', not {criterion!r}.")
        scores = {
            groups: getattr(fit, criterion) for groups, fit in self.fits.items() if fit.converged
        }
        if not scores:
            raise ModelError("No fit converged, so there is nothing to choose between.")
        if np.isnan(list(scores.values())).any():
            raise ModelError("BIC needs the number of observations: give the Model n_obs=.")
        return min(scores, key=scores.__getitem__)

    def table(self) -> "DataFrame":
        """A row for each number of groups: the criteria, the status and the estimates.

        After a bootstrap, `statistic` is twice the gain in log-likelihood over the row above, with its
        `p_value` and the number of replicates that `failed` and were left out of that.

        Returns:
            A table with those columns.
        """
        fits = list(self.fits.values())
        estimates = [dict(zip(fit.labels, estimate_of(fit)[1], strict=True)) for fit in fits]
        labels = dict.fromkeys(label for each in reversed(estimates) for label in each)
        columns = {
            name: [getattr(fit, name) for fit in fits]
            for name in ("loglik", "n_params", "aic", "bic")
        }
        columns["status"] = [fit.status.name for fit in fits]
        columns |= self._tests()
        more = {label: [each.get(label, np.nan) for each in estimates] for label in labels}
        return tables.frame(tables.beside(columns, more), self.fits, "groups")

    def plot(
        self, ax: "Axes | None" = None, *, labels: Labels | None = None, title: str | None = None
    ) -> "Axes":
        """AIC and BIC against the number of groups.

        Args:
            ax: Where to draw; by default, on a new figure.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.
        """
        table = self.table()
        values = {name.upper(): table[name].to_numpy() for name in ("aic", "bic")}
        drawn = draw.criteria(
            ax, list(self.fits), values, (table["status"] == "CONVERGED").to_numpy()
        )
        return reworded(drawn, labels, title)

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        chosen = any(fit.converged for fit in self.fits.values())
        sized = not any(np.isnan(fit.n_obs) for fit in self.fits.values())
        by_bic = f", and BIC {self.best('bic')}" if chosen and sized else ""
        remark = f"AIC chooses {self.best()}{by_bic}." if chosen else ""
        return "The number of groups", self.table().iloc[:, : 5 + len(self._tests())], remark


def _builder(model: Any) -> Callable[[int], Model]:
    if isinstance(model, PowerLawMixture):
        return lambda groups: PowerLawMixture(groups, age=model.age, impute=model.impute)
    if isinstance(model, Mixture):
        return lambda groups: Mixture(
            model.component,
            groups,
            shared=model.shared,
            impute=model.impute,
            known=model.known,
            weights=model.weights,
        )
    if isinstance(model, Model):
        return lambda groups: Mixture(model, groups)
    if not callable(model):
        raise ModelError(
            f"select_groups needs a model, or a function of the number of groups, not {model!r}."
        )
    return model


def _counts(model: Any, build: Callable[[int], Model], groups: Any, data: Data) -> list[int]:
    """The numbers of groups to try. They begin at one, or at as many as the data name."""
    most: Any = getattr(model, "groups", None) if groups is None else groups
    if most is None:
        raise ModelError(
            "Give groups=, the most to try. For a number of causes, give a function in place of the model."
        )
    if not isinstance(most, Iterable):
        largest = bind(build(whole_number(most, "groups")), data)[0]
        named = getattr(largest.members()[0].likelihood, "n_named", 0)
        most = range(max(named, 1), most + 1)
    check_entries(len(most) if isinstance(most, Sized) else 0)
    if not (counts := list(most)):
        raise ModelError("groups is empty. Give at least one number of groups.")
    return counts


def _bootstrapped(
    models: list[Model], fits: dict[int, Fit], repeat: Any, count: int, seed: int, runner: Runner
) -> dict[int, np.ndarray]:
    """As `GroupSelection.replicates`. `repeat` is the size and the design of a data set."""
    replicates = {}
    pairs = zip(itertools.pairwise(models), itertools.pairwise(fits), strict=True)
    for pair, (smaller, larger) in pairs:
        if is_testable(fits[smaller], fits[larger]):
            datasets = simulated(pair[0], fits[smaller], repeat, count, [seed, larger])
            replicates[larger] = statistics(*pair, datasets, seed, runner)
    failed = {groups: np.isnan(each).sum() for groups, each in replicates.items()}
    if lost := ", ".join(f"{n} for {groups} groups" for groups, n in failed.items() if n):
        text = f"Some of the {count} replicates found no maximum, and were left out: {lost}."
        warn(text, UserWarning)
    return replicates


@public_call
def select_groups(
    model: Model | Callable[[int], Model],
    data: Data,
    groups: int | Iterable[int] | None = None,
    *,
    bootstrap: int = 0,
    design: Mapping[str, object] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> GroupSelection:
    """Search for the best maximum with each number of groups, and tabulate AIC and BIC.

    Args:
        model: A mixture, a component to mix, or a function from a number of groups to a model.
        data: The data, in the form that the model takes.
        groups: The most to try, or a list of numbers; by default, as many as `model` has.
        bootstrap: How many data sets to simulate from each fit, to test the next number against it.
        design: Settings for the model's `simulate`, as in `Fit.confint`.
        seed: The same seed gives the same result.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks of work, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    Returns:
        A `GroupSelection`.

    Raises:
        ModelError: If the model, the solver or another argument is not valid.
        DataError: If the model cannot read the data, or the checkpoint belongs to another study.
    """
    runner, build = Runner("select_groups", executor, checkpoint), _builder(model)
    counts = _counts(model, build, groups, data)
    if whole_number(bootstrap, "bootstrap", least=0) and (
        len(counts) < 2 or (np.diff(counts) <= 0).any()
    ):
        raise ModelError(
            f"The bootstrap needs two or more numbers of groups, ascending, not {list(counts)}."
        )
    check_starts(Setup.of(build(max(counts)), data))
    models = [build(count) for count in counts]
    searches = [Search(Setup.of(each, data), seed, may_mix_precision=True) for each in models]
    searches[0].setup.require_likelihood("Choosing the number of groups")
    repeat = bootstrap and replica_of(models[0], data, dict(design or {}))
    if repeat:
        check_simulation(repeat[0] * bootstrap)
    fits = {}
    for index, (count, search) in enumerate(zip(counts, searches, strict=True)):
        # The next model compiles while this one is searched.
        runner.prepare(filter(None, (each.first_job for each in searches[index : index + 2])))
        found = search.best(runner)
        fits[int(count)] = report(found, seed)
    if failed := [f"{count} ({fit.status})" for count, fit in fits.items() if not fit.converged]:
        text = f"There is no converged fit for these numbers of groups: {', '.join(failed)}."
        warn(text)
    replicates = _bootstrapped(models, fits, repeat, bootstrap, seed, runner) if repeat else {}
    metadata = describe(search.setup.likelihood.name, found.solver, seed, bootstrap=int(bootstrap))
    return GroupSelection(fits=fits, replicates=replicates, metadata=metadata)
