"""Put the outcome of one run into words, its path into a table, and its setup on record."""

from typing import TYPE_CHECKING

import numpy as np

from jaxlik.core.parameters.layout import Layout
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.core.tracing.counting import EVALUATIONS
from jaxlik.fitting.turning_points import turning_table
from jaxlik.io import tables
from jaxlik.io.saved import Metadata
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.search.estimate import Estimate
from jaxlik.solvers.protocol import traits_of
from jaxlik.verdict.messages import CHECK_E_STEP, closer_look, message, on_rivals
from jaxlik.verdict.results import Outcome

if TYPE_CHECKING:
    from pandas import DataFrame


def trace_tables(found: Estimate) -> "dict[str, DataFrame]":
    """A fit's `trace`, with a row for each accepted point; and a continuation's `turning_points`."""
    trace, more = found.outcome.report["path"][0].trace(found.setup), {}
    columns = {"loglik": trace.loglik, "stage": trace.stage, "step": trace.step}
    if np.isfinite(trace.t).any() or traits_of(found.solver).has_t:
        columns["t"] = trace.t
        more["turning_points"] = turning_table(found.setup, found.solver, trace)
    table = tables.frame(tables.by_label(found.setup.layout.labels, trace.flat, **columns))
    return {"trace": table, **more}


def model_record(setup: Setup) -> Metadata:
    """What a later test needs to know of a built-in model."""
    (_, likelihood, _), *others = setup.likelihood.members()
    record = {"penalized": True} if setup.likelihood.is_penalized else {}
    if others or not isinstance(likelihood, FamilyLikelihood):
        return record
    family = (
        likelihood.law.name
        if likelihood.law.is_built_in and not likelihood.law.is_several
        else None
    )
    structure = likelihood.structure if likelihood.n_groups > 1 else FamilyLikelihood.structure
    groups = 1 if structure == "a cure" else likelihood.n_groups
    return record | {"family": family, "structure": structure, "groups": groups}


def data_record(setup: Setup) -> Metadata:
    """The same of the data."""
    given = setup.source and setup.likelihood.checksums(setup.data, setup.source[1])
    return {"checksums": given or {}, "weighted": setup.is_weighted}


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
