"""The E-step and the function Q, in a solver's coordinates."""

from collections.abc import Callable

from jaxlik.core.arrays import Array, Tree
from jaxlik.core.objective import Objective, differentiated, guarded
from jaxlik.core.tracing.counting import E_STEP, HESSIAN, mark
from jaxlik.core.tracing.differentiation import Derivatives, derivatives_of


def expect(objective: Objective, x: Array) -> Tree:
    """The exact E-step at x."""
    return objective.likelihood.missing().expect(
        objective.to_params(mark(x, E_STEP)), objective.data
    )


def draw(objective: Objective, x: Array, key: Array, n: int) -> Tree:
    """`n` draws of the missing data. A Monte Carlo E-step may take many such blocks."""
    return objective.likelihood.missing().draw(objective.to_params(x), objective.data, key, n)


def q_derivatives(objective: Objective, x: Array, filled: Tree) -> Derivatives:
    """The value, gradient and Hessian at x of the Q that an E-step has defined.

    They cost about what those of the log-likelihood do, and are counted as those.
    """
    missing, data = objective.likelihood.missing(), objective.data

    def q(point: Array) -> Array:
        return missing.q(objective.to_params(point), data, filled)

    def differentiate(function: Callable[[Array], Array], point: Array) -> Derivatives:
        own = missing.q_derivatives(objective.to_params, point, data, filled)
        return own or derivatives_of(function, point)

    value, gradient, hessian = differentiated(objective, differentiate, q, mark(x, HESSIAN))
    return guarded(value, objective.frame.admits(x)), gradient, hessian
