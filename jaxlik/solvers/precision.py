"""Mixed precision: a solver climbs in 32 bits, and the trust region finishes in 64."""

import copy
import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self, cast

from jaxlik.core.arrays import AnyArray, Array, Data
from jaxlik.core.tracing.single_precision import SINGLE_EPS, in_single_precision
from jaxlik.errors import ModelError, is_built_in
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits, report_of
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.state import State

_PRECISION = dataclasses.field(default="double", repr=False)


class Phases(NamedTuple):
    """What a solver of mixed precision consists of."""

    single: "InSinglePrecision"
    finish: Solver
    """A few steps in 64 bits. It fails if it finds another log-likelihood than it was handed."""
    fallback: Solver
    """Runs in 64 bits from the start, unless both of those converge."""
    needs_strict_maximum: bool = False
    """Whether the fallback also runs where the finish has reached none."""


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class WithPrecision(SecondOrder):
    """A solver that may take its first steps in 32 bits. A backend then runs its `Phases`."""

    precision: str = _PRECISION

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.__dataclass_fields__["precision"] is not _PRECISION:  # A user's own setting.
            return
        if self.precision not in ("double", "mixed"):
            raise ModelError(f"precision must be 'double' or 'mixed', not {self.precision!r}.")
        if self.precision == "mixed" and not is_built_in(type(self)):
            raise ModelError(
                f"{type(self).__name__} is your own solver, which is run as it is written, in 64 "
                "bits. Only TrustRegion and Reseeding themselves take precision='mixed'."
            )

    def __repr__(self) -> str:
        # Checkpoints know a solver by this text, and the earliest have no precision in it.
        names = [each.name for each in dataclasses.fields(self) if each.repr]
        names += ["precision"] * (self.precision == "mixed")
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__qualname__}({settings})"

    def _in_doubles(self, **settings: object) -> Self:
        """A copy with these settings, which may be traced and so are not checked."""
        changed = copy.copy(self)
        changed._set(precision="double", **settings)
        return changed

    def _near_maximum(self) -> Solver:
        return self._phases().finish

    def _phases(self) -> Phases:
        raise NotImplementedError

    def _single_init(self, problem: Problem, x: Array) -> State:
        """The first state of the 32-bit phase."""
        return self.init(problem, x)

    def _loglik(self, state: State) -> Array:
        """The log-likelihood at the state's point, as far as the solver knows it."""
        raise NotImplementedError

    def _taking_over(self, state: State, loglik: AnyArray) -> State:
        raise NotImplementedError


def phases_of(solver: Solver) -> Phases | None:
    """Those of a solver of mixed precision; `None` for any other."""
    if isinstance(solver, WithPrecision) and is_built_in(type(solver)):
        return solver._phases() if solver.precision == "mixed" else None
    return None


def taking_over(finish: Solver, state: State, loglik: AnyArray) -> State:
    """The first state of a finish, given the log-likelihood that 32 bits saw there, or NaN."""
    return cast(WithPrecision, finish)._taking_over(state, loglik)


@dataclasses.dataclass(frozen=True)
class _SingleProblem(Problem):
    epsilon: ClassVar[float] = SINGLE_EPS


@dataclasses.dataclass(frozen=True, kw_only=True)
class InSinglePrecision(Solver):
    """A solver's own steps, with all their arithmetic in 32 bits. It reports its `loglik`."""

    solver: WithPrecision
    _traits = Traits(is_single=True)

    def __post_init__(self) -> None:
        """Its settings are those of a solver that has been checked, and may be traced."""

    def init(self, problem: Problem, x: Array) -> State:
        return in_single_precision(functools.partial(self.solver._single_init, problem), x)

    def step(self, problem: Problem, state: State) -> State:
        def as_written(data: Data, state: State) -> State:
            fields = problem.likelihood, problem.frame, data
            return self.solver.step(
                _SingleProblem(*fields, differentiate=problem.differentiate), state
            )

        return in_single_precision(as_written, problem.data, state)

    def _report(self, state: State) -> dict[str, Array]:
        return report_of(self.solver, state) | {"loglik": self.solver._loglik(state)}
