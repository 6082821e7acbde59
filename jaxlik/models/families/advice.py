"""Plain checks of the data, which explain a failed fit better than the likelihood can."""

from typing import Any

import numpy as np

from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.law import Law


def plain_advice(data: Sample, law: Law, terms: list[str]) -> str:
    live = data.count > 0
    rows: Any = data.rows
    none = np.zeros(len(live), bool)
    surviving = none if rows.open_high is None else rows.open_high
    early = none if rows.open_low is None else rows.open_low
    if surviving[live].all():
        return (
            "There are no failures: every unit is right-censored, so the data give only a lower "
            "bound."
        )
    if early[live].all():
        return "Every unit is left-censored, so the data give only an upper bound."
    if law.discrete:
        nothing, what = ~surviving & (rows.middle() == 0), "has a count of zero"
        if nothing[live].all():
            return "Every count is zero."
    else:
        nothing, what = surviving, "is censored (no failures)"
    if data.features is not None and terms:
        for name, column in zip(terms, np.transpose(data.loadings) @ data.features, strict=True):
            binary = np.allclose(column, np.round(column)) and set(np.round(column)) == {0, 1}
            for value in (1, 0) if binary else ():
                if nothing[live & (np.round(column) == value)].all():
                    return (
                        f"Every unit with {name} = {value} {what}: merge that level with another, "
                        "or leave its rows out."
                    )
    highest_low = rows.low[live & ~early].max()
    lowest_high = (rows.low if rows.high is None else rows.high)[live & ~surviving].min()
    if (law.spread or law.shapes) and highest_low <= lowest_high:
        value = np.exp(lowest_high) if law.logarithmic else lowest_high
        return (
            f"The data have no spread: every row allows the value {value:.6g}, so all units could "
            "be tied there."
        )
    return ""
