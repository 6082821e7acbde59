"""Several causes of failure, of which the first to strike is seen."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxlik.core.arrays import TINY, Data, SimulationDesign, Values
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.likelihoods.model import Model, layout_for
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.observations import Observations
from jaxlik.data.column import CENSORED_MARKS, folded, read_column
from jaxlik.errors import ModelError, warn, whole_number
from jaxlik.models.cells.rows import HIDDEN, Sample, as_observations
from jaxlik.models.composing.wrappers import with_label_ties
from jaxlik.models.families.distribution import Distribution, level
from jaxlik.models.families.family import (
    Family,
    bind_family,
    check_family,
    declared,
    replica_with,
)
from jaxlik.models.families.known import Known, Recording
from jaxlik.models.mixtures.copies import (
    FamilyCopies,
    as_names,
    checked_shared,
    stacked_layout,
)
from jaxlik.models.mixtures.groups import in_order, pick_rows
from jaxlik.models.mixtures.several import Components
from jaxlik.models.mixtures.sources import GroupSources
from jaxlik.models.structures.causes import FirstToStrike, SeveralCauses
from jaxlik.models.structures.first_life import FirstLife

_STARTS_FOR_A_CAUSE = 24
_LOG_NARROWING = (-1.5, 2.0)
"""A random start's causes are narrower than the sample by factors with logarithms in this range."""


class CompetingRisks(Model):
    """The first of several independent lives, each with its own copy of the component's parameters.

    Causes that the data name come first, in the order of their sorted levels. Any others follow in
    ascending order of their first parameter.

    Args:
        component: A continuous family, or a regression. Or a dict with a family for each named cause, whose
            parameters are then nested under that name.
        causes: How many there are; or their names, in the order wanted.
        cause: A covariate with each failure's cause, empty where it is unknown. For a right-censored
            unit it is ignored. `simulate` fills it in, but for the share `hidden=`.
        shared: The component's parameters that all causes have in common, or single labels of them.

    Raises:
        ModelError: If the component is no continuous family, or `shared` names nothing in it.

    Examples:
        >>> from jaxlik.models import Weibull
        >>> CompetingRisks(Weibull(), 2, cause="mode").params["shape"].shape
        (2,)
    """

    _several: Components | None = None

    def __init__(
        self,
        component: Family | Mapping[str, Family],
        causes: int | Sequence[Hashable] | None = None,
        *,
        cause: str | None = None,
        shared: Sequence[str] = (),
    ) -> None:
        self.component: Any = component
        self.cause = cause
        families = component.values() if isinstance(component, Mapping) else [component]
        if any(check_family(each, "CompetingRisks")._law_type.discrete for each in families):
            raise ModelError(
                "CompetingRisks needs a continuous family, in which no two causes tie."
            )
        if isinstance(component, Mapping):
            several = self._several = Components(component, "CompetingRisks")
            self._names, self.causes = [*several.names], several.checked_count(causes)
            self.shared, self.name = as_names(shared), f"CompetingRisks({several.title})"
            self.params = several.declared.declared
            return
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
        causes = "" if self._several else f", {self._names or self.causes}"
        return f"CompetingRisks({self.component!r}{causes}{options})"

    def _stack(self, single: Layout) -> Layout:
        return stacked_layout(self.component, single, self.causes, self.shared)

    def _layout_for(self, data: Data) -> Layout:
        if self._several:
            return self._several.layout_for(data)
        return self._stack(layout_for(self.component, data))

    def _known_in(self, data: Observations) -> Known:
        failed = data.upper < np.inf
        return Known.read(data.covariates, self.cause, "cause", self.causes, failed, self._names)

    def _bind(self, data: Data) -> tuple[Likelihood, Sample]:
        likelihood, sample = self._bind_untied(as_observations(data))
        return with_label_ties(likelihood, likelihood.ties_for(self.shared)), sample

    def _bind_untied(
        self, data: Observations
    ) -> "tuple[CompetingLikelihood | SeveralCauses, Sample]":
        known = self._known_in(data)
        if self.cause is not None and not self._names:
            _warn_of_running_cause(data, self.cause, known)
        if self._several:
            singles, sample = self._several.bind(data, known.numbers)
            return SeveralCauses(self.name, singles, self.cause, bool(known.names)), sample
        single, sample = bind_family(self.component, data, known.numbers)
        likelihood = CompetingLikelihood(self, single, self._stack(single.layout), known.names)
        likelihood.has_many_maxima = known.numbers is None or _hidden_share(data, known) > 0
        return likelihood, sample

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        data = as_observations(data)
        size, design = replica_with(data, given, self._bind_untied(data)[0].covariate_names())
        if self.cause is None:
            return size, design
        known = self._known_in(data)
        return size, {"names": known.names, "hidden": _hidden_share(data, known)} | design

    def _draw(self, params: Values, n: int, rng: np.random.Generator, /, **design: Any) -> Data:
        record = Recording.of(self.cause, self._names or self.causes, design)
        source = GroupSources.of(
            self._several or self.component, self.causes, self.shared, design, n, rng
        )
        natural = source.layout.unflatten(source.layout.read_all(params, "params"))

        def draw() -> tuple[np.ndarray, np.ndarray]:
            lives = source.values(natural)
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


class CompetingLikelihood(FirstToStrike, FamilyCopies):
    """The causes are copies of one family."""

    def __init__(
        self, model: CompetingRisks, single: Distribution, layout: Layout, names: list[Hashable]
    ) -> None:
        super().__init__(model, single, layout, names, FirstLife.group_word)
        self.known_column = model.cause
        self.identity = single.identity.variant("CompetingRisks", self.n_groups, self.grouped)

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
