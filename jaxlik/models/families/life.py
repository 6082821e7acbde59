"""The distribution of a unit's value: what every prediction is a feature of."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, Array, Scalar
from jaxlik.core.tracing.differentiation import CHORD_STEPS
from jaxlik.errors import ModelError
from jaxlik.models.cells.mixing import by_cell, mix
from jaxlik.models.cells.rows import Rows
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.law import Law, Variables
from jaxlik.models.families.quadrature import AGREEMENT

_LOG_ODDS = np.array([-32, -20, -12, -7, -4, -2, -0.5, 1, 2.5, 5, 9, 16, 32])[:, None, None]
PANEL_LEVELS = -np.logaddexp(0, -_LOG_ODDS), -np.logaddexp(0, _LOG_ODDS)
"""The log tails of the quantiles between which any one group's density is smooth and changes little."""
_BELOW_LIMIT = np.exp(-np.array([0.0, 1, 2, 4, 7, 12, 20]))[:, None]
"""Shares of an integral's limit. On a logarithmic axis, panels must also follow the value's growth."""
_HALVINGS = 120
_ROOT_ERROR, _ROUNDING = 1e-6, 1e-13
"""By what share a quantile's tail may miss its aim, beyond what this share of its value explains."""
_ORDER = 10
"""How many nodes a panel has."""


def panel_rule(ends: Array, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights between each column's ends. Derivatives leave them in place."""
    ends = jnp.sort(jax.lax.stop_gradient(ends), 0)
    nodes, weights = (each[:, None, None] for each in np.polynomial.legendre.leggauss(order))
    halves = jnp.diff(ends, axis=0) / 2
    columns = ends.shape[-1]
    return (ends[:-1] + halves * (1 + nodes)).reshape(-1, columns), (halves * weights).reshape(
        -1, columns
    )


@dataclasses.dataclass(frozen=True)
class Life:
    """One law, or a mixture of it. Each method takes and gives one number for each row of a design."""

    law: Law
    variables: Variables
    log_weights: Array | None = None

    group_word: ClassVar[str] = "group"
    can_outlast: ClassVar[bool] = False
    """Whether a unit may never fail."""

    def cells(self, rows: Rows) -> Probability:
        """The likelihood of each row in each group."""
        return self.law.probability(rows, self.variables)

    def divided_cells(self, rows: Rows) -> Probability:
        """The same, where `cells` saves work by getting only their sum over the groups right."""
        return self.cells(rows)

    def alone(self, group: Array) -> "Life":
        """That of one group by itself, for each row."""

        def of_group(variable: Array) -> Array:
            return jnp.where(np.arange(len(variable))[:, None] == group, variable, 0.0).sum(0)[None]

        return Life(
            self.law, [each if len(each) == 1 else of_group(each) for each in self.variables]
        )

    def log_between(self, lower: Scalar, upper: Scalar) -> Array:
        """The log of the chance of a value in (lower, upper]."""
        return mix(self.cells(self._censored(lower, upper)), self.log_weights)[0]

    def _censored(self, lower: Scalar, upper: Scalar) -> Rows:
        return self.law.rows(*jnp.broadcast_arrays(lower, upper))._replace(exact=None)

    def log_survival(self, values: Array) -> Array:
        endless = values == jnp.inf
        return jnp.where(
            endless, self.log_never(), self.log_between(jnp.where(endless, 1.0, values), jnp.inf)
        )

    def log_never(self) -> Scalar:
        """The log of the chance of never failing."""
        return -jnp.inf

    def log_density(self, values: Array) -> Array:
        rows = Rows(jnp.log(values) if self.law.logarithmic else values, values == values, None)
        return mix(self.cells(rows), self.log_weights)[0]

    def log_hazard(self, values: Array) -> Array:
        """For counts, of the chance of each among those that are no smaller."""
        return self.log_density(values) - self.log_survival(values - self.law.discrete)

    def log_incidence(self, values: Array, group: Array) -> Array:
        """The log of the chance of belonging to the group, with a value up to this."""
        cells = self.divided_cells(self._censored(-jnp.inf, values))
        terms, shares = mix(cells, self.log_weights)
        return terms + jnp.log(
            jnp.where(np.arange(len(shares))[:, None] == group, shares, 0.0).sum(0)
        )

    def quantiles_of_groups(self, log_cdf: Array, log_survival: Array) -> Array:
        return self.law.value_with_tails(log_cdf, log_survival, self.variables)

    def bracket(self, q: Array) -> tuple[Array, Array]:
        """Values on either side of a quantile."""
        each = self.quantiles_of_groups(jnp.log(q), jnp.log1p(-q))
        return each.min(0), each.max(0)

    def held_still(self) -> "Life":
        """The same, with no derivatives."""
        return type(self)(self.law, *jax.lax.stop_gradient((self.variables, self.log_weights)))

    def quantile(self, q: Array) -> Array:
        if self.log_weights is None:
            return self.quantiles_of_groups(jnp.log(q), jnp.log1p(-q))[0]
        still, in_lower = self.held_still(), q < 0.5
        aim = jnp.log(jnp.where(in_lower, q, 1 - q))

        def excess(life: Life, values: Array) -> Array:
            """It rises through 0 at the quantile. The smaller tail keeps its digits."""
            ends = jnp.where(in_lower, -jnp.inf, values), jnp.where(in_lower, values, jnp.inf)
            return jnp.where(in_lower, 1.0, -1.0) * (life.log_between(*ends) - aim)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            over = excess(still, middle) > 0
            return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

        root = jax.lax.fori_loop(0, _HALVINGS, halve, still.bracket(q))[1]
        slope = jnp.exp(still.log_density(root) - aim)
        for _ in range(CHORD_STEPS):
            miss = excess(self, root)
            root -= (miss - jax.lax.stop_gradient(miss)) / slope
        found = jnp.abs(miss) < _ROOT_ERROR + _ROUNDING * jnp.abs(root) * slope
        return jnp.where(found, root, jnp.nan)

    def mean(self, shape: tuple[int, ...]) -> Array:
        """For a design of this shape."""
        means = self.law.expected_value(self.variables)
        if self.log_weights is None:
            return means[0]
        weights = jnp.exp(by_cell(self.log_weights))
        return (weights * jnp.where(weights > 0, means, 0.0)).sum(0)

    def restricted_mean(self, limit: Array) -> Array:
        """The mean of the value or the limit, whichever is less: the area under the survival curve."""
        if self.law.discrete:
            raise ModelError("The restricted mean needs a continuous family.")
        inner = self.held_still().quantiles_of_groups(*PANEL_LEVELS)
        inner = jnp.broadcast_to(inner, inner.shape[:2] + limit.shape).reshape(-1, len(limit))
        logarithmic = self.law.logarithmic
        ends = jnp.vstack([jnp.fmin(inner, limit), limit * _BELOW_LIMIT if logarithmic else limit])
        edges = jnp.log(jnp.maximum(ends, TINY)) if logarithmic else ends

        def area_by(order: int) -> Array:
            nodes, weights = panel_rule(edges, order)
            values = jnp.exp(nodes) if logarithmic else nodes
            weights = weights * values if logarithmic else weights
            return ends.min(0) + (weights * jnp.exp(jax.vmap(self.log_survival)(values))).sum(0)

        if not self.law.is_own_distribution:
            return area_by(_ORDER)
        # A user's density may have corners, which the panels do not follow.
        area, rough = area_by(4 * _ORDER), jax.lax.stop_gradient(area_by(3 * _ORDER))
        scale = jnp.diff(jnp.quantile(inner, np.array([0.25, 0.75]), axis=0), axis=0)[0]
        return jnp.where(jnp.abs(area - rough) < AGREEMENT * scale, area, jnp.nan)
