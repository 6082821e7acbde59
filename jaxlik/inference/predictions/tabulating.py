"""From a user's values and covariates to a table of predictions."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import Data
from jaxlik.core.parameters.constraints import Interval
from jaxlik.data.table import Columns, covariate_columns, numeric_column, to_rows
from jaxlik.errors import DataError, ModelError, first_row, warn
from jaxlik.inference.intervals.limits import Limits
from jaxlik.inference.members import fitted_member
from jaxlik.inference.predictions import inverted, prediction
from jaxlik.inference.predictions.consistency import check_own_family
from jaxlik.inference.predictions.prediction import POSITIVE, SHARE, Position, Query, predict
from jaxlik.inference.profiles.quantities import WHOLE_LINE
from jaxlik.io import tables
from jaxlik.limits import check_memory
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.search.estimate import Estimate

if TYPE_CHECKING:
    from pandas import DataFrame

_BYTES_PER_SLOPE = 64
"""For the derivative of one prediction in one parameter, with its intermediate arrays."""
_INTEGRAL_NODES = 400
"""About how many times as much an integral takes."""


@dataclasses.dataclass(frozen=True)
class Request:
    """What all predictions take. Each method gives a row for each row of covariates, group and value."""

    estimate: Estimate
    covariates: Data
    limits: Limits
    by_group: bool = False

    def _crossed(
        self, name: str, values: ArrayLike, given: ArrayLike | None = None, cost: int = 1
    ) -> tuple[Query, dict[str, Any]]:
        """The query, and the table's keys."""
        likelihood, fitted = self._likelihood, fitted_member(self.estimate)
        at = np.atleast_1d(numeric_column(values, name))
        columns = covariate_columns(self.covariates)
        if not len(at):
            raise DataError(f"{name} is empty. Give at least one number.")
        if self.by_group and likelihood.n_groups == 1:
            raise ModelError(f"{likelihood.name} has no groups or causes to predict by.")
        _check_columns(likelihood, columns)
        design = likelihood.design_at(columns, fitted.data)
        check_own_family(likelihood, fitted.flat, design)
        groups = np.array(likelihood.group_names() if self.by_group else [0], object)
        shape = max(map(len, columns.values()), default=1), len(groups), len(at)
        count = int(np.prod(shape))
        each = cost * _BYTES_PER_SLOPE * likelihood.layout.size * likelihood.n_groups
        check_memory(f"{count:,} predictions", count, each, "predictions", "ask for them in parts")
        rows, group, place = np.indices(shape).reshape(3, -1)
        if given is not None:
            given = to_rows(numeric_column(given, "given"), len(at), "given")[place]
        ours = {
            likelihood.life_type.group_word: groups[group].tolist() if self.by_group else None,
            "given": given,
            name: at[place] if name else None,
        }
        keys = tables.beside(
            {key: column[rows] for key, column in columns.items()},
            {key: column for key, column in ours.items() if column is not None},
        )
        return Query(design.pick(rows), at[place], given, group if self.by_group else None), keys

    def _table(
        self, position: Position, axis: Interval, query: Query, keys: dict[str, Any]
    ) -> "DataFrame":
        return self._tabulated(keys, predict(self.estimate, position, axis, query, self.limits))

    def _tabulated(self, keys: dict[str, Any], columns: np.ndarray) -> "DataFrame":
        if (lost := np.isnan(columns[0])).any() and np.isfinite(self.estimate.flat).all():
            warn(
                f"The prediction in {first_row(lost)} is NaN. It is not defined there, as beyond the "
                "end of the support, or its root or integral could not be verified.",
                UserWarning,
            )
        named = dict(zip(("estimate", "se", "lower", "upper"), columns, strict=True))
        return tables.frame(tables.beside(keys, named))

    @property
    def _likelihood(self) -> FamilyLikelihood:
        return prediction.family_of(self.estimate, "Prediction")

    @property
    def _law(self) -> Any:
        return self._likelihood.law

    @property
    def _value_axis(self) -> Interval:
        return POSITIVE if self._law.logarithmic or self._law.discrete else WHOLE_LINE

    def survival(self, values: ArrayLike, given: ArrayLike | None) -> "DataFrame":
        query, keys = self._crossed("value", values, given)
        return self._tabulated(keys, prediction.survival(self.estimate, query, self.limits))

    def cumulative_hazard(self, values: ArrayLike, given: ArrayLike | None) -> "DataFrame":
        return self._table(
            prediction.cumulative_hazard, POSITIVE, *self._crossed("value", values, given)
        )

    def hazard(self, values: ArrayLike) -> "DataFrame":
        query, keys = self._crossed("value", values)
        if not np.isfinite(query.at).all():
            raise DataError("The hazard needs finite values.")
        return self._table(prediction.hazard, POSITIVE, query, keys)

    def incidence(self, values: ArrayLike) -> "DataFrame":
        crossed = self._crossed("value", values, cost=_INTEGRAL_NODES)
        return self._table(prediction.incidence, SHARE, *crossed)

    def mean(self, upto: ArrayLike | None) -> "DataFrame":
        if upto is None or (np.ndim(upto) == 0 and upto == np.inf):
            return self._table(prediction.mean, self._value_axis, *self._crossed("", 0.0))
        query, keys = self._crossed("upto", upto, cost=_INTEGRAL_NODES)
        if not (np.isfinite(query.at) & ((query.at > 0) | (not self._law.logarithmic))).all():
            raise DataError(
                f"upto must be finite, and above 0 for a positive family, not {upto!r}."
            )
        return self._table(prediction.restricted_mean, self._value_axis, query, keys)

    def quantile(self, q: ArrayLike) -> "DataFrame":
        query, keys = self._crossed("q", q)
        if not ((query.at > 0) & (query.at < 1)).all():
            raise DataError(f"q must lie strictly between 0 and 1, such as 0.1, not {q!r}.")
        if self._law.discrete:
            return self._tabulated(keys, inverted.of_counts(self.estimate, query, self.limits))
        if self._likelihood.life_type.can_outlast and not self.by_group:
            found = inverted.with_cure(self.estimate, self._value_axis, query, self.limits)
            return self._tabulated(keys, found)
        return self._table(prediction.quantile, self._value_axis, query, keys)


def _check_columns(likelihood: FamilyLikelihood, columns: Columns) -> None:
    """The table repeats the columns that it is given, which must not suggest that they played a part."""
    needed, known = likelihood.covariate_names(), likelihood.known_column
    if needed and not columns:
        raise DataError(
            f"{likelihood.name} needs covariates= to predict at, with {', '.join(map(repr, needed))}."
        )
    if known is not None and columns.find(known) and known not in needed:
        warn(
            f"The column {known!r} plays no part in a prediction. For each level, use by_group=True.",
            UserWarning,
        )
    elif columns and not needed:
        warn(
            f"{likelihood.name} has no formula, so the covariates play no part in a prediction.",
            UserWarning,
        )
