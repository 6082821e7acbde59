"""Refuse a user's data only for a NaN that reaches the log-likelihood or its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Data, is_traced
from jaxlik.core.likelihoods.likelihood import call_jitted
from jaxlik.core.likelihoods.user_likelihood import UserLikelihood
from jaxlik.core.parameters.frame import make_frame
from jaxlik.core.tracing.differentiation import value_and_gradient
from jaxlik.errors import DataError, first_row

_TRIAL_COORDINATES = (0.1, -0.7, 1.9)
"""Points to try in turn, since a formula may be NaN at some whatever the data."""


def _broken(likelihood: UserLikelihood, flat: Array, data: Data) -> tuple[Array, Array]:
    """Which terms are NaN, and whether the gradient of their sum is."""
    unflatten = likelihood.layout.unflatten
    gradient = value_and_gradient(lambda point: likelihood.total(unflatten(point), data), flat)[1]
    return jnp.isnan(likelihood.terms(unflatten(flat), data)), jnp.isnan(gradient).any()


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

    def broken(flat: np.ndarray, restored: int | None) -> list[np.ndarray]:
        mixed = [leaves[i] if i == restored else leaf for i, leaf in enumerate(whole)]
        with jax.core.eval_context():
            found = call_jitted(_broken, likelihood, flat, jax.tree.unflatten(structure, mixed))
        return [np.asarray(each) for each in found]

    for flat in points:
        terms, gradient = broken(flat, None)
        for place in with_nan:
            new_terms, new_gradient = broken(flat, place)
            if (new_terms & ~terms).any() or (new_gradient and not gradient):
                raise _complaint(*pairs[place], new_terms & ~terms)
        if not (terms.any() or gradient):
            return


def _complaint(path: jax.tree_util.KeyPath, leaf: np.ndarray, terms: np.ndarray) -> DataError:
    rows = np.isnan(np.atleast_1d(leaf)).reshape(len(np.atleast_1d(leaf)), -1).any(1)
    if terms.shape == rows.shape and (rows & terms).any():
        rows &= terms
    remedy = (
        "Fill in the value or remove the row."
        if terms.any()
        else "It is masked in the value, but reaches the derivatives: replace it before it meets a "
        "parameter, as in y = jnp.where(jnp.isnan(y), 0, y)."
    )
    return DataError(f"data{jax.tree_util.keystr(path)} is NaN in {first_row(rows)}. {remedy}")
