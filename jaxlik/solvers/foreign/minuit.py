"""Minuit's MIGRAD, through iminuit."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.status import Status
from jaxlik.errors import ModelError, import_extra
from jaxlik.solvers.foreign.external import HostProblem, HostSolver, Needs


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Minuit(HostSolver):
    """iminuit's `migrad()` on minus the log-likelihood. Its claim of success is `valid`.

    By default it stops within about 1e-4 of a maximum, which is often short of the verdict's 1e-8.
    `Minuit(tol=1e-6)` goes all the way.

    Args:
        max_steps: The most evaluations of each kind. The run is then stopped, at the highest point that
            it has seen.
        tol: iminuit's own, which is 0.1 by default. It stops at a predicted gain of tol / 1000.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
        patience: For how many seconds it may ask for nothing, before it is taken to hang.
        strategy: 0, 1 or 2; iminuit's default is 1.
        gradient: Whether it gets the exact gradient, or takes its own differences.

    Raises:
        ModelError: If a setting is not valid.
    """

    tol: float | None = None  # type: ignore[assignment]
    strategy: int | None = None
    gradient: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        import_extra("iminuit", "minuit")
        if self.strategy not in (None, 0, 1, 2):
            raise ModelError(f"strategy must be 0, 1 or 2, not {self.strategy!r}.")

    def __repr__(self) -> str:
        names = ("tol", "strategy", "gradient")
        return self._written(*(f"{name}={getattr(self, name)}" for name in names))

    @property
    def _needs(self) -> Needs:
        return Needs(highest=int(self.gradient))

    @property
    def _described_by_repr(self) -> bool:
        return type(self) is Minuit

    def _optimize(self, problem: HostProblem, x: np.ndarray) -> tuple[ArrayLike, Status]:
        import iminuit

        slope: Any = (lambda y: -problem.gradient(y)) if self.gradient else None
        search = iminuit.Minuit(lambda y: -problem.value(y), x, grad=slope)
        search.errordef = iminuit.Minuit.LIKELIHOOD
        for name in ("tol", "strategy"):
            if getattr(self, name) is not None:
                setattr(search, name, getattr(self, name))
        end: Any = search.migrad().fmin
        failure = Status.MAX_STEPS if end.has_reached_call_limit else Status.STALLED
        return np.array(search.values), Status.CONVERGED if end.is_valid else failure
