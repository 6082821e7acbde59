"""Constraints that bind their entries together: covariances, correlations and autoregressions.

All three are built from partial correlations, each of which is free in (-1, 1) whatever the others
are (Joe 2006; Barndorff-Nielsen and Schou 1973). Solvers see their inverse hyperbolic tangents,
which have no units.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxlik.core.arrays import EPS, TINY, AnyArray, ArrayT, Scalar, is_traced, namespace
from jaxlik.core.parameters.constraints import Constraint, names_field, size_or_names
from jaxlik.limits import check_entries

_ASYMMETRY = 1e-6
"""By what share of its scale a typed matrix may miss being symmetric, or having a unit diagonal."""
_SINGULAR = 1e-12
"""A pivot this far below 0, relatively, is a singular matrix's rounding."""
_SMALL = 150
_SHRINKING = (0.99, 0.9, 0.7, 0.5, 0.2, 0.05, 1e-3, 1e-9)
_TRIAL_POINTS = 4000


def _root(value: ArrayT) -> ArrayT:
    """A square root that is 0, with a finite derivative, at 0 and below."""
    xp = namespace(value)
    return xp.where(value > 0, xp.sqrt(xp.where(value > 0, value, 1.0)), 0.0)


def _over(numerator: ArrayT, denominator: ArrayT) -> ArrayT:
    xp = namespace(numerator, denominator)
    return xp.where(denominator > 0, numerator / xp.where(denominator > 0, denominator, 1.0), 0.0)


def _picked(values: ArrayT, places: np.ndarray) -> ArrayT:
    """`values[..., places]`. A gather's derivatives are slow to compile, so a small one is a product."""
    count = values.shape[-1]
    if namespace(values) is np or values.dtype == bool or count > _SMALL:
        return values[..., places]
    return (values @ np.eye(count)[:, places.ravel()]).reshape(*values.shape[:-1], *places.shape)


def _diagonal(matrix: ArrayT) -> ArrayT:
    xp, on = namespace(matrix), np.eye(matrix.shape[-1], dtype=bool)
    return xp.any(matrix & on, -1) if matrix.dtype == bool else xp.where(on, matrix, 0.0).sum(-1)


def _tanh_and_rest(u: ArrayT) -> tuple[ArrayT, ArrayT]:
    """tanh(u), and 1 less its square with all its digits."""
    xp = namespace(u)
    small = xp.exp(-2 * xp.where(u > 0, u, -u))
    return xp.tanh(u), 4 * small / (1 + small) ** 2


def _cholesky(matrix: ArrayT) -> tuple[ArrayT, ArrayT]:
    """The factor, and the squares of its diagonal, which are not all positive unless it exists."""
    xp, size = namespace(matrix), matrix.shape[-1]
    columns, pivots = [], []
    for j in range(size):
        pivots.append(matrix[..., j, j])
        columns.append(_over(matrix[..., j], _root(pivots[-1])[..., None]) * (np.arange(size) >= j))
        matrix = matrix - columns[-1][..., :, None] * columns[-1][..., None, :]
    return xp.stack(columns, -1), xp.stack(pivots, -1)


@dataclasses.dataclass(frozen=True, init=False)
class _Symmetric(Constraint):
    """A positive definite matrix, whose labels are its lower triangle, row by row."""

    k: int
    names: tuple[str, ...] | None = names_field()
    joint = True
    edge = "goes to where the matrix is singular"
    has_diagonal = True

    def __init__(self, k: int | None = None, *, names: Sequence[str] | None = None) -> None:
        size = size_or_names(self, k, names, least=1 if self.has_diagonal else 2)
        check_entries(math.comb(size + self.has_diagonal, 2))
        vars(self).update(k=size, shape=(size, size))

    @property
    def _triangle(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(self.k, 0 if self.has_diagonal else -1)

    @property
    def _on_diagonal(self) -> np.ndarray:
        return np.equal(*self._triangle)

    def indices(self) -> list[tuple[int, ...]]:
        return list(zip(*(each.tolist() for each in self._triangle), strict=True))

    def _square(self, entries: ArrayT, diagonal: Scalar) -> ArrayT:
        """Entries in both triangles, and `diagonal` there if it has none of its own."""
        place = np.zeros(self.shape, int)
        place[self._triangle] = place[self._triangle[::-1]] = np.arange(self.size)
        matrix = _picked(entries, place)
        if self.has_diagonal:
            return matrix
        return namespace(entries).where(np.eye(self.k, dtype=bool), diagonal, matrix)

    def expand(self, entries: ArrayT, constant: float = 1.0) -> ArrayT:
        return self._square(entries, constant)

    def compress(self, value: ArrayT) -> ArrayT:
        flat = value.reshape(*value.shape[:-2], self.k**2)
        return _picked(flat, np.ravel_multi_index(self._triangle, self.shape))

    def complaint(self, value: np.ndarray) -> str:
        if is_traced(value):
            return ""
        spread = np.sqrt(abs(np.diagonal(value, axis1=-1, axis2=-2)))
        allowed = _ASYMMETRY * spread[..., :, None] * spread[..., None, :]
        wrong = (abs(value - self.expand(self.compress(value))) > allowed).any()
        return f"must be {self.requirement}" if wrong else ""

    def contains(self, value: ArrayT) -> ArrayT:
        xp = namespace(value)
        definite = (_cholesky(self.expand(value))[1] > 0).all(-1, keepdims=True)
        return xp.isfinite(value) & definite

    def constrain(self, u: ArrayT, held: AnyArray | None, fixed: AnyArray | None) -> ArrayT:
        """Build the Cholesky factor a column at a time.

        Each row has some room, its variance, and each entry takes a share of what is left. A held
        entry is solved for. It uses up room only if the row's variance is held too, and NaN
        results if there is not enough.
        """
        xp, rows = namespace(u, fixed), np.arange(self.k)
        coordinates = self._square(u, 0.0)
        room = xp.exp(_diagonal(coordinates))
        if held is not None and fixed is not None:
            known, given = self._square(held, True), self._square(fixed, 1.0)
            room = xp.where(_diagonal(known), _diagonal(given), room)
        partial, rest = _tanh_and_rest(coordinates)
        matrix, whole = xp.zeros((self.k, self.k)), room
        for j in rows:
            length = _root(room)
            column, left = partial[..., j] * length, room * rest[..., j]
            if held is not None:
                so_far = matrix[..., j]
                solved = _over(given[..., j] - so_far, length[..., j : j + 1])
                column = xp.where(known[:, j], solved, column)
                left = xp.where(known[:, j], room - _diagonal(known) * solved**2, left)
            column = xp.where(rows > j, column, xp.where(rows == j, length, 0.0))
            room = xp.where(rows > j, left, room)
            matrix = matrix + column[..., :, None] * column[..., None, :]
        entries = self.compress(matrix)
        if held is None:
            return entries
        impossible = (room < -_SINGULAR * whole).any(-1, keepdims=True)
        return xp.where(held, fixed, xp.where(impossible, np.nan, entries))

    def unconstrain(self, value: ArrayT, held: AnyArray | None) -> ArrayT:
        xp, matrix = namespace(value, held), self.expand(value)
        factor, pivots = _cholesky(matrix)
        last = xp.maximum(pivots, EPS**2 * xp.abs(_diagonal(matrix)) + TINY)
        used = factor**2 * np.tri(self.k, k=-1)
        if held is not None:
            known = self._square(held, True)
            used = xp.where(known & ~_diagonal(known)[:, None], 0.0, used)
        later = (used[..., None, :] * np.tri(self.k, k=-1).T).sum(-1) + last[..., None]
        log_room = xp.log(used.sum(-1) + last)[..., None]
        coordinates = xp.arcsinh(factor / xp.sqrt(later))
        return self.compress(xp.where(np.eye(self.k, dtype=bool), log_room, coordinates))

    def allows(self, held: np.ndarray, values: np.ndarray) -> bool:
        if not super().allows(held, values):
            return False
        entries = np.where(held, values, self._on_diagonal * (1 + abs(values[held]).sum()))
        self.make_room(entries, entries.copy(), held)
        lowest, *_, highest = np.append(np.linalg.eigvalsh(self.expand(entries)), 0)[[0, -2]]
        return bool(lowest >= -_SINGULAR * highest)

    def make_room(self, entries: np.ndarray, before: np.ndarray, held: np.ndarray) -> None:
        """Weaken the free correlations, and widen the free variances, until it is definite."""
        start = entries.copy()
        for share in _SHRINKING:
            wrong = ~self.contains(entries)
            change = np.where(self._on_diagonal, 1 / share, share)
            entries[...] = np.where(wrong & ~held, start * change, entries)
        if held.any() and not (self.has_diagonal and held.all()):
            # Zeros need not complete the held entries; partial correlations of zero more often do.
            neutral = self.unconstrain(before, held) * self._on_diagonal
            completed = self.constrain(neutral, held, start)
            better = ~self.contains(entries) & np.isfinite(completed).all(-1, keepdims=True)
            entries[...] = np.where(better, completed, entries)


class PositiveDefinite(_Symmetric):
    """A k by k covariance matrix. Tables show each entry once, as `S[1,0]`.

    Solvers see the logarithms of the variances, and the partial correlations.

    Args:
        k: The number of rows.
        names: A name for each entry, for its label. The size may then be left out.

    Raises:
        ModelError: If the size is not a whole number, or does not agree with `names`.

    Examples:
        >>> jl.PositiveDefinite(2).shape
        (2, 2)
    """

    @property
    def requirement(self) -> str:
        return "a symmetric, positive definite matrix"

    def bounds(self) -> np.ndarray:
        return np.array([np.where(self._on_diagonal, 0.0, -np.inf), np.full(self.size, np.inf)])

    def ends(self) -> np.ndarray:
        return np.column_stack([np.ones(self.size, bool), ~self._on_diagonal])

    def filled(self, number: ArrayT) -> ArrayT:
        return number * np.eye(self.k)


class Correlation(_Symmetric):
    """A k by k correlation matrix. Tables show each entry below the diagonal once.

    Args:
        k: The number of rows.
        names: A name for each entry, for its label. The size may then be left out.

    Raises:
        ModelError: If the size is not a whole number, or does not agree with `names`.

    Examples:
        >>> jl.Correlation(2).shape
        (2, 2)
    """

    has_diagonal = False
    low, high = -1.0, 1.0

    @property
    def requirement(self) -> str:
        return "a symmetric, positive definite matrix with ones on its diagonal"


def _partials(coefficients: ArrayT) -> ArrayT:
    """Durbin and Levinson's recursion, run backwards."""
    xp, found = namespace(coefficients), []
    while coefficients.shape[-1]:
        last, others = coefficients[..., -1:], coefficients[..., :-1]
        found.append(last)
        coefficients = _over(others + last * others[..., ::-1], (1 - last) * (1 + last))
    return xp.concatenate(found[::-1], -1)


@dataclasses.dataclass(frozen=True, init=False)
class Stationary(Constraint):
    """The `k` coefficients of a stationary autoregression, y[t] = phi[0] y[t-1] + ... + noise.

    Solvers see the partial autocorrelations; or, if some coefficients are fixed, the others as
    they are. For an invertible moving average, take the negative of such a vector.

    Args:
        k: The order of the autoregression.
        names: A name for each entry, for its label. The size may then be left out.

    Raises:
        ModelError: If the size is not a whole number, or does not agree with `names`.

    Examples:
        >>> jl.Stationary(2).shape
        (2,)
    """

    k: int
    names: tuple[str, ...] | None = names_field()
    joint = True
    edge = "goes to where the series has a unit root"

    def __init__(self, k: int | None = None, *, names: Sequence[str] | None = None) -> None:
        size = size_or_names(self, k, names)
        vars(self).update(k=size, shape=(size,))

    @property
    def requirement(self) -> str:
        return "the coefficients of a stationary autoregression"

    def bounds(self) -> np.ndarray:
        return np.outer([-1.0, 1.0], [math.comb(self.k, lag + 1) for lag in range(self.k)])

    def contains(self, value: ArrayT) -> ArrayT:
        xp = namespace(value)
        return xp.isfinite(value) & (xp.abs(_partials(value)) < 1).all(-1, keepdims=True)

    def constrain(self, u: ArrayT, held: AnyArray | None, fixed: AnyArray | None) -> ArrayT:
        xp = namespace(u, fixed)
        partials = xp.tanh(u)
        coefficients = partials[..., :1]
        for lag in range(1, self.k):
            last = partials[..., lag : lag + 1]
            coefficients = xp.concatenate([coefficients - last * coefficients[..., ::-1], last], -1)
        if held is None:
            return coefficients
        plain = xp.where(held, fixed, u)
        inside = (abs(_partials(xp.real(plain))) <= 1).all(-1, keepdims=True)
        return xp.where(held.any(), xp.where(inside | held, plain, np.nan), coefficients)

    def unconstrain(self, value: ArrayT, held: AnyArray | None) -> ArrayT:
        xp = namespace(value, held)
        u = xp.arctanh(xp.clip(_partials(value), EPS / 2 - 1, 1 - EPS / 2))
        return u if held is None else xp.where(held.any(), value, u)

    def allows(self, held: np.ndarray, values: np.ndarray) -> bool:
        entries = np.where(held, values, 0.0)
        self.make_room(entries, entries.copy(), held)
        return super().allows(held, values) and bool((abs(_partials(entries)) <= 1).all())

    def make_room(self, entries: np.ndarray, before: np.ndarray, held: np.ndarray) -> None:
        """Take the free coefficients from the nearest of many stationary series that will do."""
        wrong = [row for row in np.atleast_2d(entries) if not self.contains(row).all()]
        if not wrong or held.all():
            return
        u = 1.5 * np.random.default_rng(0).standard_normal((_TRIAL_POINTS, self.k))
        for row in wrong:
            trials = np.where(held, row, self.constrain(u, None, None))
            trials = trials[self.contains(trials).all(1)]
            if len(trials):
                row[:] = trials[np.argmin(((trials - row) ** 2).sum(1))]
