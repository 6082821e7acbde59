"""Step halving with one trial to a step, so that no lane waits for another's line search."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxlik.core.arrays import Array, Scalar, all_finite, select
from jaxlik.core.status import Status
from jaxlik.solvers.state import State

_LEAST_SHARE = 2.0**-60


class Pending(NamedTuple):
    """A point's value, and the move that is being tried from it."""

    value: Array
    move: Array
    promised: Array
    """The rise that the slope alone would give over the whole move."""
    share: Scalar = 1.0
    """How much of the move to try."""

    def trial(self, x: Array) -> Array:
        return x + self.share * self.move


def begun(x: Array) -> State:
    """The first trial is x itself."""
    zero = jnp.zeros(())
    return State(x, Pending(zero - jnp.inf, jnp.zeros_like(x), zero, zero + 1))


def taken_or_halved(state: State, new: Pending, risen: Array, finished: Array) -> State:
    """Go to the trial, which `new` describes, if it has `risen`. Only then does `finished` count."""
    old: Pending = state.memory
    first, accept = old.value == -jnp.inf, all_finite(new.value, new.move) & risen
    state = state.replace(
        x=jnp.where(accept, old.trial(state.x), state.x),
        memory=select(accept, new, old._replace(share=old.share / 2)),
        accepted=accept & ~first,
    )
    state = state.stop(accept & finished).stop(first & ~accept, Status.NONFINITE)
    return state.stop(old.share < _LEAST_SHARE, Status.STALLED)
