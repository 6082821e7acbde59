"""Finite mixtures of any family, regression or user's model."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxlik.core.arrays import Data, HostParams, SimulationDesign, Tree, Values
from jaxlik.core.likelihoods.counted import CountedLikelihood
from jaxlik.core.likelihoods.likelihood import Likelihood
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
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.observations import Observations, covariates_in, is_truncated
from jaxlik.data.table import Columns, covariate_columns
from jaxlik.errors import ModelError, is_built_in, whole_number
from jaxlik.models.cells.rows import HIDDEN, Extras, Sample, as_observations
from jaxlik.models.composing.wrappers import with_label_ties
from jaxlik.models.families.family import (
    Family,
    bind_family,
    declared,
    needs_data,
    replica_with,
)
from jaxlik.models.families.known import Known, Recording
from jaxlik.models.families.odds import Odds, checked_formula
from jaxlik.models.mixtures.copies import as_names, checked_shared, of_group, stacked_layout
from jaxlik.models.mixtures.likelihoods import FamilyMixture, UserMixture
from jaxlik.models.mixtures.power_law import PowerLawMixture
from jaxlik.models.mixtures.several import Components
from jaxlik.models.mixtures.several_mixture import SeveralMixture
from jaxlik.models.mixtures.sources import GroupSources
from jaxlik.models.mixtures.weights import LogitWeights, Weights


class Mixture(Model):
    """Several groups, mixed with the weights `p`.

    Copies of one component give its parameters a leading axis over the groups, which are reported in
    ascending order of the first of them. Groups of different families are each nested under their name.

    Args:
        component: A family, a regression, or a `Model` with one term per observation. Or a dict of
            named families, one for each group.
        groups: How many copies there are.
        shared: The component's parameters that all groups have in common; or single labels, such as a
            coefficient's, which are then tied between the groups.
        impute: Whether EM treats the value inside a censored row as missing too, not only its group.
        known: A covariate with each unit's group, empty where it is hidden. Its sorted levels are
            then the first groups. `simulate` fills it in, but for the share `hidden=`.
        weights: A formula for each group's log odds against the last. Its coefficients, `logit_p`, take
            the place of `p`.

    Raises:
        ModelError: If the component is not of those kinds, or `shared` names nothing in it.

    Examples:
        >>> from jaxlik.models import LogNormal, Normal, Weibull
        >>> list(Mixture(Normal(), 2, shared=["sigma"]).params)
        ['mu', 'sigma', 'p']
        >>> list(Mixture({"early": LogNormal(), "wear": Weibull()}).params)
        ['early', 'wear', 'p']
    """

    weights: str | None = None
    _formula: str | None = None
    _several: Components | None = None

    def __init__(
        self,
        component: Model | Mapping[str, Family],
        groups: int | None = None,
        *,
        shared: Sequence[str] = (),
        impute: bool = False,
        known: str | None = None,
        weights: str | None = None,
    ) -> None:
        self.component: Any = component
        self.impute, self.known, self.weights = (
            bool(impute),
            known,
            checked_formula(weights, "weights"),
        )
        if isinstance(component, Mapping):
            several = self._several = Components(component, "a Mixture")
            self.groups, self.shared = several.checked_count(groups), as_names(shared)
            self.name, own = f"Mixture({several.title})", several.declared
        else:
            self.groups = whole_number(groups, "groups")
            self.shared = checked_shared(_checked_component(component), shared)
            self.name, own = (
                f"Mixture({component.name}, {self.groups})",
                self._copies(Layout(component.params)),
            )
        if self.impute and not isinstance(component, Family):
            raise ModelError("impute=True needs a Family, whose censored values jaxlik can draw.")
        self._formula = self.weights if self.groups > 1 else None
        mixing = self._mixing(None)
        if mixing.name in own.declared:
            raise ModelError(
                f"The weights of a Mixture are named {mixing.name}. Rename the component's own."
            )
        self.params = declared(
            component, mixing.appended_to(own).declared, *[mixing.name] * bool(self._formula)
        )

    def __repr__(self) -> str:
        options = f", shared={self.shared}" * bool(self.shared) + ", impute=True" * self.impute
        options += f", known={self.known!r}" * (self.known is not None)
        options += f", weights={self._formula!r}" * bool(self._formula)
        return f"Mixture({self.component!r}{f', {self.groups}' * (not self._several)}{options})"

    def _copies(self, single: Layout) -> Layout:
        return stacked_layout(self.component, single, self.groups, self.shared)

    def _mixing(self, covariates: Columns | None, rows: int = 0, only_seen: bool = True) -> Weights:
        """The weights of these rows. With no covariates, a formula's coefficients are not yet known."""
        names = self._several.names if self._several else None
        if self._formula is None:
            return Weights(self.groups, names)
        odds = (
            None if covariates is None else Odds.learn(self._formula, covariates, rows, only_seen)
        )
        return LogitWeights(self.groups, names, odds)

    def _layout_for(self, data: Data) -> Layout:
        if self._formula is not None:
            if data is None:
                raise needs_data(self.name)
            return self._bind(data)[0].layout
        own = (
            self._several.layout_for(data)
            if self._several
            else self._copies(layout_for(self.component, data))
        )
        return self._mixing(None).appended_to(own)

    def _bind(self, data: Data) -> tuple[Likelihood, Sample]:
        mixture: FamilyMixture | UserMixture | SeveralMixture
        if self._several or isinstance(self.component, Family):
            mixture, sample = self._bind_families(as_observations(data))
        else:
            mixture, sample = self._bind_own(data)
        odds = mixture.mixing.odds
        return with_label_ties(mixture, mixture.ties_for(self.shared)), odds.added_to(
            sample
        ) if odds else sample

    def _bind_families(self, data: Observations) -> tuple[FamilyMixture | SeveralMixture, Sample]:
        known, mixing = self._known_in(data.covariates), self._mixing(data.covariates, len(data))
        if self._several:
            singles, sample = self._several.bind(data, known.numbers)
            return SeveralMixture(self.name, singles, mixing, self.known, bool(known.names)), sample
        family, sample = bind_family(self.component, data, known.numbers)
        return FamilyMixture(self, family, self._copies(family.layout), known.names, mixing), sample

    def _bind_own(self, data: Data) -> tuple[UserMixture, Sample]:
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
        columns = covariates_in(data)
        known, mixing = self._known_in(columns), self._mixing(columns, len(sample.count))
        mixture = UserMixture(self, single, self._copies(single.layout), known.names, mixing)
        return mixture, sample._replace(extras=Extras(group=known.numbers, weight=weight))

    def _known_in(self, columns: Columns) -> Known:
        names = self._several.names if self._several else ()
        return Known.read(columns, self.known, "group", self.groups, names=names)

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        if self._several or isinstance(self.component, Family):
            names = self._bind_families(as_observations(data))[0].covariate_names()
            size, design = replica_with(as_observations(data), given, names)
        else:
            size, design = replica_of(self.component, data, given)
            design = {"covariates": dict(covariates_in(data))} | design if self._formula else design
        if self.known is None:
            return size, design
        known = self._known_in(Columns(design.get("covariates") or covariates_in(data)))
        hidden = True if known.numbers is None else known.numbers == HIDDEN
        return size, {"names": known.names, "hidden": hidden} | design

    def _draw(self, params: Values, n: int, rng: np.random.Generator, /, **design: Any) -> Data:
        record = Recording.of(
            self.known, self._several.names if self._several else self.groups, design
        )
        covariates = covariate_columns(design.get("covariates"), n) if self._formula else None
        mixing = self._mixing(covariates, n, only_seen=False)
        if self._several or isinstance(self.component, Family):
            lives = GroupSources.of(
                self._several or self.component, self.groups, self.shared, design, n, rng
            )
            natural = _read(mixing.appended_to(lives.layout), params)
            draw = functools.partial(
                _one_group_each, mixing, natural, n, rng, lambda: lives.values(natural)
            )
            return record.added(*lives.observe(draw, design), rng)
        single = Layout(self.component.params)
        natural = _read(mixing.appended_to(self._copies(single)), params)
        each = [of_group(natural, single, self.shared, group) for group in range(self.groups)]

        def of_all() -> list[Data]:
            return [draw_sample(self.component, own, n, rng, **design) for own in each]

        return record.added(*_one_group_each(mixing, natural, n, rng, of_all), rng)


def _read(layout: Layout, params: Values) -> HostParams:
    return layout.unflatten(layout.read_all(params, "params"))


def _one_group_each(
    mixing: Weights,
    params: HostParams,
    n: int,
    rng: np.random.Generator,
    of_all: Callable[[], list[Tree]],
) -> tuple[Tree, np.ndarray]:
    """The units, and their groups. `of_all` draws every unit from every group."""
    groups = mixing.draw(params, n, rng)
    return jax.tree.map(lambda *leaves: np.stack(leaves)[groups, np.arange(n)], *of_all()), groups


def _checked_component(component: Model) -> Model:
    if isinstance(check_model(component), Mixture | PowerLawMixture):
        raise ModelError("A mixture of mixtures is a mixture with more groups: use one Mixture.")
    if (
        is_built_in(type(component))
        and type(component) is not Model
        and not isinstance(component, Family)
    ):
        raise ModelError(f"A Mixture takes a family or your own Model, and not {component!r}.")
    return component


def _check_rows(data: Data, counted: bool) -> None:
    if isinstance(data, Observations) and (
        is_truncated(data) or not (counted or np.all(data.count == 1))
    ):
        raise ModelError(
            "A Mixture cannot tell whether your loglik already applies counts and truncation, and "
            "inside a group they would be wrong. Give the Model count=lambda data: data.count with "
            "the terms of one unit; for truncation, subclass models.Family."
        )
