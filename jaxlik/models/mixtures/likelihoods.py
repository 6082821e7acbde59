"""The likelihoods of a `Mixture`: of a family, and of a user's own model."""

import copy
from collections.abc import Hashable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, ArrayT, Data, HostParams, Params, computed_once
from jaxlik.core.likelihoods.likelihood import ToParams
from jaxlik.core.likelihoods.missing import MissingData
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.checksums import Checksums
from jaxlik.core.samples.observations import covariates_in
from jaxlik.core.samples.user_data import as_arrays
from jaxlik.core.samples.weights import units_in
from jaxlik.core.tracing.differentiation import (
    Derivatives,
    Differentiate,
    allows_forward_mode,
    chain_rule,
)
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.models.cells.mixing import Link, weighted_sum
from jaxlik.models.cells.rows import Extras, Rows, Sample
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.imputation import CellMissingData
from jaxlik.models.families.known import Known
from jaxlik.models.families.law import Variables
from jaxlik.models.mixtures.copies import Copies, FamilyCopies
from jaxlik.models.mixtures.groupings import FamilyGrouping, UserGrouping
from jaxlik.models.mixtures.groups import (
    Grouping,
    MixtureLikelihood,
)
from jaxlik.models.mixtures.weights import Weights


class _Mixed(Copies, MixtureLikelihood):
    """Copies with weights, and the settings of the `Mixture` that made them."""

    def __init__(
        self, model: Any, single: Any, copies: Layout, names: list[Hashable], weights: Weights
    ) -> None:
        super().__init__(model, single, weights.appended_to(copies), names, "group")
        self.mixing, self.odds = weights, weights.odds
        self.impute, self.known_column = model.impute, model.known
        self.identity = single.identity.variant("Mixture", self.n_groups, self.grouped, self.impute)
        if weights.odds is not None:
            self.identity = self.identity.variant(weights.name)

    def weighted(
        self, by_group: dict[str, ArrayT], weights: ArrayT, data: Sample
    ) -> dict[str, ArrayT]:
        return self.gathered(by_group) | self.mixing.params_for(weights, data)


class FamilyMixture(_Mixed, FamilyCopies):
    structure = "a mixture"

    def link(self, params: Params, data: Sample) -> Link:
        return self.mixing.put_in(super().link(params, data), params)

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return super().metric(data) | self.mixing.metric(data)

    def grouping(self) -> Grouping:
        return FamilyGrouping(self, self.grouped)


class UserMixture(_Mixed):
    """Each of the component's numbers is one variable of a cell."""

    sums_in_chunks = False

    @property
    def constants(self) -> tuple[Array, ...]:  # type: ignore[override]
        return cast(tuple[Array, ...], self.single.constants)

    def with_constants(self, constants: tuple[Array, ...]) -> Self:
        changed = copy.copy(self)
        changed.single = self.single.with_constants(constants)
        return changed

    def with_new_rows(self, rows: Data, fitted: Sample) -> tuple[Self, Sample]:
        arrays, columns, changed = as_arrays(rows), covariates_in(rows), copy.copy(self)
        changed.single = self.single.for_data(arrays)
        changed.identity = self.identity._replace(code=changed.single.identity.code)
        column = self.known_column if columns.find(self.known_column or "") else None
        known = Known.read(columns, column, "group", self.n_groups, names=self.names)
        sample = Sample(
            arrays, np.ones(changed.single.shape[0]), extras=Extras(group=known.numbers)
        )
        return changed, sample if self.odds is None else self.odds.at(columns, sample)

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return self.mixing.metric(data)

    def link(self, params: Params, data: Sample) -> Link:
        flat = self.single.layout.flatten(self.by_group(params))
        columns = [flat[..., j : j + 1] for j in range(flat.shape[-1])]
        return self.mixing.put_in(Link(columns, None), params)

    def cells(self, rows: Rows, variables: Variables) -> Probability:
        each = self.single.layout.unflatten(jnp.concatenate(variables, -1))
        return Probability(jax.vmap(self.single.terms, (0, None))(each, rows))

    def derivatives(
        self, to_params: ToParams, x: Array, data: Sample, differentiate: Differentiate
    ) -> Derivatives:
        link = computed_once(self.link(to_params(x), data))
        per_cell = self.differentiates_per_cell(link, data)
        if (
            per_cell
            or self.odds is not None
            or not allows_forward_mode(lambda: self.cells(data.rows, link.variables))
        ):
            return super().derivatives(to_params, x, data, differentiate)
        inner = self._by_group(link, data)
        return chain_rule(lambda point: self.link(to_params(point), data).table(), x, inner)

    def _by_group(self, link: Link, data: Sample) -> Derivatives:
        """In `link.table()`, with one pass for each of a group's parameters, and not each of all."""
        terms, shares = self.observed_terms(link, data)
        weights = data.count * shares

        def of_group(flat: Array, weight: Array) -> tuple[Array, Array]:
            def own_terms(point: Array) -> Array:
                return self.single.terms(self.single.layout.unflatten(point), data.rows)

            def gradient_and_terms(point: Array) -> tuple[Array, Array]:
                values, vjp = jax.vjp(own_terms, point)
                return vjp(weight)[0], values

            hessian, scores = jax.jacfwd(gradient_and_terms)(flat)
            return jnp.pad(hessian, (0, 1)), jnp.pad(scores, ((0, 0), (0, 1)), constant_values=1.0)

        hessians, scores = jax.vmap(of_group)(jnp.concatenate(link.variables, 1), weights)
        scores = jnp.where(shares[..., None] > 0, scores, 0.0)
        # Louis's identity: the expected Hessian, plus the variance of the score over the labels.
        within = hessians + jnp.einsum("gr,gri,grj->gij", weights, scores, scores)
        expected = (shares[..., None] * scores).transpose(1, 0, 2).reshape(len(data.count), -1)
        hessian = jax.scipy.linalg.block_diag(*within) - (expected.T * data.count) @ expected
        return weighted_sum(terms, data.count), data.count @ expected, hessian

    def missing(self) -> MissingData:
        return CellMissingData(self, None)

    def grouping(self) -> Grouping:
        return UserGrouping(self, self.grouped)

    def work(self, data: Sample) -> Work:
        return Work(*(size * self.n_groups for size in self.single.work(data.rows)))

    def n_obs(self, data: Sample) -> float:
        return self.single.n_obs(data.rows, units_in(data.count, data.extras.weight))

    def checksums(self, data: Sample, given: Data) -> Checksums:
        return self.single.checksums(data.rows, given)

    def resample(
        self, params: HostParams, data: Sample, rng: np.random.Generator, n: int
    ) -> Sample:
        if (data.count != 1).any() or any(each is not None for each in data.extras):
            return super().resample(params, data, rng, n)
        layout = self.single.layout
        first_group = layout.unflatten(layout.flatten(self.by_group(params))[0])
        return Sample(
            self.single.resample(first_group, data.rows, rng, n), np.ones((n, len(data.count)))
        )
