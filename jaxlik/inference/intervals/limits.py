"""The ways to put confidence limits on functions of the parameters."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.linalg import row_norms
from jaxlik.errors import ModelError, suggestion
from jaxlik.inference import information
from jaxlik.inference.cautions import warn_unless_wide
from jaxlik.inference.intervals import bootstrap
from jaxlik.inference.intervals.wald import Bounds, normal_quantile, wald
from jaxlik.inference.profiles import profile
from jaxlik.inference.profiles.quantities import Quantity
from jaxlik.search.estimate import Estimate

METHODS = ["wald", "profile", "bootstrap", "parametric", "sandwich"]
WAYS = {"both": (-1, 1), "lower": (-1,), "upper": (1,)}


class Numbers(Protocol):
    """Some functions of the parameters."""

    estimate: np.ndarray
    jacobian: np.ndarray

    @property
    def bounds(self) -> Bounds:
        """Within which they lie."""

    def over(self, flat: np.ndarray) -> np.ndarray:
        """Their values at each of many points."""

    def quantities(self, estimate: Estimate) -> Sequence[Quantity]:
        """Each as a profile takes it."""


@dataclasses.dataclass(frozen=True)
class Limits:
    """A user's settings, checked. They are those of `Fit.confint` and `Fit.interval`."""

    level: float = 0.95
    method: str = "wald"
    side: str = "both"
    n: int = 1000
    seed: int = 0
    clusters: ArrayLike | None = None
    design: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.side, str) or self.side not in WAYS:
            raise ModelError(f"There is no side {self.side!r}. {suggestion(self.side, WAYS)}")
        normal_quantile(self.level)
        if self.side != "both" and self.level <= 0.5:
            raise ModelError(
                f"A one-sided limit needs a level above 0.5, such as 0.95, not {self.level!r}."
            )
        if self.method not in METHODS:
            raise ModelError(
                f"There is no method {self.method!r}. {suggestion(self.method, METHODS)}"
            )
        for name, owner in (("clusters", "sandwich"), ("design", "parametric")):
            if getattr(self, name) is not None and self.method != owner:
                raise ModelError(f"{name}= is for method={owner!r}, not {self.method!r}.")

    @property
    def two_sided_level(self) -> float:
        """That of the interval which has a one-sided limit for one of its ends."""
        return self.level if self.side == "both" else 2 * self.level - 1

    def mirrored(self) -> "Limits":
        """For a function that falls as the one asked for rises."""
        return dataclasses.replace(
            self, side={"lower": "upper", "upper": "lower"}.get(self.side, "both")
        )

    def ends(
        self, numbers: Numbers, factor: np.ndarray, estimate: Callable[[str], Estimate]
    ) -> np.ndarray:
        """The lower and the upper ends. One that was not asked for is at its bound.

        Args:
            factor: As `factor` gives it.
            estimate: Gives the fit with its model, for a use that it names. Wald's limits need neither.
        """
        level, ways = self.two_sided_level, WAYS[self.side]
        if self.method == "profile":
            fitted = estimate("A profile interval")
            ends = profile.intervals(
                fitted, numbers.quantities(fitted), normal_quantile(level), ways
            )
        elif self.method in ("bootstrap", "parametric"):
            design = dict(self.design or {}) if self.method == "parametric" else None
            ends = bootstrap.percentiles(
                estimate("The bootstrap"), level, self.n, self.seed, numbers.over, design
            )
            warn_unless_wide(ends[1] - ends[0], errors_of(numbers, factor), "The bootstrap")
        else:
            errors = errors_of(numbers, factor)
            ends = np.array(wald(numbers.estimate, errors, numbers.bounds, level))
        return np.array(
            [
                np.where(way in ways, end, bound)
                for way, end, bound in zip((-1, 1), ends, numbers.bounds, strict=True)
            ]
        )

    def factor(self, usual: np.ndarray, estimate: Callable[[str], Estimate]) -> np.ndarray:
        """That of the covariance: the robust one for the sandwich, and otherwise the usual one."""
        if self.method != "sandwich":
            return usual
        return information.sandwich_factor(estimate("The sandwich covariance"), self.clusters)


@np.errstate(invalid="ignore")
def errors_of(numbers: Numbers, factor: np.ndarray) -> np.ndarray:
    """By the delta method."""
    return row_norms(numbers.jacobian @ factor)
