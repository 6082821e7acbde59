"""The first of several independent lives, and which of them it was."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, Array, Scalar
from jaxlik.errors import ModelError
from jaxlik.models.cells.rows import Rows
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.law import with_all_fields
from jaxlik.models.families.life import PANEL_LEVELS, Life, panel_rule

_NODES_IN_PANEL = 7
_SUM_ERROR = 1e-3


def nodes_for(causes: int) -> int:
    """At how many points an interval is evaluated, to divide it between the causes."""
    return _NODES_IN_PANEL * (len(PANEL_LEVELS[0]) * causes + 1)


def _of_the_others(earlier: Array, later: Array) -> Array:
    """For each cause, the sum of `earlier` over the causes before it and of `later` over those after."""
    order = np.arange(len(later))
    gap = (order - order[:, None])[..., None]
    return jnp.where(gap < 0, earlier, jnp.where(gap > 0, later, 0.0)).sum(1)


class FirstLife(Life):
    """A cell is the chance of a row and of one cause, so the weights are all 1."""

    group_word = "cause"

    def _log_survivals(self, y: Array) -> Array:
        """Each cause's own, at points of the working axis."""
        return self.law.probability(Rows(y, None, jnp.ones(y.shape, bool)), self.variables).log()

    def _with_shares(self, rows: Rows, log_shares: Scalar) -> Probability:
        full = with_all_fields(rows)
        at_low = jnp.where(full.open_low, 0.0, self._log_survivals(full.low))
        at_high = at_low if rows.high is None else self._log_survivals(full.high)
        # In piece j, cause j is the first in the list to fail within the row. So the pieces sum to
        # the row's chance, and nothing is subtracted. For an exact value they are the cells.
        others = _of_the_others(jnp.where(full.open_high, -jnp.inf, at_high), at_low)
        pieces = super().cells(rows).log() + others
        return Probability(jnp.where(full.exact, pieces, jax.nn.logsumexp(pieces, 0) + log_shares))

    def cells(self, rows: Rows) -> Probability:
        return self._with_shares(rows, -math.log(len(self.variables[0])))

    def divided_cells(self, rows: Rows) -> Probability:
        return self._with_shares(rows, self._log_shares(with_all_fields(rows)))

    def _log_shares(self, rows: Rows) -> Array:
        """Each cause's share of the failures within each row's bounds."""
        return jax.nn.log_softmax(self._log_chances(rows), 0)

    def log_incidence(self, values: Array, group: Array) -> Array:
        incidence = super().log_incidence(values, group)
        if not self.law.is_own_distribution:
            return incidence
        # The causes' integrals must sum to the chance that the survival function gives.
        chances = self._log_chances(with_all_fields(self._censored(-jnp.inf, values)))
        error = jax.nn.logsumexp(chances, 0) - self.log_between(-jnp.inf, values)
        return jnp.where(jnp.abs(error) > _SUM_ERROR, jnp.nan, incidence)

    def _log_chances(self, rows: Rows) -> Array:
        """Of failing from each cause within each row's bounds.

        The panels end at every cause's quantiles there, so they follow a sharp cause within a broad one.
        """
        law = self.law
        if law.moving_support:
            raise ModelError(
                f"The chance of each cause within an interval needs a fixed support, and that of "
                f"{law.name} moves. Use another family, or exact values."
            )
        inner = law.conditional(rows, self.held_still().variables, *PANEL_LEVELS)
        inner = jnp.where(jnp.isfinite(inner), inner, rows.low).reshape(-1, len(rows.low))
        nodes, weights = panel_rule(jnp.vstack([inner, rows.low, rows.high]), _NODES_IN_PANEL)

        def log_density(y: Array) -> Array:
            survivals = self._log_survivals(y)
            own = law.log_exact(y, self.variables) + (y if law.positive else 0.0)
            return own + _of_the_others(survivals, survivals)

        masses = jax.vmap(log_density)(nodes) + jnp.log(weights + TINY)[:, None]
        return jax.nn.logsumexp(masses, 0)

    def bracket(self, q: Array) -> tuple[Array, Array]:
        # If none has failed with more than its even part of q, then fewer than q have in all.
        return super().bracket(q / len(self.variables[0]))[0], super().bracket(q)[0]

    def mean(self, shape: tuple[int, ...]) -> Array:
        """The area up to where hardly a unit is left, and beyond that the tail's, as a power."""
        far = jnp.broadcast_to(
            self.held_still().quantiles_of_groups(*PANEL_LEVELS)[-1].min(0), shape
        )
        area = self.restricted_mean(far)
        if not self.law.logarithmic:
            return area
        power = far * jnp.exp(self.log_hazard(far))
        tail = far * jnp.exp(self.log_survival(far)) / jnp.where(power > 1, power - 1, 1.0)
        return jnp.where(power > 1, area + tail, jnp.inf)
