"""The methods of SciPy's `minimize`."""

import contextlib
import dataclasses
import re
import warnings
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.status import Status
from jaxlik.errors import ModelError, suggestion
from jaxlik.solvers.foreign.external import HostProblem, HostSolver, Needs

_VALUES, _GRADIENTS, _HESSIANS = Needs(0, 0), Needs(1, 1), Needs(2, 1)
METHODS = {
    **dict.fromkeys(["Nelder-Mead", "Powell", "COBYLA", "COBYQA"], _VALUES),
    **dict.fromkeys(["CG", "BFGS", "L-BFGS-B", "TNC", "SLSQP"], _GRADIENTS),
    **dict.fromkeys(["Newton-CG", "dogleg", "trust-ncg", "trust-krylov"], _HESSIANS),
    **dict.fromkeys(["trust-exact", "trust-constr"], _HESSIANS),
}
_KEYWORDS = ("jac", "hess", "bounds", "constraints", "callback")
"""Arguments of `minimize` itself. Every other setting goes into its `options`."""
_OUT_OF_STEPS = re.compile(r"max.*(iter|eval|fun)|(iter|eval).*limit|too many", re.IGNORECASE)
"""The methods number their reasons for stopping differently, but word this one alike."""


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class SciPy(HostSolver):
    """`scipy.optimize.minimize` on minus the log-likelihood, with the exact derivatives it can use.

    Args:
        method: Any of `minimize`'s, in any case.
        max_steps: The most evaluations of each kind. The run is then stopped, at the highest point that
            it has seen.
        tol: `minimize`'s own; by default it is not given.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
        patience: For how many seconds it may ask for nothing, before it is taken to hang.
        **options: The method's options, such as `gtol=1e-8`, and `minimize`'s `bounds`, `constraints`
            or `callback`. `jac=None` takes the exact derivatives away.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.SciPy("BFGS", gtol=1e-7)).converged
        True
    """

    method: str
    options: tuple[tuple[str, Any], ...]

    def __init__(
        self,
        method: str = "L-BFGS-B",
        *,
        max_steps: int = HostSolver.max_steps,
        tol: float | None = None,
        coordinates: str = HostSolver.coordinates,
        patience: float = HostSolver.patience,
        **options: Any,
    ) -> None:
        spelt = {name.lower(): name for name in METHODS}.get(str(method).lower())
        if spelt is None:
            raise ModelError(f"SciPy has no method {method!r}. {suggestion(method, METHODS)}")
        options = dict(options.pop("options", None) or {}) | options
        for name in ("jac", "hess"):
            if options.get(name) is True:
                raise ModelError(
                    f"SciPy gets the exact derivatives already. Leave out {name}=True."
                )
        self._set(method=spelt, options=tuple(sorted(options.items())))
        self._set(max_steps=max_steps, tol=tol, coordinates=coordinates, patience=patience)
        self.__post_init__()
        self._check_options()

    def __repr__(self) -> str:
        given = [*self.options, *[("tol", self.tol)] * (self.tol is not None)]
        shown = (f"{name}={repr(value) if _is_plain(value) else '...'}" for name, value in given)
        return self._written(repr(self.method), *shown)

    def __str__(self) -> str:
        return f"SciPy {self.method}"

    @property
    def _needs(self) -> Needs:
        return _VALUES if "jac" in dict(self.options) else METHODS[self.method]

    @property
    def _described_by_repr(self) -> bool:
        return type(self) is SciPy and _is_plain(self.options)

    def _minimize(self, problem: HostProblem, x: np.ndarray, settings: dict[str, Any]) -> Any:
        from scipy.optimize import minimize

        exact = {"jac": lambda y: -problem.gradient(y), "hess": lambda y: -problem.hessian(y)}
        keywords = dict(list(exact.items())[: self._needs.highest])
        keywords |= {name: settings.pop(name) for name in _KEYWORDS if name in settings}
        return minimize(
            lambda y: -problem.value(y),
            x,
            method=self.method,
            tol=self.tol,
            options=settings,
            **keywords,
        )

    def _check_options(self) -> None:
        """SciPy only warns of a misspelt option, and would do so at every start.

        This also imports it, which would otherwise count in the time of the first run.
        """
        options = {name: value for name, value in self.options if name not in _KEYWORDS}
        # With no problem the run fails at its first evaluation, after the options have been read.
        with (
            warnings.catch_warnings(record=True, action="always") as heard,
            contextlib.suppress(Exception),
        ):
            self._minimize(cast(HostProblem, None), np.zeros(1), options)
        for warning in heard or ():
            if unknown := re.match("Unknown solver options: (.*)", str(warning.message)):
                raise ModelError(
                    f"SciPy's {self.method} has no option {unknown[1]}. See "
                    f"scipy.optimize.show_options('minimize', {self.method!r})."
                )

    def _optimize(self, problem: HostProblem, x: np.ndarray) -> tuple[ArrayLike, Status]:
        result = self._minimize(problem, x, dict(self.options))
        if result.success:
            return result.x, Status.CONVERGED
        spent = _OUT_OF_STEPS.search(str(result.message))
        return result.x, Status.MAX_STEPS if spent else Status.STALLED


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float)
