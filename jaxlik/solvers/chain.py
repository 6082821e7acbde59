"""One solver after another."""

import dataclasses
from typing import Any

from jaxlik.errors import ModelError
from jaxlik.solvers.continuation import Continuation
from jaxlik.solvers.nelder_mead import NelderMead
from jaxlik.solvers.newton import Newton
from jaxlik.solvers.protocol import Solver, check_solver


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Chain(Solver):
    """Run solvers in turn, each from where the last one stopped.

    Each stage keeps its own coordinates. One that ends on a value that is not finite hands on its own
    start instead.

    Args:
        *solvers: The stages, in order.
        max_steps: If given, replaces that of every stage.
        tol: If given, replaces that of every stage.
        coordinates: If given, replaces those of every stage.

    Raises:
        ModelError: If there is no solver, or one is not a `Solver`.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> chain = jl.Chain(jl.NelderMead(tol=1e-3), jl.Newton())
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=chain).converged
        True
    """

    solvers: tuple[Solver, ...]

    def __init__(
        self,
        *solvers: Solver,
        max_steps: int | None = None,
        tol: float | None = None,
        coordinates: str | None = None,
    ) -> None:
        if not solvers:
            raise ModelError("A Chain needs at least one solver.")
        given = {"max_steps": max_steps, "tol": tol, "coordinates": coordinates}
        changes = {name: value for name, value in given.items() if value is not None}
        stages = [
            stage._with(**changes) for each in solvers for stage in check_solver(each)._stages()
        ]
        self._set(
            solvers=tuple(stages),
            max_steps=sum(stage.max_steps for stage in stages),
            tol=stages[-1].tol,
            coordinates=stages[-1].coordinates,
        )

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.solvers))})"

    def _stages(self) -> tuple[Solver, ...]:
        return self.solvers

    def _flatten(self) -> tuple[list[Any], Any]:
        leaves = [self.solvers, self.max_steps, self.tol]
        return leaves, (("solvers", "max_steps", "tol"), (("coordinates", self.coordinates),))


def hirose_komori(
    *, max_steps: int | None = None, tol: float | None = None, coordinates: str | None = None
) -> Chain:
    """Hirose and Komori's recipe: a rough simplex search, continuation on the Newton homotopy, and then
    Newton's method.

    Args:
        max_steps: If given, replaces that of every stage.
        tol: If given, replaces that of every stage.
        coordinates: If given, replaces those of every stage.

    Returns:
        The `Chain` of those three.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.hirose_komori()).converged
        True
    """
    stages = NelderMead(tol=1e-7), Continuation("newton"), Newton()
    return Chain(*stages, max_steps=max_steps, tol=tol, coordinates=coordinates)
