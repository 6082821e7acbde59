"""One run with its model and data: what a search returns, and what inference begins from."""

import dataclasses

import numpy as np

from jaxlik.core.arrays import HostParams, Tree
from jaxlik.core.setup import Setup
from jaxlik.core.status import ON_AN_EDGE, Cause, Status, is_supremum
from jaxlik.solvers.protocol import Solver
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict.results import Outcome

DEFAULT = TrustRegion()


@dataclasses.dataclass(frozen=True)
class Estimate:
    """An `Outcome` of one row. The properties read that row."""

    setup: Setup
    outcome: Outcome
    solver: Solver = DEFAULT
    batch_size: int = 0
    """Of the job that it was part of."""
    note: str = ""
    """What the search met on the way, for the fit's message."""
    rivals: np.ndarray | None = None
    """A row for each other strict maximum: its flat point, in order, and then its log-likelihood."""
    part: str | None = None
    """Of a `Joint`, the one that a prediction or a plot is of."""

    @classmethod
    def at_maximum(cls, setup: Setup, flat: np.ndarray, loglik: float) -> "Estimate":
        """A strict maximum that was found earlier, and whose covariance is not known."""
        status = np.array([Status.CONVERGED])
        known = cls(setup, Outcome.without_steps(flat[None], np.array([loglik]), status))
        return known.with_row(factor=np.full((len(flat), setup.frame().size), np.nan))

    def with_row(self, **fields: np.ndarray | float) -> "Estimate":
        """The same, with some fields of the outcome changed."""
        rows: dict[str, Tree] = {name: np.asarray(value)[None] for name, value in fields.items()}
        return dataclasses.replace(self, outcome=dataclasses.replace(self.outcome, **rows))

    def rival_estimates(self) -> list["Estimate"]:
        rows = () if self.rivals is None else self.rivals
        return [self.at_maximum(self.setup, row[:-1], row[-1]) for row in rows]

    @property
    def flat(self) -> np.ndarray:
        return self.outcome.flat[0]

    @property
    def params(self) -> HostParams:
        return self.setup.layout.unflatten(self.flat)

    @property
    def x(self) -> np.ndarray:
        return self.setup.frame().from_flat(self.flat)

    @property
    def factor(self) -> np.ndarray:
        """Times its transpose, the covariance of `flat`."""
        return self.outcome.factor[0]

    @property
    def loglik(self) -> float:
        return float(self.outcome.loglik[0])

    @property
    def status(self) -> Status:
        return Status(self.outcome.status[0])

    @property
    def cause(self) -> Cause:
        return Cause(self.outcome.cause[0])

    @property
    def blame(self) -> np.ndarray:
        return self.outcome.blame[0]

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def is_supremum(self) -> bool:
        """Whether nothing nearby is higher, even if it is no strict maximum."""
        return bool(is_supremum(self.status, self.cause))

    @property
    def on_edge(self) -> bool:
        return self.cause in ON_AN_EDGE
