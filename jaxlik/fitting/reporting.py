"""Turn the outcome of one run into the fields of its `Fit`."""

from typing import Any

import numpy as np

from jaxlik.core.counting import EVALUATIONS
from jaxlik.core.layout import Layout
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.engine.outcome import Outcome, in_order
from jaxlik.io import tables
from jaxlik.io.saved import describe
from jaxlik.search.search import Found
from jaxlik.solvers.protocol import traits_of
from jaxlik.verdict.messages import CHECK_E_STEP, closer_look, message, on_rivals


def _trace_table(setup: Setup, found: Found) -> Any:
    trace = found.outcome.report["path"][0].trace(setup)
    columns = {"loglik": trace.loglik, "stage": trace.stage, "step": trace.step}
    if np.isfinite(trace.t).any() or traits_of(found.solver).has_t:
        columns["t"] = trace.t
    return tables.frame(tables.by_label(setup.layout.labels, trace.flat, **columns))


def fields_of_run(setup: Setup, found: Found, seed: Any, traced: bool) -> dict[str, Any]:
    metadata = describe(setup.likelihood.name, found.solver, seed)
    outcome = in_order(setup, found.outcome, found.blocks)
    n_obs = setup.likelihood.n_obs(setup.data)
    fields = fields_of(setup.layout, outcome, n_obs, metadata, setup, found.note, found.rivals)
    return fields | {"trace": _trace_table(setup, found) if traced else None}


def fields_of(
    layout: Layout,
    outcome: Outcome,
    n_obs: float,
    metadata: dict[str, Any],
    setup: Setup | None,
    note: str = "",
    rivals: np.ndarray | None = None,
) -> dict[str, Any]:
    """Those for a run whose groups are in order. A loaded study has no setup."""
    flat, status, cause = outcome.flat[0], Status(outcome.status[0]), Cause(outcome.cause[0])
    steps = int(outcome.n_steps[0])
    evaluations = dict(zip(EVALUATIONS, outcome.evaluations[0].tolist(), strict=True))
    rivals = np.zeros((0, layout.size + 1)) if rivals is None else rivals
    sentences = [
        message(layout, flat, status, cause, outcome.blame[0], steps),
        on_rivals(outcome.loglik[0], rivals[:, -1]),
        note,
    ]
    if setup is not None:
        sentences.insert(0, closer_look(setup, flat, status, cause, outcome.blame[0]))
        sentences.append(setup.likelihood.legend)
        if status == Status.STALLED and evaluations["em"]:
            sentences.append(CHECK_E_STEP * setup.likelihood.missing().may_be_wrong)
    if failure := outcome.first_error():
        lost = status == Status.NONFINITE
        passed_over = [*sentences, f"A stage of the chain failed, and was passed over. {failure}"]
        sentences = [f"The optimizer failed. {failure}"] if lost else passed_over
    error = outcome.report.get("mc_error")
    return {
        "params": layout.result(flat),
        "loglik": float(outcome.loglik[0]),
        "status": status,
        "message": " ".join(filter(None, sentences)),
        "n_steps": steps,
        "evaluations": evaluations,
        "n_params": outcome.factor.shape[-1],
        "n_obs": float(n_obs),
        "metadata": metadata,
        "mc_error": None if error is None else layout.result(error[0], constant=0.0),
        "_layout": layout,
        "_factor": outcome.factor[0],
        "_cause": int(cause),
        "_blame": outcome.blame[0],
        "_rivals": rivals,
        "_setup": setup,
    }
