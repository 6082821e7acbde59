"""How one fitted model lies within another: whether at all, and whether on a bound."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxlik.core.likelihoods.likelihood import total_at
from jaxlik.fitting.result import Fit, estimate_of, setup_of
from jaxlik.models.cells.rows import Sample, sample_of
from jaxlik.models.families.distribution import FamilyLikelihood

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
_BESIDE_BOUND = 1e-7
"""At this share of the way from a bound to the estimate, the log-likelihood is at its limit."""
_SAME_LOGLIK = 1e-4
_MOST_TRIED = 20
"""Each parameter that the null lacks is tried on its bounds, up to this many."""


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
    if inner.regression is None or not np.array_equal(first.rows.low, second.rows.low):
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
    if all(structures):
        added = ["cured"] * ("cured" in outer.positions and "cured" not in inner.positions)
        return OnBounds(held + added, others_regular="a mixture" not in structures)
    return OnBounds(held + _left_out_on_bounds(null, alternative), others_regular=False)


def _left_out_on_bounds(null: Fit, alternative: Fit) -> list[str]:
    """Those that, on their bounds, give the alternative the null's log-likelihood."""
    (inner, at_null, _), (outer, estimate, _) = estimate_of(null), estimate_of(alternative)
    setup = setup_of(alternative)
    if setup is None or not set(inner.labels) < set(outer.labels):
        return []
    point, added = estimate.copy(), setup.free.copy()
    shared = [outer.positions[label] for label in inner.labels]
    point[shared], added[shared] = at_null, False
    low, high = outer.bounds
    with np.errstate(all="ignore"):
        # A positive parameter's other limit is infinity, as for a negative binomial's size.
        upper = np.where(
            np.isinf(high), estimate / _BESIDE_BOUND, high - _BESIDE_BOUND * (high - estimate)
        )
        limits = low + _BESIDE_BOUND * (estimate - low), upper
    bounded = np.flatnonzero(added & np.isfinite(low))
    # The other added parameters may vanish with it, or may be coefficients that the null has at 0.
    bases = point, np.where(added & (low < 0) & (high > 0), 0.0, point)
    choices = [[place] for place in bounded[:_MOST_TRIED]] + [bounded.tolist()] * (len(bounded) > 1)
    for places, base, limit in itertools.product(choices, bases, limits):
        trial = base.copy()
        trial[places] = limit[places]
        loglik = total_at(setup.likelihood, setup.evaluated(trial), setup.data)
        if abs(float(loglik) - null.loglik) < _SAME_LOGLIK:
            return [outer.labels[place] for place in places]
    return []
