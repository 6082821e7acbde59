"""How one fitted model lies within another: whether at all, and whether on a bound."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlik import backend
from jaxlik.core.likelihoods.likelihood import total_at
from jaxlik.core.setup import Setup
from jaxlik.fitting.result import Fit, estimate_of, setup_of
from jaxlik.models.cells.rows import Sample, sample_of
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.search.screening import short_climbs
from jaxlik.verdict.diagnosis import SHORT_CLIMB

_LARGER_FAMILIES = {
    "Exponential": {"Weibull", "Weibull3", "Gamma", "GeneralizedGamma"},
    "Rayleigh": {"Weibull", "Weibull3", "GeneralizedGamma"},
    "Weibull": {"Weibull3", "GeneralizedGamma"},
    "Gamma": {"GeneralizedGamma"},
    "LogNormal": {"GeneralizedGamma"},
}
"""The built-in families that contain each, beside itself."""
_IN_SPAN = 1e-6
"""The share of a column that rounding may leave outside the span of others."""
_BESIDE_BOUND = (1e-5, 1e-8)
"""Shares of the way from a bound to the estimate. At the second, a formula may lose its digits."""
_SAME_LOGLIK, _SHARE_OF_GAIN = 1e-4, 1e-3
"""A log-likelihood is the null's within this, and this share of the alternative's gain."""
_SYMMETRIC = 1e-12
_MOST_TRIED, _MOST_REFITTED = 20, 5
"""How many of the parameters that the null lacks are tried on their bounds."""

_Trials = Iterator[tuple[list[int], float]]
"""The places of some labels, each with the log-likelihood when those are on their bounds."""


def why_not_nested(null: Fit, alternative: Fit) -> str:
    """For built-in models, what shows that the null is no special case of the alternative."""
    (family, structure), (larger, outer) = (
        [fit.metadata.get(key) for key in ("family", "structure")] for fit in (null, alternative)
    )
    if structure and outer and structure not in (outer, FamilyLikelihood.structure):
        return f"one has {structure}, and the other {outer}"
    # With a parameter held, a family may lie in others too, as a Weibull of shape 1 does.
    all_free = null.n_params == estimate_of(null)[0].dimension
    if family and larger and all_free and larger not in {family, *_LARGER_FAMILIES.get(family, ())}:
        return f"the family {larger} does not contain {family}"
    if lacking := _lacking_terms(null, alternative):
        return f"the larger model's formula lacks {', '.join(lacking)}"
    return ""


def _design(data: Sample) -> np.ndarray:
    """The design matrix, transposed, without its padding."""
    design = (
        np.ones((1, len(data.count))) if data.features is None else data.loadings.T @ data.features
    )
    return design[:, : data.length]


def _lacking_terms(null: Fit, alternative: Fit) -> list[str]:
    """The null's free terms that no combination of the alternative's gives. It needs both data."""
    small, large = setup_of(null), setup_of(alternative)
    if small is None or large is None:
        return []
    inner, outer = small.likelihood, large.likelihood
    if not (isinstance(inner, FamilyLikelihood) and isinstance(outer, FamilyLikelihood)):
        return []
    first, second = sample_of(small), sample_of(large)
    if (
        inner.regression is None
        or outer.law.is_several
        or not np.array_equal(first.rows.low, second.rows.low)
    ):
        return []
    names = np.array(inner.regression.location.names)
    free = small.free[small.layout.slices["coef"]].reshape(-1, len(names)).any(0)
    columns, span = _design(first)[free].T, np.linalg.qr(_design(second).T)[0]
    outside = np.linalg.norm(columns - span @ (span.T @ columns), axis=0)
    return names[free][outside > _IN_SPAN * np.linalg.norm(columns, axis=0)].tolist()


class OnBounds(NamedTuple):
    """The labels of the alternative that the null puts on a bound."""

    labels: list[str]
    others_regular: bool
    """Whether any other parameter that is tested is known to be identified under the null."""


def on_bounds(null: Fit, alternative: Fit) -> OnBounds:
    """They are held there in the null, or left out of it."""
    (inner, at_null, _), (outer, _, errors) = estimate_of(null), estimate_of(alternative)
    held = [
        label
        for label, value in zip(inner.labels, at_null, strict=True)
        if (place := outer.positions.get(label)) is not None
        and errors[place] != 0
        and value in outer.bounds[:, place]
    ]
    structures = [fit.metadata.get("structure") for fit in (null, alternative)]
    if all(structures) and alternative.metadata.get("family"):
        is_added = structures == [FamilyLikelihood.structure, "a cure"]
        added = [
            each
            for each in outer.labels
            if outer.owner(outer.positions[each]) in ("cured", "logit_cured")
        ] * is_added
        return OnBounds(held + added, others_regular="a mixture" not in structures)
    return OnBounds(held + _left_out_on_bounds(null, alternative), others_regular=False)


def _left_out_on_bounds(null: Fit, alternative: Fit) -> list[str]:
    """Those that, on their bounds, give the alternative the null's log-likelihood."""
    (inner, at_null, _), (outer, estimate, _) = estimate_of(null), estimate_of(alternative)
    setup = setup_of(alternative)
    if setup is None:
        return []
    added = setup.free & ~np.isin(outer.labels, inner.labels)
    if set(inner.labels) < set(outer.labels):
        point = estimate.copy()
        point[[outer.positions[label] for label in inner.labels]] = at_null
        trials = _at_the_null(setup, point, added)
    elif alternative.n_params == null.n_params + 1:
        trials = _with_the_others_refitted(setup, estimate, added)
    else:
        return []
    allowed = _SAME_LOGLIK + _SHARE_OF_GAIN * abs(alternative.loglik - null.loglik)
    for places, loglik in trials:
        if abs(loglik - null.loglik) < allowed:
            return [outer.labels[place] for place in places]
    return []


@np.errstate(all="ignore")
def _limits(setup: Setup, point: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Each label beside its lower and its upper limit. One with no bounds is taken for a logarithm."""
    low, high = setup.layout.bounds
    below = np.where(np.isfinite(low), low + share * (point - low), point + np.log(share))
    unbounded = np.where(np.isfinite(low), low + (point - low) / share, point - np.log(share))
    return below, np.where(np.isfinite(high), high - share * (high - point), unbounded)


def _at_the_null(setup: Setup, point: np.ndarray, added: np.ndarray) -> _Trials:
    """The log-likelihood with each added label at its limits, and with all the bounded ones there."""

    def loglik_at(flat: np.ndarray) -> float:
        return float(total_at(setup.likelihood, setup.evaluated(flat), setup.data))

    low, high = setup.layout.bounds
    bounded, signed = np.flatnonzero(added & np.isfinite(low)), added & (low < 0) & (high > 0)
    singles = [*bounded, *np.flatnonzero(added & np.isinf(low))][:_MOST_TRIED]
    choices = [[place] for place in singles] + [bounded.tolist()] * (len(bounded) > 1)
    # The other added parameters may vanish with it, or may be coefficients that the null has at 0.
    bases = [point, np.where(signed, 0.0, point)] if added.sum() > 1 else [point]
    for places, base, share in itertools.product(choices, bases, _BESIDE_BOUND):
        for limit in _limits(setup, point, share):
            trial = base.copy()
            trial[places] = limit[places]
            yield places, loglik_at(trial)
    # A parameter whose sign makes no difference, such as a standard deviation, is bounded by 0.
    if added.sum() == 1 and signed.any():
        mirrored = loglik_at(np.where(signed, -point, point))
        if np.isclose(mirrored, loglik_at(point), rtol=_SYMMETRIC, atol=0):
            yield np.flatnonzero(signed).tolist(), loglik_at(np.where(signed, 0.0, point))


def _with_the_others_refitted(setup: Setup, estimate: np.ndarray, added: np.ndarray) -> _Trials:
    """The profile log-likelihood at the limits of each label, where the models name theirs differently."""
    places = np.flatnonzero(added & setup.layout.entrywise)
    if len(places) > _MOST_REFITTED or setup.frame().size < 2:
        return
    for place, limit in itertools.product(places, _limits(setup, estimate, _BESIDE_BOUND[0])):
        held = setup.holding(place, limit[place])
        start = held.frame().from_flat(held.imposed(estimate)[None])
        yield [place], short_climbs(backend.examiner(held), SHORT_CLIMB, start)[1][0]
