"""Finite mixtures of any family, regression or user's model."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlik.core.arrays import Data, HostParams, SimulationDesign, Tree, Values
from jaxlik.core.likelihoods.counted import CountedLikelihood
from jaxlik.core.likelihoods.model import (
    Model,
    bind,
    check_model,
    draw_sample,
    has_count,
    layout_for,
    replica_of,
)
from jaxlik.core.likelihoods.user_likelihood import UserLikelihood
from jaxlik.core.parameters.constraints import Simplex
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.observations import Observations, covariates_in, is_truncated
from jaxlik.data.table import Columns
from jaxlik.errors import ModelError, is_built_in, whole_number
from jaxlik.models.cells.rows import HIDDEN, Extras, Sample, as_observations
from jaxlik.models.families.family import Family, Source, bind_family, declared
from jaxlik.models.mixtures.copies import checked_shared, of_group, stacked_layout
from jaxlik.models.mixtures.groups import MixtureLikelihood
from jaxlik.models.mixtures.known import Known, Recording
from jaxlik.models.mixtures.likelihoods import FamilyMixture, UserMixture
from jaxlik.models.mixtures.power_law import PowerLawMixture


class Mixture(Model):
    """`groups` copies of a component, mixed with weights `p`.

    The component's parameters gain a leading axis over the groups, which are reported in
    ascending order of the first of them.

    Args:
        component: A family, a regression, or a `Model` with one term per observation.
        shared: The component's parameters that all groups have in common.
        impute: Whether EM treats the value inside a censored row as missing too, not only its group.
        known: A covariate with each unit's group, empty where it is hidden. Its sorted levels are
            then the first groups. `simulate` fills it in, but for the share `hidden=`.

    >>> from jaxlik.models import Normal
    >>> list(Mixture(Normal(), 2, shared=["sigma"]).params)
    ['mu', 'sigma', 'p']
    """

    def __init__(
        self,
        component: Model,
        groups: int,
        *,
        shared: Sequence[str] = (),
        impute: bool = False,
        known: str | None = None,
    ) -> None:
        self.component, self.groups = check_model(component), whole_number(groups, "groups")
        self.impute, self.known = bool(impute), known
        own = isinstance(component, Family)
        if isinstance(component, Mixture | PowerLawMixture):
            raise ModelError(
                "A mixture of mixtures is a mixture with more groups: use one Mixture."
            )
        if is_built_in(type(component)) and type(component) is not Model and not own:
            raise ModelError(f"A Mixture takes a family or your own Model, and not {component!r}.")
        if self.impute and not own:
            raise ModelError("impute=True needs a Family, whose censored values jaxlik can draw.")
        self.shared = checked_shared(component, shared)
        if "p" in component.params:
            raise ModelError("The weights of a Mixture are named p. Rename the component's own p.")
        self.name = f"Mixture({component.name}, {self.groups})"
        self.params = declared(component, self._stack(Layout(component.params)).constraints)

    def __repr__(self) -> str:
        options = f", shared={self.shared}" * bool(self.shared) + ", impute=True" * self.impute
        options += f", known={self.known!r}" * (self.known is not None)
        return f"Mixture({self.component!r}, {self.groups}{options})"

    def _stack(self, single: Layout) -> Layout:
        return stacked_layout(
            self.component, single, self.groups, self.shared, p=Simplex(self.groups)
        )

    def _layout_for(self, data: Data) -> Layout:
        return self._stack(layout_for(self.component, data))

    def _bind(self, data: Data) -> tuple[MixtureLikelihood, Sample]:
        if isinstance(self.component, Family):
            data = as_observations(data)
            known = self._known_in(data.covariates)
            family, sample = bind_family(self.component, data, known.numbers)
            return FamilyMixture(self, family, self._stack(family.layout), known.names), sample
        single, arrays = bind(self.component, data)
        if single.is_extended:
            raise ModelError(
                "A Mixture cannot take a Model with expected=. Write the sum of the groups' "
                "intensities in one Model."
            )
        weight = single.weights(arrays)
        if isinstance(single, CountedLikelihood):
            _check_rows(arrays.data, counted=has_count(self.component))
            single, sample = single.inner, Sample(arrays.data, arrays.count)
        else:
            assert isinstance(single, UserLikelihood)
            if not single.shape:
                raise ModelError(
                    "A Mixture needs its component's loglik to return one term per observation, not "
                    "their sum."
                )
            _check_rows(arrays, counted=False)
            sample = Sample(arrays, np.ones(single.shape[0]))
        known = self._known_in(covariates_in(data))
        mixture = UserMixture(self, single, self._stack(single.layout), known.names)
        return mixture, sample._replace(extras=Extras(group=known.numbers, weight=weight))

    def _known_in(self, columns: Columns) -> Known:
        return Known.read(columns, self.known, "group", self.groups)

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        size, design = replica_of(self.component, data, given)
        if self.known is None:
            return size, design
        known = self._known_in(Columns(design.get("covariates") or covariates_in(data)))
        hidden = True if known.numbers is None else known.numbers == HIDDEN
        return size, {"names": known.names, "hidden": hidden} | design

    def _draw(self, params: Values, n: int, rng: np.random.Generator, /, **design: Any) -> Data:
        component, record = self.component, Recording.of(self.known, self.groups, design)
        source = Source.of(component, design, n, rng) if isinstance(component, Family) else None
        layout = self._stack(source.likelihood.layout if source else Layout(component.params))
        natural = layout.unflatten(layout.read_all(params, "params"))
        weights = natural.pop("p")
        each = [of_group(natural, self.shared, group) for group in range(self.groups)]

        def draw(values_of: Callable[[HostParams], Tree]) -> tuple[Tree, np.ndarray]:
            labels = rng.choice(self.groups, n, p=weights / weights.sum())
            drawn = list(map(values_of, each))
            return jax.tree.map(
                lambda *leaves: np.stack(leaves)[labels, np.arange(n)], *drawn
            ), labels

        if source:
            return record.added(*source.observe(lambda: draw(source.values), design), rng)
        return record.added(*draw(lambda own: draw_sample(component, own, n, rng, **design)), rng)


def _check_rows(data: Data, counted: bool) -> None:
    if isinstance(data, Observations) and (
        is_truncated(data) or not (counted or np.all(data.count == 1))
    ):
        raise ModelError(
            "A Mixture cannot tell whether your loglik already applies counts and truncation, and "
            "inside a group they would be wrong. Give the Model count=lambda data: data.count with "
            "the terms of one unit; for truncation, subclass models.Family."
        )
