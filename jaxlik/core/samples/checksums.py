"""Tell whether two fits had the same data, from a number for each column that is saved with them."""

import math
from collections.abc import Sequence
from itertools import permutations

import jax
import numpy as np

from jaxlik.core.arrays import Data
from jaxlik.core.samples.observations import Observations

Checksums = dict[str, float]
"""By the column's name. None depends on the order of the rows, or on merging equal rows by counts."""

_SCRAMBLE, _DROPPED_BITS = np.uint32(2654435761), 12
"""Knuth's multiplicative hash. It keeps 20 bits, so that sums of whole counts of it are exact."""


@np.errstate(all="ignore")
def _checksum(column: np.ndarray, count: np.ndarray | None = None) -> float:
    # In 32 bits, a value that has been through a text file is nearly always what it was.
    codes = np.real(column).astype(np.float32).ravel().view(np.uint32) * _SCRAMBLE >> _DROPPED_BITS
    return float(codes.sum(dtype=float) if count is None else np.einsum("i,i", codes, count))


def of_observations(data: Observations) -> Checksums:
    """Those of the values. Covariates are left out, since nested models differ in them."""
    return {name: _checksum(getattr(data, name), data.count) for name in ("lower", "upper")}


def of_own_data(data: Data, read: Sequence[bool]) -> Checksums:
    """Those of the arrays that a user's `loglik` reads."""
    if isinstance(data, Observations):
        return of_observations(data)
    found = {}
    for (path, leaf), is_read in zip(jax.tree.leaves_with_path(data), read, strict=True):
        if is_read and np.size(leaf) > 1:
            name, array = f"data{jax.tree_util.keystr(path)}", np.asarray(leaf)
            # A design matrix of another width is another model's, and so gets another name.
            found[name if array.ndim == 1 else f"{name} of shape {array.shape}"] = _checksum(array)
    return found


def difference(first: Checksums, second: Checksums) -> str:
    """In a few words, how two data sets differ; or nothing, if they may be the same."""

    def same(a: float, b: float) -> bool:
        return math.isclose(a, b, rel_tol=1e-13)

    changed = [name for name in first if name in second and not same(first[name], second[name])]
    if changed:
        return f"they differ in {' and '.join(changed)}"
    # Among several arrays of a user's, some may be counts or flags that `Observations` would apply.
    if any(
        "lower" in a and "lower" not in b and len(b) > 1 for a, b in permutations((first, second))
    ):
        return ""
    shared = any(same(a, b) for a in first.values() for b in second.values())
    return "they have no column in common" if first and second and not shared else ""
