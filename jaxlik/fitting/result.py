"""The result of one fit. The computing behind its methods is in the modules beside this one."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.arrays import Params
from jaxlik.core.layout import Layout
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.errors import ModelError, suggestion
from jaxlik.inference import bootstrap, information, intervals, pictures, prediction, profile
from jaxlik.inference.estimate import Estimate
from jaxlik.io import tables
from jaxlik.io.saved import LIVE, Saved
from jaxlik.progress import shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Saved, tables.Displayed):
    """An estimate, the verdict on it, and what can be inferred from it.

    Standard errors and Wald intervals are NaN unless the status is `CONVERGED`.
    """

    params: Params
    loglik: float
    status: Status
    message: str
    n_steps: int
    evaluations: dict[str, int]
    """How many values, gradients, Hessians and E-steps the solver asked for."""
    n_params: int
    """The number of free parameters."""
    n_obs: float
    metadata: dict[str, Any]
    """The model's name, the solver's settings, the seed and the versions."""
    trace: Any = None
    """With `trace=True`, a row for each accepted point. Groups keep the order they started in."""
    mc_error: Params | None = None
    """From `MonteCarloEM`: the standard deviation that its sampling leaves in each estimate."""
    _layout: Layout
    _factor: np.ndarray
    _cause: int
    _setup: Setup | None = dataclasses.field(default=None, metadata=LIVE)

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
        """The inverse of the observed information, on the natural scale, in the order of `labels`."""
        return self._factor @ self._factor.T

    @property
    def se(self) -> Params:
        """Standard errors, in a dict like `params`. A fixed parameter's is 0."""
        return self._layout.result(self._errors)

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.n_obs)) * self.n_params - 2 * self.loglik

    @property
    def _flat(self) -> np.ndarray:
        return self._layout.flatten(self.params)

    @property
    def _errors(self) -> np.ndarray:
        return intervals.row_norms(self._factor)

    def _estimate(self, what: str) -> Estimate:
        setup = self._require(self._setup, what)
        return Estimate(
            setup, self._flat, self._factor, self.loglik, self.status, Cause(self._cause)
        )

    def summary(self, level: float = 0.95) -> "DataFrame":
        """Each label's `estimate` and `se`, and the `lower` and `upper` ends of its Wald interval."""
        return intervals.wald_table(
            self._flat, self._errors, self._layout.bounds, level, self.labels
        )

    @shown
    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        labels: str | Sequence[str] | None = None,
        n: int = 1000,
        seed: int = 0,
        progress: bool | None = None,
    ) -> "DataFrame":
        """Confidence intervals for all labels, or the given ones.

        Args:
            method: "wald" is symmetric on the log or logit scale, so it respects constraints, and
                "sandwich" is the same with robust errors. "profile" inverts the likelihood-ratio
                test, and ends at the constraint's bound if the profile never falls far enough.
                "bootstrap" takes percentiles over `n` resamples.
            progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        """
        quantile = intervals.normal_quantile(level)
        chosen = (
            [labels] if isinstance(labels, str) else self.labels if labels is None else list(labels)
        )
        indices = [self._layout.position(label, "labels") for label in chosen]
        if method == "profile":
            estimate = self._estimate("A profile interval")
            ends = profile.intervals(estimate, indices, quantile)
        elif method == "bootstrap":
            ends = bootstrap.percentiles(self._estimate("The bootstrap"), level, n, seed)[
                :, indices
            ]
        elif method in ("wald", "sandwich"):
            errors = self._errors if method == "wald" else np.sqrt(np.diagonal(self.sandwich()))
            ends = np.array(intervals.wald(self._flat, errors, self._layout.bounds, level))[
                :, indices
            ]
        else:
            known = ["wald", "profile", "bootstrap", "sandwich"]
            raise ModelError(f"There is no method {method!r}. {suggestion(method, known)}")
        return tables.frame({"lower": ends[0], "upper": ends[1]}, chosen)

    def sandwich(self) -> np.ndarray:
        """The robust covariance, like `cov`. It holds even if the model is wrong."""
        return information.sandwich(self._estimate("The sandwich covariance"))

    @shown
    def bootstrap(
        self, n: int = 1000, *, seed: int = 0, progress: bool | None = None
    ) -> "DataFrame":
        """The estimate from each of `n` resamples of the units, with its `status`."""
        flat, status = bootstrap.replicates(self._estimate("The bootstrap"), n, seed)
        return tables.frame(tables.by_label(self.labels, flat, status=tables.status_names(status)))

    @shown
    def profile(
        self, label: str, values: Any = None, *, progress: bool | None = None
    ) -> "DataFrame":
        """The profile log-likelihood of a label, at `values` or across its 99% interval."""
        curve = profile.Profile(self._estimate("A profile"), self._layout.position(label, "label"))
        grid, loglik = curve.along(values)
        return tables.frame(tables.beside({label: grid}, {"loglik": loglik}))

    def delta(self, function: Callable[[Params], Any], level: float = 0.95) -> "DataFrame":
        """The delta method, for a JAX function of `params` that gives a number, an array or a dict."""
        return intervals.delta_table(self._layout, self._flat, self._factor, function, level)

    def survival(self, values: Any, covariates: Any = None, level: float = 0.95) -> "DataFrame":
        """The chance of exceeding each value, for each row of `covariates`, with intervals."""
        return prediction.survival(self._estimate("Prediction"), values, covariates, level)

    def quantile(self, q: Any, covariates: Any = None, level: float = 0.95) -> "DataFrame":
        """The value below which each share `q` lies, for each row of `covariates`, with intervals."""
        return prediction.quantile(self._estimate("Prediction"), q, covariates, level)

    def mean(self, covariates: Any = None, level: float = 0.95) -> "DataFrame":
        """The mean value for each row of `covariates`, with intervals."""
        return prediction.mean(self._estimate("Prediction"), covariates, level)

    def membership(self) -> np.ndarray:
        """For a mixture, the probability that each row belongs to each group: (rows, groups)."""
        return information.membership(self._estimate("Membership"))

    def imputed(self) -> Any:
        """Each row's expected value within its bounds, or the mean of a `Latent`'s `missing`."""
        return information.imputed(self._estimate("Imputation"))

    def missing_information(self) -> float:
        """The largest fraction of information that is missing, which is EM's rate of convergence."""
        return information.missing_fraction(self._estimate("The missing information"))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """For a power law, the groups' lines over the data; otherwise the probability plot."""
        return pictures.default(self._estimate("A plot"), ax)

    def plot_probability(self, ax: "Axes | None" = None) -> "Axes":
        """The fitted distribution against the nonparametric estimate; with covariates, residuals."""
        return pictures.probability(self._estimate("A plot"), ax)

    @shown
    def plot_profile(self, label: str, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """A label's profile log-likelihood, with its interval and the Wald approximation."""
        return pictures.profile_curve(
            self._estimate("A plot"), self._layout.position(label, "label"), level, ax
        )

    def _display(self) -> tuple[str, "DataFrame", str]:
        heading = (
            f"{self.metadata['model']}: {self.status}, log-likelihood {self.loglik:.6f}, AIC "
            f"{self.aic:.2f}"
        )
        table = self.summary()
        if self.mc_error is not None:
            table["mc_error"] = self._layout.flatten(self.mc_error)
        return heading, table if self.converged else table[["estimate"]], self.message


def estimate_of(fit: Fit) -> tuple[Layout, np.ndarray, np.ndarray]:
    """A fit's layout, and its estimate and standard errors as flat vectors."""
    return fit._layout, fit._flat, fit._errors


def plot_paths(
    fits: Fit | Mapping[str, Fit],
    x: str | None = None,
    y: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the traces of fits, by name, over the log-likelihood's contours in two labels."""
    named = {fits.metadata["solver"].split("(")[0]: fits} if isinstance(fits, Fit) else dict(fits)
    if not named or any(each.trace is None for each in named.values()):
        raise ModelError("plot_paths needs fits that were made with trace=True.")
    best = max(named.values(), key=lambda each: (each.converged, each.loglik))
    traces = {name: (each.trace, each.converged) for name, each in named.items()}
    return pictures.paths(best._estimate("A plot"), traces, x, y, ax)
