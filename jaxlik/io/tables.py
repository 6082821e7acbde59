"""Tables for people: pandas frames, text, HTML and CSV in which users' words stay words."""

import html
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.status import Status

if TYPE_CHECKING:
    from pandas import DataFrame


def frame(columns: Mapping[Any, Any], index: Any = None, name: str | None = None) -> "DataFrame":
    """A pandas table. pandas is imported only now."""
    import pandas as pd

    table = pd.DataFrame(dict(columns), index=None if index is None else pd.Index(list(index)))
    return table.rename_axis(name)


def stacked(parts: Mapping[str, "DataFrame"], name: str) -> "DataFrame":
    """Tables one below another, with a first column that says which each row is from."""
    import pandas as pd

    whole = pd.concat(parts.values(), ignore_index=True)
    column = list(beside(dict.fromkeys(whole.columns), {name: None}))[-1]
    whole.insert(0, column, np.repeat(list(parts), list(map(len, parts.values()))))
    return whole


def beside(first: Mapping[Any, Any], more: Mapping[str, Any]) -> dict[Any, Any]:
    """Join columns. One of ours gets a trailing underscore if the user has taken its name."""
    columns = dict(first)
    for name, column in more.items():
        while name in columns:
            name += "_"
        columns[name] = column
    return columns


def by_label(labels: Sequence[str], flat: np.ndarray, /, **more: Any) -> dict[str, Any]:
    """A column for each label, from flat vectors in rows, and then the further columns."""
    return beside(dict(zip(labels, flat.T, strict=True)), more)


def status_names(status: np.ndarray) -> list[str]:
    """The name of each status, from its number."""
    return np.array([each.name for each in Status], dtype=object)[status].tolist()


def failures(status: np.ndarray, counts: bool = False) -> str:
    """One sentence on the runs that did not converge; empty if all did."""
    tally = np.bincount(status.ravel(), minlength=len(Status))
    parts = [
        f"{tally[kind]:,} {kind}" if counts else f"{tally[kind] / status.size:.1%} {kind}"
        for kind in list(Status)[1:]
        if tally[kind]
    ]
    return f"Not converged: {', '.join(parts)}." if parts else ""


def _number(value: float) -> str:
    return f"{value:.7g}"


def as_text(table: "DataFrame", whole: bool = False) -> str:
    """As results print their tables. A long one loses its middle, unless it is wanted `whole`."""
    if table.empty:
        return "(none)"
    return str(
        table.to_string(
            float_format=_number, index_names=False, max_rows=None if whole else 60, na_rep="-"
        )
    )


class Displayed:
    """Gives a result its `repr` and its notebook HTML, from one description."""

    def _display(self) -> tuple[str, "DataFrame | None", str]:
        """A heading, a table and a closing remark."""
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, table, remark = self._display()
        return "\n".join(filter(None, [heading, None if table is None else as_text(table), remark]))

    def _repr_html_(self) -> str:
        heading, table, remark = self._display()
        body = (
            ""
            if table is None
            else table.to_html(float_format=_number, na_rep="-", max_rows=60, index_names=False)
        )
        # The two classes keep a notebook from reading dollar signs in a name as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(heading)}</b></p>'
            f"{body}<p>{html.escape(remark)}</p></div>"
        )


def write_csv(table: "DataFrame", path: str | os.PathLike[str]) -> None:
    """Export a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    table.map(inert).rename(index=inert, columns=inert).to_csv(path)
