"""The problem that an optimizer on the host is given: compiled, in NumPy, and counted."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import Array, Data, HostParams
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.tracing.counting import EVALUATIONS, GRADIENT, HESSIAN, VALUE
from jaxlik.solvers.foreign.external import HostProblem, HostSolver, needs_of
from jaxlik.solvers.problem import Problem

_MOST_REFUSALS = 100


class Stopped(BaseException):
    """Ends an optimizer's run from inside. As no `Exception`, it passes the optimizer's own handlers."""


def evaluation(likelihood: Likelihood, frame: Frame, data: Data, x: Array, *, order: int) -> Array:
    """The value and its derivatives up to an order, end to end, since one array is quickest to fetch."""
    problem = Problem(likelihood, frame, data)
    by_order = problem.value, problem.value_and_gradient, problem.derivatives
    return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(by_order[order](x))])


class Metered:
    """The evaluations of one run, with their count and their budget.

    Args:
        functions: `evaluation` of each order, as functions of x.
    """

    def __init__(
        self, functions: Sequence[Callable[[np.ndarray], Array]], frame: Frame, solver: HostSolver
    ) -> None:
        self._functions, self._frame, self.size = functions, frame, frame.size
        self._budget, self._least_order = solver.max_steps, needs_of(solver).with_value
        self._point, self._order, self._found = b"", -1, np.zeros(0)
        self.lock = threading.Lock()
        """Held during an evaluation. An optimizer may ask from several threads."""
        self.counts = [0] * len(EVALUATIONS)
        self.records: list[tuple[int, np.ndarray]] = []
        """The step and the place of each point that was higher than all before it."""
        self.highest = -np.inf
        self.stopped, self._refusals = False, 0
        self._idle_since: float | None = time.monotonic()
        """When it last answered; `None` while it is evaluating."""

    @property
    def steps(self) -> int:
        return max(self.counts)

    @property
    def idle_seconds(self) -> float:
        since = self._idle_since
        return 0.0 if since is None else time.monotonic() - since

    @property
    def is_deaf(self) -> bool:
        """Whether the optimizer catches every refusal. Its thread is then put to sleep for good."""
        return self._refusals > _MOST_REFUSALS

    def offered(self) -> HostProblem:
        """All of it that the optimizer sees."""
        return HostProblem(self.size, self.value, self.gradient, self.hessian, self.params)

    def value(self, x: ArrayLike) -> float:
        return float(self._evaluated(x, VALUE)[0])

    def gradient(self, x: ArrayLike) -> np.ndarray:
        return self._evaluated(x, GRADIENT)[1 : 1 + self.size].copy()

    def hessian(self, x: ArrayLike) -> np.ndarray:
        return self._evaluated(x, HESSIAN)[1 + self.size :].reshape(self.size, -1).copy()

    def params(self, x: ArrayLike) -> HostParams:
        return self._frame.layout.result(self._frame.to_flat(self.point(x)))

    def point(self, x: ArrayLike) -> np.ndarray:
        """A private copy of x, checked."""
        point = np.array(x, float, ndmin=1)
        if point.shape != (self.size,):
            raise ValueError(f"x has shape {np.shape(x)}, and it must have shape ({self.size},)")
        return point

    def _refuse(self) -> NoReturn:
        self.stopped, self._refusals = True, self._refusals + 1
        while self.is_deaf:
            time.sleep(1)
        raise Stopped

    def _evaluated(self, x: ArrayLike, order: int) -> np.ndarray:
        with self.lock:
            if not (self.stopped or self.counts[order] >= self._budget):
                return self._answer(self.point(x), order)
        self._refuse()

    def _answer(self, point: np.ndarray, order: int) -> np.ndarray:
        self.counts[order] += 1
        if order > self._order or point.tobytes() != self._point:
            self._idle_since, order = None, max(order, self._least_order)
            found = np.asarray(self._functions[order](point))
            self._point, self._order, self._found = point.tobytes(), order, found
            if found[0] > self.highest:
                self.highest = found[0]
                self.records.append((self.steps, point))
        self._idle_since = time.monotonic()
        return self._found
