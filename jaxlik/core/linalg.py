"""Small factorisations. The smallest are written out, since a library call per lane costs more."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, ArrayT, computed_once, namespace

MANY_PARAMETERS = 128
"""From here on, eigenvalues and products of two matrices cost too much to be taken at each step."""


def uneven(size: int) -> np.ndarray:
    """Numbers between 1 and 4 with no pattern, so that no symmetry of a model cancels a move by them."""
    return np.random.default_rng(0).uniform(1, 4, size)


def apply(matrix: AnyArray, vector: Array) -> Array:
    """A matrix times a vector, in a form that fuses with its neighbours."""
    return (vector * matrix).sum(-1)


def norm(vector: Array) -> Array:
    """Its length, in a form that fuses with its neighbours."""
    return jnp.sqrt((vector * vector).sum(-1))


def diagonal(matrix: Array) -> Array:
    """As a slice. `jnp.diagonal` is a gather, whose code is many times as long to compile."""
    return jax.lax.slice_in_dim(matrix.ravel(), 0, matrix.size, matrix.shape[1] + 1)


def on_diagonal(size: int) -> AnyArray:
    """Which entries of a square matrix are. A large one is computed, and not kept as a constant."""
    return (np if size < MANY_PARAMETERS else jnp).eye(size, dtype=bool)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN if that is not positive definite."""
    # LAPACK reads by columns, so the transpose is what it can take without a copy.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def inverse_sqrt(x: Array) -> Array:
    """1 / sqrt(x)."""
    return jnp.sqrt(1 / x)  # Written as 1 / sqrt(x), it is slow to compile.


def row_norms(factor: np.ndarray) -> np.ndarray:
    """Standard errors from a factor of the covariance, without overflow in extreme units."""
    return np.hypot.reduce(factor, axis=-1, initial=0.0)


def solve(matrix: ArrayT, right: ArrayT) -> tuple[ArrayT, ArrayT]:
    """The solution for each column of `right`, and the sign of the determinant."""
    return _host_solve(matrix, right) if namespace(matrix, right) is np else _solve(matrix, right)  # type: ignore[arg-type, return-value]


def _host_solve(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    peak = np.abs(matrix).max(1, keepdims=True)
    matrix, right = matrix / peak, right / peak
    sign = np.linalg.slogdet(matrix).sign
    return np.linalg.solve(matrix, right) if sign else np.nan * right, sign


def _solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    size = len(matrix)
    peak = computed_once(jnp.abs(matrix).max(1, keepdims=True))
    matrix, right = matrix / peak, right / peak
    if size > 3:
        # As further columns, `right` is eliminated in the same call, and needs no permuting.
        lu, pivots, _ = jax.lax.linalg.lu(jnp.concatenate([matrix, right], 1))
        upper, reduced = lu[:, :size], lu[:, size:]
        swaps = jnp.where(pivots == np.arange(size), 1.0, -1.0)
        sign = jnp.prod(jnp.sign(diagonal(upper)) * swaps)
        return jax.scipy.linalg.solve_triangular(upper, reduced), sign
    rows = list(jnp.concatenate([matrix, right], 1))
    sign = jnp.ones(())
    for k in range(size):  # Gauss-Jordan with partial pivoting.
        for i in range(k + 1, size):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            rows[k], rows[i] = jnp.where(swap, rows[i], rows[k]), jnp.where(swap, rows[k], rows[i])
            sign = jnp.where(swap, -sign, sign)
        sign *= jnp.sign(rows[k][k])
        pivot = rows[k] / rows[k][k]
        rows = [pivot if i == k else row - row[k] * pivot for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:], sign


def newton_step(gradient: Array, hessian: Array) -> Array:
    """The solution of H step = -g, for any non-singular H."""
    if len(gradient) == 2:
        (a, b), (_, d) = hessian
        first, second = gradient
        swap = jnp.abs(b) > jnp.abs(a)
        top = [jnp.where(swap, y, x) for x, y in ((a, b), (b, d), (first, second))]
        low = [jnp.where(swap, x, y) for x, y in ((a, b), (b, d), (first, second))]
        factor = low[0] / top[0]
        last = (low[2] - factor * top[2]) / (low[1] - factor * top[1])
        return -jnp.stack([(top[2] - top[1] * last) / top[0], last])
    return -solve(hessian, gradient[:, None])[0][:, 0]


def whiten(matrix: Array) -> tuple[Array, Array]:
    """R with R A R' = I, and the least pivot of A when scaled to a unit diagonal.

    The pivot does not depend on units. It is not above 0 unless A is positive definite.
    """
    size = len(matrix)
    unit = inverse_sqrt(diagonal(matrix))
    scaled = matrix * unit * unit[:, None]
    if size > 24:
        lower = cholesky(scaled)
        inverse = jax.scipy.linalg.solve_triangular(lower, jnp.eye(size), lower=True)
        pivots = diagonal(lower.T) ** 2
    else:

        def eliminate(k: Array | int, rows: Array) -> Array:
            factors = jnp.where(np.arange(size) > k, rows[:, k] / rows[k, k], 0.0)
            return rows - factors[:, None] * rows[k]

        rows = jnp.concatenate([scaled, np.eye(size)], 1)
        if size <= 3:
            for k in range(size - 1):
                rows = eliminate(k, rows)
        else:
            rows = jax.lax.fori_loop(0, size - 1, eliminate, rows)
        pivots = diagonal(rows)
        inverse = rows[:, size:] * inverse_sqrt(pivots)[:, None]
    return inverse * unit, jnp.where(jnp.isnan(pivots), -1.0, pivots).min()


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues of a symmetric matrix, ascending, and its eigenvectors as columns."""
    if len(matrix) == 1:
        return matrix[0], jnp.ones((1, 1))
    if len(matrix) > 2:
        return tuple(jnp.linalg.eigh(matrix))
    (a, b), (_, d) = matrix
    # One Jacobi rotation, which keeps the small eigenvalue's digits.
    half = (d - a) / 2
    reach = jnp.abs(half) + jnp.sqrt(half * half + b * b)
    tangent = jnp.where(half >= 0, b, -b) / jnp.where(reach > 0, reach, 1.0)
    cosine = inverse_sqrt(1 + tangent * tangent)
    sine = tangent * cosine
    values = jnp.stack([a - tangent * b, d + tangent * b])
    vectors = jnp.array([[cosine, sine], [-sine, cosine]])
    return jnp.where(half >= 0, values, values[::-1]), jnp.where(
        half >= 0, vectors, vectors[:, ::-1]
    )
