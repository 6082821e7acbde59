"""The sentence that goes with a verdict: the cause, the parameter and a remedy."""

import numpy as np

from jaxlik.core.layout import Layout
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status

_ANOTHER = "Try another start, or leave out start= and solver=."
_REGROUP = "Fit fewer groups, leave out start= so that fit searches, or use solver=Reseeding()."


def _listed(items: list[str]) -> str:
    items = items if len(items) <= 8 else [*items[:7], f"{len(items) - 7} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]])) or "a parameter"


def _heading(layout: Layout, index: int, way: int) -> str:
    limit = layout.bounds[int(way > 0), index]
    if np.isfinite(limit):
        return f"{layout.labels[index]} goes to its bound {limit:g}"
    if layout.ends[index, int(way > 0)]:
        return f"{layout.labels[index]} closes on the entry before it"
    return f"{layout.labels[index]} runs to {'infinity' if way > 0 else 'minus infinity'}"


def message(
    layout: Layout, flat: np.ndarray, status: Status, cause: Cause, blame: np.ndarray, steps: int
) -> str:
    """Explain an end point from what the verdict recorded."""
    if status == Status.CONVERGED:
        return "Converged to a strict local maximum."
    faulty = np.flatnonzero(blame)
    names = _listed([layout.labels[i] for i in faulty])
    values = _listed([f"{layout.labels[i]} = {flat[i]:.7g}" for i in faulty])
    moves = _listed([_heading(layout, int(i), blame[i]) for i in faulty])
    if cause == Cause.ASYMPTOTE and status == Status.BOUNDARY:
        return (
            f"The maximum lies on a boundary: the log-likelihood keeps rising as {moves}. Hold it "
            "there with fixed=, or use a profile interval; standard errors do not apply."
        )
    by_cause = {
        Cause.ASYMPTOTE: f"No finite maximum this way: the log-likelihood keeps rising as {moves}. "
        "The data may bound it on one side only: use a profile interval, fixed=, or another start.",
        Cause.RUNAWAY: f"No finite maximum this way: {moves}, and the log-likelihood may be "
        "unbounded. Check that the data can determine it, hold it with fixed=, or try another start.",
        Cause.POLE: f"No finite maximum this way: the log-likelihood grows without bound at the "
        f"edge of its support, at {values}. Hold it with fixed=, or record the nearest value as "
        "an interval.",
        Cause.RIDGE: f"Not identifiable: the log-likelihood is flat along a ridge in {names}. "
        "Hold one parameter with fixed=, or remove it from the model.",
        Cause.WALL: f"The log-likelihood rises up to the boundary of the support, at {values}. "
        "Standard errors do not apply there: use a profile interval.",
        Cause.KINK: f"The run ended on a kink of the log-likelihood, at {values}, where it has no "
        "Hessian. Standard errors do not apply there: use a profile interval or the bootstrap.",
        Cause.MERGED: f"Groups have merged ({values}), so their weights are not identifiable. {_REGROUP}",
        Cause.EMPTIED: f"A group has emptied ({values}), so its parameters mean nothing. {_REGROUP}",
        Cause.COLLAPSED: f"A group has collapsed to a spike on one value or a few tied ones "
        f"({values}), where the log-likelihood grows without bound. Share the spread with "
        "shared=, record rounded values as intervals, or fit fewer groups.",
    }
    by_status = {
        Status.SADDLE: f"A saddle point, not a maximum: the gradient is zero, but the "
        f"log-likelihood rises along {names}. Use TrustRegion(), which leaves saddles.",
        Status.DIVERGED: f"The solver's path ran off to infinity. {_ANOTHER}",
        Status.NONFINITE: "The log-likelihood or a derivative is NaN or infinite, or the solver "
        f"left the constraints, at {_point(layout, flat)}. {_ANOTHER}",
        Status.STALLED: f"The solver stopped short of a maximum, at {_point(layout, flat)}. Lower "
        "tol, or use TrustRegion() from here.",
        Status.MAX_STEPS: f"No maximum was reached in {steps} steps. Raise max_steps, or go on "
        "from here with TrustRegion().",
    }
    return by_cause.get(cause) or by_status[status]


def _point(layout: Layout, flat: np.ndarray) -> str:
    return _listed(
        [f"{label} = {value:.4g}" for label, value in zip(layout.labels, flat, strict=True)]
    )


def closer_look(setup: Setup, flat: np.ndarray, status: Status) -> str:
    """What the data add: a plain reason for there being no maximum, or the row that is not finite."""
    if status in (Status.BOUNDARY, Status.FLAT, Status.DIVERGED):
        return setup.likelihood.advice(setup.data)
    if status == Status.NONFINITE and setup.layout.contains(flat).all():
        terms = np.asarray(setup.likelihood.terms(setup.layout.unflatten(flat), setup.data))
        bad = np.flatnonzero(~np.isfinite(terms))
        if terms.ndim and len(bad):
            return f"The term of row {bad[0]} is {terms[bad[0]]}."
        if not len(bad):
            return (
                "The value is finite, so a derivative is not: if loglik uses jnp.where, give the "
                "unused branch safe inputs too."
            )
    return ""
