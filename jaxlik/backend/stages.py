"""Take starts through the stages of a solver: on the host for `fit`, and traced for `solve`."""

from collections.abc import Callable

from jaxlik.core.arrays import ArrayT, namespace
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.status import Status
from jaxlik.verdict.results import Ends


def through_stages(
    frame: Frame,
    stage_frames: list[Frame],
    flat: ArrayT,
    run_stage: Callable[[int, ArrayT], Ends[ArrayT]],
) -> Ends[ArrayT]:
    """Run each stage from where the last one ended. A stage that is lost hands on its own start.

    Args:
        frame: The unconstrained coordinates.
        run_stage: Runs the stage of this number from points in its own frame.
    """
    xp, x = namespace(flat), frame.from_flat(flat)
    n_steps, evaluations, error = xp.int32(0), xp.int32(0), None
    for index, own in enumerate(stage_frames):
        ends = run_stage(index, own.from_flat(flat) if own.natural else x)
        n_steps, evaluations = n_steps + ends.n_steps, evaluations + ends.evaluations
        if ends.error is not None:
            error = ends.error if error is None else xp.where(error == b"", ends.error, error)
        reached, reached_x = own.to_flat(ends.x), ends.x
        lost = ends.claim == Status.NONFINITE.value
        if own.natural:
            lost |= ~frame.layout.closure_contains(reached)
            reached_x = frame.from_flat(reached)
        if index + 1 < len(stage_frames):
            flat = xp.where(lost[..., None], flat, reached)
            x = xp.where(lost[..., None], x, reached_x)
    claim = xp.where(lost, Status.NONFINITE.value, ends.claim)
    return Ends(
        reached_x, claim, n_steps, evaluations, ends.report, ends.examination, error, reached
    )
