"""`landscape`, and what it returns."""

import dataclasses
import functools
import numbers
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.arrays import Data, Values
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.markup import Labels
from jaxlik.core.public_calls import public_call
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError, warn, whole_number
from jaxlik.execution.runner import Runner
from jaxlik.io import tables
from jaxlik.io.saved import Metadata, Saved, describe
from jaxlik.plots import landscapes as draw
from jaxlik.plots.wording import reworded
from jaxlik.search.attractors import chance_of_new
from jaxlik.search.ranking import SAME_LOGLIK
from jaxlik.studies.landscapes import network
from jaxlik.studies.landscapes.charting import Chart, Node, OtherEnd
from jaxlik.studies.multistart import read_starts
from jaxlik.verdict.diagnosis import NEGLIGIBLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_DRAWN = 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Landscape(Saved, tables.Displayed):
    """The strict maxima that were found, and the saddles between them."""

    maxima: "DataFrame"
    """A column for each label, and `loglik`. The highest is first."""
    saddles: "DataFrame"
    """The same, with `first` and `second`: the rows of `maxima` on either side, or -1 for an end
    that is no strict maximum. `other_end` says what that is."""
    unseen: float
    """The chance that one more start finds a new maximum."""
    unseen_saddles: float
    """The chance that one more search finds a new saddle."""
    metadata: Metadata
    _logliks: np.ndarray = dataclasses.field(metadata={"saved_as": "heights"})
    """Of the nodes: the maxima, and then others, such as smaller mixtures and boundaries."""
    _others: list[str]
    """What each of those is."""
    _pairs: np.ndarray
    _levels: np.ndarray
    """The lowest point of the route between each pair of nodes."""
    _remarks: list[str]
    """What a reader should know of how complete it is."""

    @functools.cached_property
    def _forest(self) -> list[network.Branch]:
        return network.trees(self._logliks, self._pairs, self._levels)

    def barrier(self, i: int, j: int) -> float:
        """How far the best known route between two rows of `maxima` falls below the lower of them.

        It is infinite if no route is known. A route may pass through a smaller mixture or a boundary.

        Args:
            i: One row of `maxima`.
            j: Another.

        Returns:
            The difference in log-likelihood.

        Raises:
            ModelError: If a number is no row of `maxima`.
        """
        count = len(self.maxima)
        for row in (i, j):
            if not (isinstance(row, numbers.Real) and row in range(count)):
                raise ModelError(
                    f"barrier takes rows of maxima, from 0 to {count - 1}, not {row!r}."
                )
        i, j = int(i), int(j)
        lower = min(self._logliks[i], self._logliks[j])
        return float(lower - network.joining_level(self._forest, i, j))

    def plot(
        self, ax: "Axes | None" = None, *, labels: Labels | None = None, title: str | None = None
    ) -> "Axes":
        """The tree of the maxima and the levels at which they join.

        Args:
            ax: Where to draw; by default, on a new figure.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.

        Raises:
            ModelError: If no maximum was found.
        """
        if not len(self.maxima):
            raise ModelError("No strict maximum was found, so there is no tree to draw.")
        count, heading = len(self.maxima), f"Landscape of {self.metadata['model']}"
        hidden = set(range(_MOST_DRAWN, count))
        heading += f": the highest {_MOST_DRAWN} of {count} maxima" * bool(hidden)
        forest = [kept for tree in self._forest if (kept := tree.without(hidden))]
        drawn = draw.tree(ax, heading, forest, count, self._others)
        return reworded(drawn, labels, title)

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        maxima, saddles = len(self.maxima), len(self.saddles)
        heading = (
            f"Landscape of {self.metadata['model']}: {maxima} maxim{'um' if maxima == 1 else 'a'} "
            f"and {saddles} saddle{'s' * (saddles != 1)}"
        )
        barriers = {"barrier(0, row)": [self.barrier(0, row) for row in range(maxima)]}
        return heading, tables.frame(tables.beside(self.maxima, barriers)), " ".join(self._remarks)


@public_call
def landscape(
    model: Model,
    data: Data,
    starts: Values | None = None,
    *,
    fixed: Values | None = None,
    seed: int = 0,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Landscape:
    """Find the maxima, up to label switching, and the saddles that join them.

    Your own model's labels are sorted only if it has `canonical=`.

    Args:
        model: A `Model`, or a built-in one.
        data: The data, in the form that the model takes.
        starts: A dict of arrays, as from `Box.sample`. By default the model's own are scattered.
        fixed: Values to hold, by name or label.
        seed: The same seed gives the same result.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks of work, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    Returns:
        A `Landscape`, with its tables of `maxima` and `saddles`.

    Raises:
        ModelError: If the model, the solver or another argument is not valid.
        DataError: If the model cannot read the data, or the checkpoint belongs to another study.

    Examples:
        >>> from jaxlik import Model, Real
        >>> wells = landscape(Model(lambda p, _: -((p["x"] ** 2 - 1) ** 2), {"x": Real()}), None)
        >>> len(wells.maxima), round(wells.barrier(0, 1), 6)
        (2, 1.0)
    """
    runner, setup = Runner("landscape", executor, checkpoint), Setup.of(model, data, fixed)
    chart = Chart(setup, runner, whole_number(seed, "seed", least=0))
    with np.errstate(all="ignore"):
        chart.find_maxima(None if starts is None else read_starts(setup, starts))
        chart.explore()
    if not chart.maxima.points:
        warn("No start reached a strict maximum. Call fit for the reason, or give other starts.")
    return _drawn_up(chart)


def _drawn_up(chart: Chart) -> Landscape:
    labels, maxima, saddles = chart.setup.layout.labels, chart.maxima, chart.saddles
    ranking, order = maxima.ranking(), saddles.ranking()
    links = chart.links()
    nodes = [Node(True, int(i)) for i in ranking] + [Node(False, i) for i in links]
    number = {node: place for place, node in enumerate(nodes)}
    logliks = [maxima.logliks[i] for i in ranking] + [chart.ends[i].loglik for i in links]

    sides = [sorted(chart.sides[i], key=lambda node: number.get(node, len(nodes))) for i in order]
    rows = np.array(
        [[number[node] if node.is_maximum else -1 for node in pair] for pair in sides], int
    )
    others = [
        "; ".join(_in_words(chart.ends[node.index]) for node in pair if not node.is_maximum)
        for pair in sides
    ]
    routes = [*zip(chart.sides, saddles.logliks, strict=True)]
    routes += [(pair, chart.ends[pair[0].index].loglik) for pair in chart.ascents]
    routes = [(pair, level) for pair, level in routes if all(node in number for node in pair)]

    def table(found: Any, order: np.ndarray, name: str, **more: Any) -> Any:
        points = np.reshape(found.points, (-1, len(labels)))[order]
        loglik = np.array(found.logliks, float)[order]
        return tables.frame(tables.by_label(labels, points, loglik=loglik, **more), name=name)

    first, second = rows.reshape(-1, 2).T
    return Landscape(
        maxima=table(maxima, ranking, "maximum"),
        saddles=table(saddles, order, "saddle", first=first, second=second, other_end=others),
        unseen=chance_of_new(chart.start_hits),
        unseen_saddles=chance_of_new(chart.search_hits),
        metadata=describe(chart.setup.likelihood.name, chart.solver, chart.seed),
        _logliks=np.array(logliks, float),
        _others=[_kind(chart.ends[index]) for index in links],
        _pairs=np.array([[number[node] for node in pair] for pair, _ in routes], int).reshape(
            -1, 2
        ),
        _levels=np.array([level for _, level in routes], float),
        _remarks=_remarks(chart),
    )


def _kind(end: OtherEnd) -> str:
    return f"{end.groups} group{'s' * (end.groups > 1)}" if end.groups else end.status.name


def _in_words(end: OtherEnd) -> str:
    return f"{_kind(end)} at {end.loglik:{'.6f' if end.is_local_supremum else '.6g'}}"


def _remarks(chart: Chart) -> list[str]:
    likelihood, logliks = chart.setup.likelihood, np.sort(chart.maxima.logliks)
    higher = [end for end in chart.ends if end.loglik > chart.maxima.best + NEGLIGIBLE]
    skipped = len(logliks) - sum(node.is_maximum for node in chart.explored)
    tied = likelihood.groups is None and (np.diff(logliks) < SAME_LOGLIK).any()
    remarks = []
    if higher:
        highest = _in_words(max(higher, key=lambda end: end.loglik))
        remarks.append(f"An end that is no strict maximum is higher than all these: {highest}.")
    if tied:
        remarks.append("If equally high maxima only switch labels, give the Model canonical=.")
    remarks.append(
        f"Chance of a new maximum from one more start: {chance_of_new(chart.start_hits):.2g}."
    )
    if len(chart.search_hits):
        remarks.append(
            f"Of a new saddle from one more search: {chance_of_new(chart.search_hits):.2g}."
        )
    if len(chart.search_hits) and skipped:
        remarks.append(f"No saddles were sought round {skipped} of the maxima.")
    return [*remarks, "This is no proof that nothing was missed."]
