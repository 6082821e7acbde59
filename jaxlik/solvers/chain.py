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

    A stage that ends on a non-finite value hands on its own start instead. The driver runs the
    stages, so each keeps its own coordinates. `max_steps`, `tol` and `coordinates`, where given,
    replace those of every stage.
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
    """The paper's recipe: a rough simplex search, continuation on the Newton homotopy, Newton."""
    stages = NelderMead(tol=1e-7), Continuation("newton"), Newton()
    return Chain(*stages, max_steps=max_steps, tol=tol, coordinates=coordinates)
