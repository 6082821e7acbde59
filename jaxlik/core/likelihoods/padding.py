"""Bring a user's data sets of different lengths to one, so that they share their compiled code."""

import jax
import numpy as np

from jaxlik.core.arrays import Data, HostParams
from jaxlik.core.likelihoods.counted import Counted, CountedLikelihood
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.likelihoods.user_likelihood import UserLikelihood
from jaxlik.core.samples.resampling import take_rows
from jaxlik.core.samples.user_data import row_count
from jaxlik.errors import ModelError

_SAME_TERM = 1e-12
"""Two programs for one term differ by less than this share."""

Bound = tuple[Likelihood, Data]
"""A likelihood with its data, as `bind` gives them."""


def padded_size(rows: int) -> int:
    """Coarser than a single fit's size classes, since each class here compiles its own code."""
    return max(1 << (rows - 1).bit_length(), 32)


def _by_rows(likelihood: Likelihood, data: Data) -> tuple[UserLikelihood, Counted] | None:
    """The user's own likelihood and its counted data, if it has a term for each row."""
    if isinstance(likelihood, CountedLikelihood) and isinstance(data, Counted):
        likelihood, counted = likelihood.inner, data
    else:
        counted = Counted(data, np.ones(row_count(data) or 0))
    if not isinstance(likelihood, UserLikelihood):
        return None
    return (likelihood, counted) if likelihood.shape[:1] == (row_count(counted.data),) else None


def padded_rows(likelihood: Likelihood, data: Data) -> Bound:
    """With copies of the last row, which stand for no units. See `can_pad`."""
    parts = _by_rows(likelihood, data)
    assert parts is not None
    own, counted = parts
    rows = len(counted.count)
    slots = np.arange(padded_size(rows))
    longer = take_rows(counted, rows, np.minimum(slots, rows - 1))
    return (
        CountedLikelihood(own.for_data(longer.data)),
        longer._replace(count=longer.count * (slots < rows)),
    )


def can_pad(datasets: list[Bound], params: HostParams) -> bool:
    """Whether their lengths differ, and extra rows would change no other part of the log-likelihood.

    Args:
        params: A point with no symmetry, at which to try that.
    """
    parts = [each for likelihood, data in datasets if (each := _by_rows(likelihood, data))]
    if len(parts) < len(datasets) or len({len(counted.count) for _, counted in parts}) < 2:
        return False
    shapes = {
        tuple(
            a.shape[1:] if a.shape[:1] == own.shape[:1] else a.shape for a in jax.tree.leaves(data)
        )
        for own, data in parts
    }
    if len(shapes) > 1:
        return False
    # Reorder, drop and repeat some rows of the longest data set.
    own, (data, count, _) = max(parts, key=lambda part: len(part[1].count))
    index = np.concatenate([np.arange(len(count) // 2, -1, -1), np.zeros(3, int)])
    rearranged = take_rows(data, len(count), index)
    try:
        other = own.for_data(rearranged)
    except ModelError:  # The function takes no other number of rows.
        return False
    whole, part = own.terms_at(params, data), other.terms_at(params, rearranged)
    if part.shape != index.shape or not np.isfinite(part).all():
        return False
    totals = own.expected_at(params, data), other.expected_at(params, rearranged)
    return np.allclose([*part, totals[1]], [*whole[index], totals[0]], rtol=_SAME_TERM, atol=0)
