"""The likelihood of one family, with or without a regression on its location."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxlik.core.arrays import AnyArray, Array, ArrayT, Data, Params, Scalar, is_traced, namespace
from jaxlik.core.likelihoods.identity import Identity
from jaxlik.core.likelihoods.missing import MissingData
from jaxlik.core.parameters.constraints import Constraint, Positive, Real
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.samples.observations import (
    Observations,
    bounds_of,
    is_truncated,
    weighted_counts,
    weights_of,
    window_of,
)
from jaxlik.data.table import covariate_columns
from jaxlik.errors import ModelError
from jaxlik.models.cells import rows as row_tools
from jaxlik.models.cells.likelihood import CellLikelihood
from jaxlik.models.cells.mixing import Link
from jaxlik.models.cells.rows import NO_DESIGN, Field, RoughFit, Rows, Sample
from jaxlik.models.cells.special import Probability
from jaxlik.models.families import limiting
from jaxlik.models.families.advice import plain_advice
from jaxlik.models.families.imputation import CellMissingData
from jaxlik.models.families.known import Known
from jaxlik.models.families.law import Law, Variables
from jaxlik.models.families.life import Life
from jaxlik.models.families.odds import Odds
from jaxlik.models.families.regression import Regression


def constraints_of(
    law: Any, coefficients: int | None = None, spread_coefficients: int | None = None
) -> dict[str, Constraint]:
    """The parameters of a family or its law, given how many coefficients each formula has."""
    if coefficients is not None:
        spread = (
            {"log_sigma": Real(spread_coefficients)}
            if spread_coefficients
            else {"sigma": Positive()}
        )
        return {"coef": Real(coefficients), **(spread if law.spread else {}), **law.shapes}
    location = Real() if law.location == "mu" else Positive()
    return {
        law.location: location,
        **({law.spread: Positive()} if law.spread else {}),
        **law.shapes,
    }


def check_support(law: Law, data: Observations) -> None:
    if is_traced((data.lower, data.upper, data.entry, data.cutoff)):
        return
    if law.logarithmic:
        row_tools.check_positive(data, law.name)
    elif law.discrete:
        row_tools.check_whole(data, law.name)


def make_sample(
    law: Law,
    data: Observations,
    lengths: Sequence[int] | int,
    design: Sample = NO_DESIGN,
    size: int | None = None,
) -> Sample:
    """Pad and transform observations. Several `lengths` stack the data sets laid end to end."""
    check_support(law, data)
    count = weighted_counts(data)
    if data.weight is not None:
        design = design._replace(extras=design.extras._replace(weight=weights_of(data)))
    # A row of no units must not limit a support that moves.
    idle_rows = law.moving_support and not is_traced(count) and not count.all()
    padding = row_tools.padding_for(lengths, size, count if idle_rows else None)
    (lower, upper), count = map(padding.of, bounds_of(data)), padding.of_counts(count)
    xp = namespace(lower, upper, count)
    entries = None
    if is_truncated(data):
        entries = law.rows(*map(padding.of, window_of(data)))._replace(exact=None)
    rows = law.rows(lower, upper)
    design = design if design is NO_DESIGN else design.rearranged(padding.of)
    threshold = 0 * count[..., 0]
    if law.moving_support in law.shapes:
        least, most = rows.low.min(-1), rows.middle().max(-1)
        threshold = least - 0.15 * xp.where(most > least, most - least, abs(least) + (least == 0))
    values = _less_offset(law.working(rows, threshold), design)
    rough_fit = RoughFit(*row_tools.least_squares(values, count, design.features), threshold)
    return design._replace(
        rows=rows, count=count, entries=entries, rough_fit=rough_fit, length=np.asarray(lengths)
    )


def _less_offset(values: Array, data: Sample) -> Array:
    return values if data.extras.offset is None else values - data.extras.offset


class FamilyLikelihood(CellLikelihood):
    """Cells that follow one `Law`. Single distributions and their mixtures both build on this."""

    law: Law
    life_type: type[Life] = Life
    structure = "one group"
    """How its groups are combined."""
    regression: Regression | None = None
    odds: Odds | None = None
    """A formula for the groups' weights."""
    known_column: str | None = None
    """The covariate that gives some rows' groups or causes."""
    impute = True
    """Whether EM treats the value inside a censored row as missing."""

    @property
    def keeps_digits(self) -> bool:  # type: ignore[override]
        return self.law.is_built_in

    @property
    def has_forward_mode(self) -> bool:  # type: ignore[override]
        return self.law.is_built_in

    def cells(self, rows: Rows, variables: Variables) -> Probability:
        return self.life_type(self.law, variables).cells(rows)

    def life(self, params: Params, design: Sample) -> Life:
        """The distribution of the value of a unit in each row of the design."""
        link = self.link(params, design)
        return self.life_type(self.law.on_whole_line, link.at(design), link.log_weights_at(design))

    def group_names(self) -> list[Hashable]:
        """Of the groups that have a distribution of their own."""
        return list(range(self.n_groups))

    def rough_values(self, data: Sample) -> Array:
        """One point of the location's axis for each row, less its offset."""
        return _less_offset(self.law.working(data.rows, data.rough_fit.threshold), data)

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

    def params_of(self, variables: Sequence[ArrayT], data: Sample) -> dict[str, ArrayT]:
        """The inverse of `link`, for one group."""
        raise NotImplementedError

    def design_at(self, covariates: Data, data: Sample) -> Sample:
        """The design of new rows, on the scale of that in `data`."""
        design = self.location_design_at(covariates, data)
        return design if self.odds is None else self.odds.at(covariates, design)

    def location_design_at(self, covariates: Data, data: Sample) -> Sample:
        """The same, without any formula for the weights."""
        return NO_DESIGN if self.regression is None else self.regression.at(covariates, data)

    def covariate_names(self) -> list[str]:
        of_weights = [] if self.odds is None else self.odds.covariate_names()
        return list(dict.fromkeys(self.location_covariates() + of_weights))

    def location_covariates(self) -> list[str]:
        return [] if self.regression is None else self.regression.covariate_names()

    def with_new_rows(self, rows: Data, fitted: Sample) -> tuple[CellLikelihood, Sample]:
        data = row_tools.as_observations(rows)
        design = self.design_at(covariate_columns(data.covariates, len(data)), fitted)
        extras = design.extras._replace(group=self.known_groups(data))
        return self, make_sample(self.law, data, len(data), design._replace(extras=extras))

    def known_groups(self, data: Observations) -> np.ndarray | None:
        """As `Extras.group`, for new rows. They need not have the column."""
        column, word = self.known_column, self.life_type.group_word
        if column is None or data.covariates.find(column) is None:
            return None
        applies = data.upper < np.inf if word == "cause" else True
        return Known.read(
            data.covariates, column, word, self.n_groups, applies, self.group_names()
        ).numbers

    def advice(self, data: Sample) -> str:
        terms = [] if self.regression is None else self.regression.location.names
        return plain_advice(data, self.law, terms)


class Distribution(FamilyLikelihood):
    """One family, perhaps with a regression."""

    def __init__(
        self, law: Law, name: str, identity: Identity, regression: Regression | None = None
    ) -> None:
        self.law, self.name, self.regression = law, name, regression
        labels = {} if regression is None else regression.labels()
        sizes = [len(each) for each in labels.values()]
        self.layout = Layout(constraints_of(law, *sizes), labels)
        self.identity = identity.variant(*(sizes or [0]))
        own_name = "log_sigma" if "log_sigma" in labels else "sigma" if labels else law.spread
        self.spread_name = law.spread and own_name

    def variables(
        self, params: Mapping[str, Field], loadings: AnyArray | None, centre: Field = None
    ) -> list[Field]:
        """Each with a last axis, of the features or of length 1. Leading axes are kept.

        Args:
            centre: The row of the spread's design matrix at which to take it, if it has a formula.
        """
        law, xp = self.law, namespace(*params.values())
        if loadings is not None:
            location = (loadings * params["coef"][..., None, :]).sum(-1)
        else:
            own = params[law.location]
            location = (own if law.location == "mu" else xp.log(own))[..., None]
        rest = [params[name] for name in law.shapes]
        if self.spread_name == "log_sigma":
            rest.insert(0, xp.exp(-(centre * params["log_sigma"]).sum(-1)))
        elif self.spread_name:
            spread = params[self.spread_name]
            rest.insert(0, 1 / spread if self.spread_name == "sigma" else spread)
        return [location, *(value[..., None] for value in rest)]

    def params_of(self, variables: Sequence[ArrayT], data: Sample) -> dict[str, ArrayT]:
        law, xp = self.law, namespace(*variables)
        location, rest = variables[0], [value[..., 0] for value in variables[1:]]
        if data.loadings is not None:
            inverse = namespace(data.loadings).linalg.inv(data.loadings)
            params = {"coef": (inverse * location[..., None, :]).sum(-1)}
        else:
            params = {
                law.location: location[..., 0] if law.location == "mu" else xp.exp(location[..., 0])
            }
        if data.spread_basis is not None:
            params["log_sigma"] = -xp.log(rest.pop(0))[..., None] * data.spread_basis.constant
        elif self.spread_name:
            rate = rest.pop(0)
            params[self.spread_name] = 1 / rate if self.spread_name == "sigma" else rate
        return params | dict(zip(law.shapes, rest, strict=True))

    def link(self, params: Params, data: Sample) -> Link:
        basis = data.spread_basis
        variables = self.variables(params, data.loadings, basis and basis.centre)
        tilt = basis and params["log_sigma"][..., None, :]
        return Link([value[..., None, :] for value in variables], None, tilt)

    def guess(self, data: Sample, narrowing: Scalar = 1.0) -> list[Field]:
        """Variables that match the rough fit's moments, with its spread divided by `narrowing`."""
        rough_fit = data.rough_fit
        offset, *rest = self.law.guess(
            rough_fit.spread / narrowing, rough_fit.largest, rough_fit.threshold
        )
        location = rough_fit.coef + offset[..., None] * level(data)
        return [location, *((value + 0 * offset)[..., None] for value in rest)]

    def nearing_limit(self, flat: np.ndarray) -> np.ndarray:
        return limiting.directions(self.law, self.layout, flat)

    def on_limit(self, flat: np.ndarray, data: Sample) -> str:
        return limiting.sentence(self.law, self.layout, flat, data)

    def starts(self, data: Sample, seed: int) -> np.ndarray:
        flat = self.layout.flatten(self.params_of(self.guess(data), data))
        return flat.reshape(-1, self.layout.size)

    def metric(self, data: Sample) -> dict[str, np.ndarray]:
        spread = data.rough_fit.spread
        metric = {}
        if data.spread_basis is not None and not is_traced(data.spread_basis):
            metric["log_sigma"] = data.spread_basis.loadings
        if is_traced(data):
            known = data.loadings is not None and not is_traced(data.loadings)
            return metric | ({"coef": data.loadings} if known else {})
        if data.loadings is not None:
            metric["coef"] = data.loadings / (spread if self.law.spread else 1.0)
        elif self.law.location == "mu":
            metric["mu"] = np.asarray(1 / spread)
        if self.law.moving_support in self.law.shapes:
            metric["threshold"] = np.asarray(
                0.15 / (data.rows.low.min() - data.rough_fit.threshold)
            )
        return metric


def level(data: Sample) -> Scalar:
    """The coefficients on the features that raise every row's location by about 1."""
    if data.features is None:
        return 1.0
    return (data.features * data.count).sum(-1) / data.count.sum(-1)
