"""The coordinates in which a solver moves."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlik.core.arrays import Array, namespace
from jaxlik.core.constraints import Ordered
from jaxlik.core.layout import Layout
from jaxlik.errors import ModelError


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
    unit: Array
    """The typical size of a move in each coordinate, or 0 where the model does not know it."""
    basis: Array | None = None
    inverse: Array | None = None
    held: Array | None = None
    fixed: Array | None = None

    @property
    def size(self) -> int:
        return int(self.unit.shape[-1])

    def spread(self, x: Array) -> Array:
        """x, or a direction in its space, with one entry for each label."""
        if self.basis is None:
            return x
        return x @ self.basis.T

    def to_flat(self, x: Array) -> Array:
        u = self.spread(x)
        if self.natural:
            return u if self.fixed is None else u + self.fixed
        parts = [
            constraint.constrain(
                u[..., where], self._part(self.held, where), self._part(self.fixed, where)
            )
            for constraint, where in self._pieces()
        ]
        return namespace(*parts).concatenate(parts, -1)

    def from_flat(self, flat: Array) -> Array:
        u = flat
        if not self.natural:
            parts = [
                constraint.unconstrain(flat[..., where], self._part(self.held, where))
                for constraint, where in self._pieces()
            ]
            u = namespace(*parts).concatenate(parts, -1)
        return u if self.inverse is None else u @ self.inverse.T

    def _pieces(self) -> Any:
        return zip(self.layout.constraints.values(), self.layout.slices.values(), strict=True)

    @staticmethod
    def _part(array: Array | None, where: slice) -> Array | None:
        return None if array is None else array[where]


def make_frame(
    layout: Layout,
    natural: bool,
    held: np.ndarray | None,
    fixed: Array,
    metric: Mapping[str, np.ndarray],
) -> Frame:
    """Build the coordinates. `metric` is a likelihood's `metric`."""
    free = np.ones(layout.size, bool) if held is None else ~held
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
        fixed = np.zeros(layout.size) if held is None else np.where(held, fixed, 0.0)
        for where, entries in ((w, e) for w in layout.simplexes for e in dependent):
            if where.start <= entries[0] < where.stop:
                basis[entries[-1], entries[:-1]] = -1.0
                fixed[entries[-1]] = 1 - fixed[where].sum()
    return Frame(layout, natural, unit[free], basis[:, free], inverse[free], held, fixed)


def check_fixed(layout: Layout, held: np.ndarray, fixed: np.ndarray) -> None:
    """Refuse fixed values that leave the other entries no room. A bound itself is allowed."""
    for name, constraint in layout.constraints.items():
        where = layout.slices[name]
        values = fixed[where][held[where]]
        valid = np.all(
            np.isfinite(values) & (values >= constraint.low) & (values <= constraint.high)
        )
        if where in layout.simplexes:
            total = values.sum()
            valid &= abs(total - 1) < 1e-5 if held[where].all() else total < 1
            valid &= np.all(values > 0)
        elif isinstance(constraint, Ordered):
            valid &= np.all(np.diff(values) > 0)
        if not valid:
            raise ModelError(
                f"fixed gives {name} the value {', '.join(f'{v:g}' for v in values)}, "
                f"but it must be {constraint.requirement}."
            )


def impose(layout: Layout, flat: np.ndarray, held: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Set the held entries, and move the others only as far as their constraints then demand."""
    result = np.where(held, values, flat)
    for name, constraint in layout.constraints.items():
        where = layout.slices[name]
        mask, part = held[where], result[..., where]
        if mask.all() or not mask.any():
            continue
        if where in layout.simplexes:
            room = 1 - part[..., mask].sum(-1, keepdims=True)
            part[..., ~mask] *= room / part[..., ~mask].sum(-1, keepdims=True)
        elif isinstance(constraint, Ordered):
            for row, old in zip(np.atleast_2d(part), np.atleast_2d(flat[..., where]), strict=False):
                _restore_order(row, old, mask)
    return result


def _restore_order(row: np.ndarray, old: np.ndarray, held: np.ndarray) -> None:
    """Carry the free entries along with the held ones, if these have overtaken them."""
    if np.all(np.diff(row) > 0) or not np.all(np.diff(old) > 0):
        return
    row[~held] = (old + np.interp(old, old[held], row[held] - old[held]))[~held]
