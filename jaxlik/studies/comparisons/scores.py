"""How some solvers fared from the same starts: the tables and the profiles."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlik.core.status import Status
from jaxlik.core.tracing.counting import E_STEP
from jaxlik.errors import ModelError, suggestion
from jaxlik.inference.intervals.proportions import paired_difference, wilson
from jaxlik.io import tables
from jaxlik.plots import studies as draw
from jaxlik.verdict.diagnosis import NEGLIGIBLE
from jaxlik.verdict.results import UNRECORDED

if TYPE_CHECKING:
    from pandas import DataFrame, Series

PLOTS = ("profile", "data", "outcomes")
_ON_NEAR_MISSES = (
    f"A near miss ends within {NEGLIGIBLE:g} of the best maximum. It is no false claim."
)
_COSTS = {"evaluations": "evaluations", "e_steps": "E-steps", "time": "seconds"}
_COUNTED = ("values", "gradients", "hessians", "e_steps")


class Record(NamedTuple):
    """One solver's runs. Each array has a first axis over the starts."""

    success: np.ndarray
    near_misses: np.ndarray
    status: np.ndarray
    claim: np.ndarray
    errors: np.ndarray
    n_steps: np.ndarray
    evaluations: np.ndarray
    seconds: np.ndarray
    compile_seconds: np.ndarray
    n_params: np.ndarray

    def row(self, level: float) -> dict[str, float]:
        found, seconds = self.status == Status.CONVERGED, self.seconds.sum()
        known = self.claim != UNRECORDED
        claimed = self.claim == Status.CONVERGED

        def of_known(runs: np.ndarray) -> float:
            return float(runs[known].mean()) if known.any() else np.nan

        lower, upper = wilson(int(self.success.sum()), len(self.success), level)
        return {
            "success": self.success.mean(),
            "success_lower": lower,
            "success_upper": upper,
            "other_maxima": np.mean(found & ~self.success),
            **{kind.name.lower(): np.mean(self.status == kind) for kind in list(Status)[1:]},
            "steps": self.n_steps.mean(),
            **dict(zip(_COUNTED, self.evaluations.mean(0), strict=True)),
            "seconds": seconds,
            "compile_seconds": self.compile_seconds.sum(),
            "best_per_second": self.success.sum() / seconds if seconds else np.nan,
            "near_misses": self.near_misses.mean(),
            "false_claims": of_known(claimed & ~found & ~self.near_misses),
            "false_alarms": of_known(found & ~claimed),
            "errors": self.errors.mean(),
        }

    def cost(self, by: str) -> np.ndarray:
        if by == "time":
            return self.seconds
        counts = self.evaluations[:, E_STEP] if by == "e_steps" else self.evaluations.max(1)
        return np.maximum(counts, 1)

    def solved(self, near_misses: bool) -> np.ndarray:
        return self.success | self.near_misses if near_misses else self.success


@dataclasses.dataclass(frozen=True)
class Scores:
    """A `Record` for each solver, by name."""

    records: dict[str, Record]

    @classmethod
    def pooled(cls, parts: Sequence["Scores"]) -> "Scores":
        """All the starts of several problems."""

        def joined(records: Iterable[Record]) -> Record:
            return Record(*map(np.concatenate, zip(*records, strict=True)))

        return cls(
            {name: joined(part.records[name] for part in parts) for name in parts[0].records}
        )

    def table(self, level: float) -> "DataFrame":
        rows = [record.row(level) for record in self.records.values()]
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        return tables.frame(columns, self.records, "solver")

    def brief(self, errors: Iterable[str]) -> tuple["DataFrame", str]:
        """The columns that are printed, and the remarks below them."""
        table = self.table(0.95)
        shares = ["success", "near_misses", "false_claims", "false_alarms"]
        shown = table[
            [name for name in shares if name != "near_misses" or table[name].any()]
        ].round(3)
        seconds = [float(f"{each:.3g}") for each in table["seconds"]]
        remarks = [*[_ON_NEAR_MISSES] * ("near_misses" in shown), *errors]
        return shown.assign(steps=table["steps"].round(), seconds=seconds), "\n".join(remarks)

    def paired(self, a: str, b: str, level: float, near_misses: bool) -> "Series":
        for name in (a, b):
            if name not in self.records:
                raise ModelError(
                    f"There is no solver {name!r} here. {suggestion(name, self.records)}"
                )
        first, second = (self.records[name].solved(near_misses) for name in (a, b))
        counts = int((first & ~second).sum()), int((second & ~first).sum())
        found, name = paired_difference(*counts, len(first), level), f"{a} less {b}"
        return tables.frame({name: found}, ["difference", "lower", "upper"])[name]

    def plot(self, ax: Any, kind: str, by: str, near_misses: bool) -> Any:
        """One of `PLOTS`."""
        if by not in _COSTS:
            raise ModelError(f"by must be 'evaluations', 'e_steps' or 'time', not {by!r}.")
        if kind == "outcomes":
            fields = ("success", "near_misses", "status")
            return draw.shares(
                ax, *({n: getattr(r, f) for n, r in self.records.items()} for f in fields)
            )
        costs, unit = self._costs(by, near_misses), _COSTS[by]
        solved = f"starts that {reaching(near_misses)}"
        if kind == "profile":
            return draw.performance_profile(ax, costs, unit, solved)
        if by == "evaluations":
            unit = "evaluations / (parameters + 1)"
            costs = {name: own / (self.records[name].n_params + 1) for name, own in costs.items()}
        return draw.data_profile(ax, costs, unit, solved)

    def _costs(self, by: str, near_misses: bool) -> dict[str, np.ndarray]:
        """Of each run; infinite if it failed. A solver that takes no E-steps has no cost in those."""
        costs = {
            name: np.where(record.solved(near_misses), record.cost(by), np.inf)
            for name, record in self.records.items()
            if by != "e_steps" or record.evaluations[:, E_STEP].any()
        }
        if not costs:
            raise ModelError("None of these solvers took an E-step. Use by='evaluations'.")
        return costs


def reaching(near_misses: bool) -> str:
    """What counts as solved, in a label's words."""
    return "reach the best maximum" + ", or nearly" * near_misses


def check_plot(kind: str, known: Sequence[str]) -> None:
    if kind not in known:
        raise ModelError(f"There is no plot {kind!r}. {suggestion(kind, known)}")
