"""Random starts from a box."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlik.core.arrays import TINY, Data
from jaxlik.core.likelihoods.model import Model, layout_for
from jaxlik.core.parameters.constraints import Ordered
from jaxlik.core.parameters.layout import Layout
from jaxlik.errors import ModelError, whole_number
from jaxlik.limits import check_study


class Starts(dict[str, np.ndarray]):
    """A dict of starts that remembers its seed, for the record that a study keeps."""

    seed: int | None = None


@dataclasses.dataclass(frozen=True)
class Box:
    """A range `(low, high)` for each parameter or label; a single number holds it still.

    The range of a vector applies to each entry, unless its bounds are vectors or an entry has its
    own. Simplex weights need no range, and are uniform on the simplex. Nor do correlations and
    autoregressions, whose partial correlations are uniform. For a covariance matrix, one range is
    that of its variances.

    Args:
        bounds: The range of each parameter, by name or label.

    Raises:
        ModelError: If `bounds` is not a dict.

    Examples:
        >>> from jaxlik.models import PowerLawMixture
        >>> box = Box({"beta": (1, 10), "v0": (10, 60), "t0": (1, 5), "m": (0, 1)})
        >>> box.sample(PowerLawMixture(4), 1000)["p"].shape
        (1000, 4)
    """

    bounds: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.bounds, Mapping):
            raise ModelError(
                f"A Box takes a dict such as {{'scale': (1, 10)}}, not {self.bounds!r}."
            )

    def sample(
        self, model: Model, n: int, seed: int = 0, *, method: str = "uniform", data: Data = None
    ) -> dict[str, np.ndarray]:
        """Draw random starts from the box.

        Args:
            model: A `Model`, or a built-in one.
            n: How many starts to draw.
            seed: The same seed gives the same result.
            method: "uniform", or "sobol" for a scrambled sequence that covers the box more evenly.
            data: Needed only by a model with a formula, whose coefficients depend on the data.

        Returns:
            A dict of arrays, with a leading axis over the starts.

        Raises:
            ModelError: If a parameter has no range, or one outside its constraint.
        """
        if method not in ("uniform", "sobol"):
            raise ModelError(f"method must be 'uniform' or 'sobol', not {method!r}.")
        layout = layout_for(model, data)
        check_study(whole_number(n, "n"), layout.size)
        low, high, unranged = self._corners(layout)
        draw = _uniforms(method, layout.size, seed)
        kept, drawn = np.empty((0, layout.size)), 0
        while len(kept) < n:
            if drawn > 1000 * (len(kept) + 10):
                raise ModelError(
                    "Almost no point of this Box satisfies the constraints. Widen its ranges."
                )
            flat = _place(layout, draw(n if not drawn else max(n, 1024)), low, high, unranged)
            inside = (layout.contains(flat) & (flat >= low) & (flat <= high)).all(1)
            kept, drawn = np.concatenate([kept, flat[inside]]), drawn + len(flat)
        starts = Starts(layout.unflatten(kept[:n]))
        starts.seed = seed
        return starts

    def _corners(self, layout: Layout) -> tuple[np.ndarray, ...]:
        """Each label's range, and which labels are left to their constraint to place."""
        sides: tuple[dict[str, Any], dict[str, Any]] = ({}, {})
        entries = layout.entries(self.bounds)
        for key, given in sorted(entries, key=lambda entry: entry[0] not in layout.constraints):
            pair = (
                given if hasattr(given, "__len__") else (given, given)
            )  # Labels come last, and win.
            if len(pair) != 2:
                raise ModelError(f"The Box needs (low, high) for {key!r}, not {given!r}.")
            for side, bound in zip(sides, pair, strict=True):
                side |= _by_label(layout, key, bound)
        (low, given), (high, _) = (layout.read(side, "The Box") for side in sides)
        floor, ceiling = layout.bounds
        unranged = ~given & layout.joint & layout.ends.all(1)
        low[unranged], high[unranged], given = floor[unranged], ceiling[unranged], given | unranged
        for where in layout.simplexes:
            low[where], high[where] = (
                np.where(given[where], low[where], 0),
                np.where(given[where], high[where], 1),
            )
            given[where] = True
        layout.require(given, "The Box")
        for i in np.flatnonzero(
            ~(
                (floor <= low)
                & (low <= high)
                & (high <= ceiling)
                & (np.isfinite(high - low) | unranged)
            )
        ):
            raise ModelError(
                f"The Box gives {layout.labels[i]} the range ({low[i]:g}, {high[i]:g}). It must be "
                f"finite, ascending, and within ({floor[i]:g}, {ceiling[i]:g})."
            )
        return low, high, unranged


def _by_label(layout: Layout, key: str, bound: Any) -> dict[str, Any]:
    """One number for an array bounds all its entries, except the covariances in a matrix."""
    if key not in layout.constraints or np.ndim(bound) > 0:
        return {key: bound}
    covariance = layout.ends.all(1) & np.isinf(layout.bounds).all(0)
    return {
        layout.labels[i]: bound
        for i in np.arange(layout.size)[layout.slices[key]]
        if not covariance[i]
    }


def _uniforms(method: str, size: int, seed: int) -> Any:
    if method == "uniform":
        rng = np.random.default_rng(seed)
        return lambda count: rng.random((count, size))
    from scipy.stats import qmc

    engine = qmc.Sobol(size, rng=seed)

    def draw(count: int) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy would rather have a power of two.
            return engine.random(count)

    return draw


@np.errstate(all="ignore")
def _place(
    layout: Layout, uniforms: np.ndarray, low: np.ndarray, high: np.ndarray, unranged: np.ndarray
) -> np.ndarray:
    flat = low + (high - low) * uniforms
    for constraint, where in layout.pieces:
        if where in layout.simplexes:
            # Normalised exponentials are uniform on the simplex that the lower bounds leave.
            gaps = -np.log1p(-uniforms[:, where]) * (high[where] > low[where])
            flat[:, where] = low[where] + (1 - low[where].sum()) * gaps / (
                gaps.sum(1, keepdims=True) + TINY
            )
        elif isinstance(constraint, Ordered) and not np.ptp(low[where]) and not np.ptp(high[where]):
            flat[:, where].sort(1)
        elif unranged[where].any():
            partials = np.arctanh(2 * uniforms[:, where] - 1)
            flat[:, where] = constraint.constrain(
                partials, ~unranged[where], np.nan_to_num(flat[:, where])
            )
    return flat
