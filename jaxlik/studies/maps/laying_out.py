"""Lay out the starts of a map, round the estimate."""

import functools
import math
from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import Values
from jaxlik.core.linalg import row_norms
from jaxlik.core.parameters.frame import impose
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError
from jaxlik.execution.job import Job
from jaxlik.execution.ordering import in_order
from jaxlik.execution.runner import Runner
from jaxlik.limits import check_study
from jaxlik.search.attractors import Attractors
from jaxlik.search.estimate import DEFAULT, Estimate
from jaxlik.search.search import Search
from jaxlik.solvers.protocol import Solver
from jaxlik.studies.maps import slices
from jaxlik.studies.maps.grid import Grid
from jaxlik.studies.maps.slices import AlongAxes, Axes, InPlane, Plane


def lay_out_grid(
    setup: Setup,
    axes: Mapping[str, ArrayLike] | Plane,
    *,
    at: Values | None,
    refine: bool,
    runner: Runner,
    solvers: Collection[Solver],
) -> Grid:
    """Check the axes, and find the estimate: the first known maximum, and the default for `at`.

    The `solvers` that will run on the grid are compiled while the estimate is sought.
    """

    def search(checked: Axes) -> Estimate:
        Job(setup, DEFAULT, np.empty(0)).prepare()
        runner.prepare(Job(setup, each, np.empty(0), _count_starts(checked)) for each in solvers)
        return Search(setup).best()

    if not isinstance(refine, bool | np.bool_):
        raise ModelError(f"refine must be True or False, not {refine!r}.")
    if not isinstance(axes, Plane):
        return _along_axes(setup, axes, {} if at is None else at, bool(refine), search)
    if at is not None:
        raise ModelError("A Plane's three points give every parameter, so leave out at=.")
    check_study(axes.n**2, setup.layout.size)
    plane, side = InPlane.of(setup, axes), np.linspace(-axes.margin, 1 + axes.margin, axes.n)
    checked = slices.read_axes(setup, {"u": side, "v": side}, plane.bounds)
    known, _ = _first_known(search(checked), checked)
    return Grid(known, plane, checked, from_estimate=True, refine=bool(refine))


def _along_axes(
    setup: Setup,
    given_axes: Mapping[str, ArrayLike],
    at: Values,
    refine: bool,
    search: Callable[[Axes], Estimate],
) -> Grid:
    """The parameters off the axes start from `at`, and those that it leaves out from the estimate."""
    layout = setup.layout
    axes = slices.read_axes(setup, given_axes, functools.partial(slices.bounds_of_label, setup))
    point, given = layout.read(at, "at")
    for label, values in axes.items():
        index = layout.positions[label]
        point[index] = point[index] if given[index] else np.median(values)
    chosen = given | np.isin(layout.labels, list(axes))
    needs_estimate = not (chosen if setup.held is None else chosen | setup.held).all()

    found = search(axes)
    if not (found.converged or needs_estimate) and setup.admits(setup.imposed(point)):
        found = Search(setup).climb(setup.imposed(point))  # From the middle of the map.
    known, estimate = _first_known(found, axes)
    usable = setup.admits(estimate)
    if needs_estimate and not (usable or found.converged):
        raise ModelError(
            "No estimate was found for the parameters off the axes to start from. Give them in at=."
        )
    base = setup.imposed(impose(layout, estimate if usable else point, given, point))
    layout.check(base, "at", exempt=setup.held)
    along = AlongAxes(setup, base, list(axes))
    return Grid(known, along, axes, from_estimate=needs_estimate, refine=refine)


def _count_starts(axes: Axes) -> int:
    return math.prod(map(len, axes.values()))


def _first_known(found: Estimate, axes: Axes) -> tuple[Attractors, np.ndarray]:
    """The maxima to begin a map with, and where the search ended."""
    ordered = in_order(found.setup, found.outcome, found.batch_size)
    known = Attractors(found.setup, _count_starts(axes))
    if found.converged:
        known.add(ordered.flat[0], ordered.loglik[0], row_norms(ordered.factor[0]))
    return known, ordered.flat[0]
