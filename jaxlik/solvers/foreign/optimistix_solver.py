"""Any optimistix minimiser as a solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import Array, Tree
from jaxlik.core.status import Status
from jaxlik.errors import ModelError, import_extra
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State

_NO_TAGS: frozenset[object] = frozenset()


@dataclasses.dataclass(frozen=True, repr=False)
class Optimistix(Solver):
    """Run a minimiser, such as `optimistix.BFGS(rtol=1e-8, atol=1e-8)`, on minus the log-likelihood.

    It takes the steps of `optimistix.minimise`, traced and in batches, and has the same budget by
    default. The tolerances are the minimiser's own, and `tol` plays no part.

    Args:
        solver: An optimistix minimiser.
        max_steps: The most steps that one run may take.
        tol: Not used: the minimiser has its own tolerances.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.
    """

    solver: Any
    _: dataclasses.KW_ONLY
    max_steps: int = 256

    _traits = Traits(has_user_code=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.solver, import_extra("optimistix", "optimistix").AbstractMinimiser):
            given = getattr(self.solver, "__name__", None) or type(self.solver).__name__
            raise ModelError(
                "Optimistix needs a minimiser, with its tolerances, such as "
                f"optimistix.BFGS(rtol=1e-8, atol=1e-8), and was given {given}."
            )

    def __repr__(self) -> str:
        tolerances = f"rtol={self.solver.rtol}, atol={self.solver.atol}"
        return (
            f"Optimistix({type(self.solver).__name__}({tolerances}), max_steps={self.max_steps}, "
            f"coordinates={self.coordinates!r})"
        )

    def __str__(self) -> str:
        return f"optimistix {type(self.solver).__name__}"

    def _begun(self, problem: Problem, x: Array) -> Tree:
        value = jax.ShapeDtypeStruct((), x.dtype)
        return self.solver.init(_loss(problem), x, None, {}, value, None, _NO_TAGS)

    def init(self, problem: Problem, x: Array) -> State:
        return State(x, (x, _arrays(self._begun(problem, x))))

    def step(self, problem: Problem, state: State) -> State:
        import equinox
        import optimistix

        # A lane carries arrays alone. The rest of the minimiser's state never changes.
        blank = equinox.filter_eval_shape(lambda x: self._begun(problem, x), state.x)
        leaves, structure = jax.tree.flatten(blank)
        iterate, arrays, loss = state.memory[0], iter(state.memory[1]), _loss(problem)
        old = jax.tree.unflatten(
            structure,
            [next(arrays) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in leaves],
        )
        iterate, new, _ = self.solver.step(loss, iterate, None, {}, old, _NO_TAGS)
        finished, result = self.solver.terminate(loss, iterate, None, {}, new, _NO_TAGS)
        # The answer so far need not be the iterate: a BestSoFarMinimiser gives its best point.
        x = self.solver.postprocess(loss, iterate, None, None, {}, new, _NO_TAGS, result)[0]
        state = state.replace(x=x, memory=(iterate, _arrays(new)), accepted=(x != state.x).any())
        state = state.stop(~jnp.isfinite(x).all(), Status.NONFINITE)
        failed = (result != optimistix.RESULTS.successful) | ~jnp.isfinite(iterate).all()
        return state.stop(failed, Status.STALLED).stop(finished)


def _loss(problem: Problem) -> Callable[..., Tree]:
    return lambda x, _: (-problem.value(x), None)


def _arrays(tree: Tree) -> list[Array]:
    import equinox

    return [leaf for leaf in jax.tree.leaves(tree) if equinox.is_array(leaf)]
