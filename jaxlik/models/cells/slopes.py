"""What is summed over the rows to give a gradient and a Hessian in `Link.table()`."""

from typing import NamedTuple

from jaxlik.core.arrays import Array


class Slopes(NamedTuple):
    """An array over cells is shaped (groups, rows), so that every sum runs in full vectors.

    The table's columns are the first variable times each feature, then the other variables, then
    the log weight.
    """

    first: list[Array]
    """The derivative of each cell's logarithm in each of its variables."""
    second: dict[tuple[int, int], Array]
    shares: Array
    """The responsibilities."""
    design: Array
    """The features, shaped (features, rows)."""
    count: Array
    weighted: bool
    """Whether the table has log weights."""
    mixed: bool
    """Whether the shares move with the parameters. Louis's identity then adds the variance of the
    score over the labels to the expected Hessian. If not, each group is a weighted sample."""
