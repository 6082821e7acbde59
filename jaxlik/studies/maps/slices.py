"""The starts of a map: along some labels' axes, or in the plane through three points."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.arrays import Values
from jaxlik.core.parameters.frame import impose
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError, whole_number
from jaxlik.limits import check_study

if TYPE_CHECKING:
    pass

Axes = dict[str, np.ndarray]

_CORNERS = {"a": [0.0, 0.0], "b": [1.0, 0.0], "c": [0.0, 1.0]}
_TABLE_COLUMNS = {
    *("loglik", "count", "share", "lower", "upper", "groups"),
    *("first", "second", "other_end", "branch", "index"),
}
"""What a row of jaxlik's tables may hold besides its labels."""
_SAME_VALUE = 1e-12
"""Relative. A coordinate in which the three points differ by less has no say in their shape."""
_FLATTEST_TRIANGLE = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Plane:
    """The plane through three points, to give `attraction_map` or `compare` in place of `axes`.

    Its axes are u and v, with a at (0, 0), b at (1, 0) and c at (0, 1). It is flat in the
    unconstrained coordinates, so every start is valid. A mixture's groups are matched to a's.

    Args:
        a: A dict of parameters, a fit, or a row of a table such as a landscape's `maxima`.
        b: A second such point.
        c: A third.
        n: The starts on each side.
        margin: How far each axis goes on below 0 and above 1.

    Raises:
        ModelError: If `n` or `margin` is not valid; and in a map, if the points lie on one line.
    """

    a: Values
    b: Values
    c: Values
    _: dataclasses.KW_ONLY
    n: int = 201
    margin: float = 0.5

    def __post_init__(self) -> None:
        whole_number(self.n, "n", least=2)
        if not (isinstance(self.margin, numbers.Real) and 0 <= self.margin < math.inf):
            raise ModelError(f"margin must be a number that is not negative, not {self.margin!r}.")


class Slice:
    """A way of turning a place on a map into a start. `at` is the start that others vary."""

    setup: Setup
    at: np.ndarray

    @property
    def marks(self) -> dict[str, list[float]]:
        """Named places on the map."""
        return {}

    def bounds(self, name: str) -> tuple[float, float]:
        """Values on that axis must lie strictly between these."""
        return -math.inf, math.inf

    def starts(self, places: np.ndarray) -> np.ndarray:
        """Flat starts for places, which have a column for each axis."""
        raise NotImplementedError

    def places(self, flat: np.ndarray) -> np.ndarray:
        """Where any points lie, as seen from above the map."""
        raise NotImplementedError

    def estimate_place(self, flat: np.ndarray) -> list[float] | None:
        return None


@dataclasses.dataclass
class AlongAxes(Slice):
    setup: Setup
    at: np.ndarray
    labels: list[str]

    @property
    def _indices(self) -> list[int]:
        return [self.setup.layout.positions[label] for label in self.labels]

    def bounds(self, name: str) -> tuple[float, float]:
        return bounds_of_label(self.setup, name)

    def starts(self, places: np.ndarray) -> np.ndarray:
        """A start that breaks a joint constraint, such as weights above 1 in all, is NaN."""
        layout, indices = self.setup.layout, self._indices
        flat = np.tile(self.at, (len(places), 1))
        values = flat.copy()
        values[:, indices] = places
        held = np.zeros(layout.size, bool) if self.setup.held is None else self.setup.held
        flat = impose(layout, flat, held | np.isin(np.arange(layout.size), indices), values)
        if len(indices) > 1 or held.any():
            flat[~self.setup.admits(flat)] = np.nan
        return flat

    def places(self, flat: np.ndarray) -> np.ndarray:
        return flat[:, self._indices]

    def estimate_place(self, flat: np.ndarray) -> list[float] | None:
        return list(flat[self._indices].tolist())


@dataclasses.dataclass
class InPlane(Slice):
    setup: Setup
    corners: np.ndarray
    """The three points, as flat vectors."""

    def __post_init__(self) -> None:
        self.at = self.corners[0]
        x = self.setup.frame().from_flat(self.corners)
        self._origin, self._sides = x[0], x[1:] - x[0]
        if _on_one_line(self.corners) or _on_one_line(x):
            raise ModelError(
                "The three points of this Plane lie on one line, or two are the same once their "
                "groups are matched, so they define no plane. Move one of them off that line."
            )

    @classmethod
    def of(cls, setup: Setup, plane: Plane) -> "InPlane":
        points = np.array([_read_corner(setup, getattr(plane, name), name) for name in _CORNERS])
        if setup.likelihood.groups is None:
            return cls(setup, setup.ordering(points))
        return cls(setup, np.array([setup.matched(point, points[0]) for point in points]))

    @property
    def marks(self) -> dict[str, list[float]]:
        return dict(_CORNERS)

    @np.errstate(all="ignore")
    def starts(self, places: np.ndarray) -> np.ndarray:
        return self.setup.reported(self.setup.frame().to_flat(self._origin + places @ self._sides))

    @np.errstate(all="ignore")
    def places(self, flat: np.ndarray) -> np.ndarray:
        frame = self.setup.frame()
        reach = abs(self._sides).max(0)
        unit = np.where(frame.unit > 0, frame.unit, np.where(reach > 0, reach, 1.0))
        return (frame.from_flat(flat) - self._origin) / unit @ np.linalg.pinv(self._sides / unit)


def _read_corner(setup: Setup, point: Any, name: str) -> np.ndarray:
    if type(point).__name__ == "DataFrame" and len(point) == 1:
        point = point.iloc[0]
    if not hasattr(point, "keys"):
        point = getattr(point, "params", point)
    if hasattr(point, "keys"):
        own = {*setup.layout.labels, *setup.layout.constraints, *setup.layout.declared}
        names = [k for k in point.keys() if k in own or str(k).rstrip("_") not in _TABLE_COLUMNS]  # noqa: SIM118
        point = {key: point[key] for key in names}
    return setup.read_starts(point, f"The Plane's point {name}")


def _on_one_line(points: np.ndarray) -> bool:
    """Each coordinate is measured against the points' own range in it, so units do not matter."""
    reach = np.ptp(points, axis=0)
    varied = reach > _SAME_VALUE * abs(points).max(0)
    if varied.sum() < 2:
        return True
    spreads = np.linalg.svd((points[1:] - points[0])[:, varied] / reach[varied], compute_uv=False)
    return bool(spreads[1] < _FLATTEST_TRIANGLE * spreads[0])


def bounds_of_label(setup: Setup, label: str) -> tuple[float, float]:
    index = setup.layout.position(label, "axes")
    setup.check_untied([index], "axes")
    if setup.held is not None and setup.held[index]:
        raise ModelError(f"{label} is fixed, so it cannot be an axis too.")
    low, high = setup.layout.bounds[:, index]
    return low, high


def read_axes(setup: Setup, axes: Any, bounds: Any) -> Axes:
    """Checked arrays. `bounds` gives those of an axis, from its name."""
    if not isinstance(axes, Mapping) or not axes:
        raise ModelError(
            "axes must be a Plane, or a dict from labels to their values, such as "
            "{'scale': np.linspace(2, 10, 100)}."
        )
    checked = {}
    for label, given in axes.items():
        (low, high), values = bounds(label), np.array(given, float)
        if values.ndim != 1 or not len(values):
            raise ModelError(
                f"The axis {label} must be a one-dimensional array of values, not shape {values.shape}."
            )
        if (bad := ~((values > low) & (values < high))).any():
            within = f"lie strictly between {low:g} and {high:g}"
            raise ModelError(
                f"The axis {label} includes {values[bad][0]:g}, but {label} must "
                f"{within if np.isfinite([low, high]).any() else 'be finite'}."
            )
        checked[label] = values
    check_study(math.prod(map(len, checked.values())), setup.layout.size)
    return checked


def all_places(axes: Axes) -> np.ndarray:
    """A row for each point of the grid, with the last axis running fastest."""
    return np.stack(np.meshgrid(*axes.values(), indexing="ij", copy=False), -1).reshape(
        -1, len(axes)
    )
