"""The distributions that two built-in families tend to, and that floating point cannot reach."""

import numpy as np

from jaxlik.core.parameters.layout import Layout
from jaxlik.models.cells.rows import Sample
from jaxlik.models.families.law import Law

_NO_SCALE = 1e-150
"""Not far below this, its square underflows, and a run may stop."""
_LARGE_Q = 100.0
"""Beyond this, a generalised gamma differs from its limit only beside the end of that one's support."""


def directions(law: Law, layout: Layout, flat: np.ndarray) -> np.ndarray:
    """As `Likelihood.nearing_limit`."""
    ways, place = np.zeros(flat.shape, np.int8), layout.positions
    if law.is_built_in and law.name == "Weibull" and "scale" in place:
        ways[flat[:, place["scale"]] < _NO_SCALE] = -1
    elif law.is_built_in and law.name == "GeneralizedGamma":
        q = flat[:, layout.slices["q"].start]
        ways[:, layout.slices["q"].start] = np.sign(q) * (abs(q) > _LARGE_Q)
    return ways


def sentence(law: Law, layout: Layout, flat: np.ndarray, data: Sample) -> str:
    """As `Likelihood.on_limit`."""
    if not directions(law, layout, flat[None]).any():
        return ""
    params = layout.unflatten(flat)
    if law.name == "Weibull":
        if data.entries is None:
            return ""
        return (
            "The tail is as heavy as a power's: beyond their entry the values follow a Pareto law, "
            "which a truncated Weibull only approaches. Fit that law, or a LogLogistic."
        )
    limit = "a Pareto law, with a least" if params["q"] < 0 else "a power law, with a greatest"
    return f"The generalised gamma tends to {limit} value. Fit that law, or hold q at a moderate value."
