"""Groups or causes of different families, each nested under its name."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import (
    Array,
    Data,
    Params,
    Tree,
    is_traced,
    namespace,
)
from jaxlik.core.likelihoods.identity import Identity
from jaxlik.core.likelihoods.model import layout_for
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.observations import Observations
from jaxlik.data.table import covariate_columns, row_total
from jaxlik.errors import DataError, ModelError
from jaxlik.models.cells.mixing import Link
from jaxlik.models.cells.rows import NO_DESIGN, Extras, Field, Sample
from jaxlik.models.composing.joint import joined_layout, shared_labels
from jaxlik.models.families.distribution import Distribution, FamilyLikelihood, level, make_sample
from jaxlik.models.families.family import Family, bind_family, check_family, law_of
from jaxlik.models.families.life import Life
from jaxlik.models.families.several_laws import SeveralLaws, n_variables
from jaxlik.models.mixtures.groups import STARTS_FOR_A_GROUP, pick_rows

_UNMOVED = 0.25
"""The share of a group's starts at which it is centred on the whole sample."""
_LOG_NARROWING = (-0.5, 2.0)
"""A start is narrower than the sample by a factor whose logarithm lies in this range."""


class Seeds(NamedTuple):
    """What stands in a `Sample` in place of the rough fit, since each group has its own."""

    starts: Field
    """Random flat points, without any weights."""
    spread: Field
    """That of the whole sample, on each group's own axis."""


class Components:
    """The families of a `Mixture` or of `CompetingRisks`, by name."""

    def __init__(self, families: Mapping[str, Family], structure: str) -> None:
        if len(families) < 2 or not all(isinstance(name, str) for name in families):
            raise ModelError(
                f"{structure} takes a dict of two or more named families, not {families!r}."
            )
        self.families = {name: check_family(each, structure) for name, each in families.items()}
        if any("log_sigma" in each.params for each in self.families.values()):
            raise ModelError(f"In {structure} of different families, none may have spread=.")
        SeveralLaws([law_of(each) for each in self.families.values()])
        self.names = list(families)
        self.title = ", ".join(f"{name}={each.name}" for name, each in self.families.items())
        self.declared = nested({name: Layout(each.params) for name, each in self.families.items()})

    def layout_for(self, data: Data) -> Layout:
        return nested({name: layout_for(each, data) for name, each in self.families.items()})

    def bind(self, data: Observations, group: np.ndarray | None) -> tuple["Singles", Sample]:
        """`group` is as in `Extras`."""
        bound = {
            name: bind_family(each, _in_support(each, data)) for name, each in self.families.items()
        }
        singles = Singles(bound, {name: repr(each) for name, each in self.families.items()})
        own = [sample for _, sample in bound.values()]
        design = singles.joined([each.design().pick(slice(len(data))) for each in own], len(data))
        design = design._replace(extras=design.extras._replace(group=group))
        sample = make_sample(singles.law, data, len(data), design)
        scattered = (_scattered(*each, len(own), seed) for seed, each in enumerate(bound.values()))
        starts = None if is_traced(own) else np.hstack(list(scattered))
        spreads = [each.rough_fit.spread for each in own]
        return singles, sample._replace(rough_fit=Seeds(starts, namespace(*spreads).stack(spreads)))

    def checked_count(self, given: object) -> int:
        if given not in (None, len(self.names)):
            raise ModelError(
                f"There are {len(self.names)} families, one for each group, and not {given!r}."
            )
        return len(self.names)


def nested(layouts: Mapping[str, Layout]) -> Layout:
    return joined_layout(layouts, ())[0]


def _in_support(family: Family, data: Observations) -> Observations:
    """Beside a family on the whole line, a positive one takes its starts from the positive rows."""
    if (
        not law_of(family).logarithmic
        or is_traced((data.lower, data.upper))
        or (data.upper > 0).all()
    ):
        return data
    if not (inside := data.upper > 0).any():
        raise DataError(f"{family.name} is for positive values, and the data have none.")
    rows = np.where(inside, np.arange(len(data)), inside.argmax())
    fields = (
        data.lower[rows],
        data.upper[rows],
        data.count * inside,
        None,
        None,
        None,
        data.covariates,
    )
    return Observations.tree_unflatten(None, fields)


def _scattered(single: Distribution, data: Sample, groups: int, seed: int) -> np.ndarray:
    """Starts for one group, of many widths, most of which pass through a random row."""
    rng, count, rough_fit = np.random.default_rng(seed), STARTS_FOR_A_GROUP * groups, data.rough_fit
    fitted = rough_fit.coef if data.features is None else rough_fit.coef @ data.features
    shifts = (single.rough_values(data) - fitted)[pick_rows(data, rng.random(count))]
    shifts *= (rng.random(count) > _UNMOVED) & (single.law.moving_support != single.law.location)
    location, *rest = single.guess(data, np.exp(rng.uniform(*_LOG_NARROWING, count)))
    own = single.params_of([location + shifts[:, None] * level(data), *rest], data)
    return single.layout.flatten(own)


class Singles:
    """Each group's own likelihood, and how their designs lie side by side in one `Sample`."""

    def __init__(
        self, bound: Mapping[str, tuple[Distribution, Sample]], kinds: Mapping[str, str]
    ) -> None:
        self.each = {name: single for name, (single, _) in bound.items()}
        self.kinds = list(kinds.values())
        """Groups of one kind can change places."""
        self.law = SeveralLaws([single.law for single in self.each.values()])
        self.layout = nested({name: single.layout for name, single in self.each.items()})
        self.metric = {
            f"{name}.{key}": scaling
            for name, (single, sample) in bound.items()
            for key, scaling in single.metric(sample).items()
        }
        regressions = [single.regression for single in self.each.values()]
        self.has_formula = any(regressions)
        sizes = [len(each.location.names) if each else 1 for each in regressions]
        edges = np.cumsum([0, *sizes]) * self.has_formula
        self.columns = list(map(slice, edges, edges[1:]))
        """Each group's features, among those of all."""

    def identity(self, *name: Hashable) -> Identity:
        each = [single.identity for single in self.each.values()]
        return Identity.joined((*name, *self.each), each)

    def joined(self, designs: list[Sample], rows: int) -> Sample:
        from scipy.linalg import block_diag

        if not self.has_formula:
            return NO_DESIGN
        features = [
            np.ones((1, rows)) if each.features is None else each.features for each in designs
        ]
        loadings = [np.ones((1, 1)) if each.loadings is None else each.loadings for each in designs]
        offsets = [each.extras.offset for each in designs]
        offset = None
        if any(each is not None for each in offsets):
            offset = np.stack([np.zeros(rows) if each is None else each for each in offsets])
        return Sample(
            None, None, None, np.vstack(features), block_diag(*loadings), extras=Extras(offset)
        )

    def loadings(self, data: Sample) -> list[Field]:
        return [
            data.loadings[..., own, own] if single.regression else None
            for single, own in zip(self.each.values(), self.columns, strict=True)
        ]

    def variables(self, params: Tree, data: Sample) -> list[list[Field]]:
        """Each group's own, as `Distribution.variables`."""
        pairs = zip(self.each.items(), self.loadings(data), strict=True)
        return [single.variables(params[name], loadings) for (name, single), loadings in pairs]


class AloneByWeight(Life):
    """A group cannot be cut out of several laws, so it is given all the weight."""

    def alone(self, group: Array) -> Life:
        chosen = np.arange(len(self.variables[0]))[:, None] == group
        return Life(self.law, self.variables, jnp.where(chosen, 0.0, -jnp.inf))


class SeveralFamilies(FamilyLikelihood):
    """Cells of which each group's follow its own law."""

    impute = False
    life_type: type[Life] = AloneByWeight

    def __init__(self, name: str, singles: Singles, known_column: str | None, named: bool) -> None:
        self.name, self.singles, self.known_column = name, singles, known_column
        self.law, self.layout, self.n_groups = singles.law, singles.layout, len(singles.each)
        self.n_named = self.n_groups * named

    def link(self, params: Params, data: Sample) -> Link:
        each, columns = self.singles.variables(params, data), self.singles.columns
        xp = namespace(*(own[0] for own in each))
        if self.singles.has_formula:
            for own, place in zip(each, columns, strict=True):
                own[0] = xp.pad(own[0], (place.start, columns[-1].stop - place.stop))
        count = max(map(n_variables, self.singles.law.laws))
        filled = [[*own, *[np.ones(1)] * (count - len(own))] for own in each]
        variables = [xp.stack(column) for column in zip(*filled, strict=True)]
        return Link(variables, cast(Array, np.zeros(self.n_groups)))

    def ties_for(self, shared: Sequence[str]) -> dict[str, str]:
        """Those that make these parameters or labels the same in the groups that have them."""
        layouts, labels = {name: each.layout for name, each in self.singles.each.items()}, []
        for name in shared:
            owner = next((each for each in layouts.values() if name in each.slices), None)
            labels += owner.labels_by_name()[name] if owner else [name]
        return shared_labels(layouts, labels)

    def group_names(self) -> list[Hashable]:
        return list(self.singles.each)

    def location_design_at(self, covariates: Data, data: Sample) -> Sample:
        pairs = zip(self.singles.each.values(), self.singles.loadings(data), strict=True)
        designs = [
            single.design_at(covariates, NO_DESIGN._replace(loadings=own)) for single, own in pairs
        ]
        return self.singles.joined(designs, row_total(covariate_columns(covariates)))

    def location_covariates(self) -> list[str]:
        return [name for single in self.singles.each.values() for name in single.covariate_names()]

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return self.singles.metric

    def advice(self, data: Sample) -> str:
        return ""

    def own_starts(self, data: Sample, seed: int) -> np.ndarray:
        """The seeds, each group's in an order of its own."""
        rng, seeds = np.random.default_rng(seed), data.rough_fit.starts
        return np.hstack([rng.permutation(seeds[:, own]) for own in self.places()])

    def places(self) -> list[np.ndarray]:
        """Where each group's labels lie."""
        sizes = [single.layout.size for single in self.singles.each.values()]
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    def order_of(self, flat: np.ndarray, held: np.ndarray | None) -> np.ndarray:
        """For each point, its groups with those of one kind ascending in their first label."""
        order, places = np.tile(np.arange(self.n_groups), (len(flat), 1)), self.places()
        for kind in set(self.singles.kinds) if not self.n_named else ():
            twins = np.flatnonzero(np.equal(self.singles.kinds, kind))
            if held is None or not any(held[places[each]].any() for each in twins):
                order[:, twins] = twins[np.argsort(flat[:, [places[each][0] for each in twins]], 1)]
        return order

    def reordered(self, flat: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Each point with its groups in its row of `order`. Any weights stay as they are."""
        places, changed = self.places(), flat.copy()
        for group, own in enumerate(places):
            firsts = np.array([each[0] for each in places])[order[:, group]]
            changed[:, own] = np.take_along_axis(flat, firsts[:, None] + np.arange(len(own)), 1)
        return changed
