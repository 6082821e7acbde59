"""The scaled coordinates in which a sweep's curves are followed."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import Array, Data
from jaxlik.core.likelihoods.likelihood import Likelihood, with_ties
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.search.ranking import is_spurious
from jaxlik.solvers.curves import Curve, Equations
from jaxlik.studies.sweeps.dependence import Dependence
from jaxlik.studies.sweeps.swept import Axis

_SAME_TERMS = 1e-4
"""Two points whose rows' log-likelihoods all agree so nearly describe one distribution."""


def _terms(likelihood: Likelihood, flat: Array, data: Data) -> Array:
    return likelihood.terms(likelihood.layout.unflatten(flat), data)


@dataclasses.dataclass(frozen=True)
class Space:
    """A point is y = (z, t), with z = (x - origin) / scale, and t as in `Axis`."""

    dependence: Dependence
    axis: Axis
    held_index: int | None
    setup_at: Callable[[float], Setup]
    origin: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0

    @property
    def setup(self) -> Setup:
        return self.dependence.setup

    @property
    def curve(self) -> Curve:
        return Curve(self._equations)

    def fitted_to(self, maxima: np.ndarray, highest: np.ndarray) -> "Space":
        """Scale each coordinate by how far the maxima and the errors of the highest reach, but by no
        more than the model's own unit. Both are given as rows of y."""
        hessians = np.array([self._equations(y).jacobian[:, :-1] for y in highest])
        usable = hessians[np.isfinite(hessians).all((1, 2))]
        errors = np.sqrt(abs(np.diagonal(np.linalg.pinv(usable, rtol=0), axis1=1, axis2=2)))
        reach = np.maximum(
            np.ptp(maxima[:, :-1], axis=0), np.median(errors, 0) if len(usable) else 1
        )
        unit = self.setup.frame().unit
        scale = np.where(unit > 0, np.minimum(unit, reach), reach)
        return dataclasses.replace(self, origin=np.median(maxima[:, :-1], 0), scale=scale)

    def _equations(self, y: np.ndarray) -> Equations:
        found = self.dependence.at(self.origin + self.scale * y[:-1], self.value(y))
        scales = np.append(self.scale + 0 * y[:-1], self.axis.derivative(y[-1]))
        jacobian = found.jacobian * scales * scales[:-1, None]
        return Equations(
            found.loglik, found.slope * scales[-1], found.residual * scales[:-1], jacobian
        )

    def value(self, y: np.ndarray) -> float:
        return self.axis.value(y[-1])

    def _frame(self, value: float) -> Frame:
        frame = self.setup.frame()
        if self.held_index is None:
            return frame
        fixed = np.array(frame.fixed)
        fixed[self.held_index] = value
        return dataclasses.replace(frame, fixed=fixed)

    def flat(self, y: np.ndarray) -> np.ndarray:
        """The natural parameters, with label switching not undone."""
        value, likelihood = self.value(y), self.setup.likelihood
        if likelihood.tied is not None and self.held_index is None:  # A tie may hold the value.
            likelihood = self.setup_at(value).likelihood
        return with_ties(likelihood, self._frame(value).to_flat(self.origin + self.scale * y[:-1]))

    def is_spurious(self, y: np.ndarray) -> bool:
        """Whether a group of a built-in mixture fits only a few observations there."""
        has_groups = self.setup.likelihood.groups is not None
        flat = self._frame(self.value(y)).to_flat(self.origin + self.scale * y[:-1])
        return has_groups and bool(is_spurious(self.setup, flat[None])[0])

    def units(self, y: np.ndarray) -> np.ndarray:
        """How far each label can move for a unit of z; 0 for those that are held or tied."""
        jacobian = self._frame(self.value(y)).jacobian(self.origin + self.scale * y[:-1])
        return abs(jacobian * self.scale).sum(1)

    def y(self, flat: np.ndarray, value: float) -> np.ndarray:
        z = (self._frame(value).from_flat(flat) - self.origin) / self.scale
        return np.append(z, self.axis.t(value))

    def reported(self, flat: np.ndarray, value: float | np.ndarray) -> np.ndarray:
        """Points as tables give them: in order, and with the held labels at their exact values."""
        setup, flat = self.setup, flat.copy()
        if setup.offset_fixed is not None:
            flat = np.where(setup.offset_fixed != setup.fixed, setup.fixed, flat)  # type: ignore[arg-type]
        if self.held_index is not None:
            flat[..., self.held_index] = value
        return setup.ordering(np.atleast_2d(flat)).reshape(flat.shape)

    def is_same(self, a: np.ndarray, b: np.ndarray, tolerance: float) -> bool:
        """Whether two points agree this nearly, up to label switching."""
        if abs(a - b).max() < tolerance or abs(a[-1] - b[-1]) >= tolerance:
            return bool(abs(a - b).max() < tolerance)
        value, setup = self.value(a), self.setup
        first, second = (setup.ordering(self.flat(y)[None])[0] for y in (a, b))
        second = setup.matched(second, first)
        if abs(self.y(first, value) - self.y(second, value)).max() < tolerance:
            return True
        return setup.likelihood.groups is None and self._is_relabelled(first, second, value)

    def _is_relabelled(self, first: np.ndarray, second: np.ndarray, value: float) -> bool:
        """For a user's own mixture: labels have changed places, and each row has the same term."""
        equal = np.isclose(first[:, None], second, _SAME_TERMS, _SAME_TERMS**2)
        changed = ~np.diagonal(equal)
        if not equal[np.ix_(changed, changed)].any():
            return False
        setup = self.setup_at(value)
        terms = [
            np.asarray(backend.evaluate(_terms, setup.likelihood, flat, setup.data))
            for flat in (first, second)
        ]
        has_rows = terms[0].size > setup.frame().size
        return has_rows and np.allclose(terms[0], terms[1], 0, _SAME_TERMS, equal_nan=True)
