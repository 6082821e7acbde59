"""Where to start, when the user does not say."""

from typing import NamedTuple

import jax
import numpy as np

from jaxlik.core.arrays import TINY, Values
from jaxlik.core.parameters.frame import impose
from jaxlik.core.setup import Setup
from jaxlik.limits import check_search

_SCATTERED = 24


class Given(NamedTuple):
    """Part of a start."""

    flat: np.ndarray
    known: np.ndarray

    def within(self, setup: Setup, starts: np.ndarray) -> np.ndarray:
        """These starts with the given values put in, and the fixed ones."""
        return setup.imposed(impose(setup.layout, starts, self.known, self.flat))


def read_start(setup: Setup, start: Values | None) -> np.ndarray | Given | None:
    """A user's start as a checked flat vector; or, if it leaves some labels out, what it gives."""
    start = {} if start is None else start
    flat, known = setup.layout.read(start, "start")
    if not known.any():
        return None
    if (known if setup.held is None else known | setup.held).all():
        return setup.read_starts(start, "start")
    given = Given(np.where(known, flat, 0.0), known)
    setup.layout.check(given.within(setup, _centre(setup))[0], "start", exempt=setup.held)
    return given


def _centre(setup: Setup) -> np.ndarray:
    """Where every coordinate is zero; or near it, if fixed entries leave no room there."""
    centre = setup.frame().to_flat(np.zeros((1, setup.frame().size)))
    if not np.isnan(centre).any():
        return centre
    return setup.imposed(_centre(Setup(setup.likelihood, setup.data, setup.metric)))


def check_starts(setup: Setup) -> None:
    """Refuse a model that has too many starts of its own to search from, before they are made."""
    if (count := setup.likelihood.n_starts) > 1:
        check_search(count, setup.layout.size, setup.hessian_operations)


def first_starts(setup: Setup, seed: int, given: Given | None = None) -> tuple[np.ndarray, bool]:
    """The model's own starts, or else the centre of the constraints; and which it is."""
    check_starts(setup)
    own = setup.likelihood.starts(setup.data, seed)
    starts = _centre(setup) if own is None else setup.imposed(np.asarray(own))
    return starts if given is None else given.within(setup, starts), own is not None


def scattered(
    setup: Setup, centre: np.ndarray, informed: bool, seed: int, given: Given | None = None
) -> np.ndarray:
    """Random starts round `centre`. With no guess from the model, many are of the data's size."""
    starts = _scattered(setup, centre, informed, seed)
    return starts if given is None else given.within(setup, starts)


def _scattered(setup: Setup, centre: np.ndarray, informed: bool, seed: int) -> np.ndarray:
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
    covariances = setup.layout.ends.all(1) & (low == -np.inf)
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
        changed[covariances] = 0.0
        row[:] = changed if setup.admits(changed) else row
    return setup.imposed(flat)
