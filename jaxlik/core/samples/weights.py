"""Sampling weights: how many units of the population each sampled unit stands for."""

import numpy as np

from jaxlik.core.arrays import AnyArray, is_traced
from jaxlik.errors import DataError, first_row


def check_weights(weight: AnyArray, count: AnyArray, name: str) -> None:
    """Refuse weights that are negative, infinite or all 0. `name` is what the message calls them."""
    if is_traced((weight, count)):
        return
    if (bad := np.asarray((weight < 0) | (weight == np.inf))).any():
        raise DataError(
            f"{name} is {weight[bad][0]:g} in {first_row(bad)}. A sampling weight must be finite "
            "and not negative."
        )
    if not (count * weight).any():
        raise DataError("The sample is empty: every unit has the weight 0.")


def with_mean_one(weight: AnyArray, count: AnyArray) -> AnyArray:
    """The weights in proportion, with a mean of 1 over the units that have any.

    The log-likelihood then has the size that the sample gives it, whatever the weights' scale.
    """
    weight = weight / weight.max()
    return weight * ((count * (weight > 0)).sum() / (count * weight).sum())


def units_in(weighted_count: AnyArray, weight: AnyArray | None) -> np.ndarray:
    """How many units each row has, from that number times their weight."""
    if weight is None:
        return np.asarray(weighted_count)
    return np.asarray(weighted_count) / np.where(weight > 0, weight, np.inf)


def not_a_likelihood(what: str) -> str:
    """The message for something that sampling weights rule out."""
    return (
        f"{what} needs a true likelihood, and with sampling weights the sum that is maximised is "
        "none. Use Wald's intervals and tests, which have robust errors here, or the bootstrap: "
        "method='wald' or 'bootstrap'."
    )
