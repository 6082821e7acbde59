"""Refuse a user's data only for a NaN that reaches the log-likelihood."""

import jax
import numpy as np

from jaxlik.core.arrays import Data, is_traced
from jaxlik.core.likelihoods.user_likelihood import UserLikelihood
from jaxlik.core.parameters.frame import make_frame
from jaxlik.errors import DataError, first_row

_TRIAL_COORDINATES = (0.1, -0.7, 1.9)
"""Points to try in turn, since a formula may be NaN at some whatever the data."""


def _filled(leaf: np.ndarray) -> np.ndarray:
    present = leaf[~np.isnan(leaf)]
    return np.where(np.isnan(leaf), present[0] if present.size else 1.0, leaf)


def check_nan(likelihood: UserLikelihood, data: Data) -> None:
    """A leaf is at fault if its NaN breaks something that works once they are all filled in."""
    pairs, structure = jax.tree_util.tree_flatten_with_path(data)
    leaves = [leaf for _, leaf in pairs]
    with_nan = [
        place
        for place, (leaf, read) in enumerate(zip(leaves, likelihood.traced.reads, strict=True))
        if read and isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" and np.isnan(leaf).any()
    ]
    if not with_nan or is_traced(leaves):
        return
    frame = make_frame(likelihood.layout, False, None, None, {})
    points = [frame.to_flat(np.full(frame.size, each)) for each in _TRIAL_COORDINATES]
    whole = [_filled(leaf) if place in with_nan else leaf for place, leaf in enumerate(leaves)]

    def nan_terms(flat: np.ndarray, restored: int | None) -> np.ndarray:
        mixed = [leaves[i] if i == restored else leaf for i, leaf in enumerate(whole)]
        with jax.core.eval_context():
            params = likelihood.layout.unflatten(flat)
            return np.isnan(likelihood.terms_at(params, jax.tree.unflatten(structure, mixed)))

    for flat in points:
        anyway = nan_terms(flat, None)
        for place in with_nan:
            if (caused := nan_terms(flat, place) & ~anyway).any():
                raise _complaint(*pairs[place], caused)
        if not anyway.any():
            return


def _complaint(path: jax.tree_util.KeyPath, leaf: np.ndarray, terms: np.ndarray) -> DataError:
    rows = np.isnan(np.atleast_1d(leaf)).reshape(len(np.atleast_1d(leaf)), -1).any(1)
    if terms.shape == rows.shape and (rows & terms).any():
        rows &= terms
    return DataError(
        f"data{jax.tree_util.keystr(path)} is NaN in {first_row(rows)}. "
        "Fill in the value or remove the row."
    )
