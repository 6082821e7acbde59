"""The likelihood-ratio test."""

from typing import NamedTuple

import numpy as np

from jaxlik.core.status import Status
from jaxlik.errors import ModelError, warn
from jaxlik.fitting.result import Fit
from jaxlik.search.ranking import SAME_LOGLIK


class LikelihoodRatio(NamedTuple):
    statistic: float
    df: int
    p_value: float


def _groups_in(fit: Fit) -> int:
    """Told from what a saved fit of any format holds, so that a loaded one warns too."""
    mixed = fit.metadata["model"].startswith(("Mixture(", "PowerLawMixture("))
    return np.size(fit.params.get("p", 1)) if mixed else 1


def likelihood_ratio_test(null: Fit, alternative: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, both fitted to the same data.

    The p-value is from the chi-squared law, which needs the null to lie inside the larger
    model's constraints. That fails for the number of groups in a mixture, so it warns there.
    """
    from scipy.special import chdtrc

    df = alternative.n_params - null.n_params
    if df <= 0:
        raise ModelError(
            f"The null has {null.n_params} free parameters and the alternative {alternative.n_params}. "
            "Give the smaller model first."
        )
    if not np.isclose(null.n_obs, alternative.n_obs, equal_nan=True):
        raise ModelError(
            f"The fits have {null.n_obs:g} and {alternative.n_obs:g} observations: use the same data."
        )
    for name, each in (("null", null), ("alternative", alternative)):
        if not each.converged:
            text = f"The {name} fit is {each.status}, so the test is not valid. {each.message}"
            if each.status not in (Status.BOUNDARY, Status.FLAT):
                raise ModelError(text)
            warn(text)
    statistic = 2 * (alternative.loglik - null.loglik)
    if statistic < -SAME_LOGLIK:
        raise ModelError(
            "The larger model has the lower log-likelihood: the models are not nested, or its fit "
            "is not the best maximum."
        )
    if _groups_in(null) != _groups_in(alternative):
        warn(
            "The chi-squared law does not hold for the number of groups in a mixture. Use "
            "select_groups with bootstrap=199.",
            UserWarning,
        )
    return LikelihoodRatio(max(statistic, 0.0), df, float(chdtrc(df, max(statistic, 0.0))))
