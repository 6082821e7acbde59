"""The ends of many runs at which a mixture has become a smaller one."""

from typing import TYPE_CHECKING

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import FEWER_GROUPS, Status
from jaxlik.inference.intervals.proportions import share_columns
from jaxlik.io import tables
from jaxlik.verdict.diagnosis import NEGLIGIBLE
from jaxlik.verdict.mixtures import distinct_groups
from jaxlik.verdict.results import Outcome

if TYPE_CHECKING:
    from pandas import DataFrame


@np.errstate(all="ignore")
def degenerate_table(setup: Setup, outcome: Outcome) -> "DataFrame":
    """A row for each level of log-likelihood, from the highest, with its highest end's labels.

    A user's own model does not declare its groups, so all its flat and boundary ends count.
    """
    groups = setup.likelihood.groups
    if groups is None:
        runs = np.flatnonzero(np.isin(outcome.status, [Status.FLAT, Status.BOUNDARY]))
    else:
        runs = np.flatnonzero(np.isin(outcome.cause, FEWER_GROUPS))
    runs = runs[np.argsort(-outcome.loglik[runs], kind="stable")]
    depths, edges = -outcome.loglik[runs], [0]
    while edges[-1] < len(runs):
        edges.append(int(np.searchsorted(depths, depths[edges[-1]] + NEGLIGIBLE, side="right")))
    highest = outcome[runs[edges[:-1]]]
    columns = {"loglik": highest.loglik} | share_columns(np.diff(edges), len(outcome.status))
    if groups is not None:
        left = [distinct_groups(groups.measure(flat[None], setup.data)) for flat in highest.flat]
        columns["groups"] = np.array(left, int)
    table = tables.by_label(setup.layout.labels, setup.ordering(highest.flat), **columns)
    return tables.frame(table, name="level")
