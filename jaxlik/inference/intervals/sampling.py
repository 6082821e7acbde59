"""Draws from the normal approximation to an estimate."""

import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.errors import whole_number
from jaxlik.limits import check_study


def normal_draws(
    setup: Setup, flat: np.ndarray, factor: np.ndarray, n: int, seed: int
) -> np.ndarray:
    """Flat points that are normal in the unconstrained coordinates, and so satisfy the constraints."""
    check_study(whole_number(n, "n"), len(flat))
    frame, x = setup.frame(), setup.frame().from_flat(flat)
    slopes = setup.covariance_factor(x, np.eye(frame.size))
    units = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), np.finfo(float).tiny)
    in_coordinates = np.linalg.lstsq(slopes / units, factor / units)[0]
    normals = np.random.default_rng(seed).standard_normal((n, factor.shape[1]))
    return setup.reported(frame.to_flat(x + normals @ in_coordinates.T))
