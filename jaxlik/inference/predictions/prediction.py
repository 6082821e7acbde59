"""Predictions from a built-in model. Each has a position on an endless axis, where its limits are set."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import TINY, Array, Index, padded, size_class
from jaxlik.core.likelihoods.likelihood import Member
from jaxlik.core.parameters.constraints import Interval
from jaxlik.core.tracing.differentiation import jacobian_of
from jaxlik.errors import ModelError
from jaxlik.inference.intervals.limits import Limits, errors_of
from jaxlik.inference.members import fitted_member
from jaxlik.inference.profiles.quantities import Entry, WithPenalty
from jaxlik.models.cells.rows import Field, Sample
from jaxlik.models.cells.special import log1mexp
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.models.families.life import Life
from jaxlik.search.estimate import Estimate

_SAME_HAZARD = 1e-9


def family_of(estimate: Estimate, what: str) -> FamilyLikelihood:
    """The model that the estimate predicts from."""
    likelihood = fitted_member(estimate).likelihood
    if not isinstance(likelihood, FamilyLikelihood):
        raise ModelError(
            f"{what} needs a built-in model or a models.Family. For your own loglik, pass a "
            "function of the parameters to Fit.delta or Fit.interval."
        )
    return likelihood


class Query(NamedTuple):
    """One row for each prediction."""

    design: Sample
    at: Field
    given: Field = None
    """A value that the unit is known to have exceeded."""
    group: Field = None

    def pick(self, rows: Index) -> "Query":
        return Query(
            self.design.pick(rows), *(None if each is None else each[rows] for each in self[1:])
        )


def _own(life: Life, query: Query) -> Life:
    return life if query.group is None else life.alone(query.group)


def _on_axis(life: Life, values: Array) -> Array:
    return jnp.log(values) if life.law.logarithmic or life.law.discrete else values


# Each of these gives the position of its prediction: the logarithm, or the log odds, of a bounded one.


def cumulative_hazard(life: Life, query: Query) -> Array:
    life = _own(life, query)
    if query.given is None:
        return jnp.log(jnp.maximum(-life.log_survival(query.at), 0.0))
    accrued = life.log_survival(query.given) - life.log_survival(query.at)
    return jnp.log(jnp.where(query.at > query.given, jnp.maximum(accrued, 0.0), 0.0))


def hazard(life: Life, query: Query) -> Array:
    life, at = _own(life, query), query.at
    if not life.law.logarithmic:
        impossible = life.law.discrete & ((at < 0) | (at != jnp.floor(at)))
        return jnp.where(impossible, -jnp.inf, life.log_hazard(at))
    # At zero it is a limit, which two values very near to it tell.
    nearer, near = (life.log_hazard(jnp.where(at > 0, at, small)) for small in (TINY, TINY**0.5))
    limit = jnp.where(
        jnp.abs(nearer - near) < _SAME_HAZARD, near, jnp.where(nearer > near, jnp.inf, -jnp.inf)
    )
    return jnp.where(at > 0, near, jnp.where(at == 0, limit, -jnp.inf))


def incidence(life: Life, query: Query) -> Array:
    log_chance = life.log_incidence(query.at, query.group)
    log_odds = log_chance - log1mexp(-log_chance)
    return jnp.where(life.law.logarithmic & (query.at <= 0), -jnp.inf, log_odds)


def quantile(life: Life, query: Query) -> Array:
    return _on_axis(life, _own(life, query).quantile(query.at))


def mean(life: Life, query: Query) -> Array:
    return _on_axis(life, _own(life, query).mean(query.at.shape))


def restricted_mean(life: Life, query: Query) -> Array:
    return _on_axis(life, _own(life, query).restricted_mean(query.at))


Position = Callable[[Life, Query], Array]


POSITIVE, SHARE = Interval(0, np.inf), Interval(0, 1)
"""With `WHOLE_LINE`, the axes that turn a position into its prediction."""


def _positions(
    likelihood: FamilyLikelihood, position: Position, flat: Array, query: Query
) -> Array:
    life = likelihood.life(likelihood.layout.unflatten(flat), query.design)
    return jnp.broadcast_to(position(life, query), query.at.shape)


def _only_position(member: Member, position: Position, flat: Array, query: Query) -> Array:
    return _positions(
        cast(FamilyLikelihood, member.likelihood), position, flat[member.places], query
    )[0]


def _with_jacobian(
    likelihood: FamilyLikelihood, flat: Array, query: Query, *, position: Position
) -> tuple[Array, Array]:
    return jacobian_of(lambda point: _positions(likelihood, position, point, query), flat)


def evaluate(
    likelihood: FamilyLikelihood, position: Position, query: Query, flat: np.ndarray
) -> list[np.ndarray]:
    """The Jacobian of the positions, and the positions. Padding lets other queries share the program."""
    count = len(query.at)
    filled = query.pick(padded(np.arange(count), size_class(count)))
    found = backend.evaluate(_with_jacobian, likelihood, flat, filled, position=position)
    return [np.array(each)[:count] for each in found]


@np.errstate(all="ignore")
def _values(axis: Interval, positions: np.ndarray) -> np.ndarray:
    ends = np.where(positions > 0, axis.high, axis.low)
    return np.where(np.isinf(positions), ends, axis.constrain(positions, None, None))


class _Predictions:
    """Those rows of a query that lie strictly within their bounds, as the `Numbers` for its limits."""

    def __init__(
        self, estimate: Estimate, position: Position, axis: Interval, query: Query
    ) -> None:
        self.likelihood = family_of(estimate, "Prediction")
        self.position = position
        self.axis = axis
        self.member = fitted_member(estimate).member
        own, positions = evaluate(
            self.likelihood, position, query, estimate.flat[self.member.places]
        )
        slopes = np.zeros((len(positions), len(estimate.flat)))
        slopes[:, self.member.places] = own
        self.all_values = _values(axis, positions)
        self.rows = np.flatnonzero((self.all_values > axis.low) & (self.all_values < axis.high))
        self.query, self.slopes = query.pick(self.rows), slopes[self.rows]
        self.estimate, self.bounds = self.all_values[self.rows], (axis.low, axis.high)
        gaps = self.estimate - axis.low, axis.high - self.estimate
        steepness = np.prod([np.where(np.isfinite(gap), gap, 1.0) for gap in gaps], 0)
        self.jacobian = self.slopes * steepness[:, None]

    def over(self, flat: np.ndarray) -> np.ndarray:
        positions = [
            evaluate(self.likelihood, self.position, self.query, point)[1]
            for point in flat[:, self.member.places]
        ]
        return _values(self.axis, np.array(positions))

    def quantities(self, estimate: Estimate) -> list[Entry]:
        function = functools.partial(_only_position, self.member, self.position)
        kind, base = self.position.__name__, estimate.setup.likelihood
        penalised = WithPenalty(
            base,
            function,
            base.identity.variant("tethered", kind, *self.member.path),
            keeps_digits=base.keeps_digits,
        )
        names = [f"the {kind.replace('_', ' ')} in row {row}" for row in self.rows]
        return [
            Entry(
                name,
                estimate.setup,
                penalised,
                self.query.pick([place]),
                self.slopes[place],
                self.axis,
            )
            for place, name in enumerate(names)
        ]


def predict(
    estimate: Estimate, position: Position, axis: Interval, query: Query, limits: Limits
) -> np.ndarray:
    """The estimates, their standard errors, and their lower and upper limits."""
    inside = _Predictions(estimate, position, axis, query)
    # A prediction on its bound is certain if the estimate is one. An infinite one has no limits.
    values = inside.all_values
    errors = np.where(np.isfinite(values), 0 * estimate.factor.sum(), np.nan)
    ends = np.tile(values + errors, (2, 1))
    if len(inside.rows):
        factor = limits.factor(estimate.factor, lambda _: estimate)
        errors[inside.rows] = errors_of(inside, factor)
        ends[:, inside.rows] = limits.ends(inside, factor, lambda _: estimate)
    return np.array([values, errors, *ends])


def survival(estimate: Estimate, query: Query, limits: Limits) -> np.ndarray:
    """As `predict`, from the cumulative hazard. Where that is infinite, survival is certainly 0."""
    accrued, errors, least, most = predict(
        estimate, cumulative_hazard, POSITIVE, query, limits.mirrored()
    )
    found = np.array([np.exp(-accrued), np.exp(-accrued) * errors, np.exp(-most), np.exp(-least)])
    found[1:, accrued == np.inf] = 0 * estimate.factor.sum()
    return found
