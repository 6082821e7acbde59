"""Any optimizer that runs on the host, in plain Python."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import HostParams
from jaxlik.core.status import Status
from jaxlik.errors import ModelError
from jaxlik.solvers.protocol import Solver, Traits


@dataclasses.dataclass(frozen=True)
class HostProblem:
    """A `Problem` in NumPy. NaN, and any point outside the constraints, has the value minus infinity."""

    size: int
    value: Callable[[ArrayLike], float]
    gradient: Callable[[ArrayLike], np.ndarray]
    hessian: Callable[[ArrayLike], np.ndarray]
    params: Callable[[ArrayLike], HostParams]
    """The natural parameters at x."""


class Needs(NamedTuple):
    """The highest derivative that an optimizer asks for, and the one worth taking with each value."""

    highest: int = 2
    with_value: int = 0


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class HostSolver(Solver):
    """A solver that takes a whole run in one call, outside JAX.

    Args:
        max_steps: How many values it may ask for, and as many gradients and Hessians. It is then
            stopped, at the highest point that it has seen.
        patience: For how many seconds it may ask for nothing, before it is taken to hang.
    """

    max_steps: int = 1_000_000
    patience: float = 30.0

    _traits = Traits(on_host=True, step_cost=16)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_positive("patience", self.patience)

    @property
    def _needs(self) -> Needs:
        return Needs()

    @property
    def _described_by_repr(self) -> bool:
        return False

    def _optimize(self, problem: HostProblem, x: np.ndarray) -> tuple[ArrayLike, Status]:
        raise NotImplementedError

    def _written(self, *arguments: str) -> str:
        shared = f"max_steps={self.max_steps}", f"coordinates={self.coordinates!r}"
        return f"{type(self).__name__}({', '.join([*arguments, *shared])})"


def needs_of(solver: HostSolver) -> Needs:
    """Which derivatives to compile for it."""
    return solver._needs


def is_described_by_repr(solver: HostSolver) -> bool:
    """Whether its `repr` tells it from every solver that would run differently."""
    return solver._described_by_repr


def optimize(solver: HostSolver, problem: HostProblem, x: np.ndarray) -> tuple[ArrayLike, Status]:
    """The end point of one whole run, and what the optimizer claims of it."""
    return solver._optimize(problem, x)


@dataclasses.dataclass(frozen=True, repr=False)
class External(HostSolver):
    """Run `function(problem, x)`, which maximises from x with any Python code.

    `problem` has `value(x)`, `gradient(x)` and `hessian(x)` in NumPy, and counts the calls. The
    function returns its end point, or `(x, claimed_success)`; a point alone claims success. If it
    raises, returns no usable point or hangs, that start is lost and the others go on.

    Args:
        function: The optimizer, as `function(problem, x)`.
        max_steps: The most evaluations of each kind. The run is then stopped, at the highest point that
            it has seen.
        tol: Not used: the function decides when to stop.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
        patience: For how many seconds it may ask for nothing, before it is taken to hang.
        name: What plots and messages call it; by default, the function's own name.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> import jaxlik as jl
        >>> def newton(problem, x):
        ...     for _ in range(8):
        ...         x = x - np.linalg.solve(problem.hessian(x), problem.gradient(x))
        ...     return x
        >>> start = {"scale": 5, "shape": 4}
        >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette(), start, solver=External(newton))
        >>> print(fit.status, fit.evaluations["hessian"])
        CONVERGED 8
    """

    function: Callable[["HostProblem", np.ndarray], Any]
    _: dataclasses.KW_ONLY
    name: str | None = None
    max_steps: int = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise ModelError(f"External needs a function of (problem, x), not {self.function!r}.")
        own = getattr(self.function, "__name__", "<unnamed>")
        default = "External" if own.startswith("<") else own
        self._set(name=default if self.name is None else str(self.name))

    def __repr__(self) -> str:
        return self._written("...", f"name={self.name!r}")

    def __str__(self) -> str:
        return str(self.name)

    def _optimize(self, problem: HostProblem, x: np.ndarray) -> tuple[ArrayLike, Status]:
        end, success = _with_claim(self.function(problem, x))
        return end, Status.CONVERGED if success else Status.STALLED


def _with_claim(result: Any) -> tuple[Any, bool]:
    if hasattr(result, "x") and hasattr(result, "success"):  # As SciPy's optimizers return it.
        return result.x, bool(result.success)
    if isinstance(result, tuple | list) and len(result) == 2 and np.ndim(result[1]) == 0:
        end, claim = result
        if np.asarray(claim).dtype == bool:
            return end, bool(claim)
        if np.ndim(end):  # Otherwise these are two coordinates.
            raise TypeError(f"The claim of success must be True or False, not {claim!r}")
    return result, True
