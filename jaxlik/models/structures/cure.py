"""A share of the units never fails."""

from collections.abc import Hashable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, Data, Params, SimulationDesign, Values, namespace
from jaxlik.core.likelihoods.model import Model, layout_for
from jaxlik.core.parameters.constraints import Interval, Real
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.observations import Observations, last_seen
from jaxlik.data.table import Columns
from jaxlik.errors import ModelError
from jaxlik.models.cells.mixing import Link
from jaxlik.models.cells.rows import RoughFit, Rows, Sample, as_observations, least_squares
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.distribution import Distribution, FamilyLikelihood
from jaxlik.models.families.family import (
    Family,
    Source,
    bind_family,
    check_family,
    declared,
    needs_data,
    replica_with,
)
from jaxlik.models.families.life import Life
from jaxlik.models.families.odds import Odds, checked_formula

_LOGIT = "logit_cured"
_IS_CURED = np.array([[False], [True]])
_NO_CURE = 1e-9
"""A fit whose share runs to 0 stops below this, and its mean is that of the limit."""
_STARTING_SHARES = (0.9, 0.5, 0.05)
"""Of the survivors, how many each start takes to be cured."""


class Cure(Model):
    """Survival cured + (1 - cured) S(x), where S is the component's: a limited failure population.

    `membership()` has a column for the units that can fail, and then one for the cured. `simulate`
    needs `censor=`.

    Args:
        component: A family, or a regression.
        cured: A formula for the logit of the cured share. Its coefficients, `logit_cured`, take the place
            of the one share `cured`.

    Raises:
        ModelError: If the component is no family.

    Examples:
        >>> from jaxlik.models import Weibull
        >>> list(Cure(Weibull()).params)
        ['scale', 'shape', 'cured']
    """

    _formula: str | None = None

    def __init__(self, component: Family, *, cured: str | None = None) -> None:
        self._formula = checked_formula(cured, "cured")
        self.component, self.name = check_family(component, "Cure"), f"Cure({component.name})"
        if "cured" in component.params:
            raise ModelError("Cure adds the parameter cured. Rename the component's own.")
        terms = ["Intercept"] * bool(self._formula)
        layout = _with_share(Layout(component.params), terms)
        self.params = declared(component, layout.constraints, *[_LOGIT] * bool(terms))

    def __repr__(self) -> str:
        return f"Cure({self.component!r}{f', cured={self._formula!r}' * bool(self._formula)})"

    def _layout_for(self, data: Data) -> Layout:
        if self._formula is None:
            return _with_share(layout_for(self.component, data), [])
        if data is None:
            raise needs_data(self.name)
        return self._bind(data)[0].layout

    def _odds(self, covariates: Columns, rows: int, only_seen: bool) -> Odds | None:
        return (
            None
            if self._formula is None
            else Odds.learn(self._formula, covariates, rows, only_seen)
        )

    def _bind(self, data: Data) -> tuple["CureLikelihood", Sample]:
        data = as_observations(data)
        single, sample = bind_family(self.component, data)
        odds = self._odds(data.covariates, len(data), only_seen=True)
        return CureLikelihood(single, self.name, odds), odds.added_to(sample) if odds else sample

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        data = as_observations(data)
        size, design = replica_with(data, given, self._bind(data)[0].covariate_names())
        if "censor" in given:
            return size, design
        # The censoring's estimate may never reach 0. The test still ended, with its last value.
        end, censor = last_seen(data), design["censor"] or (lambda n, rng: np.inf)
        return size, design | {"censor": lambda n, rng: np.minimum(censor(n, rng), end)}

    def _draw(
        self, params: Values, n: int, rng: np.random.Generator, /, **design: Any
    ) -> Observations:
        source = Source.of(self.component, design, n, rng)
        odds = self._odds(source.covariates, n, only_seen=False)
        layout = _with_share(source.likelihood.layout, odds.terms.names if odds else [])
        natural = layout.unflatten(layout.read_all(params, "params"))
        cured = (
            np.exp(-np.logaddexp(0, -odds.matrix @ natural[_LOGIT])) if odds else natural["cured"]
        )

        def draw() -> tuple[np.ndarray, None]:
            return np.where(rng.random(n) < cured, np.inf, source.values(natural)), None

        return source.observe(draw, design)[0]


def _with_share(single: Layout, terms: list[str]) -> Layout:
    """With one share; or with a coefficient for each term of its formula, if there are any."""
    added = {_LOGIT: Real(len(terms))} if terms else {"cured": Interval(0, 1)}
    labels = single.labels_by_name() | {_LOGIT: [f"{_LOGIT}[{term}]" for term in terms]}
    return Layout({**single.constraints, **added}, labels)


class CuredLife(Life):
    """A mixture whose second group lies at infinity."""

    can_outlast = True

    def cells(self, rows: Rows) -> Probability:
        surviving = False if rows.open_high is None else rows.open_high
        return super().cells(rows).unless(_IS_CURED, jnp.where(surviving, 0.0, -jnp.inf))

    def log_never(self) -> Array:
        assert self.log_weights is not None
        return self.log_weights[1]

    def quantile(self, q: Array) -> Array:
        assert self.log_weights is not None
        share = q * jnp.exp(-self.log_weights[0])
        among_failing = Life(self.law, self.variables).quantile(jnp.where(share < 1, share, 0.5))
        return jnp.where(share < 1, among_failing, jnp.inf)

    def mean(self, shape: tuple[int, ...]) -> Array:
        return jnp.where(
            self.log_never() > np.log(_NO_CURE), jnp.inf, Life(self.law, self.variables).mean(shape)
        )


class CureLikelihood(FamilyLikelihood):
    n_groups, impute, life_type = 2, False, CuredLife
    structure = "a cure"

    def __init__(self, single: Distribution, name: str, odds: Odds | None) -> None:
        self.single, self.name, self.odds = single, name, odds
        self.layout = _with_share(single.layout, odds.terms.names if odds else [])
        self.law, self.regression = single.law, single.regression
        self.identity = single.identity.variant("Cure", *[_LOGIT] * bool(odds))

    def link(self, params: Params, data: Sample) -> Link:
        if self.odds:
            logits = namespace(params[_LOGIT]).stack([0 * params[_LOGIT], params[_LOGIT]], -2)
            return self.single.link(params, data)._replace(
                log_weights=cast(Array, np.zeros(2)), odds=logits
            )
        cured, xp = params["cured"], namespace(params["cured"])
        log_weights = xp.stack([xp.log1p(-cured), xp.log(cured)], -1)
        return self.single.link(params, data)._replace(log_weights=log_weights)

    def group_names(self) -> list[Hashable]:
        return ["not cured"]

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return self.single.metric(data) | ({_LOGIT: data.odds_basis.loadings} if self.odds else {})

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        """For each share of cured survivors, a rough fit in which those have no weight."""
        surviving, starts = _surviving(data), []
        for share in _STARTING_SHARES:
            weights = data.count * (1 - share * surviving)
            rough_fit = least_squares(self.rough_values(data), weights, data.features)
            own = data._replace(rough_fit=RoughFit(*rough_fit, data.rough_fit.threshold))
            cured = (share * data.count @ surviving + 0.5) / (data.count.sum() + 1)
            if self.odds:
                cured = np.log(cured / (1 - cured)) * data.odds_basis.constant
            starts.append(np.append(self.single.starts(own, seed)[0], cured))
        return np.array(starts)

    def advice(self, data: Sample) -> str:
        if not data.count @ _surviving(data):
            return "No unit is right-censored, so none can have been cured."
        return super().advice(data)


def _surviving(data: Sample) -> np.ndarray:
    return np.zeros(len(data.count), bool) if data.rows.open_high is None else data.rows.open_high
