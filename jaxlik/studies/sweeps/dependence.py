"""The derivatives of the log-likelihood in the parameters and in the swept number."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import AnyArray, Array, Params, signature
from jaxlik.core.likelihoods.model import Model, bind
from jaxlik.core.parameters.constraints import Real
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError
from jaxlik.solvers.curves import Equations
from jaxlik.studies.sweeps.swept import Axis, Swept

_DIFFERENCE = 1e-7
"""The step of a finite difference, as a share of the sweep."""
_INTERVALS, _HALVINGS = 24, 24
"""A jump is sought in this many parts of the sweep, each halved up to this often."""
_LEAST_JUMP = 1e-7
"""As a share of the log-likelihood."""


class Dependence(NamedTuple):
    """A log-likelihood of x and the swept value. x is in the coordinates of `setup`."""

    setup: Setup
    at: Callable[[np.ndarray, float], Equations]
    """The gradient in x as the residual, with derivatives in the value itself."""
    is_traced: bool = False
    """Whether the user's functions take a JAX scalar."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _WithHeldValue:
    """A frame whose vector has the value of one held label as a further entry."""

    frame: Frame
    is_swept: AnyArray

    @property
    def layout(self) -> Layout:
        return self.frame.layout

    def to_flat(self, y: Array) -> Array:
        fixed = jnp.where(self.is_swept, y[-1], cast(Array, self.frame.fixed))
        return dataclasses.replace(self.frame, fixed=fixed).to_flat(y[:-1])

    def admits(self, y: Array) -> bool:
        return True


def _jointly(setup: Setup, frame: Frame) -> Callable[[np.ndarray, float], Equations]:
    """From a likelihood of the vector (x, value)."""

    def at(x: np.ndarray, value: float) -> Equations:
        loglik, gradient, hessian = backend.derivatives_at(setup, frame, np.append(x, value))
        return Equations(loglik, gradient[-1], gradient[:-1], hessian[:-1])

    return at


def on_label(setup: Setup, index: int) -> Dependence:
    """For a label that the setup holds."""
    frame = _WithHeldValue(setup.frame(), np.arange(setup.layout.size) == index)
    return Dependence(setup, _jointly(setup, cast(Frame, frame)))


def by_tracing(swept: Swept, setup: Setup) -> Dependence | None:
    """The user's functions as part of one log-likelihood; `None` if JAX cannot trace them."""
    frame, layout = setup.frame(), setup.layout

    def loglik(params: Params, _: None) -> Array:
        x, value = params["y"][:-1], params["y"][-1]
        likelihood, data = bind(swept.model_at(value), swept.data_at(value))
        return likelihood.total(layout.unflatten(frame.to_flat(x)), data)

    try:
        whole = Setup.of(Model(loglik, {"y": Real(frame.size + 1)}), None)
        dependence = Dependence(setup, _jointly(whole, whole.frame()), is_traced=True)
        dependence.at(np.zeros(frame.size), swept.middle)
    except Exception:  # They have run on a plain number, so it is the tracing that they refuse.
        return None
    return dependence


def is_same_formula(first: Setup, second: Setup) -> bool:
    """Whether one compiled program serves both."""
    return all(
        part(first) == part(second)
        for part in (
            lambda setup: setup.layout,
            lambda setup: setup.likelihood.identity,
            lambda setup: signature(setup.data),
        )
    )


def by_differences(swept: Swept, setup: Setup) -> Dependence:
    """For functions in NumPy that change only arrays.

    The difference serves the tangent alone. The points and the events are still exact.
    """
    axis, frame = Axis.of(swept.values), setup.frame()

    def derivatives(x: np.ndarray, value: float) -> tuple[float, np.ndarray, np.ndarray]:
        try:
            with warnings.catch_warnings(action="ignore"):
                own = swept.setup_at(value)
        except Exception:  # The function need not be defined between its values, or beyond them.
            own = None
        if own is None or not is_same_formula(own, setup):
            return np.nan, np.nan * x, np.nan * np.outer(x, x)
        return backend.derivatives_at(own, frame, x)

    def at(x: np.ndarray, value: float) -> Equations:
        t = axis.t(value)
        nearby = axis.value(t + np.copysign(_DIFFERENCE, 0.5 - t))
        loglik, gradient, hessian = derivatives(x, value)
        other_loglik, other_gradient, _ = derivatives(x, nearby)
        slope = (other_loglik - loglik) / (nearby - value)
        mixed = (other_gradient - gradient) / (nearby - value)
        return Equations(loglik, slope, gradient, np.c_[hessian, mixed])

    return Dependence(setup, at)


class NotSmooth(ModelError):
    """Why the maxima cannot be followed between the values."""


def check_smooth(dependence: Dependence, axis: Axis, x: np.ndarray) -> None:
    """Look for a jump in the log-likelihood at one x, as censoring makes.

    Over an interval that shrinks, the trapezoid rule on the slope explains any smooth change.

    Raises:
        NotSmooth: If there is one.
    """

    def visit(t: float) -> np.ndarray:
        found = dependence.at(x, axis.value(t))
        if np.isnan(found.loglik):
            raise NotSmooth("the data change their shape or kind, or are undefined, between values")
        return np.array([t, found.loglik, found.slope * axis.derivative(t)])

    def unexplained(ends: tuple[np.ndarray, np.ndarray]) -> float:
        (width, rise, _), slope = ends[1] - ends[0], (ends[0][2] + ends[1][2]) / 2
        return float(np.nan_to_num(abs(rise - width * slope) / (1 + abs(ends[0][1])), posinf=0))

    points = [visit(t) for t in np.linspace(0, 1, _INTERVALS + 1)]
    for ends in itertools.pairwise(points):
        for _ in range(_HALVINGS):
            if unexplained(ends) < _LEAST_JUMP:
                break
            middle = visit((ends[0][0] + ends[1][0]) / 2)
            ends = max((ends[0], middle), (middle, ends[1]), key=unexplained)
        else:
            raise NotSmooth(f"the log-likelihood jumps at {axis.value(ends[0][0]):.6g}")
