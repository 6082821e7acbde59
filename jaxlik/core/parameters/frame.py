"""The coordinates in which a solver moves."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, ArrayT, Params, computed_once, namespace
from jaxlik.core.linalg import MANY_PARAMETERS
from jaxlik.core.parameters.bases import (
    Basis,
    Selection,
    fused_product,
    largest_in_columns,
    product,
    with_zeros,
)
from jaxlik.core.parameters.layout import Layout
from jaxlik.errors import ModelError

_COMPLEX_STEP = 2.0**-34
"""Its square is lost to rounding, and it leaves a parameter of 1e-290 clear of underflow."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """The map between a solver's vector x and the flat vector of natural parameters.

    `basis` spreads x over the labels: it leaves out fixed entries and the dependent weight of
    each simplex, and standardises regression coefficients. The constraints then act on the
    result, unless the coordinates are natural. Arrays that would do nothing are `None`.
    """

    layout: Layout = dataclasses.field(metadata={"static": True})
    natural: bool = dataclasses.field(metadata={"static": True})
    unit: AnyArray
    """The typical size of a move in each coordinate, or 0 where the model does not know it."""
    basis: Basis | None = None
    inverse: Basis | None = None
    held: AnyArray | None = None
    fixed: AnyArray | None = None
    offset: AnyArray | None = None
    """What the constraints are given in place of each coordinate that is pinned."""

    @property
    def size(self) -> int:
        return int(self.unit.shape[-1])

    def spread(self, x: ArrayT) -> ArrayT:
        """x, or a direction in its space, with one entry for each label."""
        return x if self.basis is None else product(self.basis, x)

    def largest_moved(self, per_label: AnyArray) -> AnyArray:
        """For each coordinate, the largest of these numbers among the labels that it moves."""
        return per_label if self.basis is None else largest_in_columns(self.basis, per_label)

    def to_flat(self, x: ArrayT) -> ArrayT:
        u = self.spread(x)
        if self.natural:
            return u if self.fixed is None else u + self.fixed
        u = u if self.offset is None else u + self.offset
        return _constrained(self.layout, u, self.held, self.fixed)

    def from_flat(self, flat: ArrayT) -> ArrayT:
        u = flat if self.natural else _unconstrained(self.layout, flat, self.held)
        return u if self.inverse is None else product(self.inverse, u)

    def from_params(self, params: Params) -> Array:
        return self.from_flat(self.layout.flatten(params))

    def admits(self, x: Array) -> Array | bool:
        """Whether x satisfies the constraints, as it always does in unconstrained coordinates."""
        return _satisfies(self.layout, self.to_flat(x), self.held) if self.natural else True

    @np.errstate(all="ignore")
    def derivative_along(self, x: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """That of `to_flat` along each row of `moves`, without compiling anything.

        A complex step is exact to rounding, since nothing is subtracted (Squire and Trapp 1998).
        One step serves all the labels that are constrained singly. The others have one each.
        """
        moves, linked = self.spread(moves), ~self.layout.entrywise
        if self.natural:
            return moves * np.ones_like(x[..., :1, None])
        steps = np.vstack([~linked, np.flatnonzero(linked)[:, None] == np.arange(len(linked))])
        u = self.spread(x) if self.offset is None else self.spread(x) + self.offset
        moved = u[..., None, :] + 1j * _COMPLEX_STEP * steps
        slopes = _constrained(self.layout, moved, self.held, self.fixed).imag / _COMPLEX_STEP
        result = moves * slopes[..., :1, :]
        result[..., linked] = moves[..., linked] @ slopes[..., 1:, linked]
        return result

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The derivative of `to_flat`, shaped (..., labels, size)."""
        return self.derivative_along(x, np.eye(self.size)).swapaxes(-1, -2)

    def general(self) -> "GeneralFrame":
        """The same map, in the form that the main program takes."""
        plain = _plain_general(self.layout)
        if self.basis is None:  # Then nothing is held, and there is no padding.
            return GeneralFrame(self.layout, np.asarray(self.natural), self.unit, *plain)
        assert self.inverse is not None
        (held, fixed, offset), spare = plain[2:], self.layout.dimension - self.size
        return GeneralFrame(
            self.layout,
            natural=np.asarray(self.natural),
            unit=np.append(self.unit, np.ones(spare)),
            basis=with_zeros(self.basis, rows=0, columns=spare),
            inverse=with_zeros(self.inverse, rows=spare, columns=0),
            held=held if self.held is None else self.held,
            fixed=fixed if self.fixed is None else self.fixed,
            offset=offset if self.offset is None else self.offset,
        )

    def sizes_only(self) -> "Frame":
        """All that `Problem.scale` needs, with nothing that tells one model from another."""
        return Frame(None, self.natural, self.unit)  # type: ignore[arg-type]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GeneralFrame:
    """Any frame of one layout, as arrays of one shape, so that one compiled program serves all.

    Its x is the frame's own, padded to `layout.dimension` with entries that move nothing.
    """

    layout: Layout = dataclasses.field(metadata={"static": True})
    natural: AnyArray
    unit: AnyArray
    basis: Basis
    inverse: Basis
    held: AnyArray
    fixed: AnyArray
    offset: AnyArray

    @property
    def size(self) -> int:
        return len(self.unit)

    def largest_moved(self, per_label: AnyArray) -> AnyArray:
        return largest_in_columns(self.basis, per_label)

    def to_flat(self, x: Array) -> Array:
        u = computed_once(fused_product(self.basis, x))
        mapped = _constrained(
            self.layout, jnp.where(self.natural, 0.0, u + self.offset), self.held, self.fixed
        )
        return computed_once(
            jnp.where(self.natural, jnp.where(self.held, 0.0, u) + self.fixed, mapped)
        )

    def from_params(self, params: Params) -> Array:
        flat = self.layout.flatten(params)
        u = jnp.where(self.natural, flat, _unconstrained(self.layout, flat, self.held))
        return fused_product(self.inverse, u)

    def admits(self, x: Array) -> Array:
        return _satisfies(self.layout, self.to_flat(x), self.held) | ~self.natural


@functools.lru_cache(4)
def _plain_general(layout: Layout) -> tuple[Basis, Basis, np.ndarray, np.ndarray, np.ndarray]:
    """The last five fields of a `GeneralFrame` that does nothing but constrain."""
    nothing = np.zeros(layout.size)
    return *_selecting(nothing == 0), nothing > 0, nothing, nothing


def _selecting(free: np.ndarray) -> tuple[Basis, Basis]:
    """The basis whose coordinates are the free labels, and its inverse."""
    if len(free) >= MANY_PARAMETERS:
        basis = Selection.of(free)
        return basis, basis.transposed()
    return np.eye(len(free))[:, free], np.eye(len(free))[free]


def _part(array: AnyArray | None, where: slice) -> AnyArray | None:
    return None if array is None else array[where]


def _over_pieces(layout: Layout, method: str, values: ArrayT, *masks: AnyArray | None) -> ArrayT:
    """Apply each piece's map. Under JAX, a run of like pieces is traced only once."""
    parts, xp = [], namespace(values, *masks)
    for piece, places in layout.stretches:
        function = getattr(piece, method)
        if xp is np or len(places) == 1 or not piece.joint:
            parts += [function(values[..., at], *(_part(m, at) for m in masks)) for at in places]
            continue
        whole, shape = slice(places[0].start, places[-1].stop), (len(places), piece.size)
        own = values[..., whole].reshape(*values.shape[:-1], *shape)
        others = [None if mask is None else mask[whole].reshape(shape) for mask in masks]
        mapped = jax.vmap(function, (-2, *[0] * len(masks)), -2)(own, *others)
        parts.append(mapped.reshape(*values.shape[:-1], -1))
    return xp.concatenate(parts, -1)


def _constrained(
    layout: Layout, u: ArrayT, held: AnyArray | None, fixed: AnyArray | None
) -> ArrayT:
    return _over_pieces(layout, "constrain", u, held, fixed)


def _unconstrained(layout: Layout, flat: ArrayT, held: AnyArray | None) -> ArrayT:
    return _over_pieces(layout, "unconstrain", flat, held)


def _satisfies(layout: Layout, flat: Array, held: AnyArray | None) -> Array:
    """Whether the entries that are not held lie within their constraints."""
    inside = layout.contains(flat)
    return (inside if held is None else inside | held).all(-1)


def make_frame(
    layout: Layout,
    natural: bool,
    held: np.ndarray | None,
    fixed: np.ndarray | None,
    metric: Mapping[str, np.ndarray],
    pins: np.ndarray | None = None,
) -> Frame:
    """Build the coordinates. `metric` is a likelihood's `metric`, and `pins` are a `Setup`'s."""
    free = np.ones(layout.size, bool) if held is None else ~held
    offset = None if pins is None else np.nan_to_num(pins)
    if pins is not None:
        assert not natural
        free &= np.isnan(pins)
    unit = np.zeros(layout.size) if natural else layout.ends.any(1).astype(float)
    dependent = []
    for where in layout.simplexes:
        entries = where.start + np.flatnonzero(free[where])
        if len(entries):
            free[entries[-1]] = False
            dependent.append(entries)
    matrices = {}
    for name, scaling in metric.items():
        if scaling.ndim == 0:
            unit[layout.slices[name]] = 1 / scaling
        elif not natural:
            matrices[name] = scaling
    if free.all() and not matrices:
        return Frame(layout, natural, unit)

    if natural:
        fixed = (
            np.zeros(layout.size) if held is None or fixed is None else np.where(held, fixed, 0.0)
        )
    if not matrices and not (natural and dependent):
        return Frame(layout, natural, unit[free], *_selecting(free), held, fixed, offset)

    basis, inverse = np.eye(layout.size), np.eye(layout.size)
    for name, scaling in matrices.items():
        where = layout.slices[name]
        entries = where.start + np.flatnonzero(free[where])
        if len(entries):
            block = np.ix_(entries, entries)
            inverse[block] = np.linalg.qr(scaling[:, free[where]], mode="r")
            basis[block] = np.linalg.inv(inverse[block])
            unit[entries] = 1.0
    if natural:
        assert fixed is not None
        for where, entries in ((w, e) for w in layout.simplexes for e in dependent):
            if where.start <= entries[0] < where.stop:
                basis[entries[-1], entries[:-1]] = -1.0
                fixed[entries[-1]] = 1 - fixed[where].sum()
    return Frame(layout, natural, unit[free], basis[:, free], inverse[free], held, fixed, offset)


def placeholders(layout: Layout) -> np.ndarray:
    """A point within all the constraints, for labels whose values are put in later."""
    frame = make_frame(layout, False, None, None, {})
    return frame.to_flat(np.zeros(frame.size))


def check_fixed(layout: Layout, held: np.ndarray, fixed: np.ndarray) -> None:
    """Refuse fixed values that leave the other entries no room. A bound itself is allowed."""
    for piece, where in layout.pieces:
        if held[where].any() and not piece.allows(held[where], fixed[where]):
            values = ", ".join(f"{value:g}" for value in fixed[where][held[where]])
            raise ModelError(
                f"fixed gives {layout.owner(where.start)} the value {values}, but it must be "
                f"{piece.requirement}."
            )


def impose(layout: Layout, flat: np.ndarray, held: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Set the held entries, and move the others only as far as their constraints then demand."""
    result = np.where(held, values, flat)
    for piece, where in layout.pieces:
        if held[where].any() and not held[where].all():
            piece.make_room(result[..., where], flat[..., where], held[where])
    return result
