"""The likelihood-ratio test."""

from typing import NamedTuple

import numpy as np

from jaxlik.core.public_calls import new_call
from jaxlik.core.samples.checksums import difference
from jaxlik.core.samples.weights import not_a_likelihood
from jaxlik.core.status import Status
from jaxlik.errors import ModelError, warn
from jaxlik.fitting.nesting import on_bounds, why_not_nested
from jaxlik.fitting.result import Fit, blamed_labels, estimate_of, is_weighted, reached_supremum
from jaxlik.search.ranking import SAME_LOGLIK
from jaxlik.verdict.messages import listed


class LikelihoodRatio(NamedTuple):
    statistic: float
    df: int
    p_value: float


def _groups_in(fit: Fit) -> int:
    """Told from what a saved fit of any format holds, so that a loaded one warns too."""
    if "groups" in fit.metadata:
        return int(fit.metadata["groups"])
    name = fit.metadata["model"]
    if name.startswith("CompetingRisks("):
        return int(name.removesuffix(")").rsplit(" ", 1)[-1])
    return (
        np.size(fit.params.get("p", 1)) if name.startswith(("Mixture(", "PowerLawMixture(")) else 1
    )


def _differ_in_groups(null: Fit, alternative: Fit) -> bool:
    """A user's own model is taken to have as many groups as one of its simplexes has weights."""

    def possible(fit: Fit) -> set[int]:
        sizes = {where.stop - where.start for where in estimate_of(fit)[0].simplexes}
        return {_groups_in(fit)} | (set() if "groups" in fit.metadata else sizes)

    return not possible(null) & possible(alternative)


@new_call()
def likelihood_ratio_test(null: Fit, alternative: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, both fitted to the same data.

    The p-value is from the chi-squared law. If the null puts one parameter on its bound, such as a
    cured share or a variance of 0, it is from an equal mixture of the laws with `df` and `df - 1`
    degrees of freedom (Self and Liang 1987). It warns where neither law is known to hold, where the
    data differ, and where built-in models are not nested.

    Args:
        null: The fit of the smaller model.
        alternative: The fit of the larger one.

    Returns:
        The `statistic`, which is twice the gain in log-likelihood; its `df`; and the `p_value`.

    Raises:
        ModelError: If the null has no fewer parameters, or the higher log-likelihood; if the numbers
            of observations differ; if a fit is no maximum; or if there are sampling weights.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> null = jl.fit(model, data, fixed={"shape": 1})
        >>> jl.likelihood_ratio_test(null, jl.fit(model, data)).df
        1
    """
    from scipy.special import chdtrc

    df = alternative.n_params - null.n_params
    _check_comparable(null, alternative, df)
    statistic = 2 * (alternative.loglik - null.loglik)
    bounded = on_bounds(null, alternative)
    _check_maximum("null", null, expected_on_bounds=[])
    _check_maximum("alternative", alternative, expected_on_bounds=bounded.labels)
    if statistic < -SAME_LOGLIK:
        raise ModelError(
            "The larger model has the lower log-likelihood: the models are not nested, or its fit "
            "is not the best maximum."
        )
    statistic = max(statistic, 0.0)
    p_value = float(chdtrc(df, statistic))
    if _differ_in_groups(null, alternative):
        _caution(
            "The chi-squared law does not hold for the number of groups in a mixture, or of causes. "
            "Use select_groups with bootstrap=199."
        )
    elif reason := why_not_nested(null, alternative):
        _caution(
            f"The models are not nested, so this p-value means nothing: {reason}. Compare AIC."
        )
    elif len(bounded.labels) == 1 and (df == 1 or bounded.others_regular):
        on_bound = float(chdtrc(df - 1, statistic)) if df > 1 else float(statistic < SAME_LOGLIK)
        p_value = 1.0 if df == 1 and on_bound else (p_value + on_bound) / 2
    elif bounded.labels:
        _caution(
            f"The null puts {listed(bounded.labels)} on a bound, where the chi-squared law that gave "
            "this p-value does not hold. Simulate from the null to find the statistic's own law."
        )
    return LikelihoodRatio(statistic, df, p_value)


def _caution(text: str) -> None:
    warn(text, UserWarning)


def _check_comparable(null: Fit, alternative: Fit, df: int) -> None:
    if is_weighted(null) or is_weighted(alternative):
        raise ModelError(not_a_likelihood("The likelihood-ratio test"))
    if df <= 0:
        raise ModelError(
            f"The null has {null.n_params} free parameters and the alternative {alternative.n_params}. "
            "Give the smaller model first."
        )
    sizes = null.n_obs, alternative.n_obs
    if not (np.isnan(sizes).any() or np.isclose(*sizes)):
        raise ModelError(
            f"The fits have {null.n_obs:g} and {alternative.n_obs:g} observations: use the same data."
        )
    if how := difference(*(fit.metadata.get("checksums", {}) for fit in (null, alternative))):
        _caution(f"The two fits seem to be of different data: {how}. The test needs the same data.")


def _check_maximum(name: str, fit: Fit, expected_on_bounds: list[str]) -> None:
    """An estimate on the very bound that is tested is a sound one."""
    blamed = blamed_labels(fit)
    on_tested_bound = (
        fit.status in (Status.BOUNDARY, Status.DIVERGED) and blamed == expected_on_bounds
    )
    if fit.converged or (blamed and on_tested_bound and reached_supremum(fit)):
        return
    text = f"The {name} fit is {fit.status}, so the test is not valid. {fit.message}"
    if fit.status not in (Status.BOUNDARY, Status.FLAT):
        raise ModelError(text)
    warn(text)
