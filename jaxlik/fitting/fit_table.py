"""Several fits side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxlik.errors import ModelError, warn
from jaxlik.fitting.result import Fit, estimate_of, is_weighted
from jaxlik.io import tables

if TYPE_CHECKING:
    from pandas import DataFrame


def fit_table(fits: Mapping[str, Fit]) -> "DataFrame":
    """Set fits side by side, as a paper's table of models does.

    Args:
        fits: The fits, by the names that their columns get.

    Returns:
        A table with a row for each label and one for its error, `se(label)`; and then `loglik`, `aic`,
        `bic`, `n_params` and `n_obs`. A fit has NaN for a label that it lacks. It warns of any fit that
        has not converged.

    Raises:
        ModelError: If `fits` is not a dict of fits.

    Examples:
        >>> from jaxlik import fit, models
        >>> values = [3.1, 4.6, 5.6, 6.8]
        >>> fits = {"Weibull": fit(models.Weibull(), values), "simple": fit(models.Exponential(), values)}
        >>> fit_table(fits).loc["n_params"].tolist()
        [2.0, 1.0]
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise ModelError("fit_table takes a dict of fits, such as {'small': fit, 'large': other}.")
    if failed := [f"{name} ({fit.status})" for name, fit in fits.items() if not fit.converged]:
        warn(f"These fits have not converged: {', '.join(failed)}.")
    labels = list(dict.fromkeys(label for fit in fits.values() for label in fit.labels))
    rows = {name: _rows_of(fit, labels) for name, fit in fits.items()}
    return tables.frame(
        {name: list(own.values()) for name, own in rows.items()}, next(iter(rows.values()))
    )


def _rows_of(fit: Fit, labels: list[str]) -> dict[str, float]:
    _, *columns = estimate_of(fit)
    known, rows = dict(zip(fit.labels, zip(*columns, strict=True), strict=True)), {}
    for label in labels:
        rows[label], rows[f"se({label})"] = known.get(label, (np.nan, np.nan))
    aic, bic = (np.nan, np.nan) if is_weighted(fit) else (fit.aic, fit.bic)
    totals = {
        "loglik": fit.loglik,
        "aic": aic,
        "bic": bic,
        "n_params": fit.n_params,
        "n_obs": fit.n_obs,
    }
    return tables.beside(rows, totals)
