"""From the groups' parameters to cells, and from cells to each row's log-likelihood."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, Array, computed_once
from jaxlik.models.cells.rows import HIDDEN, Sample
from jaxlik.models.cells.special import Probability

FEW_FEATURES = 4
"""Up to this many, a product with the features costs less inside its neighbours than by itself."""
_REROUNDING = 4e-15
"""By what share two compiled copies of one sum can differ."""
_NEGLIGIBLE_GAP = -200.0
"""A smaller share is made 0, which keeps products of shares clear of underflow."""


class Link(NamedTuple):
    """The groups' own parameters. An axis of length 1 in place of the groups' is shared by all."""

    variables: list[Array]
    """Each (groups, 1), except that the first is (groups, features) in a regression."""
    log_weights: Array | None

    tilt: Array | None = None
    """With a formula for the spread, its coefficients. The second variable is then the mean row's."""
    odds: Array | None = None
    """With a formula for the weights, each group's coefficients. They then replace `log_weights`."""

    def log_weights_at(self, part: Sample) -> Array | None:
        """One for each group, or one for each cell."""
        if self.odds is None:
            return self.log_weights
        return jax.nn.log_softmax(_combined(self.odds, part.extras.odds_features), 0)

    def at(self, part: Sample) -> list[Array]:
        """The variables of each cell."""
        if part.features is None:
            return self.variables
        location, *rest = self.variables
        location = _plus(_combined(location, part.features), part.extras.offset)
        if self.tilt is not None:
            log_ratio = _combined(self.tilt, part.extras.spread_features)
            rest[0] = rest[0] * jnp.exp(-_plus(log_ratio, part.extras.spread_offset))
        return [location, *rest]

    def table(self) -> Array:
        """All of them side by side, with a row for each group."""
        if self.log_weights is None:
            return jnp.concatenate(self.variables, 1)
        groups = len(self.log_weights)
        columns = [jnp.broadcast_to(each, (groups, each.shape[1])) for each in self.variables]
        return jnp.concatenate([*columns, self.log_weights[:, None]], 1)


def _combined(coef: Array, features: Array) -> Array:
    if len(features) > FEW_FEATURES:
        return coef @ features
    return functools.reduce(jnp.add, (coef[:, j : j + 1] * row for j, row in enumerate(features)))


def _plus(values: Array, offset: Array | None) -> Array:
    return values if offset is None else values + offset


def only_known(cells: Probability, group: Array | None) -> Probability:
    """Rule out every other group for the rows whose own is known."""
    if group is None:
        return cells
    other = np.arange(len(cells.log_part))[:, None] != group
    return cells.unless(other & (group != HIDDEN), -jnp.inf)


def by_cell(log_weights: Array) -> Array:
    """With an axis over the rows, if they had none."""
    return log_weights.reshape(len(log_weights), -1)


def mix(cells: Probability, log_weights: Array | None) -> tuple[Array, Array]:
    """Each row's log-likelihood, and the responsibilities of the groups for it."""
    if log_weights is None:
        return cells.log()[0], jnp.ones((1, 1))
    joint = computed_once(cells.log_part + by_cell(log_weights))
    peak = jax.lax.stop_gradient(jnp.maximum(joint.max(0), -1 / TINY))
    gap = joint - peak
    # The compiler may round `joint` differently each time it is used. Far from the estimate, where
    # it is huge, that alone would put the leading group far from its own peak.
    gap = jnp.where(gap > -_REROUNDING * jnp.abs(peak), gap - jax.lax.stop_gradient(gap), gap)
    shares = jnp.exp(jnp.where(gap > _NEGLIGIBLE_GAP, gap, -jnp.inf))
    shares = computed_once(shares if cells.factor is None else shares * cells.factor)
    total = shares.sum(0)
    return peak + jnp.log(total), shares * (1 / jnp.maximum(total, TINY))


def weighted_sum(terms: Array, count: Array) -> Array:
    return jnp.where(count != 0, count * terms, 0.0).sum()
