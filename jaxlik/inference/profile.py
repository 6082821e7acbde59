"""The profile likelihood of one label, followed outwards from the estimate."""

import math
from typing import Any

import numpy as np

from jaxlik.core.arrays import EPS
from jaxlik.core.constraints import Interval
from jaxlik.core.frame import check_fixed
from jaxlik.core.status import Status
from jaxlik.errors import ModelError, warn
from jaxlik.inference.estimate import Estimate, is_supremum
from jaxlik.inference.intervals import normal_quantile, row_norms
from jaxlik.progress import task
from jaxlik.search.search import Search

_STRIDE = 0.8
"""The rise in the signed root of the deviance that one step aims at, so as to stay on one branch."""
_BLIND_STEP = 0.01
"""The first step, as a share of the label's size, where it has no standard error."""
_TURNING = 1e-3
"""A fall in that root of more than this means that the profile has turned up again."""
_END_PRECISION = 1e-9
"""To what share of a step an end is found."""
_AT_THE_END = 1e-3
"""A point within this share of a step of an end has helped to place it."""
_HIGHER = 1e-4
"""A rise above the estimate that no unfinished climb explains."""


class Profile:
    """Works on the axis w on which the label's constraint is the whole line."""

    def __init__(self, estimate: Estimate, index: int) -> None:
        self.estimate, self.index = estimate, index
        setup = estimate.setup
        self.label = setup.layout.labels[index]
        self.axis = Interval(*setup.layout.bounds[:, index])
        value = estimate.flat[index]
        self.centre = float(self.axis.unconstrain(value, None))
        error = float(row_norms(estimate.factor[index]))
        with np.errstate(all="ignore"):  # An estimate on a bound has no error to convert.
            slope = 1 / (value - self.axis.low) + 1 / (self.axis.high - value)
        self.error = error * float(slope or 1.0)
        frame = setup.frame()
        self.pinned = (
            frame.size == 0 or error == 0 or (frame.held is not None and frame.held[index])
        )
        self.solved = {self.centre: estimate.flat}
        self.highest = estimate.loglik
        self.doubtful: set[float] = set()

    def natural(self, w: float) -> float:
        with np.errstate(over="ignore"):
            return float(self.axis.constrain(np.float64(w), None, None))

    def at(self, w: float) -> float:
        """The highest log-likelihood with the label held at w."""
        setup = self.estimate.setup.holding(self.index, self.natural(w))
        try:
            check_fixed(setup.layout, setup.held, setup.fixed)  # type: ignore[arg-type]
        except ModelError:
            return -math.inf
        nearest = sorted(self.solved, key=lambda known: abs(known - w))[:2]
        starts = [setup.imposed(self.solved[nearest[0]])]
        frame = setup.frame()
        with np.errstate(all="ignore"):
            if len(nearest) == 2:  # Strongly correlated parameters must move together.
                near, other = (frame.from_flat(self.solved[known]) for known in nearest)
                share = (w - nearest[0]) / (nearest[1] - nearest[0])
                starts.insert(0, frame.to_flat(near + share * (other - near)))
            elif np.isfinite(self.error):
                slope = self.estimate.factor @ self.estimate.factor[self.index]
                move = (
                    slope / slope[self.index] * (self.natural(w) - self.estimate.flat[self.index])
                )
                starts.insert(0, setup.imposed(self.estimate.flat + move))
        best = None
        for start in starts:
            if setup.layout.contains(start)[~setup.held].all():  # type: ignore[operator]
                outcome = Search(setup).climb(start).outcome
                best = outcome if best is None or outcome.loglik[0] > best.loglik[0] else best
                if outcome.status[0] == Status.CONVERGED:
                    break
        if best is None or best.loglik[0] == -math.inf:
            return -math.inf
        if not is_supremum(best.status, best.cause)[0]:
            self.doubtful.add(w)
        self.solved[w] = best.flat[0]
        self.highest = max(self.highest, best.loglik[0])
        return float(best.loglik[0])

    def _sigmas(self, w: float) -> float:
        """The root of the deviance, which is nearly linear in w."""
        return min(math.sqrt(max(2 * (self.estimate.loglik - self.at(w)), 0.0)), 1e3)

    def _end(self, way: int, target: float) -> float:
        from scipy.optimize import brentq

        bounded = math.isfinite(self.axis.low) or math.isfinite(self.axis.high)
        size = 1.0 if bounded else abs(self.centre) or 1.0
        step = (
            min(_STRIDE * self.error, 2.0 if bounded else math.inf)
            if math.isfinite(self.error)
            else _BLIND_STEP * size
        )
        farthest = 60 + abs(self.centre) if bounded else 1e7 * step + 10 * size
        inner, inner_sigmas = self.centre, 0.0
        while abs(inner - self.centre) < farthest:
            outer = inner + way * step
            if not self.axis.contains(self.natural(outer)):
                break
            outer_sigmas = self._sigmas(outer)
            if outer_sigmas >= target:
                known = {inner: inner_sigmas, outer: outer_sigmas}
                end = brentq(
                    lambda w, known=known: (known[w] if w in known else self._sigmas(w)) - target,
                    inner,
                    outer,
                    xtol=_END_PRECISION * step,
                )
                if any(abs(w - end) < _AT_THE_END * step for w in self.doubtful):
                    self._warn(
                        "the other parameters did not converge at an end of the interval, which "
                        "may be too short"
                    )
                return self.natural(end)
            # A profile that turns up again is nearing another maximum, which must not be skipped.
            rise = outer_sigmas - inner_sigmas
            step *= 0.7 if rise < -_TURNING else float(np.clip(_STRIDE / max(rise, EPS), 0.5, 2.0))
            inner, inner_sigmas = outer, outer_sigmas
        return self.axis.high if way > 0 else self.axis.low

    def _warn(self, text: str) -> None:
        warn(f"In the profile of {self.label}, {text}.")

    def _report_higher(self) -> None:
        if self.highest > self.estimate.loglik + _HIGHER:
            self._warn(
                f"the log-likelihood reaches {self.highest:.6f}, higher than the fit's "
                f"{self.estimate.loglik:.6f}: it is not the best maximum. Try other starts"
            )

    def interval(self, target: float) -> tuple[float, float]:
        """Where the root of the deviance reaches `target`, on each side."""
        if self.pinned:
            return (self.estimate.flat[self.index],) * 2
        if not is_supremum(self.estimate.status, self.estimate.cause):
            return math.nan, math.nan
        ends = self._end(-1, target), self._end(1, target)
        self._report_higher()
        return ends

    def along(self, values: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The profile at natural values; by default, at 61 across the 99% interval."""
        if self.pinned:
            raise ModelError(f"{self.label} is fixed, so it has no profile.")
        if values is None:
            ends = np.array(self.interval(normal_quantile(0.99)))
            if np.isnan(ends).any():
                raise ModelError(
                    "This fit is not at a maximum, so give the values to profile over."
                )
            own = self.axis.unconstrain(ends, None)
            reach = 4 * self.error if math.isfinite(self.error) else 1.0
            own = np.where(self.axis.contains(ends), own, self.centre + reach * np.array([-1, 1]))
            values = [self.natural(w) for w in np.linspace(own[0], own[1], 61)]
        values = np.atleast_1d(np.asarray(values, float))
        if not self.axis.contains(values).all():
            raise ModelError(f"Every value of {self.label} must be {self.axis.requirement}.")
        grid, loglik = self.axis.unconstrain(values, None), np.empty(len(values))
        self.highest = self.estimate.loglik
        with task("profile", len(values), "point") as points:
            for i in np.argsort(abs(grid - self.centre)):
                loglik[i] = self.at(float(grid[i]))
                points.advance()
        self._report_higher()
        return values, loglik


def intervals(estimate: Estimate, indices: list[int], target: float) -> np.ndarray:
    """The lower and the upper ends of these labels' intervals."""
    ends = []
    with task("profile", len(indices), "label") as labels:
        for index in indices:
            ends.append(Profile(estimate, index).interval(target))
            labels.advance()
    return np.reshape(ends, (-1, 2)).T
