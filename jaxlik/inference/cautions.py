"""Signs that the sandwich or the bootstrap does not describe how these data would vary."""

import numpy as np

from jaxlik.errors import warn

_WHOLE = 1e-9
_CONSTANT = 1e-3
"""A quantity that varies by less than this share of its usual standard error does not vary."""


def warn_of_fractions(counts: np.ndarray, method: str) -> None:
    """Counts that are no whole numbers are most likely sampling weights."""
    if (abs(counts - np.round(counts)) > _WHOLE * counts).any():
        warn(
            f"{method} takes each count as that many independent units, and some counts are not "
            "whole numbers. If they are sampling weights, these errors are wrong: give them as "
            "weight=, and not as count=.",
            UserWarning,
        )


def warn_unless_varying(spread: np.ndarray, method: str) -> None:
    """`spread` times its transpose is a covariance, in units in which the usual one is the identity."""
    if spread.size and np.linalg.svd(spread, compute_uv=False).min() < _CONSTANT:
        warn_of_constant(method)


def warn_unless_wide(widths: np.ndarray, usual: np.ndarray, method: str) -> None:
    """The same for some intervals, beside the usual standard errors of their quantities."""
    if (widths < _CONSTANT * usual).any():
        warn_of_constant(method)


def warn_of_constant(method: str) -> None:
    warn(
        f"{method} finds that some function of the parameters cannot vary from sample to sample, so "
        "intervals that depend on it are too narrow. The usual cause is a total that the number of "
        "rows determines: give the Model expected=. Otherwise use a profile interval.",
        UserWarning,
    )
