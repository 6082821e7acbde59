"""The result of one fit. The computing behind its methods is in `jaxlik.inference`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import Data, HostParams, Params, Tree
from jaxlik.core.linalg import row_norms
from jaxlik.core.packing import IfPicklable
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.public_calls import new_call, public_call
from jaxlik.core.samples.weights import not_a_likelihood
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status, is_supremum
from jaxlik.core.tracing.counting import EVALUATIONS
from jaxlik.errors import ModelError, warn
from jaxlik.execution.ordering import in_order
from jaxlik.fitting.plotting import Plotting
from jaxlik.fitting.reporting import data_record, explanation, model_record, trace_tables
from jaxlik.inference import information, restrictions
from jaxlik.inference.convergence import Convergence, convergence_of
from jaxlik.inference.intervals import bootstrap, wald
from jaxlik.inference.intervals.functions import Function
from jaxlik.inference.intervals.limits import Limits, Numbers
from jaxlik.inference.intervals.sampling import normal_draws
from jaxlik.inference.penalty import penalty_at
from jaxlik.inference.profiles import profile
from jaxlik.inference.profiles.holding import hold_boundary
from jaxlik.inference.profiles.quantities import Labels, quantity_of_label
from jaxlik.io import tables
from jaxlik.io.saved import LIVE, Metadata, Saved, describe
from jaxlik.search.estimate import Estimate
from jaxlik.solvers.protocol import Solver
from jaxlik.verdict.messages import on_holding
from jaxlik.verdict.results import Outcome

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Saved, tables.Displayed, Plotting):
    """An estimate, the verdict on it, and what can be inferred from it.

    Standard errors and Wald intervals are NaN unless the status is `CONVERGED`.
    """

    params: HostParams
    loglik: float
    status: Status
    message: str
    n_steps: int
    evaluations: dict[str, int]
    """How many values, gradients, Hessians and E-steps the solver asked for."""
    n_params: int
    """The number of free parameters."""
    n_obs: float
    """The number of observations. It is NaN where the data leave it in doubt: see `Model`'s `n_obs`."""
    metadata: Metadata
    """The model's name, the solver's settings, the seed, checksums of the data, and the versions."""
    trace: Any = None
    """With `trace=True`, a row for each accepted point. Groups keep the order they started in."""
    turning_points: "DataFrame | None" = None
    """For a traced continuation, where `t` turns back: each label, `loglik`, `t` and `step`."""
    mc_error: HostParams | None = None
    """From `MonteCarloEM`: the standard deviation that its sampling leaves in each estimate."""
    _layout: Layout
    _factor: np.ndarray
    _cause: int
    _blame: np.ndarray
    _rivals: np.ndarray
    """As `Estimate.rivals`."""
    _penalty: Sequence[float] | None = None
    """With a prior, the fields of a `Penalty`."""
    _setup: Setup | None = dataclasses.field(default=None, metadata=LIVE)
    _solver: IfPicklable[Solver] = dataclasses.field(default_factory=IfPicklable, metadata=LIVE)

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def n_evals(self) -> int:
        """At how many points the solver evaluated the model."""
        return max(self.evaluations.values())

    @property
    def labels(self) -> list[str]:
        """The name of each single number, in the order of `cov` and of all tables."""
        return list(self._layout.labels)

    @property
    def cov(self) -> np.ndarray:
        """The inverse of the observed information, on the natural scale, in the order of `labels`.

        With sampling weights it is the sandwich.
        """
        return self._factor @ self._factor.T

    @property
    def se(self) -> HostParams:
        """Standard errors, in a dict like `params`. A fixed parameter's is 0."""
        return self._layout.result(self._errors, constant=0.0)

    @property
    def data_loglik(self) -> float:
        """`loglik` without the prior of a `Penalized` model."""
        return self.loglik - (0.0 if self._penalty is None else self._penalty[0])

    @property
    def edf(self) -> float:
        """The effective number of parameters, which is `n_params` unless there is a prior.

        With one, it is the trace of the inverse of the sum's Hessian times the data's. A label on a kink
        or a bound counts for nothing, and it is NaN unless the fit is `CONVERGED` or `BOUNDARY`.
        """
        return float(self.n_params if self._penalty is None else self._penalty[1])

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `data_loglik` and `edf`. With sampling weights it is NaN, and warns."""
        return 2 * self.edf + self._deviance("AIC")

    @property
    def bic(self) -> float:
        """Schwarz's criterion. It is NaN as `aic` is, and where `n_obs` is."""
        return float(np.log(self.n_obs)) * self.edf + self._deviance("BIC")

    def _deviance(self, criterion: str) -> float:
        if is_weighted(self):
            warn(not_a_likelihood(criterion), UserWarning)
            return np.nan
        return -2 * self.data_loglik

    @property
    def rivals(self) -> "DataFrame":
        """The other strict maxima that the search met, the highest first: each label, and `loglik`."""
        points, logliks = self._rivals[:, :-1], self._rivals[:, -1]
        return tables.frame(tables.by_label(self.labels, points, loglik=logliks), name="rival")

    @property
    def _flat(self) -> np.ndarray:
        return self._layout.flatten(self.params)

    @property
    def _errors(self) -> np.ndarray:
        return row_norms(self._factor)

    def _estimate(self, what: str) -> Estimate:
        setup = self._require(self._setup, what)
        estimate = Estimate.at_maximum(setup, self._flat, self.loglik).with_row(
            status=self.status, cause=self._cause, blame=self._blame, factor=self._factor
        )
        return dataclasses.replace(estimate, rivals=self._rivals)

    def _ends(self, limits: Limits, numbers: Numbers) -> np.ndarray:
        return limits.ends(numbers, limits.factor(self._factor, self._estimate), self._estimate)

    @public_call
    def hold_boundary(self) -> "Fit":
        """Fit again, with the parameters that are at a bound or a limit held there.

        The others then have standard errors and intervals, which take the held values as known.

        Returns:
            The new `Fit`; or this one, if it has converged.

        Raises:
            ModelError: If no parameter can be held, or the fit was loaded from a file.
        """
        if self.converged:
            return self
        estimate = self._estimate("Holding a boundary")
        found = hold_boundary(estimate)
        note = on_holding(estimate.setup, found.setup, found.flat)
        held = report(dataclasses.replace(found, note=note), self.metadata["seed"])
        warn_unless_converged(held)
        return held

    def summary(self, level: float = 0.95, *, tests: bool = False) -> "DataFrame":
        """A table of the estimates, with their standard errors and Wald intervals.

        Args:
            level: The confidence level.
            tests: Add `z` and the two-sided `p` of Wald's test that the label is 0. They are NaN for a
                label whose constraint rules out either side of 0: use `likelihood_ratio_test` there.

        Returns:
            A row for each label: `estimate`, `se`, `lower` and `upper`.

        Raises:
            ModelError: If `level` is not between 0 and 1.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.summary()["estimate"].round(3).tolist()
            [5.539, 4.313]
        """
        table = wald.wald_table(self._flat, self._errors, self._layout.bounds, level, self.labels)
        if tests:
            table["z"], table["p"] = wald.wald_test(self._flat, self._errors, self._layout.bounds)
        return table

    @public_call
    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        labels: str | Sequence[str] | None = None,
        n: int = 1000,
        seed: int = 0,
        clusters: ArrayLike | None = None,
        design: Mapping[str, object] | None = None,
        progress: bool | None = None,
    ) -> "DataFrame":
        """Confidence intervals for all labels, or the given ones.

        Args:
            level: The confidence level.
            method: "wald" is symmetric on the log or logit scale, so it respects constraints, and
                "sandwich" is the same with robust errors. "profile" inverts the likelihood-ratio
                test, and ends at the constraint's bound if the profile never falls far enough.
                "bootstrap" takes percentiles over `n` resamples, and "parametric" over `n` data sets
                simulated from the fit.
            labels: One label or a list; by default all.
            n: For the two bootstraps, how many data sets to draw.
            seed: For the two bootstraps.
            clusters: For "sandwich", as in `sandwich`.
            design: For "parametric", settings for the model's `simulate`. A built-in model takes
                the covariates, steps and censoring from the data unless they are given here.
            progress: Whether to show a bar; by default, on long work in a terminal or a notebook.

        Returns:
            A row for each label: `lower` and `upper`.

        Raises:
            ModelError: If the method or a label is unknown. After loading, only Wald's method works.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.confint(method="profile", labels="shape").shape
            (1, 2)
        """
        limits = Limits(level, method, "both", n, seed, clusters, design)
        chosen = (
            [labels] if isinstance(labels, str) else self.labels if labels is None else list(labels)
        )
        indices = [self._layout.position(label, "labels") for label in chosen]
        ends = self._ends(limits, Labels(self._layout, self._flat, indices))
        return tables.frame({"lower": ends[0], "upper": ends[1]}, chosen)

    @public_call
    def interval(
        self,
        function: Callable[[Params], Tree],
        level: float = 0.95,
        *,
        method: str = "profile",
        side: str = "both",
        n: int = 1000,
        seed: int = 0,
        clusters: ArrayLike | None = None,
        design: Mapping[str, object] | None = None,
        progress: bool | None = None,
    ) -> "DataFrame":
        """Confidence limits for a function of the parameters.

        Args:
            function: A JAX function of `params` that gives a number, an array or a dict. It may read a
                coefficient by its label.
            level: The confidence level.
            method: As in `confint`. "wald" and "sandwich" use the delta method.
            side: "both"; or "lower" or "upper" for a one-sided limit, whose other end is infinite.
            n: For the two bootstraps, how many data sets to draw.
            seed: For the two bootstraps.
            clusters: For "sandwich", as in `sandwich`.
            design: For "parametric", as in `confint`.
            progress: Whether to show a bar; by default, on long work in a terminal or a notebook.

        Returns:
            A row for each number that the function gives: `estimate`, `lower` and `upper`.

        Raises:
            ModelError: If the function fails, or the method is unknown.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> list(fit.interval(lambda p: 1 / p["shape"], method="wald"))
            ['estimate', 'lower', 'upper']
        """
        limits = Limits(level, method, side, n, seed, clusters, design)
        entries = Function(self._layout, function, self._flat)
        lower, upper = self._ends(limits, entries)
        return tables.frame(
            {"estimate": entries.estimate, "lower": lower, "upper": upper}, entries.names
        )

    def sandwich(self, clusters: ArrayLike | None = None) -> np.ndarray:
        """The robust covariance, like `cov`. It holds even if the model is wrong.

        Args:
            clusters: A label for each row, or the name of a column of them. Rows with one label
                may depend on each other. No small-sample factor is applied.

        Returns:
            A square matrix, in the order of `labels`.

        Raises:
            ModelError: If `loglik` returns a sum and not its terms, or the fit was loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.sandwich().shape
            (2, 2)
        """
        factor = information.sandwich_factor(self._estimate("The sandwich covariance"), clusters)
        return factor @ factor.T

    @public_call
    def bootstrap(
        self, n: int = 1000, *, seed: int = 0, progress: bool | None = None
    ) -> "DataFrame":
        """Refit the model to resamples of the units.

        Args:
            n: The number of resamples.
            seed: The same seed gives the same result.
            progress: Whether to show a bar; by default, on long work in a terminal or a notebook.

        Returns:
            A row for each resample: each label, and its `status`.

        Raises:
            ModelError: If the fit was loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Exponential(), jl.datasets.flury_zoppe())
            >>> len(fit.bootstrap(10))
            10
        """
        flat, status = bootstrap.replicates(self._estimate("The bootstrap"), n, seed)
        return tables.frame(tables.by_label(self.labels, flat, status=tables.status_names(status)))

    @public_call
    def profile(
        self, label: str, values: ArrayLike | None = None, *, progress: bool | None = None
    ) -> "DataFrame":
        """The profile log-likelihood of a label: the maximum over the others, with that label held.

        Args:
            label: The one to hold.
            values: Where to hold it; by default, across its 99% interval.
            progress: Whether to show a bar; by default, on long work in a terminal or a notebook.

        Returns:
            A row for each value: the label, and `loglik`.

        Raises:
            ModelError: If the label is unknown or fixed, or the fit was loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> list(fit.profile("shape", [3, 4]))
            ['shape', 'loglik']
        """
        estimate = self._estimate("A profile")
        curve = profile.Profile(
            estimate, quantity_of_label(estimate, self._layout.position(label, "label"))
        )
        grid, loglik = curve.along(values)
        profile.report([curve])
        return tables.frame(tables.beside({label: grid}, {"loglik": loglik}))

    @new_call()
    def delta(self, function: Callable[[Params], Tree], level: float = 0.95) -> "DataFrame":
        """The standard error of a function of the parameters, by the delta method.

        Args:
            function: A JAX function of `params` that gives a number, an array or a dict. It may read a
                coefficient by its label.
            level: The confidence level.

        Returns:
            A row for each number that the function gives: `estimate`, `se`, `lower` and `upper`.

        Raises:
            ModelError: If the function fails.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.delta(lambda p: 1 / p["shape"])["estimate"].round(3).tolist()
            [0.232]
        """
        return Function(self._layout, function, self._flat).wald_table(self._factor, level)

    @public_call
    def test(self, function: Callable[[Params], Tree], *, method: str = "lr") -> restrictions.Test:
        """Test that a smooth function of the parameters is 0, by the chi-squared law.

        Args:
            function: Of `params`, in JAX. It gives a number, an array or a dict, and may read a
                coefficient by its label.
            method: "lr" for the likelihood ratio, at the restricted maximum that is reached from the
                estimate; "wald"; or "score", with the observed information on the natural scale.

        Returns:
            The `statistic`; its `df`, the number of independent restrictions; and the `p_value`.

        Raises:
            ModelError: If the fit has not converged, or no maximum satisfies the restriction. With
                sampling weights, or after loading, there is only Wald's test.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.test(lambda p: p["shape"] - 1, method="wald").df
            1
        """
        self._require_converged("A test")
        entries = Function(self._layout, function, self._flat)
        return restrictions.tested(entries, method, self._factor, self._estimate)

    @new_call()
    def sample(self, n: int, *, seed: int = 0) -> HostParams:
        """Draw parameters from the normal approximation in the unconstrained coordinates.

        Args:
            n: How many to draw.
            seed: For NumPy's generator.

        Returns:
            A dict like `params`, with a leading axis. Every draw keeps the constraints and the ties.

        Raises:
            ModelError: If the fit has not converged, or was loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.sample(100)["shape"].shape
            (100,)
        """
        self._require_converged("The normal approximation")
        setup = self._estimate("Sampling").setup
        return self._layout.unflatten(normal_draws(setup, self._flat, self._factor, n, seed))

    def _require_converged(self, what: str) -> None:
        if not self.converged:
            raise ModelError(
                f"{what} needs a converged fit, and this one is {self.status}. {self.message}"
            )

    @new_call()
    def membership(self, data: Data = None, *, part: str | None = None) -> np.ndarray:
        """The probability that each row belongs to each group, or fails from each cause.

        Args:
            data: New rows, in the form that the model takes; by default, those that were fitted.
            part: Of a `Joint`, the one that is meant. It may be left out if only one has groups.

        Returns:
            An array of shape (rows, groups).

        Raises:
            ModelError: If the model has no groups or causes.
        """
        return information.membership(self._of_part("Membership", part), data)

    def imputed(self, *, part: str | None = None) -> Tree:
        """The expected value of what is missing, at the estimate.

        Args:
            part: Of a `Joint`, the one that is meant.

        Returns:
            Each row's expected value within its bounds, or the mean of a `Latent`'s `missing`.

        Raises:
            ModelError: If the model has nothing to impute.

        Examples:
            >>> fit = jl.fit(jl.models.Exponential(), jl.datasets.flury_zoppe())
            >>> fit.imputed().round(2).tolist()[-1]
            10.42
        """
        return information.imputed(self._of_part("Imputation", part))

    def missing_information(self) -> float:
        """The largest fraction of information that is missing, which is EM's rate of convergence.

        Returns:
            A number between 0 and 1; NaN unless the fit has converged.

        Raises:
            ModelError: If the model does not describe its missing data.

        Examples:
            >>> fit = jl.fit(jl.models.Exponential(), jl.datasets.flury_zoppe())
            >>> round(fit.missing_information(), 2)
            0.26
        """
        return information.missing_fraction(self._estimate("The missing information"))

    @public_call
    def convergence(self) -> Convergence:
        """How fast the solver converges near this maximum.

        Returns:
            `matrix`, the Jacobian of the solver's step at the estimate, in the solver's coordinates;
            `rate`, its spectral radius; and the `order` that the trace shows. A solver whose step
            depends on earlier ones has no matrix, and a fit with no trace has no order. What is
            missing is NaN, as everything is unless the fit has converged.

        Raises:
            ModelError: If the fit was loaded from a file.

        Examples:
            >>> fit = jl.fit(jl.models.Weibull(), jl.datasets.rockette())
            >>> fit.convergence().rate < 1e-5
            True
        """
        estimate, path = self._estimate("The rate of convergence"), None
        solver = self._require(self._solver.value, "The rate of convergence")
        if self.trace is not None:
            columns = self.trace.to_numpy()
            stage = columns[:, len(self.labels) + 1]
            path = columns[stage == stage[-1], : len(self.labels)]
        return convergence_of(estimate, solver, path)

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Format 1 kept no blame and no rivals."""
        size = fields["layout"].size
        return {"blame": np.zeros(size, np.int8), "rivals": np.zeros((0, size + 1))} | fields

    def _display(self) -> tuple[str, "DataFrame", str]:
        if is_weighted(self):
            figures = f"weighted log-likelihood {self.loglik:.6f}, robust errors"
        elif self._penalty is not None:
            figures = f"penalised log-likelihood {self.loglik:.6f}, edf {self.edf:.2f}, AIC {self.aic:.2f}"
        else:
            figures = f"log-likelihood {self.loglik:.6f}, AIC {self.aic:.2f}"
        heading = f"{self.metadata['model']}: {self.status}, {figures}"
        table = self.summary()
        if self.mc_error is not None:
            table["mc_error"] = self._layout.flatten(self.mc_error)
        if not self.converged:
            return heading, table[["estimate"]], self.message
        return heading, table, f"{self.message} The limits are those of 95% Wald intervals."


def report(found: Estimate, seed: object = None, traced: bool = False) -> Fit:
    """The `Fit` for one run."""
    setup = found.setup
    fit = fit_of(
        setup.layout,
        information.with_robust_errors(setup, in_order(setup, found.outcome, found.batch_size)),
        setup.likelihood.n_obs(setup.data),
        describe(
            setup.likelihood.name, found.solver, seed, **model_record(setup), **data_record(setup)
        ),
        setup,
        found.solver,
        found.note,
        found.rivals,
    )
    return dataclasses.replace(fit, **trace_tables(found)) if traced else fit


def fit_of(
    layout: Layout,
    outcome: Outcome,
    n_obs: float,
    metadata: Metadata,
    setup: Setup | None,
    solver: Solver | None,
    note: str = "",
    rivals: np.ndarray | None = None,
) -> Fit:
    """The same for a run whose groups are in order. A loaded study has no setup."""
    rivals = np.zeros((0, layout.size + 1)) if rivals is None else rivals
    error = outcome.report.get("mc_error")
    return Fit(
        params=layout.result(outcome.flat[0]),
        loglik=float(outcome.loglik[0]),
        status=Status(outcome.status[0]),
        message=explanation(layout, outcome, setup, note, rivals),
        n_steps=int(outcome.n_steps[0]),
        evaluations=dict(zip(EVALUATIONS, outcome.evaluations[0].tolist(), strict=True)),
        n_params=outcome.factor.shape[-1],
        n_obs=float(f"{n_obs:.13g}"),  # Scaled weights sum to a whole number only up to rounding.
        metadata=metadata,
        mc_error=None if error is None else layout.result(error[0], constant=0.0),
        _layout=layout,
        _factor=outcome.factor[0],
        _cause=int(outcome.cause[0]),
        _blame=outcome.blame[0],
        _rivals=rivals,
        _penalty=_penalty_of(outcome, setup) if metadata.get("penalized") else None,
        _setup=setup,
        _solver=IfPicklable(solver),
    )


def _penalty_of(outcome: Outcome, setup: Setup | None) -> list[float]:
    return list(penalty_at(Estimate(setup, outcome))) if setup else [np.nan, np.nan]


def warn_unless_converged(result: Fit, opening: str = "") -> None:
    """Give the `ConvergenceWarning` of a fit that is no checked maximum."""
    if not result.converged:
        warn(f"{opening}{result.status}: {result.message}")


def estimate_of(fit: Fit) -> tuple[Layout, np.ndarray, np.ndarray]:
    """A fit's layout, and its estimate and standard errors as flat vectors."""
    return fit._layout, fit._flat, fit._errors


def setup_of(fit: Fit) -> Setup | None:
    """Its model and data, unless it was loaded from a file."""
    return fit._setup


def blamed_labels(fit: Fit) -> list[str]:
    """Those that its message names as at fault."""
    return [fit.labels[index] for index in np.flatnonzero(fit._blame)]


def is_weighted(fit: Fit) -> bool:
    """Whether its data had sampling weights."""
    return bool(fit.metadata.get("weighted"))


def reached_supremum(fit: Fit) -> bool:
    """Whether nothing nearby is higher, even if it is no strict maximum."""
    return bool(is_supremum(fit.status, fit._cause))
