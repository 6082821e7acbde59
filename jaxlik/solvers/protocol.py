"""The protocol that every solver obeys: settings, and two pure methods."""

import copy
import dataclasses
import math
import numbers
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from jaxlik.core.arrays import Array, Scalar
from jaxlik.errors import ModelError, is_built_in, whole_number
from jaxlik.limits import MOST_STEPS
from jaxlik.solvers.problem import Problem, is_natural
from jaxlik.solvers.state import State


class Traits(NamedTuple):
    """What a kind of solver declares of itself, so that a backend can choose how to run it."""

    needs_latent: bool = False
    has_t: bool = False
    """Whether its trace has a homotopy's parameter."""
    step_cost: int = 1
    """About how many ordinary evaluations one step is worth. Costly steps get narrower blocks."""
    is_multistep: bool = False
    """Whether a step near a maximum depends on more than the current point, so that it has no Jacobian."""
    on_host: bool = False
    """Whether it runs outside JAX, one start at a time."""
    has_user_code: bool = False
    """Whether a user wrote its steps, or any function among its settings."""
    one_hessian: bool = False
    """Whether its `step` is that of `SecondOrder`: propose, evaluate once, judge."""
    is_trust_region: bool = False
    """Whether it is jaxlik's trust region, which goes on where the verdict finds a higher point."""
    is_reseeding: bool = False
    """Whether it is jaxlik's `Reseeding`."""
    is_single: bool = False
    """Whether it is the 32-bit phase of one of those two."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """The base of all solvers. Subclass it as a frozen dataclass, and write `init` and `step`.

    Numeric settings are leaves of a pytree, so changing one compiles nothing. Text, flags and
    functions are static, and so is a number declared with `field(metadata={"static": True})`, as one
    that sets a size must be. Both methods run under `jit` and `vmap`, and must not raise on values.

    Args:
        max_steps: The budget. A step costs about one evaluation, and a rejected trial is a step.
        tol: When to stop; for most solvers, a predicted gain in log-likelihood.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
    """

    max_steps: int = 1000
    tol: float = 1e-10
    coordinates: str = "unconstrained"
    _traits: ClassVar[Traits] = Traits()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        if not is_built_in(cls):  # It may have changed anything, so it is run as it is written.
            cls._traits = cls._traits._replace(
                has_user_code=True, is_trust_region=False, is_reseeding=False
            )

    def __post_init__(self) -> None:
        self._set(max_steps=min(whole_number(self.max_steps, "max_steps", least=0), MOST_STEPS))
        if self.tol is not None or not self._traits.on_host:  # A library has its own default.
            if not (isinstance(self.tol, numbers.Real) and 0 <= self.tol < math.inf):
                raise ModelError(f"tol must be a number that is not negative, not {self.tol!r}.")
            self._set(tol=float(self.tol))
        is_natural(self.coordinates)

    def init(self, problem: Problem, x: Array) -> State:
        """Make the state at the start. Override it if your solver carries memory.

        Args:
            problem: The log-likelihood and its derivatives.
            x: The start.

        Returns:
            A `State`.
        """
        return State(x)

    def step(self, problem: Problem, state: State) -> State:
        """Take one step. Every solver defines this.

        Args:
            problem: The log-likelihood and its derivatives.
            state: Where the solver stands.

        Returns:
            The next `State`, with arrays of the same shapes and types.
        """
        raise ModelError(f"{type(self).__name__} must define step(problem, state).")

    # What a built-in solver overrides. Other packages call these through the functions below the
    # class, which keeps every plain name free for the settings of users' solvers.

    def _stages(self) -> tuple["Solver", ...]:
        return (self,)

    def _near_maximum(self) -> "Solver":
        """The solver whose steps it takes at the end of a successful run."""
        return self

    def _random_error(self) -> Scalar:
        """The gain in log-likelihood that a random solver's own error may leave, per parameter."""
        return 0.0

    def _report(self, state: State) -> dict[str, Array]:
        """Vectors that the driver keeps from a final state, beside the point."""
        return {}

    def _set(self, **settings: object) -> None:
        vars(self).update(settings)

    def _set_positive(self, name: str, value: Any, shown: str | None = None) -> None:
        if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
            raise ModelError(f"{shown or name} must be a positive number, not {value!r}.")
        self._set(**{name: float(value)})

    def _with(self, **settings: object) -> Self:
        changed = copy.copy(self)
        changed._set(**settings)
        changed.__post_init__()
        return changed

    def _is_static(self, name: str) -> bool:
        field = self.__dataclass_fields__.get(name)
        return field is not None and bool(field.metadata.get("static"))

    def _flatten(self) -> tuple[list[Any], Any]:
        settings = dict(vars(self))
        # JAX may fill the leaves with placeholders, so a rebuilt solver remembers which they are.
        moving = settings.pop("_moving", None) or tuple(
            name
            for name, value in settings.items()
            if _is_leaf(value) and not self._is_static(name)
        )
        static = tuple(item for item in settings.items() if item[0] not in moving)
        return [settings[name] for name in moving], (moving, static)

    @classmethod
    def _unflatten(cls, names: Any, leaves: Any) -> Self:
        self = object.__new__(cls)
        self._set(**dict(zip(names[0], leaves, strict=True)), **dict(names[1]), _moving=names[0])
        return self


def _is_leaf(value: object) -> bool:
    kinds = (int, float, np.number, np.ndarray, jax.Array, Solver, list, dict)
    return isinstance(value, kinds) and not isinstance(value, bool)


def stages_of(solver: Solver) -> tuple[Solver, ...]:
    """The solvers of a chain, or the solver alone."""
    return solver._stages()


def traits_of(solver: Solver) -> Traits:
    """A chain has the most demanding of its stages' traits."""
    each = [stage._traits for stage in solver._stages()]
    return each[0] if len(each) == 1 else Traits(*map(max, *each))


def random_error_of(solver: Solver) -> Scalar:
    """The gain, per parameter, that the last stage's own random error may leave."""
    return solver._stages()[-1]._random_error()


def near_maximum(solver: Solver) -> Solver:
    """The solver whose steps end a successful run. A user's subclass may have changed any of them."""
    last = solver._stages()[-1]
    return last._near_maximum() if is_built_in(type(last)) else last


def report_of(solver: Solver, state: State) -> dict[str, Array]:
    """The vectors that a solver adds to the result of a run."""
    return solver._report(state)


def with_settings(solver: Solver, **settings: object) -> Solver:
    """A checked copy with some settings changed."""
    return solver._with(**settings)


def numeric_settings(solver: Solver) -> list[object]:
    """All the numbers and arrays among a solver's settings, static or not."""
    stages = [stage for stage in solver._stages() if stage is not solver]
    settings = [*stages, *filter(_is_leaf, vars(solver).values())]
    leaves = jax.tree.leaves(settings, is_leaf=lambda each: isinstance(each, Solver))
    nested = (numeric_settings(each) if isinstance(each, Solver) else [each] for each in leaves)
    return [number for part in nested for number in part]


def check_solver(solver: object) -> Solver:
    """The solver itself, or an error that says what was given instead."""
    if not isinstance(solver, Solver):
        hint = f" Call it: {solver.__name__}()." if isinstance(solver, type) else ""
        raise ModelError(
            f"solver must be one such as jaxlik.Newton(), or a subclass of jaxlik.Solver, "
            f"not {solver!r}.{hint}"
        )
    return solver
