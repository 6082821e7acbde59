"""The methods of a `Fit` that need a distribution, and so a built-in model."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from jaxlik.core.arrays import Data
from jaxlik.core.public_calls import public_call
from jaxlik.inference.intervals.limits import Limits
from jaxlik.inference.predictions.residuals import residuals
from jaxlik.inference.predictions.tabulating import Request
from jaxlik.io import tables
from jaxlik.models.families.distribution import FamilyLikelihood
from jaxlik.search.estimate import Estimate

if TYPE_CHECKING:
    from pandas import DataFrame


class Predicting:
    """Predictions, and checks of the fitted distribution."""

    def _estimate(self, what: str) -> Estimate:
        raise NotImplementedError

    def _of_part(self, what: str, part: str | None) -> Estimate:
        return dataclasses.replace(self._estimate(what), part=part)

    def _by_part(
        self, what: str, part: str | None, table: Callable[[Estimate], "DataFrame"]
    ) -> "DataFrame":
        """One table; or for a whole `Joint`, those of its built-in parts, under a column `part`."""
        estimate = self._of_part(what, part)
        members = estimate.setup.likelihood.members()
        names = [each.name for each in members if isinstance(each.likelihood, FamilyLikelihood)]
        if part is not None or len(members) == 1:
            return table(estimate)
        if not names:
            return table(dataclasses.replace(estimate, part=members[0].name))
        return tables.stacked(
            {name: table(dataclasses.replace(estimate, part=name)) for name in names}, "part"
        )

    def _predict(
        self,
        ask: Callable[[Request], "DataFrame"],
        covariates: Data,
        by_group: bool,
        *limits: Any,
        progress: Any = None,
        part: str | None = None,
        **settings: Any,
    ) -> "DataFrame":
        known = [field.name for field in dataclasses.fields(Limits)]
        for name in settings.keys() - known:
            raise TypeError(
                f"This prediction takes no {name}=. Its limits take {', '.join(known)}."
            )
        chosen = Limits(*limits, **settings)
        return self._by_part(
            "Prediction", part, lambda each: ask(Request(each, covariates, chosen, by_group))
        )

    @public_call
    def survival(
        self,
        values: ArrayLike,
        covariates: Data = None,
        level: float = 0.95,
        *,
        given: ArrayLike | None = None,
        method: str = "wald",
        side: str = "both",
        by_group: bool = False,
        **settings: Any,
    ) -> "DataFrame":
        """The probability of exceeding each value.

        Args:
            values: The values, such as times, at which to predict.
            covariates: For a regression, the rows at which to predict: a dict of columns, or a table.
            level: The confidence level.
            given: A value that the unit has already exceeded: one number, or one for each value.
            method: "wald", "sandwich", "profile", "bootstrap" or "parametric", as in `confint`.
            side: "both"; or "lower" or "upper" for a one-sided limit, whose other end is its bound.
            by_group: Give each group of a mixture its own rows; or each cause, as if it acted alone.
            **settings: `n`, `seed`, `clusters`, `design` and `progress`, as in `confint`; and `part`,
                to choose one part of a `Joint`.

        Returns:
            A row for each value and each row of `covariates`, with the `lower` and `upper` limits.

        Raises:
            ModelError: If the model is not built in, if covariates are missing, or if the fit was
                loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> len(fit.survival([4, 5]))
            2
        """
        return self._predict(
            lambda request: request.survival(values, given),
            covariates,
            by_group,
            level,
            method,
            side,
            **settings,
        )

    @public_call
    def cumulative_hazard(
        self,
        values: ArrayLike,
        covariates: Data = None,
        level: float = 0.95,
        *,
        given: ArrayLike | None = None,
        method: str = "wald",
        side: str = "both",
        by_group: bool = False,
        **settings: Any,
    ) -> "DataFrame":
        """The cumulative hazard at each value, which is minus the logarithm of the survival.

        Args:
            values: The values, such as times, at which to predict.
            covariates: For a regression, the rows at which to predict: a dict of columns, or a table.
            level: The confidence level.
            given: A value that the unit has already exceeded: one number, or one for each value.
            method: "wald", "sandwich", "profile", "bootstrap" or "parametric", as in `confint`.
            side: "both"; or "lower" or "upper" for a one-sided limit.
            by_group: Give each group of a mixture its own rows; or each cause, as if it acted alone.
            **settings: `n`, `seed`, `clusters`, `design` and `progress`, as in `confint`; and `part`,
                to choose one part of a `Joint`.

        Returns:
            A row for each value and each row of `covariates`, with the `lower` and `upper` limits.

        Raises:
            ModelError: If the model is not built in, if covariates are missing, or if the fit was
                loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> len(fit.cumulative_hazard([4, 5]))
            2
        """
        return self._predict(
            lambda request: request.cumulative_hazard(values, given),
            covariates,
            by_group,
            level,
            method,
            side,
            **settings,
        )

    @public_call
    def hazard(
        self,
        values: ArrayLike,
        covariates: Data = None,
        level: float = 0.95,
        *,
        method: str = "wald",
        side: str = "both",
        by_group: bool = False,
        **settings: Any,
    ) -> "DataFrame":
        """The rate of failure at each value, among the units that reach it.

        Args:
            values: The values, such as times, at which to predict.
            covariates: For a regression, the rows at which to predict: a dict of columns, or a table.
            level: The confidence level.
            method: "wald", "sandwich", "profile", "bootstrap" or "parametric", as in `confint`.
            side: "both"; or "lower" or "upper" for a one-sided limit.
            by_group: Give each group of a mixture its own rows; or each cause, as if it acted alone.
            **settings: `n`, `seed`, `clusters`, `design` and `progress`, as in `confint`; and `part`,
                to choose one part of a `Joint`.

        Returns:
            A row for each value and each row of `covariates`, with the `lower` and `upper` limits.

        Raises:
            ModelError: If the model is not built in, if covariates are missing, or if the fit was
                loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> len(fit.hazard([4, 5]))
            2
        """
        return self._predict(
            lambda request: request.hazard(values),
            covariates,
            by_group,
            level,
            method,
            side,
            **settings,
        )

    @public_call
    def quantile(
        self,
        q: ArrayLike,
        covariates: Data = None,
        level: float = 0.95,
        *,
        method: str = "wald",
        side: str = "both",
        by_group: bool = False,
        **settings: Any,
    ) -> "DataFrame":
        """The value below which a given share of the units lies. For 0.1 that is the B10 life.

        Args:
            q: One share or several, between 0 and 1.
            covariates: For a regression, the rows at which to predict: a dict of columns, or a table.
            level: The confidence level.
            method: "wald", "sandwich", "profile", "bootstrap" or "parametric", as in `confint`.
            side: "both"; or "lower" or "upper" for a one-sided limit.
            by_group: Give each group of a mixture its own rows; or each cause, as if it acted alone.
            **settings: `n`, `seed`, `clusters`, `design` and `progress`, as in `confint`; and `part`,
                to choose one part of a `Joint`.

        Returns:
            A row for each share and each row of `covariates`, with the `lower` and `upper` limits.

        Raises:
            ModelError: If the model is not built in, if covariates are missing, or if the fit was
                loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> len(fit.quantile(0.1, side="lower"))
            1
        """
        return self._predict(
            lambda request: request.quantile(q),
            covariates,
            by_group,
            level,
            method,
            side,
            **settings,
        )

    @public_call
    def mean(
        self,
        covariates: Data = None,
        level: float = 0.95,
        *,
        upto: ArrayLike | None = None,
        method: str = "wald",
        side: str = "both",
        by_group: bool = False,
        **settings: Any,
    ) -> "DataFrame":
        """The mean value, such as the mean life.

        Args:
            covariates: For a regression, the rows at which to predict: a dict of columns, or a table.
            level: The confidence level.
            upto: For a restricted mean: larger values count as this.
            method: "wald", "sandwich", "profile", "bootstrap" or "parametric", as in `confint`.
            side: "both"; or "lower" or "upper" for a one-sided limit.
            by_group: Give each group of a mixture its own rows; or each cause, as if it acted alone.
            **settings: `n`, `seed`, `clusters`, `design` and `progress`, as in `confint`; and `part`,
                to choose one part of a `Joint`.

        Returns:
            A row for each row of `covariates`, with the `lower` and `upper` limits.

        Raises:
            ModelError: If the model is not built in, if covariates are missing, or if the fit was
                loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> len(fit.mean())
            1
        """
        return self._predict(
            lambda request: request.mean(upto),
            covariates,
            by_group,
            level,
            method,
            side,
            **settings,
        )

    @public_call
    def incidence(
        self,
        values: ArrayLike,
        covariates: Data = None,
        level: float = 0.95,
        *,
        method: str = "wald",
        side: str = "both",
        **settings: Any,
    ) -> "DataFrame":
        """The probability of failing by each value from each cause, with all causes acting; or in each
        group.

        Over the causes, these sum to 1 less the survival.

        Args:
            values: The values, such as times, at which to predict.
            covariates: For a regression, the rows at which to predict: a dict of columns, or a table.
            level: The confidence level.
            method: "wald", "sandwich", "profile", "bootstrap" or "parametric", as in `confint`.
            side: "both"; or "lower" or "upper" for a one-sided limit.
            **settings: `n`, `seed`, `clusters`, `design` and `progress`, as in `confint`; and `part`,
                to choose one part of a `Joint`.

        Returns:
            A row for each value, cause and row of `covariates`, with the `lower` and `upper` limits.

        Raises:
            ModelError: If the model is not built in, if covariates are missing, or if the fit was
                loaded from a file.
        """
        return self._predict(
            lambda request: request.incidence(values),
            covariates,
            True,
            level,
            method,
            side,
            **settings,
        )

    def residuals(self, *, part: str | None = None) -> "DataFrame":
        """A row for each observation: its `cox_snell`, `martingale` and `deviance` residuals.

        `lower` and `upper` bound the Cox-Snell residual, which is a unit exponential if the model is
        right. `cox_snell` is its mean between them, or `lower` for a right-censored row.

        Args:
            part: Of a `Joint`, the one that is meant; by default, each.

        Returns:
            A table with those columns.

        Raises:
            ModelError: If the model is not built in.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> len(fit.residuals())
            4
        """
        return self._by_part("A residual", part, residuals)
