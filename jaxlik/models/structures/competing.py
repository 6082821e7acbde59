"""Several causes of failure, of which the first to strike is seen."""

from collections.abc import Hashable, Sequence
from typing import Any, cast

import numpy as np

from jaxlik.core.arrays import TINY, Array, Data, Params, SimulationDesign, Values
from jaxlik.core.likelihoods.model import Model, layout_for, replica_of
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.observations import Observations
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.data.column import CENSORED_MARKS, folded, read_column
from jaxlik.errors import ModelError, warn, whole_number
from jaxlik.models.cells.mixing import Link, mix, only_known
from jaxlik.models.cells.rows import HIDDEN, Sample, as_observations
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.distribution import Distribution, level
from jaxlik.models.families.family import Family, Source, bind_family, check_family, declared
from jaxlik.models.families.law import Variables
from jaxlik.models.mixtures.copies import FamilyCopies, checked_shared, of_group, stacked_layout
from jaxlik.models.mixtures.groups import in_order, pick_rows
from jaxlik.models.mixtures.known import Known, Recording
from jaxlik.models.structures.first_life import FirstLife, nodes_for

_STARTS_FOR_A_CAUSE = 24
_LOG_NARROWING = (-1.5, 2.0)
"""A random start's causes are narrower than the sample by factors with logarithms in this range."""


class CompetingRisks(Model):
    """The first of several independent lives, each with its own copy of the component's parameters.

    Causes that the data name come first, in the order of their sorted levels. Any others follow in
    ascending order of their first parameter.

    Args:
        component: A continuous family, or a regression.
        causes: How many there are; or their names, in the order wanted.
        cause: A covariate with each failure's cause, empty where it is unknown. For a right-censored
            unit it is ignored. `simulate` fills it in, but for the share `hidden=`.
        shared: The component's parameters that all causes have in common.

    >>> from jaxlik.models import Weibull
    >>> CompetingRisks(Weibull(), 2, cause="mode").params["shape"].shape
    (2,)
    """

    def __init__(
        self,
        component: Family,
        causes: int | Sequence[Hashable],
        *,
        cause: str | None = None,
        shared: Sequence[str] = (),
    ) -> None:
        self.component, self.cause = check_family(component, "CompetingRisks"), cause
        if component._law_type.discrete:
            raise ModelError(
                "CompetingRisks needs a continuous family, in which no two causes tie."
            )
        self._names = list(causes) if isinstance(causes, list | tuple | np.ndarray) else []
        if len(set(self._names)) < len(self._names):
            raise ModelError(f"causes names one twice: {self._names}.")
        self.causes = whole_number(len(self._names) or causes, "causes")
        self.shared = checked_shared(component, shared)
        self.name = f"CompetingRisks({component.name}, {self.causes})"
        self.params = declared(component, self._stack(Layout(component.params)).constraints)

    def __repr__(self) -> str:
        options = f", cause={self.cause!r}" * (self.cause is not None)
        options += f", shared={self.shared}" * bool(self.shared)
        return f"CompetingRisks({self.component!r}, {self._names or self.causes}{options})"

    def _stack(self, single: Layout) -> Layout:
        return stacked_layout(self.component, single, self.causes, self.shared)

    def _layout_for(self, data: Data) -> Layout:
        return self._stack(layout_for(self.component, data))

    def _known_in(self, data: Observations) -> Known:
        failed = data.upper < np.inf
        return Known.read(data.covariates, self.cause, "cause", self.causes, failed, self._names)

    def _bind(self, data: Data) -> tuple["CompetingLikelihood", Sample]:
        data = as_observations(data)
        known = self._known_in(data)
        if self.cause is not None and not self._names:
            _warn_of_running_cause(data, self.cause, known)
        single, sample = bind_family(self.component, data, known.numbers)
        likelihood = CompetingLikelihood(self, single, self._stack(single.layout), known.names)
        likelihood.has_many_maxima = known.numbers is None or _hidden_share(data, known) > 0
        return likelihood, sample

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        size, design = replica_of(self.component, data, given)
        if self.cause is None:
            return size, design
        data = as_observations(data)
        known = self._known_in(data)
        return size, {"names": known.names, "hidden": _hidden_share(data, known)} | design

    def _draw(self, params: Values, n: int, rng: np.random.Generator, /, **design: Any) -> Data:
        record = Recording.of(self.cause, self._names or self.causes, design)
        source = Source.of(self.component, design, n, rng)
        layout = self._stack(source.likelihood.layout)
        natural = layout.unflatten(layout.read_all(params, "params"))

        def draw() -> tuple[np.ndarray, np.ndarray]:
            lives = [
                source.values(of_group(natural, self.shared, each)) for each in range(self.causes)
            ]
            return np.min(lives, 0), np.argmin(lives, 0)

        data, causes = source.observe(draw, design)
        return record.added(
            data, np.where(data.upper < np.inf, cast(np.ndarray, causes), HIDDEN), rng
        )


def _warn_of_running_cause(data: Observations, column: str, known: Known) -> None:
    """A status column marks its running units with 0. Read as causes alone, they become failures."""
    marks = [name for name in known.names if folded(name) in CENSORED_MARKS]
    if not marks or not (data.upper < np.inf).all():
        return
    if read_column(data.covariates[column], column).declared is None:
        warn(
            f"No unit is censored, and {marks[0]!r} in {column!r} is taken for a cause of failure. If "
            f"it marks the running units, censor them: read the file with failed={column!r} too.",
            UserWarning,
        )


def _hidden_share(data: Observations, known: Known) -> float:
    """Of the failures."""
    if known.numbers is None:
        return 1.0
    failures = data.count * (data.upper < np.inf)
    return float(failures @ (known.numbers == HIDDEN) / max(failures.sum(), TINY))


class CompetingLikelihood(FamilyCopies):
    """What EM fills in is the cause of each exact failure."""

    impute, life_type = False, FirstLife
    structure = "competing risks"

    def __init__(
        self, model: CompetingRisks, single: Distribution, layout: Layout, names: list[Hashable]
    ) -> None:
        super().__init__(model, single, layout, names, FirstLife.group_word)
        self.known_column = model.cause
        self.identity = single.identity.variant("CompetingRisks", self.n_groups, self.grouped)

    def observed_cells(self, part: Sample, variables: Variables) -> Probability:
        life = FirstLife(self.law, variables)
        cells = life.divided_cells(part.rows) if _divides(part) else life.cells(part.rows)
        return only_known(cells, part.extras.group)

    def reported_membership(self, params: Params, data: Sample) -> Array:
        life = self.life(params, data)
        return mix(only_known(life.divided_cells(data.rows), data.extras.group), life.log_weights)[
            1
        ]

    def differentiates_per_cell(self, link: Link, data: Sample) -> bool:
        return False  # A cell depends on the other causes' variables too.

    def work(self, data: Sample) -> Work:
        factor = nodes_for(self.n_groups) if _divides(data) else 1
        own = super().work(data)
        pairs = own.largest_array * self.n_groups  # Each cell sums over the other causes.
        return Work(factor * pairs, factor * (own.operations + pairs))

    @property
    def n_starts(self) -> int:  # type: ignore[override]
        return 1 + self.has_many_maxima * _STARTS_FOR_A_CAUSE * self.n_groups

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        return in_order(self.layout, flat, self.grouped, self.n_named)

    def canonical_holding(self, flat: np.ndarray, held: np.ndarray) -> np.ndarray:
        return in_order(self.layout, flat, self.grouped, self.n_named, held)

    def _failures(self, data: Sample) -> np.ndarray:
        """How many units of each row are known to have failed from each cause."""
        group = HIDDEN if data.extras.group is None else data.extras.group
        return data.count * (np.arange(self.n_groups)[:, None] == group)

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        """One from the known failures, and random ones too if some causes are hidden."""
        coef, spread = data.rough_fit[:2]
        residuals = self.rough_values(data) - (
            coef if data.features is None else coef @ data.features
        )
        failures = self._failures(data)
        seen = failures.sum(1)
        # A cause that seldom comes first lies well beyond the failures that it is known for.
        shift = (
            failures @ residuals / np.maximum(seen, 1)
            + spread * np.log(data.count.sum() / (seen + 1)) / 2
        )
        shifts = shift[None]
        narrowing = np.where(seen > 0, 1.0, 2.0 ** np.arange(self.n_groups))[None]
        if self.has_many_maxima:
            rng = np.random.default_rng(seed)
            shape = (self.n_starts - 1, self.n_groups)
            sharper = np.exp(rng.uniform(*_LOG_NARROWING, shape))
            beyond = rng.uniform(0, 2, shape) * spread / sharper
            shifts = np.vstack([shifts, residuals[pick_rows(data, rng.random(shape))] + beyond])
            narrowing = np.vstack([narrowing, sharper])
        location, *rest = self.single.guess(data, narrowing)
        own = self.single.params_of([location + shifts[..., None] * level(data), *rest], data)
        return self.layout.flatten(self.gathered(own))

    def advice(self, data: Sample) -> str:
        absent = np.flatnonzero(self._failures(data).sum(1) == 0)
        if self.has_many_maxima or not len(absent):
            return super().advice(data)
        return (
            f"No unit failed from the cause {self.group_names()[absent[0]]!r}, so the data give only a "
            "lower bound on its life. Fit fewer causes."
        )


def _divides(data: Sample) -> bool:
    """Whether some failure may be known by its cause, but only within an interval."""
    return data.extras.group is not None and data.rows.high is not None
