"""Finite mixtures of any family, regression or user's model."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxlik.core.constraints import Constraint, Interval, Positive, Real, Simplex, Stacked
from jaxlik.core.counted import CountedLikelihood
from jaxlik.core.layout import Layout
from jaxlik.core.model import Model, bind, check_model, draw_sample, layout_for, replica_of
from jaxlik.core.observations import Observations
from jaxlik.core.user_likelihood import UserLikelihood
from jaxlik.data.table import covariate_columns
from jaxlik.errors import ModelError, suggestion, whole_number
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.distribution import Distribution
from jaxlik.models.families.family import Family, design_for, draw_values
from jaxlik.models.families.simulation import observe
from jaxlik.models.mixtures.groups import (
    MixtureLikelihood,
)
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

    >>> from jaxlik.models import Normal
    >>> list(Mixture(Normal(), 2, shared=["sigma"]).params)
    ['mu', 'sigma', 'p']
    """

    def __init__(
        self, component: Model, groups: int, *, shared: Sequence[str] = (), impute: bool = False
    ) -> None:
        self.component, self.groups = check_model(component), whole_number(groups, "groups")
        self.shared = (shared,) if isinstance(shared, str) else tuple(shared)
        self.impute = bool(impute)
        own = isinstance(component, Family)
        if isinstance(component, Mixture | PowerLawMixture):
            raise ModelError(
                "A mixture of mixtures is a mixture with more groups: use one Mixture."
            )
        if self.impute and not own:
            raise ModelError("impute=True needs a Family, whose censored values jaxlik can draw.")
        for name in self.shared:
            if name not in component.params:
                raise ModelError(f"shared names {name!r}. {suggestion(name, component.params)}")
        if "p" in component.params:
            raise ModelError("The weights of a Mixture are named p. Rename the component's own p.")
        if set(self.shared) == set(component.params):
            raise ModelError("With every parameter shared the groups are identical. Share fewer.")
        self.name = f"Mixture({component.name}, {self.groups})"
        self.params = self._stack(Layout(component.params)).constraints

    def __repr__(self) -> str:
        options = f", shared={self.shared}" * bool(self.shared) + ", impute=True" * self.impute
        return f"Mixture({self.component!r}, {self.groups}{options})"

    def _stack(self, single: Layout) -> Layout:
        constraints, labels = dict(single.constraints), single.labels_by_name()
        for name in set(constraints) - set(self.shared):
            constraints[name] = _stacked(constraints[name], self.groups)
            if name == "coef" and isinstance(self.component, Family):
                labels[name] = [f"{term}[{g}]" for g in range(self.groups) for term in labels[name]]
            else:
                del labels[name]
        return Layout({**constraints, "p": Simplex(self.groups)}, labels)

    def _layout_for(self, data: Any) -> Layout:
        return self._stack(layout_for(self.component, data))

    def _bind(self, data: Any) -> tuple[MixtureLikelihood, Sample]:
        single, arrays = bind(self.component, data)
        layout = self._stack(single.layout)
        if isinstance(single, CountedLikelihood):
            _check_rows(arrays.data, counted=True)
            return UserMixture(self, single.inner, layout), Sample(*arrays)
        if isinstance(single, Distribution):
            return FamilyMixture(self, single, layout), arrays
        assert isinstance(single, UserLikelihood)
        if not single.shape:
            raise ModelError(
                "A Mixture needs its component's loglik to return one term per observation, not "
                "their sum."
            )
        _check_rows(arrays, counted=False)
        return UserMixture(self, single, layout), Sample(arrays, np.ones(single.shape[0]))

    def _replica(self, data: Any, given: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        return replica_of(self.component, data, given)

    def _draw(self, params: Any, n: int, rng: np.random.Generator, /, **design: Any) -> Any:
        component = self.component
        if isinstance(component, Family):
            covariates = covariate_columns(design.pop("covariates", None), n)
            single, matrix = design_for(component, covariates, n)
        layout = self._stack(
            single.layout if isinstance(component, Family) else Layout(component.params)
        )
        natural = layout.unflatten(layout.read_all(params, "params"))
        labels = rng.choice(self.groups, n, p=natural["p"] / natural.pop("p").sum())
        each = [
            {k: v if k in self.shared else v[g] for k, v in natural.items()}
            for g in range(self.groups)
        ]
        if isinstance(component, Family):
            values = np.stack([draw_values(single, own, matrix, n, rng) for own in each])
            return observe(values[labels, np.arange(n)], covariates, rng, **design)
        drawn = [draw_sample(component, own, n, rng, **design) for own in each]
        return jax.tree.map(lambda *leaves: np.stack(leaves)[labels, np.arange(n)], *drawn)


def _check_rows(data: Any, counted: bool) -> None:
    if isinstance(data, Observations) and (
        data.entry is not None or not (counted or np.all(data.count == 1))
    ):
        raise ModelError(
            "A Mixture cannot tell whether your loglik already applies counts and truncation, and "
            "inside a group they would be wrong. Give the Model count=lambda data: data.count with "
            "the terms of one unit; for truncation, subclass models.Family."
        )


def _stacked(constraint: Constraint, groups: int) -> Constraint:
    shape = (groups, *constraint.shape)
    if constraint.names is None and isinstance(constraint, Real | Positive):
        return type(constraint)(shape)
    if constraint.names is None and isinstance(constraint, Interval):
        return Interval(constraint.low, constraint.high, shape)
    return Stacked(constraint, groups)
