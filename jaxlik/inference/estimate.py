"""What inference needs to know of a fit."""

import dataclasses

import numpy as np

from jaxlik.core.arrays import Params
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status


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

    @property
    def params(self) -> Params:
        return self.setup.layout.unflatten(self.flat)

    @property
    def x(self) -> np.ndarray:
        return self.setup.frame().from_flat(self.flat)


def is_supremum(status: np.ndarray | Status, cause: np.ndarray | Cause) -> np.ndarray:
    """Whether nothing nearby is higher, even if the point is no strict maximum."""
    return np.isin(status, [Status.CONVERGED, Status.BOUNDARY, Status.FLAT]) | (
        cause == Cause.ASYMPTOTE
    )
