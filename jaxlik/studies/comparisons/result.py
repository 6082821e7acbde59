"""What `compare` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.core.markup import Labels
from jaxlik.core.public_calls import public_call
from jaxlik.core.status import Status
from jaxlik.errors import ModelError
from jaxlik.io import tables
from jaxlik.io.saved import Metadata, Saved
from jaxlik.plots import maps as draw_maps
from jaxlik.plots import studies as draw
from jaxlik.plots.contours import Contours
from jaxlik.plots.wording import reworded
from jaxlik.search.attractors import near_misses
from jaxlik.studies.comparisons.scores import PLOTS, Record, Scores, check_plot
from jaxlik.studies.maps.result import AttractionMap
from jaxlik.verdict.results import UNRECORDED

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Saved, tables.Displayed):
    """Each dict is keyed by the solvers' names, and its arrays have one entry for each start."""

    success: dict[str, np.ndarray]
    """Whether the run reached the best maximum that any of the solvers found, or nearly missed."""
    status: dict[str, np.ndarray]
    loglik: dict[str, np.ndarray]
    n_steps: dict[str, np.ndarray]
    best_loglik: float
    attractors: "DataFrame"
    maps: dict[str, AttractionMap]
    """Each solver's map, if the starts were given as `axes`."""
    errors: dict[str, str]
    """For each solver that raised, hung or returned no point: how often, and its first error."""
    metadata: Metadata
    _claims: dict[str, np.ndarray]
    _erred: dict[str, np.ndarray]
    _evaluations: dict[str, np.ndarray]
    _seconds: dict[str, list[float]]
    """Of running, and of compiling."""
    _n_params: int
    _curves: dict[str, np.ndarray]
    _curve_start: int

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Before format 4 there were no claims and no errors."""
        runs = fields["status"].items()
        return {
            "errors": {},
            "claims": {name: np.full(len(each), UNRECORDED, np.int8) for name, each in runs},
            "erred": {name: np.zeros(len(each), bool) for name, each in runs},
            "n_params": fields["attractors"].shape[1] - len(("loglik", "count", "share")),
        } | fields

    @property
    def claimed(self) -> dict[str, np.ndarray]:
        """Whether the solver itself said that it had converged."""
        return {name: each == Status.CONVERGED for name, each in self._claims.items()}

    def _record(self, name: str) -> Record:
        steps, (running, compiling) = self.n_steps[name], self._seconds[name]
        shares = np.maximum(steps, 1) / np.maximum(steps, 1).sum()
        return Record(
            success=self.success[name],
            near_misses=near_misses(self.status[name], self.loglik[name], self.best_loglik),
            status=self.status[name],
            claim=self._claims[name],
            errors=self._erred[name],
            n_steps=steps,
            evaluations=self._evaluations[name],
            seconds=running * shares,
            compile_seconds=compiling * shares,
            n_params=np.full(len(steps), self._n_params),
        )

    def _scores(self) -> Scores:
        return Scores({name: self._record(name) for name in self.success})

    def table(self, level: float = 0.95) -> "DataFrame":
        """A row for each solver.

        `success` is a fraction, with Wilson's interval. `other_maxima` and the failures are
        fractions too. The counts of steps and evaluations are means per start. `seconds` adds up
        the time of all threads or workers, without `compile_seconds`.

        `false_claims` is the share of starts where the solver claimed success and the verdict found
        no maximum, and `false_alarms` the reverse. `near_misses` is the share that stopped short of
        the best maximum by less than 0.001, which is no false claim. `errors` is the share that met
        an error or hung.

        Args:
            level: That of the interval for `success`.

        Returns:
            A table with those columns.
        """
        return self._scores().table(level)

    def paired(self, a: str, b: str, level: float = 0.95, *, near_misses: bool = False) -> "Series":
        """Compare the success of two solvers.

        The interval is Tango's (1998), which uses that both ran from the same starts.

        Args:
            a: The name of one solver.
            b: The name of another.
            level: The confidence level.
            near_misses: Whether a run that stops just short of the best maximum counts as solved.

        Returns:
            The `difference` in success, a's less b's, and the `lower` and `upper` ends of its interval.

        Raises:
            ModelError: If a name is unknown.

        Examples:
            >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
            >>> starts = jl.Box({"scale": (4, 7), "shape": (3, 6)}).sample(model, 20)
            >>> result = jl.compare(model, data, {"a": jl.TrustRegion(), "b": jl.Newton()}, starts)
            >>> list(result.paired("a", "b").index)
            ['difference', 'lower', 'upper']
        """
        return self._scores().paired(a, b, level, near_misses)

    @public_call
    def plot(
        self,
        ax: Any = None,
        kind: str = "profile",
        *,
        by: str = "evaluations",
        near_misses: bool = False,
        show: str = "outcome",
        contours: Contours | None = None,
        labels: Labels | None = None,
        title: str | None = None,
    ) -> Any:
        """Draw one view of the comparison, and return its axes.

        Args:
            ax: Where to draw; by default, on a new figure.
            kind: "profile" is the performance profile, and "data" the data profile. "outcomes"
                stacks the shares. "convergence" follows each solver from the start that most of them
                solved. "maps" puts the maps side by side in shared colours, on an array of axes.
            by: A profile's cost: "evaluations", "e_steps" or "time". By E-steps, solvers that take none
                are left out. A run's time is its share, by steps, of its solver's `seconds`.
            near_misses: Whether a profile counts those as solved.
            show: For "maps", as in a map's own `plot`. All panels share one scale of steps.
            contours: For "maps", as in a map's own `plot`.
            labels: Text to show in place of a name. It may hold mathematics, as in `"$v_0$"`.
            title: In place of the default.

        Returns:
            The axes; for "maps", an array of them.

        Raises:
            ModelError: If `kind` or `by` is unknown, or the starts are no grid and maps are wanted.
        """
        check_plot(kind, [*PLOTS, "convergence", "maps"])
        if kind in PLOTS:
            return reworded(self._scores().plot(ax, kind, by, near_misses), labels, title)
        if kind == "convergence":
            if not self._curves:
                raise ModelError(
                    "A benchmark follows no single runs. Call compare on this problem."
                )
            drawn = draw.convergence(ax, self._curves, self.best_loglik, self._curve_start)
            return reworded(drawn, labels, title)
        if not self.maps:
            raise ModelError("These starts are not a grid. Call compare with axes= to draw maps.")
        pictures = [each._picture(name, show) for name, each in self.maps.items()]
        return reworded(draw_maps.side_by_side(ax, pictures, show, contours), labels, title)

    def _display(self) -> "tuple[str, DataFrame | None, str]":
        count = len(next(iter(self.success.values())))
        heading = (
            f"{count:,} starts of {self.metadata['model']}; best maximum {self.best_loglik:.6f}"
        )
        return heading, *self._scores().brief(self.errors.values())
