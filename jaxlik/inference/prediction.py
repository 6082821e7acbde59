"""Predictions from a built-in model. Each has a position on an endless axis, where its limits are set."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, Array, size_class
from jaxlik.core.differentiation import jacobian_of
from jaxlik.errors import ModelError
from jaxlik.inference.estimate import Estimate
from jaxlik.inference.limits import Limits
from jaxlik.inference.quantities import Entry, Tethered
from jaxlik.models.cells.rows import Sample
from jaxlik.models.cells.special import log1mexp
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.models.families.life import Life

_FAR_OUT = 1e300
"""Stands in for an infinite position, between which and another no percentile can be interpolated."""
_SAME_HAZARD = 1e-9


def family_of(estimate: Estimate, what: str) -> FamilyLikelihood:
    likelihood = estimate.setup.likelihood
    if not isinstance(likelihood, FamilyLikelihood):
        raise ModelError(
            f"{what} needs a built-in model or a models.Family. For your own loglik, pass a "
            "function of the parameters to Fit.delta or Fit.interval."
        )
    return likelihood


class Query(NamedTuple):
    """One row for each prediction."""

    design: Sample
    at: Array
    given: Array = None
    """A value that the unit is known to have exceeded."""
    group: Array = None

    def pick(self, rows: Any) -> "Query":
        return Query(
            self.design.pick(rows), *(None if each is None else each[rows] for each in self[1:])
        )


def _own(life: Life, query: Query) -> Life:
    return life if query.group is None else life.alone(query.group)


def _on_axis(life: Life, values: Array) -> Array:
    return jnp.log(values) if life.law.logarithmic or life.law.discrete else values


def log_cumulative_hazard(life: Life, query: Query) -> Array:
    life = _own(life, query)
    if query.given is None:
        return jnp.log(jnp.maximum(-life.log_survival(query.at), 0.0))
    accrued = life.log_survival(query.given) - life.log_survival(query.at)
    return jnp.log(jnp.where(query.at > query.given, jnp.maximum(accrued, 0.0), 0.0))


def log_hazard(life: Life, query: Query) -> Array:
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


def log_odds_of_incidence(life: Life, query: Query) -> Array:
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


class Scale(NamedTuple):
    """From a position to the prediction."""

    value: Callable[[np.ndarray], np.ndarray]
    steepness: Callable[[np.ndarray], np.ndarray]
    falling: bool = False


PLAIN, LOGARITHM = Scale(np.positive, np.ones_like), Scale(np.exp, np.exp)
SURVIVAL = Scale(lambda x: np.exp(-np.exp(x)), lambda x: np.exp(x - np.exp(x)), falling=True)
LOG_ODDS = Scale(lambda x: 1 / (1 + np.exp(-x)), lambda x: 1 / (2 + 2 * np.cosh(x)))


def _positions(
    likelihood: FamilyLikelihood, position: Position, flat: Array, query: Query
) -> Array:
    life = likelihood.life(likelihood.layout.unflatten(flat), query.design)
    return jnp.broadcast_to(position(life, query), query.at.shape)


def _only_position(*arguments: Any) -> Array:
    return _positions(*arguments)[0]


def _with_jacobian(
    likelihood: FamilyLikelihood, flat: Array, query: Query, *, position: Position
) -> Any:
    return jacobian_of(lambda point: _positions(likelihood, position, point, query), flat)


def evaluate(
    likelihood: FamilyLikelihood, position: Position, query: Query, flat: np.ndarray
) -> Any:
    """The Jacobian of the positions, and the positions. Padding lets other queries share the program."""
    count = len(query.at)
    padded = query.pick(np.minimum(np.arange(size_class(count)), count - 1))
    found = likelihood.programs.call(_with_jacobian, likelihood, flat, padded, position=position)
    return [np.array(each)[:count] for each in found]


@dataclasses.dataclass
class _Positions:
    """The `Numbers` of a query."""

    likelihood: FamilyLikelihood
    position: Position
    query: Query
    jacobian: np.ndarray
    estimate: np.ndarray
    names: list[str]
    bounds: Any = (-np.inf, np.inf)

    def over(self, flat: np.ndarray) -> np.ndarray:
        rows = [evaluate(self.likelihood, self.position, self.query, point)[1] for point in flat]
        return np.clip(rows, -_FAR_OUT, _FAR_OUT)

    def quantities(self, estimate: Estimate) -> list[Entry]:
        function = functools.partial(_only_position, self.likelihood, self.position)
        programs = self.likelihood.programs.variant("tethered", self.position.__name__)
        tethered = Tethered(self.likelihood, function, programs)
        return [
            Entry(name, estimate.setup, tethered, self.query.pick([row]), self.jacobian[row])
            for row, name in enumerate(self.names)
        ]


@np.errstate(all="ignore")
def predict(
    estimate: Estimate, position: Position, scale: Scale, query: Query, limits: Limits
) -> np.ndarray:
    """The estimates, their standard errors, and their lower and upper limits."""
    likelihood, limits = (
        family_of(estimate, "Prediction"),
        limits.mirrored() if scale.falling else limits,
    )
    jacobian, positions = evaluate(likelihood, position, query, estimate.flat)
    # A prediction on its bound is certain if the estimate is one. An infinite one has no limits.
    values = scale.value(positions)
    errors = np.where(np.isfinite(values), 0 * estimate.factor.sum(), np.nan)
    ends = np.tile(positions + errors, (2, 1))
    if len(rows := np.flatnonzero(np.isfinite(positions))):
        names = [f"the prediction in row {row}" for row in rows]
        inside = _Positions(
            likelihood, position, query.pick(rows), jacobian[rows], positions[rows], names
        )
        fitted = estimate.factor, lambda _: estimate
        errors[rows] = limits.errors(inside, *fitted) * scale.steepness(positions[rows])
        ends[:, rows] = limits.ends(inside, *fitted)
    lower, upper = scale.value(ends[::-1] if scale.falling else ends)
    return np.array([values, errors, lower, upper])
