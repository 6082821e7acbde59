"""The words that go with a verdict: the cause, the parameters and a remedy."""

import jax.numpy as jnp
import numpy as np

from jaxlik.core.parameters.layout import Layout
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.verdict import edges, mixtures, noise, smooth
from jaxlik.verdict.diagnosis import NEGLIGIBLE, Finding
from jaxlik.verdict.singularities import find_singularity

CLOSE_RIVAL = 2.0
"""A maximum within this of the best lies inside its 95% likelihood region, or nearly."""
_BEYOND = 1e-6
"""A share of a label's size that takes it past the edge where it stopped."""
_MOST_LISTED = 8

# Where no test found a cause, the solver's own account stands.
CONVERGED = Finding(Status.CONVERGED, Cause.NONE, "Converged to a strict local maximum.")
NONFINITE = Finding(
    Status.NONFINITE,
    Cause.NONE,
    "The log-likelihood or a derivative is NaN or infinite, or the solver left the constraints, "
    "at {point}. Try another start, or leave out start= and solver=.",
)
STALLED = Finding(
    Status.STALLED,
    Cause.NONE,
    "The solver stopped short of a maximum, at {point}. Give the solver a lower tol, as in "
    "solver=Newton(tol=1e-14), or go on from here with TrustRegion().",
)
MAX_STEPS = Finding(
    Status.MAX_STEPS,
    Cause.NONE,
    "No maximum was reached in {steps} steps. Raise max_steps on the solver, as in "
    "solver=TrustRegion(max_steps=10_000), or go on from here with TrustRegion().",
)
FINDINGS = {
    name: finding
    for names in (*map(vars, (edges, mixtures, noise, smooth)), dict(globals()))
    for name, finding in names.items()
    if isinstance(finding, Finding)
}
"""All that the verdict can say, by name."""
_SENTENCES = {(each.status, each.cause): each.sentence for each in FINDINGS.values()}

CHECK_E_STEP = "A wrong E-step or M-step also ends this way: run check_e_step."


def listed(items: list[str]) -> str:
    """Items joined as in a sentence, with a count in place of the last of many."""
    if len(items) > _MOST_LISTED:
        items = [*items[: _MOST_LISTED - 1], f"{len(items) - _MOST_LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]])) or "a parameter"


def _values(layout: Layout, flat: np.ndarray, indices: np.ndarray, digits: int) -> str:
    return listed([f"{layout.labels[i]} = {flat[i]:.{digits}g}" for i in indices])


def _heading(layout: Layout, index: int, way: int) -> str:
    limit, piece = layout.bounds[int(way > 0), index], layout.piece(index)
    if piece.joint and layout.ends[index, int(way > 0)]:
        return f"{layout.labels[index]} {piece.edge}"
    if np.isfinite(limit):
        return f"{layout.labels[index]} goes to its bound {limit:g}"
    return f"{layout.labels[index]} runs to {'infinity' if way > 0 else 'minus infinity'}"


def message(
    layout: Layout, flat: np.ndarray, status: Status, cause: Cause, blame: np.ndarray, steps: int
) -> str:
    """Explain an end point from what the verdict recorded."""
    if status == Status.CONVERGED:
        return CONVERGED.sentence
    faulty = np.flatnonzero(blame)
    return _SENTENCES[status, cause].format(
        names=listed([layout.labels[i] for i in faulty]),
        values=_values(layout, flat, faulty, 7),
        moves=listed([_heading(layout, int(i), blame[i]) for i in faulty]),
        point=_values(layout, flat, np.arange(layout.size), 4),
        steps=steps,
    )


@np.errstate(all="ignore")
def closer_look(
    setup: Setup, flat: np.ndarray, status: Status, cause: Cause, blame: np.ndarray
) -> str:
    """What the data add: the model's own reason for there being no maximum, or the faulty row."""
    if status in (Status.BOUNDARY, Status.FLAT, Status.DIVERGED):
        return setup.likelihood.advice(setup.data) or setup.likelihood.on_limit(flat, setup.data)
    if status != Status.NONFINITE or not setup.layout.closure_contains(flat):
        return ""
    lost = cause == Cause.LOST_DIGITS
    point = setup.evaluated(flat + _BEYOND * abs(flat) * blame * lost)
    terms = np.asarray(
        setup.likelihood.terms(setup.layout.unflatten(jnp.asarray(point)), setup.data)
    )
    bad = np.flatnonzero(~np.isfinite(terms))
    if terms.ndim and len(bad):
        value = "NaN" if np.isnan(terms[bad[0]]) else terms[bad[0]]
        return f"The term of row {bad[0]} {'turns' if lost else 'is'} {value}."
    if len(bad):
        return ""
    prior = setup.likelihood.log_prior(setup.layout.unflatten(jnp.asarray(point)))
    if not np.isfinite(prior):
        return f"log_prior is {prior} there."
    row, operation = find_singularity(setup, point)
    where = "" if row is None else f" in row {row}"
    return f"The value is finite, but a derivative{f' of {operation}' if operation else ''}{where} is not."


def on_rivals(loglik: float, logliks: np.ndarray) -> str:
    """Mention the other maxima that fit nearly as well."""
    gaps = loglik - logliks[logliks > loglik - CLOSE_RIVAL]
    if not len(gaps):
        return ""
    gap = gaps.min()
    gap_in_words = f"only {gap:.3g} lower" if gap > NEGLIGIBLE**2 else "as high"
    found = (
        f"A rival maximum is {gap_in_words}"
        if len(gaps) == 1
        else f"{len(gaps)} rival maxima lie within {CLOSE_RIVAL:g} of it, and the best is {gap_in_words}"
    )
    return f"{found}. Standard errors ignore that: see rivals, and use a profile interval."


def on_set_aside(spikes: bool, excess: float) -> str:
    """What a mixture's search met and did not choose. `excess` is the highest end's lead."""
    notes = []
    if spikes:
        notes.append(
            "The search also met a group collapsing to a spike on a few values, where the "
            "log-likelihood can grow without bound; that degenerate fit was set aside."
        )
    if excess > NEGLIGIBLE:
        notes.append(
            f"A degenerate fit, with no strict maximum, is higher by {excess:.3g}: the data may "
            "not support this many groups."
        )
    return " ".join(notes)


def on_passed_over(excess: float) -> str:
    """The same for any other model."""
    if not excess > NEGLIGIBLE:
        return ""
    return (
        f"From another start the log-likelihood rose {excess:.3g} higher, but to no strict maximum."
    )


def on_holding(before: Setup, after: Setup, flat: np.ndarray) -> str:
    """Say what `hold_boundary` has held."""
    layout, held = after.layout, []
    for index, label in enumerate(layout.labels):
        if after.held is not None and after.held[index]:
            if before.held is None or not before.held[index]:
                held.append(f"{label} at {flat[index]:.7g}")
        elif after.pins is not None and not np.isnan(after.pins[index]):
            held.append(f"{label} at its limit")
    return f"It holds {listed(held)}, which the errors of the others take as known."
