"""A user's `loglik`, as it was at one public call."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Data, Params, Tree, is_traced
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.public_calls import once_per_call
from jaxlik.core.samples.sample_size import rows_of_one_sample
from jaxlik.core.tracing.fingerprints import Fingerprint, fingerprint
from jaxlik.core.tracing.jaxprs import (
    all_equations,
    constants_of,
    inputs_read,
    opened,
    with_constants_copied,
    work_of,
)
from jaxlik.core.tracing.retracing import Trace, changed_error, shapes_of
from jaxlik.core.tracing.user_errors import explained
from jaxlik.errors import ModelError

_COUPLING = ("scatter-add", "scatter_add", "cholesky", "lu", "triangular_solve")
"""Operations by which models of clusters and of processes tie their rows together."""


class TracedLoglik:
    """The trace of `loglik` on data of one shape.

    Every program of a fit is built from this one trace. So the fit's later intervals use the same
    function as the fit did, even if a global has changed since.

    Args:
        name: Of another function that is traced in the same way: "expected", a prior or some ties.
    """

    name = "loglik"
    summed_rows = np.nan
    """If it returns a sum, over how many rows; NaN if that is in doubt."""

    def __init__(
        self, loglik: Callable[[Params, Tree], Array], layout: Layout, data: Tree, name: str = name
    ) -> None:
        self.name = name
        self._loglik, self._params = loglik, shapes_of(layout.unflatten(np.zeros(layout.size)))
        self._data = shapes_of(data)
        trace, self.fingerprint = once_per_call(self, None, self._retrace)
        if name in _CHECKS:
            _CHECKS[name](trace.result, data)
        program = with_constants_copied(trace.program)
        self._equations = opened(program)
        self._has_own_rules = trace.has_own_rules
        self.constants: tuple[Array, ...] = constants_of(program)
        """The arrays that the function closes over."""
        self.shape: tuple[int, ...] = trace.result.shape
        self.reads = inputs_read(program)[len(layout.constraints) :]
        """Whether it reads each leaf of the data."""
        self.couples_rows = any(each.primitive.name in _COUPLING for each in all_equations(program))
        self.work = work_of(program)
        if not self.shape:
            self.summed_rows = rows_of_one_sample(
                program, list(map(np.shape, jax.tree.leaves(data)))
            )

    def _retrace(self) -> tuple[Trace, Fingerprint]:
        params, data = self._params, self._data
        keys = [*params, *(data if isinstance(data, dict) else getattr(data, "covariates", ()))]
        with explained(self.name, self._loglik, keys):
            trace = Trace.of(self._loglik, params, data)
        if trace.has_own_rules:  # A rule keeps the arrays that it reads, so their values count.
            return trace, trace.fingerprint_with_rules(params, data)
        return trace, fingerprint(trace.program, with_constants=False)

    def __call__(self, constants: tuple[Array, ...], params: Params, data: Tree) -> Array:
        # JAX calls a derivative rule anew for each program, and a trace is lost in pickling.
        if self._has_own_rules or self._equations is None:
            trace, now = once_per_call(self, None, self._retrace)
            if now.digest != self.fingerprint.digest:
                raise changed_error(self.name)
            self._equations = self._equations or opened(with_constants_copied(trace.program))
        return jax.core.eval_jaxpr(self._equations, constants, *jax.tree.leaves((params, data)))[0]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {
            "_equations": None,
            "fingerprint": Fingerprint(self.fingerprint.digest),
        }


def _check_expected(result: jax.ShapeDtypeStruct, data: Data) -> None:
    if getattr(result, "shape", None) != ():
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ModelError(f"expected must return one number for the whole sample, not {found}.")


def _check_result(result: jax.ShapeDtypeStruct, data: Data) -> None:
    if not hasattr(result, "shape") or not jnp.issubdtype(result.dtype, jnp.floating):
        found = result.dtype if hasattr(result, "shape") else type(result).__name__
        raise ModelError(
            f"loglik must return real numbers, one term per observation or their sum, not {found}."
        )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    if not (_plausible(result.shape, shapes) or _one_for_each_group(result.shape, data)):
        raise ModelError(
            f"loglik returned shape {result.shape} for data of shape "
            f"{', '.join(map(str, shapes)) or 'None'}. "
            "It must give one term per observation, or their sum: look for an axis that was "
            "broadcast by accident or not summed over."
        )


_CHECKS = {"loglik": _check_result, "expected": _check_expected}


def _plausible(shape: tuple[int, ...], data_shapes: list[tuple[int, ...]]) -> bool:
    if not shape or shape in data_shapes:
        return True
    sizes = [size for each in data_shapes for size in each]
    # A time series conditions on its first few values, so it may have a few terms fewer.
    nearly_all = any(0.75 * n <= shape[0] <= n for n in sizes)
    # Several samples may be laid end to end.
    lengths = [each[0] for each in data_shapes if each]
    joined = shape[0] in (sum(lengths), sum(set(lengths)))
    return len(shape) == 1 and (not sizes or nearly_all or joined)


def _one_for_each_group(shape: tuple[int, ...], data: Data) -> bool:
    """Whether there are as many terms as some column has distinct values."""
    columns = [leaf for leaf in jax.tree.leaves(data) if np.ndim(leaf) == 1]
    if len(shape) != 1 or is_traced(columns):
        return len(shape) == 1
    return any(len(np.unique(column)) == shape[0] for column in columns)
