"""What the likelihoods of competing risks share, and that of causes of different families."""

import numpy as np

from jaxlik.core.arrays import Array, Params
from jaxlik.core.tracing.jaxprs import Work
from jaxlik.models.cells.mixing import Link, mix, only_known
from jaxlik.models.cells.rows import Sample
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.models.families.law import Variables
from jaxlik.models.families.life import Life
from jaxlik.models.mixtures.groups import STARTS_FOR_A_GROUP
from jaxlik.models.mixtures.several import AloneByWeight, SeveralFamilies, Singles
from jaxlik.models.structures.first_life import FirstLife, nodes_for


class FirstToStrike(FamilyLikelihood):
    """What EM fills in is the cause of each exact failure."""

    impute, structure = False, "competing risks"
    life_type: type[Life] = FirstLife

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


def _divides(data: Sample) -> bool:
    """Whether some failure may be known by its cause, but only within an interval."""
    return data.extras.group is not None and data.rows.high is not None


class _FirstOfSeveral(AloneByWeight, FirstLife):
    pass


class SeveralCauses(FirstToStrike, SeveralFamilies):
    life_type, has_many_maxima = _FirstOfSeveral, True

    def __init__(self, name: str, singles: Singles, known_column: str | None, named: bool) -> None:
        super().__init__(name, singles, known_column, named)
        self.identity = singles.identity("CompetingRisks")
        self.n_starts = STARTS_FOR_A_GROUP * (1 if named else self.n_groups)

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        return self.own_starts(data, seed)[: self.n_starts]

    def canonical(self, flat: np.ndarray) -> np.ndarray:
        return self.reordered(flat, self.order_of(flat, None))

    def canonical_holding(self, flat: np.ndarray, held: np.ndarray) -> np.ndarray:
        return self.reordered(flat, self.order_of(flat, held))
