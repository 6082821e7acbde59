"""The likelihood of one family, with or without a regression on its location."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlik.compiled.owner import Programs
from jaxlik.core.arrays import TINY, Array, Params, is_traced, namespace
from jaxlik.core.constraints import Constraint, Positive, Real
from jaxlik.core.layout import Layout
from jaxlik.core.missing import MissingData
from jaxlik.core.observations import Observations
from jaxlik.data.formula import Terms
from jaxlik.errors import ModelError
from jaxlik.models.cells import rows as row_tools
from jaxlik.models.cells.likelihood import CellLikelihood
from jaxlik.models.cells.mixing import Link
from jaxlik.models.cells.rows import RoughFit, Rows, Sample
from jaxlik.models.cells.special import Probability
from jaxlik.models.families.advice import plain_advice
from jaxlik.models.families.imputation import CellMissingData
from jaxlik.models.families.law import Law, Variables


def constraints_of(law: Any, coefficients: int | None) -> dict[str, Constraint]:
    """The parameters of a family or its law; `coefficients` is their number in a regression."""
    if coefficients is not None:
        return {
            "coef": Real(coefficients),
            **({"sigma": Positive()} if law.spread else {}),
            **law.shapes,
        }
    location = Real() if law.location == "mu" else Positive()
    return {
        law.location: location,
        **({law.spread: Positive()} if law.spread else {}),
        **law.shapes,
    }


def rows_of(law: Law, lower: Array, upper: Array) -> Rows:
    """Bounds in the data's units, as rows on a law's working axis."""
    floor = 0.0 if law.logarithmic else -TINY if law.discrete else -np.inf
    return row_tools.make_rows(lower, upper, floor, law.logarithmic, law.costly_tails)


def check_support(law: Law, data: Observations) -> None:
    if is_traced((data.lower, data.upper, data.entry)):
        return
    if law.logarithmic:
        row_tools.check_positive(data, law.name)
    elif law.discrete:
        row_tools.check_whole(data, law.name)


def make_sample(
    law: Law,
    data: Observations,
    lengths: Sequence[int] | int,
    features: Array | None = None,
    loadings: Array | None = None,
    size: int | None = None,
) -> Sample:
    """Pad and transform observations. Several `lengths` stack the data sets laid end to end."""
    check_support(law, data)
    index, real = row_tools.padding(lengths, size)
    if law.moving_support and not is_traced(data.count) and not data.count.all():
        # A row of no units must not limit the support, so it takes the values of one that counts.
        real = real & (data.count[index] > 0)
        index = np.where(real, index, np.take_along_axis(index, real.argmax(-1, keepdims=True), -1))
    lower, upper, count = data.lower.take(index), data.upper.take(index), data.count.take(index)
    count *= real
    xp = namespace(lower, upper, count, data.entry)
    entries = None
    if data.entry is not None:
        entry = data.entry[index]
        lower = xp.where(lower == upper, lower, xp.maximum(lower, entry))
        entries = rows_of(law, entry, xp.full(entry.shape, np.inf))._replace(exact=None)
    rows = rows_of(law, lower, upper)
    features = None if features is None else features[:, index]
    threshold = 0 * count[..., 0]
    if law.moving_support in law.shapes:
        least, most = rows.low.min(-1), rows.middle().max(-1)
        threshold = least - 0.15 * xp.where(most > least, most - least, abs(least) + (least == 0))
    rough_fit = row_tools.least_squares(law.working(rows, threshold), count, features)
    return Sample(
        rows,
        count,
        entries,
        features,
        loadings,
        RoughFit(*rough_fit, threshold),
        np.asarray(lengths),
    )


class FamilyLikelihood(CellLikelihood):
    """Cells that follow one `Law`. Single distributions and their mixtures both build on this."""

    law: Law
    impute = True
    """Whether EM treats the value inside a censored row as missing."""

    def cells(self, rows: Rows, variables: Variables) -> Probability:
        return self.law.probability(rows, variables)

    def missing(self) -> MissingData:
        law, name = self.law, self.law.name
        if law.moving_support:
            raise ModelError(
                f"EM does not apply to {name}: its support moves with the parameter "
                f"{law.moving_support}, so Q is minus infinity wherever the support shrinks, and "
                "the iterates stop short of the maximum. Use the default solver."
            )
        if law.discrete and self.impute:
            raise ModelError(
                f"EM fills in censored values only for continuous families, and {name} is "
                "discrete. Use the default solver, or for a Mixture, impute=False."
            )
        return CellMissingData(self, law if self.impute else None)

    def params_of(self, variables: Variables, data: Sample) -> Params:
        """The inverse of `link`, for one group."""
        raise NotImplementedError

    def features_for(self, covariates: Any, data: Sample) -> Array | None:
        """The features of new rows, on the scale of those in `data`."""
        return None

    def advice(self, data: Sample) -> str:
        return plain_advice(data, self.law, self.term_names())

    def term_names(self) -> list[str]:
        return []


class Distribution(FamilyLikelihood):
    """One family. `formula` is given in a regression."""

    def __init__(
        self, law: Law, name: str, programs: Programs, formula: Terms | None = None
    ) -> None:
        self.law, self.name, self.formula = law, name, formula
        names = self.term_names()
        self.layout = Layout(constraints_of(law, len(names) or None), {"coef": names})
        self.programs = programs.variant(len(names))
        self.spread_name = law.spread and ("sigma" if names else law.spread)

    def term_names(self) -> list[str]:
        return [] if self.formula is None else self.formula.names

    def variables(self, params: Params, loadings: Array | None) -> list[Array]:
        """Each with a last axis, of the features or of length 1. Leading axes are kept."""
        law, xp = self.law, namespace(*params.values())
        if loadings is not None:
            location = (loadings * params["coef"][..., None, :]).sum(-1)
        else:
            own = params[law.location]
            location = (own if law.location == "mu" else xp.log(own))[..., None]
        rest = [params[name] for name in law.shapes]
        if self.spread_name:
            spread = params[self.spread_name]
            rest.insert(0, 1 / spread if self.spread_name == "sigma" else spread)
        return [location, *(value[..., None] for value in rest)]

    def params_of(self, variables: Variables, data: Sample) -> Params:
        law, xp = self.law, namespace(*variables)
        location, rest = variables[0], [value[..., 0] for value in variables[1:]]
        if data.loadings is not None:
            inverse = namespace(data.loadings).linalg.inv(data.loadings)
            params = {"coef": (inverse * location[..., None, :]).sum(-1)}
        else:
            params = {
                law.location: location[..., 0] if law.location == "mu" else xp.exp(location[..., 0])
            }
        if self.spread_name:
            rate = rest.pop(0)
            params[self.spread_name] = 1 / rate if self.spread_name == "sigma" else rate
        return params | dict(zip(law.shapes, rest, strict=True))

    def link(self, params: Params, data: Sample) -> Link:
        return Link([value[..., None, :] for value in self.variables(params, data.loadings)], None)

    def guess(self, data: Any, narrowing: Array = 1.0) -> list[Array]:
        """Variables that match the rough fit's moments, with its spread divided by `narrowing`."""
        rough_fit = data.rough_fit
        offset, *rest = self.law.guess(
            rough_fit.spread / narrowing, rough_fit.top, rough_fit.threshold
        )
        location = rough_fit.coef + offset[..., None] * level(data)
        return [location, *((value + 0 * offset)[..., None] for value in rest)]

    def starts(self, data: Sample, seed: int) -> Array:
        flat = self.layout.flatten(self.params_of(self.guess(data), data))
        return flat.reshape(-1, self.layout.size)

    def metric(self, data: Any) -> dict[str, np.ndarray]:
        spread = data.rough_fit.spread
        if is_traced(data):
            return (
                {} if data.loadings is None or is_traced(data.loadings) else {"coef": data.loadings}
            )
        metric = {}
        if data.loadings is not None:
            metric["coef"] = data.loadings / (spread if self.law.spread else 1.0)
        elif self.law.location == "mu":
            metric["mu"] = np.asarray(1 / spread)
        if self.law.moving_support in self.law.shapes:
            metric["threshold"] = np.asarray(
                0.15 / (data.rows.low.min() - data.rough_fit.threshold)
            )
        return metric

    def features_for(self, covariates: Any, data: Sample) -> Array | None:
        if self.formula is None:
            return None
        return np.linalg.solve(np.transpose(data.loadings), self.formula.matrix(covariates).T)


def level(data: Sample) -> Array:
    """The coefficients on the features that raise every row's location by about 1."""
    if data.features is None:
        return 1.0
    return (data.features * data.count).sum(-1) / data.count.sum(-1)
