"""A component repeated for each group or cause, with some of its parameters shared."""

from collections.abc import Hashable, Sequence
from typing import Any, cast

import numpy as np

from jaxlik.core.arrays import AnyParams, Array, ArrayT, Params, namespace
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.parameters.constraints import Constraint, Interval, Positive, Real, Stacked
from jaxlik.core.parameters.labelled import readable_names
from jaxlik.core.parameters.layout import Layout
from jaxlik.errors import ModelError, suggestion
from jaxlik.models.cells.likelihood import CellLikelihood
from jaxlik.models.cells.mixing import Link
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.models.families.family import Family, has_formula
from jaxlik.verdict.messages import listed


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def checked_shared(component: Model, shared: str | Sequence[str]) -> tuple[str, ...]:
    """Each is a parameter or a label. Those of a formula are known only with the data."""
    shared, layout = as_names(shared), Layout(component.params)
    for name in () if has_formula(component) else shared:
        _check_known(name, layout)
    if set(shared) >= set(layout.constraints):
        raise ModelError("With every parameter shared the groups are identical. Share fewer.")
    return shared


def _check_known(name: str, single: Layout) -> None:
    if name not in (known := readable_names(single)):
        raise ModelError(f"shared names {name!r}. {suggestion(name, known)}")


def stacked_layout(component: Model, single: Layout, count: int, shared: Sequence[str]) -> Layout:
    """The component's parameters, with a leading axis on those that are not shared."""
    constraints, labels = dict(single.constraints), single.labels_by_name()
    for name in set(constraints) - set(shared):
        constraints[name] = _stacked(constraints[name], count)
        if name in ("coef", "log_sigma") and isinstance(component, Family):
            labels[name] = [f"{term}[{g}]" for g in range(count) for term in labels[name]]
        else:
            del labels[name]
    return Layout(constraints, labels)


def _stacked(constraint: Constraint, count: int) -> Constraint:
    shape = (count, *constraint.shape)
    if constraint.names is None and isinstance(constraint, Real | Positive):
        return type(constraint)(shape)
    if constraint.names is None and isinstance(constraint, Interval):
        return Interval(constraint.low, constraint.high, shape)
    return Stacked(constraint, count)


def of_group(
    params: dict[str, ArrayT], single: Layout, shared: Sequence[str], group: int
) -> dict[str, ArrayT]:
    """The component's parameters in one group."""
    return {name: params[name] if name in shared else params[name][group] for name in single.slices}


class Copies(CellLikelihood):
    """Copies of the likelihood `single`.

    Args:
        names: What the data call the first of them.
        word: What one of them is called.
    """

    def __init__(
        self, model: Any, single: Any, layout: Layout, names: list[Hashable], word: str
    ) -> None:
        self.single, self.name, self.layout, self.names = single, model.name, layout, names
        self.grouped = tuple(n for n in single.layout.constraints if n not in model.shared)
        self.n_groups, self.n_named = layout.constraints[self.grouped[0]].shape[0], len(names)
        if names and names != list(range(len(names))):
            self.legend = (
                f"In the labels, {word} {listed([f'{i} is {n}' for i, n in enumerate(names)])}."
            )

    def ties_for(self, shared: Sequence[str]) -> dict[str, str]:
        """Those for the single labels among `shared`."""
        single, ties = self.single.layout, dict[str, str]()
        for label in shared:
            _check_known(label, single)
            if (
                label not in single.slices
                and (name := single.owner(single.positions[label])) not in shared
            ):
                own, every = single.slices[name], self.layout.labels[self.layout.slices[name]]
                first, *others = every[single.positions[label] - own.start :: own.stop - own.start]
                ties |= dict.fromkeys(others, first)
        return ties

    def _leading(self, params: AnyParams) -> tuple[int, ...]:
        """The axes before a group's own, the last of which runs over the groups."""
        first = self.grouped[0]
        shape: tuple[int, ...] = params[first].shape
        return shape[: len(shape) - len(self.single.layout.constraints[first].shape)]

    def by_group(self, params: dict[str, ArrayT]) -> dict[str, ArrayT]:
        """The component's parameters, each with an axis over the groups, after any leading ones."""
        leading, constraints = self._leading(params), self.single.layout.constraints
        return {
            name: params[name]
            if name in self.grouped
            else _for_each_group(params[name], leading, each.shape)
            for name, each in constraints.items()
        }

    def gathered(self, by_group: dict[str, ArrayT]) -> dict[str, ArrayT]:
        """The inverse of `by_group`. A shared parameter takes the groups' mean."""
        axis = len(self._leading(by_group)) - 1
        return {n: v if n in self.grouped else v.mean(axis) for n, v in by_group.items()}


def _for_each_group(shared: ArrayT, leading: tuple[int, ...], shape: tuple[int, ...]) -> ArrayT:
    once = shared.reshape(*leading[:-1], 1, *shape)
    return namespace(shared).broadcast_to(once, leading + shape)


class FamilyCopies(Copies, FamilyLikelihood):
    """Copies of a `Distribution`."""

    def __init__(
        self, model: Any, single: Any, layout: Layout, names: list[Hashable], word: str
    ) -> None:
        super().__init__(model, single, layout, names, word)
        self.law, self.regression = single.law, single.regression

    def link(self, params: Params, data: Sample) -> Link:
        own, basis = self.by_group(params), data.spread_basis
        loadings = None if data.loadings is None else data.loadings[..., None, :, :]
        variables = self.single.variables(own, loadings, basis and basis.centre[..., None, :])
        return Link(variables, cast(Array, np.zeros(self.n_groups)), basis and own["log_sigma"])

    def group_names(self) -> list[Hashable]:
        return [*self.names, *range(self.n_named, self.n_groups)]

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return {
            name: np.kron(np.eye(self.n_groups), scaling)
            if scaling.ndim and name in self.grouped
            else scaling
            for name, scaling in self.single.metric(data).items()
        }
