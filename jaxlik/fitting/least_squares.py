"""Schmee and Hahn's iterated least squares for censored normal regression."""

import dataclasses
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxlik import backend
from jaxlik.core.arrays import Array, Data, HostParams, Params
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.public_calls import new_call
from jaxlik.core.setup import Setup
from jaxlik.errors import DataError, ModelError, warn, whole_number
from jaxlik.io import tables
from jaxlik.models.cells.rows import Sample, sample_of
from jaxlik.models.families.catalogue import Normal
from jaxlik.models.families.distribution import Distribution

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LeastSquares(tables.Displayed):
    """Not a maximum of the likelihood, so it has no verdict and no standard errors."""

    params: HostParams
    trace: Any
    """A row for each pass. The first treats the censored values as failures."""
    imputed: np.ndarray
    """After each pass, each row's expected value (of the logarithm, for `LogNormal`)."""
    converged: bool

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        return f"Iterated least squares, {len(self.trace)} passes", self.trace.tail(1), ""


@new_call()
def iterated_least_squares(
    model: Model, data: Data, *, tol: float = 1e-6, max_steps: int = 1000
) -> LeastSquares:
    """Fit by least squares, replace each censored value by its expectation, and repeat.

    Unlike EM it ignores the variance of the imputed values, so it understates sigma (Schmee and Hahn
    1979).

    Args:
        model: A `Normal` or a `LogNormal`, with or without a formula.
        data: Censored `Observations`.
        tol: It stops when no imputed value moves by this much.
        max_steps: The most passes.

    Returns:
        The `params`, a `trace` of the passes, the `imputed` values, and whether it `converged`.

    Raises:
        ModelError: If the model is of another family.

    Examples:
        >>> jl.iterated_least_squares(jl.models.LogNormal("celsius"), jl.datasets.motorettes()).converged
        True
    """
    if not isinstance(model, Normal):
        raise ModelError("iterated_least_squares needs a Normal or LogNormal model.")
    setup = Setup.of(model, data)
    likelihood = cast(Distribution, setup.likelihood)
    sample = sample_of(setup)
    if any(each is not None for each in (sample.entries, *sample.extras)):
        raise ModelError(
            "iterated_least_squares does not handle truncation, weights, offsets or spread=. Use fit."
        )
    design = np.ones((1, len(sample.count))) if sample.features is None else sample.features
    spare = sample.count.sum() - len(design)
    if spare <= 0:
        raise DataError("Least squares needs more units than coefficients.")

    passes: list[np.ndarray] = []
    values, imputed, moved = sample.rows.middle(), [], np.inf
    while moved >= tol and len(passes) < whole_number(max_steps, "max_steps"):
        coef = np.linalg.solve(design * sample.count @ design.T, design @ (sample.count * values))
        sigma = np.sqrt(sample.count @ (values - coef @ design) ** 2 / spare)
        if not sigma > 0:
            raise DataError("The values have no spread about the fitted line, so sigma is 0.")
        params = likelihood.params_of([coef, np.array([1 / sigma])], sample)
        expected = np.asarray(backend.evaluate(_expected_values, likelihood, params, sample))
        values, moved = expected, abs(expected - values).max()
        passes.append(setup.layout.flatten(params))
        imputed.append(values[: sample.length])
    if not moved < tol:
        warn(f"The imputed values still move by {moved:.3g}. Raise max_steps.")
    trace = tables.frame(
        tables.by_label(setup.layout.labels, np.array(passes)), range(1, len(passes) + 1), "pass"
    )
    return LeastSquares(
        setup.layout.result(passes[-1]), trace, np.array(imputed), bool(moved < tol)
    )


def _expected_values(likelihood: Distribution, params: Params, sample: Sample) -> Array:
    filled = likelihood.missing().expect(params, sample)
    return (filled.weights * filled.values).sum(0)[0]
