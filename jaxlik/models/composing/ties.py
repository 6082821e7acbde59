"""Labels whose values follow from the others."""

import copy
import functools
import graphlib
from collections.abc import Callable, Mapping
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Params, Tree, is_traced
from jaxlik.core.likelihoods.traced_loglik import TracedLoglik
from jaxlik.core.linalg import uneven
from jaxlik.core.parameters.constraints import Constraint, Real
from jaxlik.core.parameters.frame import make_frame
from jaxlik.core.parameters.labelled import call_with_labels, readable_names
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.tracing.user_errors import explained
from jaxlik.errors import ModelError, suggestion
from jaxlik.verdict.messages import listed

Tie: TypeAlias = str | Callable[[Params], Tree]
"""Another label, or a function of the parameters."""


def _places(layout: Layout, key: object) -> np.ndarray:
    """Those of a label, or of all the labels of a parameter."""
    if key in layout.constraints:
        return np.arange(layout.size)[layout.slices[str(key)]]
    if key in layout.positions:
        return np.array([layout.positions[str(key)]])
    raise ModelError(
        f"A tie names {key!r}, which is no parameter or label of this model. "
        f"{suggestion(key, readable_names(layout))}"
    )


def _values_of(
    layout: Layout, functions: dict[str, Callable[[Params], Tree]], params: Params, _: None
) -> Array:
    parts = []
    for key, function in functions.items():
        constraint: Constraint = layout.constraints.get(key, Real())
        with explained(f"The tie of {key}", function, readable_names(layout)):
            value = jnp.asarray(call_with_labels(function, layout, params), float)
        if value.shape not in ((), constraint.shape):
            wanted = f"shape {constraint.shape}" if constraint.shape else "one number"
            raise ModelError(f"The tie of {key} must give {wanted}, not shape {value.shape}.")
        parts.append(constraint.compress(jnp.broadcast_to(value, constraint.shape)))
    return jnp.concatenate(parts)


def _known_or_ones(constant: Array) -> Tree:
    return np.ones(constant.shape, constant.dtype) if is_traced(constant) else constant


class Ties:
    """The ties of one layout, checked.

    A solver holds each tied label at a placeholder, and `applied` puts in its value.
    """

    def __init__(self, layout: Layout, ties: Mapping[str, Tie]) -> None:
        self.layout, nothing = layout, np.zeros(0, int)
        pairs = [self._pair(key, tie) for key, tie in ties.items() if isinstance(tie, str)]
        self.copies, self.sources = map(
            np.concatenate, zip((nothing, nothing), *pairs, strict=True)
        )
        functions = {key: tie for key, tie in ties.items() if not isinstance(tie, str)}
        self.computed = np.concatenate([nothing, *(_places(layout, key) for key in functions)])
        self.function: TracedLoglik | None = None
        self.constants: tuple[Array, ...] = ()
        if functions:
            function = functools.partial(_values_of, layout, functions)
            self.function = TracedLoglik(function, layout, None, "A tie")
            self.constants = self.function.constants
        times = np.bincount(np.append(self.copies, self.computed), minlength=layout.size)
        if (times > 1).any():
            raise ModelError(f"{layout.labels[times.argmax()]} is tied twice. Keep one tie.")
        self.tied = times > 0
        reads = self._reads()
        self.depth = self._longest_chain(reads)
        self.rescaled = self._simplexes_with_ties(reads)

    def _pair(self, key: str, source: str) -> tuple[np.ndarray, np.ndarray]:
        copies, sources = _places(self.layout, key), _places(self.layout, source)
        if len(sources) not in (1, len(copies)):
            raise ModelError(
                f"{key} has {len(copies)} labels and {source} has {len(sources)}, so they cannot be tied."
            )
        return copies, np.broadcast_to(sources, copies.shape)

    def _reads(self) -> np.ndarray:
        """Whether each label's tie depends on each label, by its derivatives at an irregular point."""
        reads = np.zeros((self.layout.size,) * 2, bool)
        reads[self.copies, self.sources] = True
        if self.function is not None:
            frame = make_frame(self.layout, False, None, None, {})
            point = frame.to_flat(uneven(frame.size) / 4)
            # Under a user's trace, ones stand in for the numbers that are not known yet.
            known = self.with_constants(tuple(map(_known_or_ones, self.constants)))
            with jax.core.eval_context():
                reads[self.computed] = np.asarray(jax.jacfwd(known._computed_at)(point)) != 0
        return reads

    def _longest_chain(self, reads: np.ndarray) -> int:
        needs = {i: np.flatnonzero(reads[i] & self.tied) for i in np.flatnonzero(self.tied)}
        depths: dict[np.intp, int] = {}
        try:
            for index in graphlib.TopologicalSorter(needs).static_order():
                depths[index] = 1 + max((depths[each] for each in needs[index]), default=0)
        except graphlib.CycleError as circle:
            names = [self.layout.labels[index] for index in circle.args[1][1:]]
            raise ModelError(
                f"The ties of {listed(names)} go round in a circle. Leave one of those labels free."
            ) from None
        return max(depths.values(), default=0)

    def _simplexes_with_ties(self, reads: np.ndarray) -> list[tuple[int, int, tuple[bool, ...]]]:
        """For each simplex that is tied in part: its ends, and the entries that make its sum 1."""
        found = []
        for piece, where in self.layout.pieces:
            tied, labels = self.tied[where], np.array(self.layout.labels[where])
            if tied.all() or not tied.any():
                continue
            name = self.layout.owner(where.start)
            if piece.joint:
                raise ModelError(
                    f"{labels[tied][0]} cannot be tied by itself, since the entries of {name} constrain "
                    f"each other. Tie all of {name}, or write it from separate parameters."
                )
            if where in self.layout.simplexes:
                within = reads[where, where].any(1)
                computed = np.isin(np.arange(where.start, where.stop), self.computed)
                if (within & computed).any() or reads[~self._inside(where)][:, where].any():
                    raise ModelError(
                        f"Some weights of {name} are tied, so no other tie may be computed from them. "
                        f"Tie weights to each other by their labels, or tie all of {name}."
                    )
                found.append((where.start, where.stop, tuple((~tied | within).tolist())))
        return found

    def _inside(self, where: slice) -> np.ndarray:
        inside = np.zeros(self.layout.size, bool)
        inside[where] = True
        return inside

    @property
    def dependent(self) -> np.ndarray:
        """The labels that `applied` can change: the tied ones, and the weights beside them."""
        changed = self.tied.copy()
        for first, last, _ in self.rescaled:
            changed[first:last] = True
        return changed

    @property
    def key(self) -> tuple[object, ...]:
        """With the function's fingerprint, all that decides what `applied` computes."""
        places = (tuple(each.tolist()) for each in (self.copies, self.sources, self.computed))
        return (*places, self.depth, *self.rescaled)

    def with_constants(self, constants: tuple[Array, ...]) -> Self:
        changed = copy.copy(self)
        changed.constants = constants
        return changed

    def _computed_at(self, flat: Array) -> Array:
        assert self.function is not None
        return self.function(self.constants, self.layout.unflatten(flat), None)

    def applied(self, flat: Array) -> Array:
        """One point with its tied labels filled in. A value outside its bounds becomes NaN."""
        # A gather from all the values is quicker to differentiate than a scatter.
        origins = np.arange(self.layout.size)
        origins[self.copies] = self.sources
        origins[self.computed] = self.layout.size + np.arange(len(self.computed))
        for _ in range(self.depth):
            flat = jnp.append(flat, self._computed_at(flat)) if self.function else jnp.asarray(flat)
            flat = flat[origins]
        for first, last, free in self.rescaled:
            weights, moving = flat[first:last], np.array(free)
            factor = (1 - weights[~moving].sum()) / weights[moving].sum()
            flat = flat.at[first:last].set(jnp.where(moving, factor * weights, weights))
        low, high = self.layout.bounds
        return jnp.where(self.dependent & ((flat < low) | (flat > high)), jnp.nan, flat)
