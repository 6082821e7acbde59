"""Where the homotopy parameter of a traced continuation turns back."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxlik import backend
from jaxlik.core.setup import Setup
from jaxlik.execution.paths import Trace
from jaxlik.io import tables
from jaxlik.solvers.continuation import Continuation
from jaxlik.solvers.curves import Curve, Equations, slopes_in_t
from jaxlik.solvers.protocol import Solver, stages_of

if TYPE_CHECKING:
    from pandas import DataFrame


@np.errstate(all="ignore")
def turning_table(setup: Setup, solver: Solver, trace: Trace) -> "DataFrame":
    """Each label, `loglik`, `t`, and the `step` of the nearest row of the trace."""
    rises, stages = np.diff(trace.t), stages_of(solver)
    is_one_stage = trace.stage[:-2] == trace.stage[2:]
    rows = 1 + np.flatnonzero((rises[:-1] * rises[1:] < 0) & is_one_stage)
    flat, loglik, t = trace.flat[rows], trace.loglik[rows], trace.t[rows]
    for place, row in enumerate(rows.tolist()):
        stage = stages[trace.stage[row]]
        if isinstance(stage, Continuation) and (found := _located(setup, stage, trace, row)):
            flat[place], loglik[place], t[place] = found
    columns = tables.by_label(setup.layout.labels, flat, loglik=loglik, t=t, step=trace.step[rows])
    return tables.frame(columns, name="turning point")


def _located(
    setup: Setup, solver: Continuation, trace: Trace, row: int
) -> tuple[np.ndarray, float, float] | None:
    """The turning point beside a row, on the solver's own curve: its labels, log-likelihood and t."""
    is_natural = solver.coordinates == "natural"
    frame = setup.frame(is_natural)
    origin = frame.from_flat(
        trace.flat[max(int(np.argmax(trace.stage == trace.stage[row])) - 1, 0)]
    )
    scale = np.asarray(solver.scale_at(setup.objective(is_natural), origin))
    first_gradient = backend.derivatives_at(setup, frame, origin)[1] * scale

    def equations(y: np.ndarray) -> Equations:
        loglik, gradient, hessian = backend.derivatives_at(setup, frame, origin + scale * y[:-1])
        scaled = gradient * scale, hessian * scale * scale[:, None]
        return Equations(loglik, 0.0, *solver.equations(y, first_gradient, *scaled))

    curve, around = Curve(equations), slice(row - 1, row + 2)
    ys = np.c_[(frame.from_flat(trace.flat[around]) - origin) / scale, trace.t[around]]
    chords = ys[1] - ys[0], ys[2] - ys[0], ys[2] - ys[1]
    points = [
        curve.corrected(y, chord, abs(chord).max()) for y, chord in zip(ys, chords, strict=True)
    ]
    turns = [
        (a, b) for a, b in itertools.pairwise(points) if a and b and a.is_rising != b.is_rising
    ]
    if not turns:
        return None
    a, b = turns[0]
    y, loglik, *_ = curve.locate(a, b, lambda each: each.is_rising == a.is_rising, slopes_in_t)
    return setup.reported(frame.to_flat(origin + scale * y[:-1])), loglik, y[-1]
