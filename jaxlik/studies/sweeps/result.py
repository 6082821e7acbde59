"""What `sweep` returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxlik.core.markup import Labels
from jaxlik.errors import ModelError, suggestion
from jaxlik.inference.intervals.proportions import share_columns
from jaxlik.io import tables
from jaxlik.io.saved import Metadata, Saved, solver_name_in
from jaxlik.plots import sweeps as draw
from jaxlik.plots.wording import reworded
from jaxlik.search.ranking import SAME_LOGLIK
from jaxlik.studies.sweeps.diagram import OVERTAKE, Diagram, Event
from jaxlik.studies.sweeps.searching import FAR_BELOW, Searched

if TYPE_CHECKING:
    from pandas import DataFrame

_NO_BRANCH = -1


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sweep(Saved, tables.Displayed):
    """The maxima and saddles of a log-likelihood as one number varies.

    A branch runs from one event to the next, so it has one index and one point at each value.
    """

    name: str
    """Of the swept number."""
    values: np.ndarray
    """Those at which the searches were made, in ascending order."""
    followed: bool
    """Whether the branches were followed by continuation. If not, they were only matched."""
    branches: "DataFrame"
    """A row for each point: `branch`, the swept name, each label, `loglik`, and `index`, the number of
    upward directions. That is 0 for a maximum and 1 for a saddle."""
    events: "DataFrame"
    """A row for each: `kind`, the swept name, each label, `loglik`, the branches `first` and `second`
    (or -1), the values `lower` and `upper` that bracket it, and a `detail`."""
    shares: "DataFrame"
    """For each value and each branch of maxima there: the `count` and `share` of the starts from which
    the solver reaches it, with the `lower` and `upper` ends of Wilson's 95% interval."""
    metadata: Metadata
    _labels: list[str]
    _meetings: np.ndarray
    """A row for each branch that ends at an event: the event, and the branch."""
    _remarks: list[str]

    def plot(
        self,
        label: str | None = None,
        ax: "draw.TwoAxes | None" = None,
        *,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> np.ndarray:
        """Draw the branches and their events, above the shares.

        Args:
            label: What to draw the branches in. By default it is the log-likelihood.
            ax: Two axes, for the branches and the shares; or one, for the branches alone.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            An array of the axes.

        Raises:
            ModelError: If the label is unknown, or there are no branches.
        """
        if label not in (None, "loglik", *self._labels):
            raise ModelError(
                f"There is no label {label!r} to draw. {suggestion(label, self._labels)}"
            )
        if self.branches.empty:
            raise ModelError("No strict maximum was found, so there are no branches to draw.")
        # Columns go by position, since a user's names may have displaced ours.
        points, events, shares = (
            each.to_numpy().T for each in (self.branches, self.events, self.shares)
        )
        own = list(dict.fromkeys([self.name, *self._labels]))
        shown = 1 + (own.index(label) if label in self._labels else len(own))
        picture = draw.Picture(
            title=f"Sweep of {self.metadata['model']}"
            + ", with events bracketed" * (not self.followed),
            name=self.name,
            label=label if label in self._labels else "log-likelihood",
            solver=solver_name_in(self.metadata),
            values=self.values,
            points=draw.Points(
                points[0].astype(int), points[1], points[shown], points[-1].astype(int)
            ),
            events=draw.Events(events[0], *events[[1, shown, -3, -2]].astype(float)),
            meetings=self._meetings if self.followed else self._meetings[:0],
            shares=draw.Shares(shares[0], shares[1].astype(int), *shares[3:]),
        )
        return reworded(draw.sweep(ax, picture), labels, title)

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        branch, index = self.branches.iloc[:, 0], self.branches.iloc[:, -1]
        total, maxima = branch.nunique(), branch[index == 0].nunique()
        heading = (
            f"Sweep of {self.metadata['model']} over {self.name} from {self.values[0]:g} to "
            f"{self.values[-1]:g}: {total} branch{'es' * (total != 1)}, {maxima} of maxima, and "
            f"{len(self.events)} event{'s' * (len(self.events) != 1)}"
        )
        columns = [0, 1, -6, -5, -4, *([] if self.followed else [-3, -2]), -1]
        return (
            heading,
            self.events.iloc[:, columns] if len(self.events) else None,
            " ".join(self._remarks),
        )


def sweep_of(
    name: str, searches: list[Searched], diagram: Diagram, followed: bool, metadata: Metadata
) -> Sweep:
    """Put a diagram into tables."""
    labels = searches[0].maxima.setup.layout.labels
    events = sorted(diagram.events, key=lambda event: event.value)
    meetings = [
        (row, branch)
        for row, event in enumerate(events)
        if event.kind != OVERTAKE
        for branch in event.branches
    ]
    return Sweep(
        name=name,
        values=np.array([search.value for search in searches]),
        followed=followed,
        branches=_branch_table(name, labels, diagram),
        events=_event_table(name, labels, events),
        shares=_share_table(name, searches, diagram),
        metadata=metadata,
        _labels=labels,
        _meetings=np.array(meetings, int).reshape(-1, 2),
        _remarks=diagram.remarks + _on_the_maxima(searches, diagram),
    )


def _on_the_maxima(searches: list[Searched], diagram: Diagram) -> list[str]:
    remarks = []
    is_own = searches[0].maxima.setup.likelihood.groups is None
    heights = (
        sorted({known[each]: search.maxima.logliks[each] for each in known}.values())
        for search, known in zip(searches, diagram.branch_of, strict=True)
    )
    if is_own and sum((np.diff(each) < SAME_LOGLIK).any() for each in heights) > 1:
        remarks.append("If equally high branches only switch labels, give the Model canonical=.")
    if any(len(each.maxima.points) > len(each.proper()) for each in searches):
        remarks.append("Spurious maxima, where a group fits only a few observations, are left out.")
    if any(
        search.is_low(maximum) and maximum not in known
        for search, known in zip(searches, diagram.branch_of, strict=True)
        for maximum in search.proper()
    ):
        remarks.append(
            f"Maxima more than {FAR_BELOW:g} below the highest end are left out. Give starts to follow "
            "all that those reach."
        )
    return remarks


def _table(
    first: dict[str, object],
    name: str,
    values: object,
    labels: list[str],
    flat: object,
    /,
    **more: object,
) -> "DataFrame":
    """Our first column, the swept number, the other labels, and our further columns."""
    own = {name: values} | dict(zip(labels, np.reshape(flat, (-1, len(labels))).T, strict=True))  # type: ignore[call-overload]
    own[name] = values
    columns = tables.beside(own, first | more)
    leading = list(columns)[len(own)]
    return tables.frame({leading: columns[leading]} | columns)


def _branch_table(name: str, labels: list[str], diagram: Diagram) -> "DataFrame":
    branches = diagram.branches
    lengths = [len(each.values) for each in branches]
    return _table(
        {"branch": np.repeat(np.arange(len(branches)), lengths)},
        name,
        np.concatenate([np.empty(0), *(each.values for each in branches)]),
        labels,
        [row for each in branches for row in each.flat],
        loglik=np.concatenate([np.empty(0), *(each.logliks for each in branches)]),
        index=np.repeat([each.index for each in branches], lengths).astype(int),
    )


def _event_table(name: str, labels: list[str], events: list[Event]) -> "DataFrame":
    pairs = np.array([[*event.branches, _NO_BRANCH][:2] for event in events], int).reshape(-1, 2)
    brackets = np.reshape([event.bracket or (event.value,) * 2 for event in events], (-1, 2))
    return _table(
        {"kind": [event.kind for event in events]},
        name,
        np.array([event.value for event in events], float),
        labels,
        [event.flat for event in events],
        loglik=np.array([event.loglik for event in events], float),
        first=pairs[:, 0],
        second=pairs[:, 1],
        lower=brackets[:, 0],
        upper=brackets[:, 1],
        detail=[event.detail for event in events],
    )


def _share_table(name: str, searches: list[Searched], diagram: Diagram) -> "DataFrame":
    rows = []
    for search, branch_of in zip(searches, diagram.branch_of, strict=True):
        reached = np.array([branch_of.get(each, _NO_BRANCH) for each in search.reached.tolist()])
        for number, branch in enumerate(diagram.branches):
            if not branch.index and (search.value in branch.values or number in reached):
                rows.append((search.value, number, (reached == number).sum()))
    values, numbers, counts = (np.array([row[i] for row in rows]) for i in range(3))
    columns = {"branch": numbers.astype(int)} | share_columns(counts, len(searches[0].reached))
    return tables.frame(tables.beside({name: values}, columns))
