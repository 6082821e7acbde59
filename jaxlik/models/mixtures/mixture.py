"""Finite mixtures of any family, regression or user's model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Params, namespace
from jaxlik.core.constraints import Constraint, Interval, Ordered, Simplex
from jaxlik.core.layout import Layout
from jaxlik.core.missing import MissingData
from jaxlik.core.model import Model, UserLikelihood, check_model
from jaxlik.core.observations import Observations, covariate_columns
from jaxlik.core.setup import Setup
from jaxlik.core.user_data import row_count, take_rows
from jaxlik.engine.job import Job, run
from jaxlik.errors import ModelError, suggestion, whole_number
from jaxlik.models.cells.likelihood import Link
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.distribution import Distribution, FamilyLikelihood, level
from jaxlik.models.families.family import Family, draw_values
from jaxlik.models.families.imputation import CellMissingData
from jaxlik.models.families.law import Variables
from jaxlik.models.families.simulation import observe
from jaxlik.models.mixtures.groups import Groups, one_group, pick_rows, random_weights
from jaxlik.solvers.trust_region import TrustRegion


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
        if not own and type(component)._bind is not Model._bind:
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
            constraints[name] = _stacked(name, constraints[name], self.groups)
            if name == "coef" and isinstance(self.component, Family):
                labels[name] = [f"{term}[{g}]" for g in range(self.groups) for term in labels[name]]
            else:
                del labels[name]
        return Layout({**constraints, "p": Simplex(self.groups)}, labels)

    def _layout_for(self, data: Any) -> Layout:
        return self._stack(self.component._layout_for(data))

    def _bind(self, data: Any) -> tuple[Groups, Sample]:
        single, arrays = self.component._bind(data)
        if isinstance(single, Distribution):
            return FamilyMixture(self, single), arrays
        assert isinstance(single, UserLikelihood)
        if not single.shape:
            raise ModelError(
                "A Mixture needs its component's loglik to return one term per observation, not "
                "their sum."
            )
        if isinstance(arrays, Observations) and (
            arrays.entry is not None or np.any(arrays.count != 1)
        ):
            raise ModelError(
                "A Mixture cannot tell whether your loglik already applies counts and truncation, "
                "and inside a group they would be wrong. Repeat the rows, or subclass models.Family."
            )
        return UserMixture(self, single), Sample(arrays, np.ones(single.shape[0]))

    def _draw(self, params: Any, n: int, rng: np.random.Generator, /, **design: Any) -> Any:
        component = self.component
        if isinstance(component, Family):
            covariates = covariate_columns(design.pop("covariates", None), n)
            single, matrix = component._design(covariates, n)
        layout = self._stack(single.layout if isinstance(component, Family) else component._layout)
        natural = layout.unflatten(layout.read_all(params, "params"))
        labels = rng.choice(self.groups, n, p=natural["p"] / natural.pop("p").sum())
        each = [
            {k: v if k in self.shared else v[g] for k, v in natural.items()}
            for g in range(self.groups)
        ]
        if isinstance(component, Family):
            values = np.stack([draw_values(single, own, matrix, n, rng) for own in each])
            return observe(values[labels, np.arange(n)], covariates, rng, **design)
        drawn = [component._draw(own, n, rng, **design) for own in each]
        return jax.tree.map(lambda *leaves: np.stack(leaves)[labels, np.arange(n)], *drawn)


def _stacked(name: str, constraint: Constraint, groups: int) -> Constraint:
    if isinstance(constraint, Simplex | Ordered):
        raise ModelError(f"A Mixture cannot give each group its own {constraint}. Share {name!r}.")
    shape = (groups, *constraint.shape)
    if isinstance(constraint, Interval):
        return dataclasses.replace(constraint, shape=shape)
    return type(constraint)(shape)  # type: ignore[call-arg]


class _Stacked(Groups):
    def __init__(self, model: Mixture, single: Any) -> None:
        self.single, self.groups, self.impute = single, model.groups, model.impute
        self.name, self.layout = model.name, model._stack(single.layout)
        self.grouped = tuple(n for n in single.layout.constraints if n not in model.shared)
        self.key = (single.key, self.groups, self.grouped, self.impute)

    def by_group(self, params: Params) -> Params:
        """The component's parameters, each with an axis over the groups, after any leading ones."""
        leading = params["p"].shape
        return {
            name: params[name]
            if name in self.grouped
            else namespace(params[name]).broadcast_to(
                params[name].reshape((*leading[:-1], 1, *each.shape)), leading + each.shape
            )
            for name, each in self.single.layout.constraints.items()
        }

    def gathered(self, by_group: Params, weights: Array) -> Params:
        """The inverse of `by_group`. A shared parameter takes the groups' mean."""
        axis = weights.ndim - 1
        return {n: v if n in self.grouped else v.mean(axis) for n, v in by_group.items()} | {
            "p": weights
        }


class FamilyMixture(_Stacked, FamilyLikelihood):
    def __init__(self, model: Mixture, single: Distribution) -> None:
        super().__init__(model, single)
        self.law = single.law

    def link(self, params: Params, data: Sample) -> Link:
        loadings = None if data.loadings is None else data.loadings[..., None, :, :]
        return Link(
            self.single.variables(self.by_group(params), loadings),
            namespace(params["p"]).log(params["p"]),
        )

    def term_names(self) -> list[str]:
        return list(self.single.term_names())

    def features_for(self, covariates: Any, data: Sample) -> Array | None:
        return self.single.features_for(covariates, data)

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return {
            name: np.kron(np.eye(self.groups), scaling)
            if scaling.ndim and name in self.grouped
            else scaling
            for name, scaling in self.single.metric(data).items()
        }

    def positions(self, params: Params, data: Sample) -> tuple[Array, Array]:
        variables = self.link(params, data).variables
        xp, precision = namespace(*variables), self.law.precision(variables)
        others = [xp.log(abs(value) + 1e-300) for value in variables[1:]]
        sharpness = [precision + 0 * variables[0], *(1 + 0 * value for value in others)]
        return xp.concatenate([variables[0], *others], -1), xp.concatenate(sharpness, -1)

    def narrowness(self, params: Params, data: Any) -> Array:
        precision = self.law.precision(self.link(params, data).variables)
        return precision[..., 0] * data.rough_fit.spread[..., None]

    def _residuals(self, data: Any, uniforms: Array, coef: Array) -> Array:
        """How far the rows that `uniforms` picks lie above the locations that `coef` gives."""
        rows = pick_rows(data, uniforms)
        values = self.law.working(data.rows, data.rough_fit.threshold)[rows]
        return values - (
            coef[..., 0] if data.features is None else (data.features.T[rows] * coef).sum(-1)
        )

    def drawn(self, data: Any, uniforms: Array) -> Params:
        xp, groups = namespace(uniforms), self.groups
        place, width, share = (
            uniforms[..., 8 + i * groups : 8 + (i + 1) * groups] for i in range(3)
        )
        location, *rest = self.single.guess(data, (2.0 * groups) ** width)
        if data.features is not None:  # Lines may cross, so their slopes start apart too.
            turns = np.sqrt(np.arange(2.0, 2 + len(data.features)) + 0.3) * 1e3
            tilt = (width[..., None] * turns) % 1 - 0.5
            location = location + 3 * uniforms[..., 0, None, None] * data.rough_fit.spread * tilt
        shift = self._residuals(data, place, data.rough_fit.coef)
        if self.law.moving_support == self.law.location:  # One group must reach the largest value.
            shift = xp.where(np.arange(groups) == 0, 0.0, shift - data.rough_fit.top)
        own = self.single.params_of([location + shift[..., None] * level(data), *rest], data)
        return self.gathered(own, random_weights(share))

    def moved(self, params: Params, data: Sample, group: Array, uniforms: Array) -> Params:
        variables = [value[group] for value in self.link(params, data).variables]
        beside = (4 * uniforms[1] - 2) / self.law.precision(variables)[0]
        shift = jnp.where(
            uniforms[0] < 0.5, beside, self._residuals(data, uniforms[1], variables[0])
        )
        own = self.single.params_of([variables[0] + shift * level(data), *variables[1:]], data)
        if self.single.layout.owner(0) not in self.grouped:  # The groups differ only in spread.
            return {name: own[name] * jnp.exp(3 * uniforms[1] - 1.5) for name in self.grouped}
        return {name: own[name] for name in self.grouped}


class UserMixture(_Stacked):
    """Each of the component's numbers is one variable of a cell."""

    separable = False

    def link(self, params: Params, data: Sample) -> Link:
        flat = self.single.layout.flatten(self.by_group(params))
        columns = [flat[..., j : j + 1] for j in range(flat.shape[-1])]
        return Link(columns, namespace(flat).log(params["p"]))

    def cells(self, rows: Any, variables: Variables) -> Array:
        each = self.single.layout.unflatten(jnp.concatenate(variables, -1))
        return jax.vmap(self.single.terms, (0, None))(each, rows)

    def missing(self) -> MissingData:
        return CellMissingData(self, None)

    def _unconstrained(self, params: Params) -> tuple[Any, Array]:
        frame = Setup(self.single, None, {}).frame()
        return frame, frame.from_flat(self.single.layout.flatten(self.by_group(params)))

    def positions(self, params: Params, data: Sample) -> tuple[Array, Array]:
        frame, x = self._unconstrained(params)
        xp = namespace(x)
        # The spread of one observation is unknown here, so only near-exact ties count as merged.
        size = xp.where(frame.unit > 0, frame.unit, abs(x).max(-2, keepdims=True) + 1e-300)
        return x, 10 / size + 0 * x

    def moved(self, params: Params, data: Sample, group: Array, uniforms: Array) -> Params:
        frame, x = self._unconstrained(params)
        reach = x.std(0) + 0.2 * jnp.where(frame.unit > 0, frame.unit, jnp.abs(x).mean(0))
        there = x[group] + (4 * jnp.resize(uniforms, frame.size) - 2) * reach
        return one_group(self.single.layout.unflatten(frame.to_flat(there[None])), self.grouped, 0)

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        """Scatter the groups round the one-group fit, by the spread of one observation."""
        setup = Setup(self.single, data.rows, {})
        frame, own = setup.frame(), self.single.starts(data.rows, seed)
        first = frame.to_flat(np.zeros((1, frame.size))) if own is None else own[:1]
        pooled = run(Job(setup, TrustRegion(), first, covariance=True))
        centre = frame.from_flat(pooled.flat if np.isfinite(pooled.loglik[0]) else first)[0]
        moves = frame.from_flat(pooled.flat + 1e-3 * pooled.factor[0].T) - centre
        moves = (
            moves * 1e3 * np.sqrt(len(data.count))
            if np.isfinite(moves).all()
            else np.eye(frame.size)
        )
        rng = np.random.default_rng(seed)
        shape = (32 * self.groups, self.groups)
        scatter = rng.standard_normal((*shape, frame.size)) * rng.uniform(
            0.3, 1.2, (shape[0], 1, 1)
        )
        each = self.single.layout.unflatten(frame.to_flat(centre + scatter @ moves))
        return self.layout.flatten(self.gathered(each, random_weights(rng.random(shape))))

    def resample(self, data: Sample, rng: np.random.Generator, n: int) -> Sample:
        if row_count(data.rows) != len(data.count):
            self.single.resample(data.rows, rng, n)  # Raises, with the reason.
        return take_rows(
            data, len(data.count), rng.integers(len(data.count), size=(n, len(data.count)))
        )
