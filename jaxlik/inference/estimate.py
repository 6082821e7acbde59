"""What inference needs to know of a fit."""

import dataclasses

import numpy as np

from jaxlik.core.arrays import Params
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.engine.outcome import Outcome


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A fit's end point, with the model and the data that it came from."""

    setup: Setup
    flat: np.ndarray
    factor: np.ndarray
    """Times its transpose, the covariance of `flat`."""
    loglik: float
    status: Status
    cause: Cause
    blame: np.ndarray
    rivals: tuple["Estimate", ...] = ()

    @classmethod
    def of(cls, setup: Setup, outcome: Outcome) -> "Estimate":
        """That of a single run."""
        status, cause = Status(outcome.status[0]), Cause(outcome.cause[0])
        height = float(outcome.loglik[0])
        return cls(
            setup, outcome.flat[0], outcome.factor[0], height, status, cause, outcome.blame[0]
        )

    def with_rivals(self, rows: np.ndarray) -> "Estimate":
        """Each row is a strict maximum's flat point, and then its height."""
        unknown, verdict = np.nan * self.factor, (Status.CONVERGED, Cause.NONE, 0 * self.blame)
        rivals = (Estimate(self.setup, row[:-1], unknown, float(row[-1]), *verdict) for row in rows)
        return dataclasses.replace(self, rivals=tuple(rivals))

    @property
    def params(self) -> Params:
        return self.setup.layout.unflatten(self.flat)

    @property
    def x(self) -> np.ndarray:
        return self.setup.frame().from_flat(self.flat)
