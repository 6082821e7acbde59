"""From a user's values and covariates to a table of predictions."""

import dataclasses
from typing import Any

import numpy as np

from jaxlik.core.constraints import Interval
from jaxlik.data.table import Columns, covariate_columns, numeric_column, to_rows
from jaxlik.errors import DataError, ModelError, warn
from jaxlik.inference import prediction
from jaxlik.inference.estimate import Estimate
from jaxlik.inference.limits import Limits
from jaxlik.inference.prediction import POSITIVE, SHARE, Query, predict
from jaxlik.inference.quantities import WHOLE_LINE
from jaxlik.io import tables
from jaxlik.limits import check_memory
from jaxlik.models.families.distribution import FamilyLikelihood

_BYTES_PER_SLOPE = 64
"""For the derivative of one prediction in one parameter, with its intermediate arrays."""
_INTEGRAL_NODES = 400
"""About how many times as much an integral takes."""
_LARGEST_COUNT = 2.0**40
_WIDENINGS, _PRECISION = 8, 1e-7


@dataclasses.dataclass(frozen=True)
class Request:
    """What all predictions take. Each method gives a row for each row of covariates, group and value."""

    estimate: Estimate
    covariates: Any
    limits: Limits
    by_group: bool = False

    def _crossed(
        self, name: str, values: Any, given: Any = None, cost: int = 1
    ) -> tuple[Query, dict[str, Any]]:
        """The query, and the table's keys."""
        likelihood = self._likelihood
        at, columns = (
            np.atleast_1d(numeric_column(values, name)),
            covariate_columns(self.covariates),
        )
        if not len(at):
            raise DataError(f"{name} is empty. Give at least one number.")
        if self.by_group and likelihood.n_groups == 1:
            raise ModelError(f"{likelihood.name} has no groups or causes to predict by.")
        _check_columns(likelihood, columns)
        design = likelihood.design_at(columns, self.estimate.setup.data)
        groups = np.array(likelihood.group_names() if self.by_group else [0], object)
        shape = max(map(len, columns.values()), default=1), len(groups), len(at)
        each, count = (
            cost * _BYTES_PER_SLOPE * likelihood.layout.size * likelihood.n_groups,
            int(np.prod(shape)),
        )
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

    def _table(self, position: Any, axis: Interval, query: Query, keys: dict[str, Any]) -> Any:
        return _as_table(keys, predict(self.estimate, position, axis, query, self.limits))

    @property
    def _likelihood(self) -> FamilyLikelihood:
        return prediction.family_of(self.estimate, "Prediction")

    @property
    def _law(self) -> Any:
        return self._likelihood.law

    @property
    def _value_axis(self) -> Interval:
        return POSITIVE if self._law.logarithmic or self._law.discrete else WHOLE_LINE

    def survival(self, values: Any, given: Any) -> Any:
        query, keys = self._crossed("value", values, given)
        return _as_table(keys, prediction.survival(self.estimate, query, self.limits))

    def cumulative_hazard(self, values: Any, given: Any) -> Any:
        return self._table(
            prediction.cumulative_hazard, POSITIVE, *self._crossed("value", values, given)
        )

    def hazard(self, values: Any) -> Any:
        query, keys = self._crossed("value", values)
        if not np.isfinite(query.at).all():
            raise DataError("The hazard needs finite values.")
        return self._table(prediction.hazard, POSITIVE, query, keys)

    def incidence(self, values: Any) -> Any:
        crossed = self._crossed("value", values, cost=_INTEGRAL_NODES)
        return self._table(prediction.incidence, SHARE, *crossed)

    def mean(self, upto: Any) -> Any:
        if upto is None or (np.ndim(upto) == 0 and upto == np.inf):
            return self._table(prediction.mean, self._value_axis, *self._crossed("", 0.0))
        query, keys = self._crossed("upto", upto, cost=_INTEGRAL_NODES)
        if not (np.isfinite(query.at) & ((query.at > 0) | (not self._law.logarithmic))).all():
            raise DataError(
                f"upto must be finite, and above 0 for a positive family, not {upto!r}."
            )
        return self._table(prediction.restricted_mean, self._value_axis, query, keys)

    def quantile(self, q: Any) -> Any:
        query, keys = self._crossed("q", q)
        if not ((query.at > 0) & (query.at < 1)).all():
            raise DataError(f"q must lie strictly between 0 and 1, such as 0.1, not {q!r}.")
        if self._likelihood.life_type.can_outlast and not (self.by_group or self._law.discrete):
            return _as_table(keys, self._quantiles_with_cure(query))
        if not self._law.discrete:
            return self._table(prediction.quantile, self._value_axis, query, keys)
        estimate, lower, upper = (self._count_where(query, column) for column in (0, 2, 3))
        return _as_table(keys, [estimate, np.nan * estimate, lower, upper])

    def _quantiles_with_cure(self, query: Query) -> np.ndarray:
        """A quantile, or a limit of it, is infinite if the survival or its limit never falls that far."""
        never = prediction.survival(
            self.estimate, query.pick([0])._replace(at=np.array([np.inf])), self.limits
        )
        infinite, _, _, open_ended = never >= 1 - query.at
        limits, found = self.limits, np.full((4, len(query.at)), np.inf)
        # Following a profile to infinity would end in a doubt. There, only its lower end is sought.
        lower_only = dataclasses.replace(
            limits, level=(1 + limits.two_sided_level) / 2, side="lower"
        )
        open_ended &= limits.method == "profile" and limits.side == "both"
        for rows, own in ((~open_ended, limits), (open_ended, lower_only)):
            if rows.any():
                found[:, rows] = predict(
                    self.estimate, prediction.quantile, self._value_axis, query.pick(rows), own
                )
        for row in np.flatnonzero(infinite & ~np.isnan(never[2])):
            reached = never[2, 0] < 1 - query.at[row]
            found[2:, row] = (
                self._earliest(query.pick([row]), lower_only) if reached else np.inf,
                np.inf,
            )
        return found

    def _earliest(self, query: Query, lower_only: Limits) -> float:
        """Where the lower limit of the survival falls to 1 - q."""
        from scipy.optimize import brentq

        axis = self._value_axis
        if self.limits.side == "upper":
            return axis.low

        def excess(position: float) -> float:
            at = query._replace(at=axis.constrain(np.array([position]), None, None))
            return float(
                prediction.survival(self.estimate, at, lower_only)[2, 0] - (1 - query.at[0])
            )

        # The quartiles of the units that do fail give a place to start from, and a length.
        quartiles = query.pick([0, 0])._replace(at=np.array([0.25, 0.75]), group=np.zeros(2, int))
        low, high = prediction.evaluate(
            self._likelihood, prediction.quantile, quartiles, self.estimate.flat
        )[1]
        for _ in range(_WIDENINGS):
            too_late, too_early = excess(low) < 0, excess(high) > 0
            if not (too_late or too_early):
                return float(
                    axis.constrain(
                        np.asarray(brentq(excess, low, high, xtol=_PRECISION * (high - low))),
                        None,
                        None,
                    )
                )
            low, high = low - too_late * (high - low), high + too_early * (high - low)
        return np.nan

    def _count_where(self, query: Query, column: int) -> np.ndarray:
        """A count's quantile has no derivative, so it is read off the survival or its limits."""
        if column and self.limits.side == ("upper" if column == 2 else "lower"):
            return np.full(len(query.at), 0.0 if column == 2 else np.inf)
        limits = self.limits if column else Limits()

        def survives(counts: np.ndarray) -> np.ndarray:
            curve = prediction.survival(self.estimate, query._replace(at=counts), limits)[column]
            return np.where(np.isnan(curve), np.nan, curve > 1 - query.at)

        below, above = np.full(len(query.at), -1.0), np.full(len(query.at), np.inf)
        while (open_rows := (above - below > 1) & (below < _LARGEST_COUNT)).any():
            middle = np.where(above < np.inf, np.ceil((below + above) / 2), 2 * below + 2)
            beyond = survives(np.nan_to_num(middle))
            below = np.where(open_rows & (beyond == 1), middle, below)
            above = np.where(open_rows & (beyond != 1), middle + 0 * beyond, above)
        return above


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


def _as_table(keys: dict[str, Any], columns: Any) -> Any:
    named = dict(zip(("estimate", "se", "lower", "upper"), columns, strict=True))
    return tables.frame(tables.beside(keys, named))
