"""Draw every unit's value in every group, for a mixture or for competing risks to choose from."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxlik.core.arrays import HostParams, SimulationDesign, Tree
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.observations import Observations
from jaxlik.models.families.family import Family, Source
from jaxlik.models.families.simulation import Draw
from jaxlik.models.mixtures.copies import of_group, stacked_layout
from jaxlik.models.mixtures.several import Components, nested


class GroupSources(NamedTuple):
    layout: Layout
    """Of the groups' parameters, without any weights."""
    sources: list[Source]
    split: Callable[[Tree], list[HostParams]]
    """Gives each group's own parameters."""

    @classmethod
    def of(
        cls,
        component: Family | Components,
        count: int,
        shared: Sequence[str],
        design: SimulationDesign,
        n: int,
        rng: np.random.Generator,
    ) -> "GroupSources":
        """It takes the covariates out of the design."""
        if isinstance(component, Components):
            given = {"covariates": design.pop("covariates", None)}
            each = {
                name: Source.of(own, dict(given), n, rng)
                for name, own in component.families.items()
            }
            layout = nested({name: own.likelihood.layout for name, own in each.items()})
            return cls(layout, [*each.values()], lambda params: [params[name] for name in each])
        source = Source.of(component, design, n, rng)
        single = source.likelihood.layout
        return cls(
            stacked_layout(component, single, count, shared),
            [source] * count,
            lambda params: [of_group(params, single, shared, group) for group in range(count)],
        )

    def values(self, params: HostParams) -> list[np.ndarray]:
        return [
            each.values(own) for each, own in zip(self.sources, self.split(params), strict=True)
        ]

    def observe(
        self, draw: Draw, design: SimulationDesign
    ) -> tuple[Observations, np.ndarray | None]:
        return self.sources[0].observe(draw, design)
