"""Where to start, when the user does not say."""

import jax
import numpy as np

from jaxlik.core.arrays import TINY
from jaxlik.core.setup import Setup

_SCATTERED = 24


def first_starts(setup: Setup, seed: int) -> tuple[np.ndarray, bool]:
    """The model's own starts, or else the centre of the constraints; and which it is."""
    own = setup.likelihood.starts(setup.data, seed)
    if own is None:
        return setup.frame().to_flat(np.zeros((1, setup.frame().size))), False
    return setup.imposed(np.asarray(own)), True


def scattered(setup: Setup, centre: np.ndarray, informed: bool, seed: int) -> np.ndarray:
    """Random starts round `centre`. With no guess from the model, many are of the data's size."""
    rng, frame = np.random.default_rng(seed), setup.frame()
    x = frame.from_flat(centre)
    unit = np.where(frame.unit > 0, frame.unit, np.where(x == 0, 1.0, abs(x)))
    shape = (_SCATTERED, frame.size)
    flat = frame.to_flat(
        x + unit * rng.standard_normal(shape) * rng.uniform(0.2, 2, (_SCATTERED, 1))
    )
    columns = [leaf[np.isfinite(leaf)] for leaf in jax.tree.leaves(setup.data)]
    columns = [column for column in columns if column.size and column.dtype.kind in "fi"]
    if informed or not columns:
        return flat
    low, high = setup.layout.bounds
    for row in flat[_SCATTERED // 4 :]:
        column = columns[rng.integers(len(columns))]
        values = rng.choice(column, len(row)).astype(float)
        size = abs(values) + column.std() + TINY
        scales = np.where(rng.random(len(row)) < 0.7, size, 1 / size)
        borrowed = np.where(
            low == -np.inf,
            values + 0.1 * column.std() * rng.standard_normal(len(row)),
            low + scales,
        )
        changed = np.where((high == np.inf) & (rng.random(len(row)) < 0.65), borrowed, row)
        row[:] = changed if setup.layout.contains(changed).all() else row
    return setup.imposed(flat)
