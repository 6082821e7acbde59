"""How near the estimate a solver must start."""

import dataclasses
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from jaxlik.core.arrays import Data, HostParams, Values
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.markup import Labels
from jaxlik.core.public_calls import public_call
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError, whole_number
from jaxlik.execution.job import Job
from jaxlik.execution.runner import Runner
from jaxlik.fitting.result import estimate_of, report
from jaxlik.io import tables
from jaxlik.io.saved import Metadata, Saved, describe, solver_name_in
from jaxlik.limits import check_study
from jaxlik.plots import studies as draw
from jaxlik.plots.wording import reworded
from jaxlik.search.attractors import Attractors
from jaxlik.search.search import Search
from jaxlik.solvers.protocol import Solver, check_solver

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SafeRadius(Saved, tables.Displayed):
    """`float()` of it is the radius. The arrays have one entry for each start."""

    radius: float
    """The distance of the nearest failure, or `max_radius` if there was none."""
    distance: np.ndarray
    success: np.ndarray
    status: np.ndarray
    estimate: HostParams
    metadata: Metadata

    def __float__(self) -> float:
        return self.radius

    def plot(
        self, ax: "Axes | None" = None, *, labels: Labels | None = None, title: str | None = None
    ) -> "Axes":
        """The share of successes against the distance from the estimate.

        Args:
            ax: Where to draw; by default, on a new figure.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes.
        """
        drawn = draw.success_by_distance(
            ax, solver_name_in(self.metadata), self.distance, self.success, self.radius
        )
        return reworded(drawn, labels, title)

    def _display(self) -> tuple[str, None, str]:
        remark = (
            f"{self.success.mean():.1%} of {len(self.success):,} starts returned to the estimate."
        )
        if (inside := int((self.distance < self.radius).sum())) < min(100, len(self.distance)):
            remark += (
                f" Only {inside} lay inside the radius, so the true one may be much smaller: run "
                "again with a smaller max_radius."
            )
        return f"Safe radius {self.radius:.4g}", None, remark


@public_call
def safe_radius(
    model: Model,
    data: Data,
    solver: Solver,
    *,
    max_radius: float = 0.2,
    n: int = 20000,
    seed: int = 0,
    start: Values | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> SafeRadius:
    """Find the largest ball round the estimate from which no start fails to return to it.

    Distance is measured in (start - estimate) / estimate, over the free natural parameters (Hirose and
    Komori). A start outside the constraints fails. The radius is a sample minimum, so it can only
    shrink as `n` grows.

    Args:
        model: A `Model`, or a built-in one.
        data: The data, in the form that the model takes.
        solver: The solver to test.
        max_radius: That of the ball in which the starts are uniform.
        n: The number of starts.
        seed: The same seed gives the same result.
        start: For the fit that finds the estimate.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks of work, for example Dask's `Client().get_executor()`.
        checkpoint: A folder that keeps finished chunks, so that the same call resumes.

    Returns:
        A `SafeRadius`.

    Raises:
        ModelError: If the model, the solver or another argument is not valid.
        DataError: If the model cannot read the data, or the checkpoint belongs to another study.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.safe_radius(model, data, jl.TrustRegion(), n=50).radius
        0.2
    """
    runner = Runner("safe_radius", executor, checkpoint)
    setup, solver = Setup.of(model, data), check_solver(solver)
    check_study(whole_number(n, "n"), setup.layout.size)
    if not 0 < max_radius < np.inf:
        raise ModelError(f"max_radius must be positive, not {max_radius!r}.")
    found = (
        Search(setup).best()
        if start is None
        else Search(setup).climb(setup.read_starts(start, "start"))
    )
    centre = report(found)
    if not centre.converged:
        raise ModelError(f"There is no estimate to measure a radius from. {centre.message}")

    _, estimate, errors = estimate_of(centre)
    frame, rng = setup.frame(natural=True), np.random.default_rng(seed)
    direction = rng.standard_normal((n, frame.size))
    distance = max_radius * rng.random(n) ** (1 / frame.size)
    offsets = direction * (distance / np.linalg.norm(direction, axis=1))[:, None]
    starts = frame.to_flat(frame.from_flat(estimate) * (1 + offsets))
    starts[~setup.admits(starts)] = np.nan
    job = Job.batch(setup, solver, starts, from_estimate=True)
    outcome = runner.run(job, "safe radius")
    known = Attractors(setup, job.batch_size)
    known.add(estimate, centre.loglik, errors)
    success = known.assign(outcome, solver) == 0
    return SafeRadius(
        radius=float(distance[~success].min(initial=max_radius)),
        distance=distance,
        success=success,
        status=outcome.status,
        estimate=centre.params,
        metadata=describe(setup.likelihood.name, solver, seed, max_radius=max_radius),
    )
