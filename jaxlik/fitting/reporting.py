"""Put the outcome of one run into words, and its path into a table."""

from typing import TYPE_CHECKING

import numpy as np

from jaxlik.core.parameters.layout import Layout
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.core.tracing.counting import EVALUATIONS
from jaxlik.io import tables
from jaxlik.search.estimate import Estimate
from jaxlik.solvers.protocol import traits_of
from jaxlik.verdict.messages import CHECK_E_STEP, closer_look, message, on_rivals
from jaxlik.verdict.results import Outcome

if TYPE_CHECKING:
    from pandas import DataFrame


def trace_table(found: Estimate) -> "DataFrame":
    """A row for each accepted point."""
    trace = found.outcome.report["path"][0].trace(found.setup)
    columns = {"loglik": trace.loglik, "stage": trace.stage, "step": trace.step}
    if np.isfinite(trace.t).any() or traits_of(found.solver).has_t:
        columns["t"] = trace.t
    return tables.frame(tables.by_label(found.setup.layout.labels, trace.flat, **columns))


def explanation(
    layout: Layout, outcome: Outcome, setup: Setup | None, note: str, rivals: np.ndarray
) -> str:
    """The message of a run whose groups are in order. A loaded study has no setup."""
    flat, status, cause = outcome.flat[0], Status(outcome.status[0]), Cause(outcome.cause[0])
    sentences = [
        message(layout, flat, status, cause, outcome.blame[0], int(outcome.n_steps[0])),
        on_rivals(outcome.loglik[0], rivals[:, -1]),
        note,
    ]
    if setup is not None:
        sentences.insert(0, closer_look(setup, flat, status, cause, outcome.blame[0]))
        sentences.append(setup.likelihood.legend)
        if status == Status.STALLED and outcome.evaluations[0, EVALUATIONS.index("em")]:
            sentences.append(CHECK_E_STEP * setup.likelihood.missing().may_be_wrong)
    if failure := outcome.first_error():
        lost = status == Status.NONFINITE
        passed_over = [*sentences, f"A stage of the chain failed, and was passed over. {failure}"]
        sentences = [f"The optimizer failed. {failure}"] if lost else passed_over
    return " ".join(filter(None, sentences))
