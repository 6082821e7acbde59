"""The E-step and the function Q, in a solver's coordinates."""

from collections.abc import Callable

from jaxlik.core.arrays import Array, Tree
from jaxlik.core.problem import Problem, differentiated, guarded
from jaxlik.core.tracing.counting import E_STEP, mark
from jaxlik.core.tracing.differentiation import Derivatives, derivatives_of


def expect(problem: Problem, x: Array) -> Tree:
    """The exact E-step at x."""
    return problem.likelihood.missing().expect(problem.params(mark(x, E_STEP)), problem.data)


def draw(problem: Problem, x: Array, key: Array, n: int) -> Tree:
    """`n` draws of the missing data. A Monte Carlo E-step may take many such blocks."""
    return problem.likelihood.missing().draw(problem.params(x), problem.data, key, n)


def q_derivatives(problem: Problem, x: Array, filled: Tree) -> Derivatives:
    """The value, gradient and Hessian at x of the Q that an E-step has defined."""
    missing, data = problem.likelihood.missing(), problem.data

    def q(point: Array) -> Array:
        return missing.q(problem.params(point), data, filled)

    def differentiate(function: Callable[[Array], Array], point: Array) -> Derivatives:
        own = missing.q_derivatives(problem.params, point, data, filled)
        return own or derivatives_of(function, point)

    value, gradient, hessian = differentiated(problem, differentiate, q, x)
    return guarded(value, problem.frame.admits(x)), gradient, hessian
