"""The E-step of the built-in models: group labels, and the values inside censored rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, Params, Tree, computed_once
from jaxlik.core.likelihoods.likelihood import ToParams
from jaxlik.core.likelihoods.missing import MissingData, drawn_shares, tempered_shares
from jaxlik.core.tracing.differentiation import Derivatives, chain_rule
from jaxlik.models.cells.derivatives import Cells, add, table_derivatives
from jaxlik.models.cells.mixing import by_cell, weighted_sum
from jaxlik.models.cells.rows import Sample
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.law import Law
from jaxlik.models.families.quadrature import E_STEP_RULE, mean_by

_LEAST_LEVEL = 1e-12
"""A uniform draw of 0 would have an infinite quantile."""


class Filled(NamedTuple):
    shares: Array
    """The responsibilities, shaped (groups, rows)."""
    values: Array | None = None
    """Completions of each cell on the working axis, shaped (completions, groups, rows)."""
    weights: AnyArray | None = None


class CellMissingData(MissingData[Sample]):
    """Labels are always missing. With a `law`, so is the value within each row's bounds.

    The units lost to truncation are not imputed: their term stays in Q exactly as it is in the
    log-likelihood, which keeps both Fisher's identity and the ascent property.
    """

    def __init__(self, likelihood: Any, law: Law | None) -> None:
        self.likelihood, self.law = likelihood, law

    def expect(self, params: Params, data: Sample) -> Filled:
        shares = self.likelihood.membership(params, data)
        if self.law is None:
            return Filled(shares)
        variables = self.likelihood.link(params, data).at(data)
        return Filled(shares, *self.law.completions(data.rows, variables))

    def draw(self, params: Params, data: Sample, key: Array, n: int) -> Filled:
        for_labels, for_values = jax.random.split(key)
        shares = self.likelihood.membership(params, data)
        if self.likelihood.n_groups > 1:
            shares = drawn_shares(shares, for_labels, n)
        if self.law is None:
            return Filled(shares)
        # One draw from each of n equally likely slices has far less variance than n free draws.
        within = jax.random.uniform(for_values, (n, 1, data.count.shape[-1]), minval=_LEAST_LEVEL)
        u = (np.arange(n)[:, None, None] + within) / n
        variables = self.likelihood.link(params, data).at(data)
        values = self.law.conditional(data.rows, variables, jnp.log(u), jnp.log1p(-u))
        return Filled(shares, values, jnp.full((1, 1, 1), 1 / n))

    def tempered(self, filled: Filled, temperature: Array) -> Filled:
        return filled._replace(shares=tempered_shares(filled.shares, temperature))

    def _cells(self, part: Sample, filled: Filled) -> Cells:
        law, (_, values, weights) = self.law, filled
        if law is None or values is None or weights is None:
            return lambda variables: self.likelihood.observed_cells(part, variables)
        return lambda variables: Probability((law.log_exact(values, variables) * weights).sum(0))

    def q(self, params: Params, data: Sample, filled: Filled) -> Array:
        link = self.likelihood.link(params, data)
        joint = self._cells(data, filled)(link.at(data)).log()
        if (log_weights := link.log_weights_at(data)) is not None:
            joint += by_cell(log_weights)
        q = weighted_sum(joint, data.count * filled.shares)
        if data.entries is None:
            return q
        return q - weighted_sum(self.likelihood.log_seen(link, data), data.count)

    def q_derivatives(
        self, to_params: ToParams, x: Array, data: Sample, filled: Filled
    ) -> Derivatives | None:
        likelihood = self.likelihood
        link = computed_once(likelihood.link(to_params(x), data))
        if not likelihood.differentiates_per_cell(link, data):
            return None

        def summed(part: Sample, filled: Filled) -> Derivatives | None:
            own = table_derivatives(
                self._cells(part, filled), link, part, part.count, filled.shares
            )
            return add(own, *likelihood.truncation(link, part))

        inner = likelihood.over_chunks(summed, data, filled)
        return chain_rule(lambda y: likelihood.link(to_params(y), data).table(), x, inner)

    def imputed(self, params: Params, data: Sample) -> Array:
        law, variables = self.likelihood.law, self.likelihood.link(params, data).at(data)
        means = mean_by(E_STEP_RULE, law.value(law.nodes(data.rows, variables)[0], variables))
        return (self.likelihood.membership(params, data) * means).sum(0)

    def maximize(self, data: Sample, filled: Tree) -> Params | None:
        if self.law is None or self.likelihood.n_groups > 1 or data.entries is not None:
            return None
        if data.spread_basis is not None or data.extras.offset is not None:
            return None
        weights = jnp.broadcast_to(
            filled.weights * data.count / data.count.sum(), filled.values.shape
        )
        variables = self.law.maximize(filled.values[:, 0], weights[:, 0], data.features)
        return None if variables is None else self.likelihood.params_of(variables, data)
