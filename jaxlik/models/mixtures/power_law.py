"""Hirose's mixture of Weibull power laws."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import (
    AnyArray,
    Array,
    ArrayT,
    Data,
    Params,
    SimulationDesign,
    Values,
    namespace,
)
from jaxlik.core.likelihoods.identity import Identity
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.parameters.constraints import Constraint, Positive, Real, Simplex
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.observations import Observations
from jaxlik.data.table import covariate_columns
from jaxlik.errors import whole_number
from jaxlik.models.cells.mixing import Link
from jaxlik.models.cells.rows import Sample, as_observations, positive_covariate
from jaxlik.models.families.catalogue import Weibull
from jaxlik.models.families.distribution import FamilyLikelihood, make_sample
from jaxlik.models.families.family import law_of
from jaxlik.models.families.replica import design_of
from jaxlik.models.families.simulation import observe
from jaxlik.models.mixtures.groups import Grouping, MixtureLikelihood, pick_rows, random_weights
from jaxlik.models.mixtures.weights import Weights

_WEIBULL = law_of(Weibull())
_WEIGHT_STRIDE = 1.75
"""The weights' log odds can move this much further than a line can, for the same surprise. A longer
stride saves steps, but with many groups fewer starts then reach the best maximum."""


class PowerLawMixture(Model):
    """Strength that falls with age by a power law, at a rate that differs between hidden groups.

    In group i, which has weight p[i], the strength v at age t has the distribution function
    1 - exp(-((t / t0)^m[i] v / v0)^beta). On log-log axes the groups are lines through (t0, v0),
    reported with m ascending. One group has only `beta`, `k` = v0 t0^m and `m`.

    `simulate(params, n, age=(4, 25), step=0.5)` draws a step-stress test: `age` is a range, as a
    tuple, or an array of ages, and `step=None` gives exact strengths.

    Args:
        groups: The number of hidden groups.
        age: The covariate that holds each unit's age.
        impute: Whether EM treats the strength inside each interval as missing too, as the paper
            does, and not only the group.

    Raises:
        ModelError: If `groups` is not a whole number above 0.

    Examples:
        >>> list(jl.models.PowerLawMixture(2).params)
        ['beta', 'v0', 't0', 'm', 'p']
    """

    def __init__(self, groups: int, *, age: str = "age", impute: bool = False) -> None:
        self.groups, self.age, self.impute = whole_number(groups, "groups"), age, bool(impute)
        self.name = f"PowerLawMixture({self.groups})"
        self._likelihood = (OneLine if self.groups == 1 else Fan)(self)
        self.params = dict(self._likelihood.layout.constraints)

    def __repr__(self) -> str:
        options = f", age={self.age!r}" * (self.age != "age") + ", impute=True" * self.impute
        return f"PowerLawMixture({self.groups}{options})"

    def _bind(self, data: Data) -> tuple["PowerLaw", Sample]:
        data = as_observations(data)
        ages = positive_covariate(data.covariates, self.age, "age")
        xp = namespace(ages)
        log_age = xp.log(ages)
        centre, spread = log_age.mean(), xp.where(xp.ptp(log_age) > 0, log_age.std(), 1.0)
        loadings = xp.asarray([[1.0, centre], [0.0, spread]])
        return self._likelihood, make_sample(_WEIBULL, data, len(data), _design(ages, loadings))

    def _replica(self, data: Data, given: SimulationDesign) -> tuple[int, SimulationDesign]:
        units, settings = design_of(as_observations(data), given, [self.age])
        return len(units), {"age": units.covariates[self.age]} | settings

    def _draw(
        self, params: Values, n: int, rng: np.random.Generator, /, **design: Any
    ) -> Observations:
        age = design.pop("age", (4.0, 25.0))
        ages = rng.uniform(age[0], age[-1], n) if isinstance(age, tuple) else age
        covariates = covariate_columns({self.age: ages}, n)
        layout = self._likelihood.layout
        natural = cast(Params, layout.unflatten(layout.read_all(params, "params")))
        link = self._likelihood.link(natural, Sample(None, None, loadings=np.eye(2)))
        weights = natural.get("p", np.ones(1))
        log_ages = np.log(positive_covariate(covariates, self.age, "age"))

        def draw() -> tuple[np.ndarray, None]:
            lines = link.variables[0][rng.choice(self.groups, n, p=weights / weights.sum())]
            return _WEIBULL.draws(
                rng, n, [lines[:, 0] + lines[:, 1] * log_ages, natural["beta"]]
            ), None

        return observe(draw, covariates, rng, **{"step": 0.5, **design})[0]


def _design(ages: AnyArray, loadings: AnyArray) -> Sample:
    xp = namespace(ages, loadings)
    features = xp.stack([xp.ones(len(ages)), (xp.log(ages) - loadings[0, 1]) / loadings[1, 1]])
    return Sample(None, None, features=features, loadings=loadings)


class PowerLaw(FamilyLikelihood):
    """A Weibull regression on standardised log age, whatever the lines' own parameters are."""

    law = _WEIBULL

    def __init__(self, model: PowerLawMixture, constraints: dict[str, Constraint]) -> None:
        self.name, self.age, self.layout = model.name, model.age, Layout(constraints)
        self.n_groups, self.impute = model.groups, model.impute
        self.identity = Identity(("PowerLawMixture", model.groups, model.impute))

    def lines(
        self, log_v0: Array, log_t0: Array, m: Array, beta: Array, data: Sample
    ) -> list[Array]:
        centre, spread = data.loadings[..., 0, 1:], data.loadings[..., 1, 1:]
        intercept = log_v0[..., None] - m * (centre - log_t0[..., None])
        return [namespace(intercept).stack([intercept, -m * spread], -1), beta[..., None, None]]

    def covariate_names(self) -> list[str]:
        return [self.age]

    def design_at(self, covariates: Data, data: Sample) -> Sample:
        return _design(
            positive_covariate(covariate_columns(covariates), self.age, "age"), data.loadings
        )

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        return {"m": np.asarray(1.0)}  # An exponent has no units.

    def advice(self, data: Sample) -> str:
        if not np.ptp(data.features[1]):
            return f"Every unit has the same {self.age}, so the data say nothing about ageing."
        return super().advice(data)


class OneLine(PowerLaw):
    def __init__(self, model: PowerLawMixture) -> None:
        super().__init__(model, {"beta": Positive(), "k": Positive(), "m": Real()})

    def link(self, params: Params, data: Sample) -> Link:
        log_k = namespace(params["k"]).log(params["k"])
        return Link(
            self.lines(log_k, 0 * log_k, params["m"][..., None], params["beta"], data), None
        )

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        rough_fit = data.rough_fit
        offset, beta = self.law.guess(rough_fit.spread, rough_fit.largest, rough_fit.threshold)
        m = -rough_fit.coef[1] / data.loadings[1, 1]
        k = namespace(m).exp(rough_fit.coef[0] + offset + m * data.loadings[0, 1])
        return self.layout.flatten({"beta": beta, "k": k, "m": m})[None]


class Fan(PowerLaw, MixtureLikelihood):
    """Two or more lines through one point."""

    structure = "a mixture"

    def __init__(self, model: PowerLawMixture) -> None:
        groups = model.groups
        shared: dict[str, Constraint] = dict.fromkeys(("beta", "v0", "t0"), Positive())
        super().__init__(model, {**shared, "m": Real(groups), "p": Simplex(groups)})
        self.mixing = Weights(groups)
        self.strides = np.ones(self.layout.size)
        self.strides[self.layout.slices["p"]] = _WEIGHT_STRIDE

    def link(self, params: Params, data: Sample) -> Link:
        log = namespace(*params.values()).log
        lines = self.lines(log(params["v0"]), log(params["t0"]), params["m"], params["beta"], data)
        return Link(lines, log(params["p"]))

    def grouping(self) -> Grouping:
        return FanGrouping(self, ("m",))


class FanGrouping(Grouping):
    def positions(self, params: dict[str, ArrayT], data: Sample) -> tuple[ArrayT, ArrayT]:
        lines, beta = self.likelihood.link(params, data).variables
        return lines, beta + 0 * lines

    def _slope_through(
        self, data: Sample, log_v0: ArrayT, log_t0: ArrayT, pooled: ArrayT, uniforms: ArrayT
    ) -> ArrayT:
        """The m of a line through a random row. It leans to `pooled` for a row near the pivot."""
        rows = pick_rows(data, uniforms)
        centre, spread = data.loadings[0, 1], data.loadings[1, 1]
        run = data.features[1][rows] * spread + centre - log_t0
        fall = log_v0 - data.rows.middle()[rows]
        return pooled + (fall - pooled * run) * run / (run * run + (0.4 * spread) ** 2)

    def drawn(self, data: Sample, uniforms: ArrayT) -> dict[str, ArrayT]:
        xp, groups, rough_fit = namespace(uniforms), self.count, data.rough_fit
        centre, spread = data.loadings[0, 1], data.loadings[1, 1]
        # The pivot usually lies before the youngest unit, but it may lie anywhere.
        pivot = xp.where(uniforms[..., 0] < 0.75, -6.0, 4.0) * uniforms[..., 1]
        log_t0 = centre + spread * pivot
        log_v0 = (
            rough_fit.coef[0]
            + rough_fit.coef[1] * pivot
            + rough_fit.spread * (2 * uniforms[..., 2] - 0.7)
        )
        pooled = -rough_fit.coef[1] / spread
        place, share = uniforms[..., 8 : 8 + groups], uniforms[..., 8 + groups : 8 + 2 * groups]
        return {
            "beta": 1.3 / rough_fit.spread * groups ** uniforms[..., 3],
            "v0": xp.exp(log_v0),
            "t0": xp.exp(log_t0),
            "m": self._slope_through(data, log_v0[..., None], log_t0[..., None], pooled, place),
            "p": random_weights(share),
        }

    def moved(self, params: Params, data: Sample, group: Array, uniforms: Array) -> Params:
        log_v0, log_t0, m = jnp.log(params["v0"]), jnp.log(params["t0"]), params["m"][group]
        lever = jnp.hypot(data.loadings[0, 1] - log_t0, data.loadings[1, 1])
        beside = m + (4 * uniforms[1] - 2) / (params["beta"] * lever)
        return {
            "m": jnp.where(
                uniforms[0] < 0.6, beside, self._slope_through(data, log_v0, log_t0, m, uniforms[1])
            )
        }
