"""Likelihoods made of cells, one for each group and row."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, Data, HostParams, Params, Tree, computed_once
from jaxlik.core.likelihoods.likelihood import Likelihood, ToParams, repeated
from jaxlik.core.samples.checksums import Checksums, of_observations
from jaxlik.core.tracing.differentiation import (
    Derivatives,
    Differentiate,
    allows_forward_mode,
    chain_rule,
)
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.models.cells.derivatives import add, table_derivatives
from jaxlik.models.cells.mixing import Link, mix, only_known, weighted_sum
from jaxlik.models.cells.rows import Rows, Sample, as_observations
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.law import Variables

_CHUNK_NUMBERS, _SHORTEST_CHUNK = 8192, 1024
"""Longer samples are summed a chunk at a time, which stays in cache."""
_OPERATIONS_PER_CELL = 20
_MOST_VARIABLES = 4


class CellLikelihood(Likelihood[Sample]):
    """A subclass gives `link` and `cells`. The data are a `Sample`."""

    n_groups = 1
    prepares_data = True
    sums_in_chunks = True
    """It can, as long as a row's term depends on that row alone."""

    def link(self, params: Params, data: Sample) -> Link:
        """Works in NumPy too, with leading axes."""
        raise NotImplementedError

    def cells(self, rows: Rows, variables: Variables) -> Probability:
        """The likelihood of each row in each group, shaped (groups, rows)."""
        raise NotImplementedError

    def observed_cells(self, part: Sample, variables: Variables) -> Probability:
        """Those of the rows as they were seen, with their groups where those are known."""
        return only_known(self.cells(part.rows, variables), part.extras.group)

    def observed_terms(self, link: Link, part: Sample) -> tuple[Array, Array]:
        """Each row's log-likelihood but for truncation, and the groups' responsibilities for it."""
        return mix(self.observed_cells(part, link.at(part)), link.log_weights_at(part))

    def log_seen(self, link: Link, part: Sample) -> Array:
        """The log of each row's chance to escape truncation."""
        cells = self.cells(cast(Rows, part.entries), link.at(part))
        return mix(cells, link.log_weights_at(part))[0]

    def _terms(self, link: Link, part: Sample) -> Array:
        terms = self.observed_terms(link, part)[0]
        if part.entries is None:
            return terms
        return jnp.where(terms == -jnp.inf, terms, terms - self.log_seen(link, part))

    def terms(self, params: Params, data: Sample) -> Array:
        return self._terms(self.link(params, data), data)

    def counts(self, data: Sample) -> Array:
        return data.count

    def weights(self, data: Sample) -> AnyArray | None:
        return data.extras.weight

    def over_chunks(self, function: Callable[..., Tree], data: Sample, *more: Tree) -> Tree:
        """The sum of `function` over chunks of the rows, and of any further per-row arrays."""
        rows = data.count.shape[-1]
        per_row = self.n_groups * (1 if data.features is None else len(data.features))
        longest = max(_CHUNK_NUMBERS >> (per_row - 1).bit_length(), _SHORTEST_CHUNK)
        size = int(np.gcd(rows, longest))
        if rows <= 2 * longest or not self.sums_in_chunks:
            return function(data.per_row(), *more)

        @jax.checkpoint
        def one(first: Array) -> Tree:
            def cut(array: Array) -> Array:
                if array.shape[-1] == 1:
                    return array
                return jax.lax.dynamic_slice_in_dim(array, first, size, -1)

            return computed_once(
                function(*computed_once(jax.tree.map(cut, (data.per_row(), *more))))
            )

        return jax.tree.map(lambda a: a.sum(0), jax.lax.map(one, jnp.arange(0, rows, size)))

    def total(self, params: Params, data: Sample) -> Array:
        link = computed_once(self.link(params, data))
        return self.over_chunks(
            lambda part: weighted_sum(self._terms(link, part), part.count), data
        )

    def truncation(self, link: Link, part: Sample) -> list[Derivatives]:
        """The derivatives of the term that conditions on having entered, if there is one."""
        if (entries := part.entries) is None:
            return []
        return [table_derivatives(lambda v: self.cells(entries, v), link, part, -part.count)]

    def differentiates_per_cell(self, link: Link, data: Sample) -> bool:
        """That takes forward mode, and a number of passes that grows as the variables' square.

        It also needs every variable but the location to be the same in all rows.
        """
        if len(link.variables) > _MOST_VARIABLES or link.tilt is not None or link.odds is not None:
            return False
        return self.has_forward_mode or allows_forward_mode(lambda: self._terms(link, data))

    def derivatives(
        self, to_params: ToParams, x: Array, data: Sample, differentiate: Differentiate
    ) -> Derivatives:
        link = computed_once(self.link(to_params(x), data))
        if not self.differentiates_per_cell(link, data):
            return super().derivatives(to_params, x, data, differentiate)

        def summed(part: Sample) -> Derivatives:
            own = table_derivatives(lambda v: self.observed_cells(part, v), link, part, part.count)
            return add(own, *self.truncation(link, part))

        return chain_rule(
            lambda y: self.link(to_params(y), data).table(), x, self.over_chunks(summed, data)
        )

    def membership(self, params: Params, data: Sample) -> Array:
        """The probability that each row belongs to each group, shaped (groups, rows)."""
        return self.observed_terms(computed_once(self.link(params, data)), data)[1]

    def with_new_rows(self, rows: Data, fitted: Sample) -> tuple["CellLikelihood", Sample]:
        """The likelihood and the sample of other rows, with all that was learnt from the fitted ones."""
        raise NotImplementedError

    def reported_membership(self, params: Params, data: Sample) -> Array:
        """The same for users, where EM can do with less."""
        return self.membership(params, data)

    def work(self, data: Sample) -> Work:
        cells = int(data.count.shape[-1]) * self.n_groups
        return Work(cells, _OPERATIONS_PER_CELL * cells)

    def n_obs(self, data: Sample) -> float:
        return data.count.sum(-1)

    def is_padding(self, data: Sample) -> np.ndarray:
        return np.arange(len(data.count)) >= (data.length or len(data.count))

    def checksums(self, data: Sample, given: Data) -> Checksums:
        return of_observations(as_observations(given, quiet=True))

    def resample(
        self, params: HostParams, data: Sample, rng: np.random.Generator, n: int
    ) -> Sample:
        return repeated(data, n)._replace(count=self.redrawn_counts(data, rng, n))

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return {}
