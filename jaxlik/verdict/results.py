"""What a solver returns, and what the verdict adds to that."""

import dataclasses
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from jaxlik.core.arrays import ArrayT, Index
from jaxlik.core.tracing.counting import EVALUATIONS
from jaxlik.verdict.strict import Examination

UNRECORDED = -1
"""In place of the claim of a run that an earlier version saved."""


class Ends(NamedTuple, Generic[ArrayT]):
    """Where a solver left each start. Under a trace, there is one run and no axis over the runs."""

    x: ArrayT
    claim: ArrayT
    """The solver's own account of each end, as a `Status`."""
    n_steps: ArrayT
    evaluations: ArrayT
    """How many of each kind in `EVALUATIONS`."""
    report: dict[str, ArrayT]
    """What the solver adds of its own."""
    examination: Examination[ArrayT] | None = None
    """The test for a strict maximum, if the backend has made it along the way."""
    error: np.ndarray | None = None
    """For a solver on the host, as `Outcome.error`."""
    flat: ArrayT | None = None
    """The natural parameters, once all the stages have run. `x` is then unconstrained."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Outcome:
    """The ends with their verdicts, a row for each run. The fields' names are in the saved format."""

    flat: np.ndarray
    """The end points as natural parameters, with label switching not yet undone."""
    loglik: np.ndarray
    status: np.ndarray
    cause: np.ndarray
    blame: np.ndarray
    n_steps: np.ndarray
    evaluations: np.ndarray
    factor: np.ndarray
    """Times its transpose, the covariance. It has no columns unless the job asked for it."""
    report: dict[str, np.ndarray]
    """What the last solver adds of its own; and each run's `Path`, if the job was traced."""
    seconds: np.ndarray
    """Each run's equal share of the time that its chunk took, compilation aside."""
    claim: np.ndarray
    """The status that the solver itself gave, or `UNRECORDED`."""
    error: np.ndarray
    """What went wrong in a solver on the host, in UTF-8; empty if nothing did."""

    @classmethod
    def without_steps(cls, flat: np.ndarray, loglik: np.ndarray, status: np.ndarray) -> "Outcome":
        """For points that no solver has moved, with no cause, blame or covariance."""
        count = len(flat)
        return cls(
            flat=flat,
            loglik=loglik,
            status=status.astype(np.int8),
            cause=np.zeros(count, np.int8),
            blame=np.zeros(flat.shape, np.int8),
            n_steps=np.zeros(count, np.int32),
            evaluations=np.zeros((count, len(EVALUATIONS)), np.int32),
            factor=np.zeros((*flat.shape, 0)),
            report={},
            seconds=np.zeros(count),
            claim=status.astype(np.int8),
            error=no_errors(count),
        )

    @classmethod
    def of_saved(cls, fields: dict[str, Any]) -> "Outcome":
        """Before format 4, claims and errors were not kept."""
        count = len(fields["status"])
        unrecorded: dict[str, Any] = {
            "claim": np.full(count, UNRECORDED, np.int8),
            "error": no_errors(count),
        }
        return cls(**unrecorded | fields)

    def first_error(self) -> str:
        """That of the first run that has one, as a sentence; or nothing."""
        texts = self.error[self.error != b""]
        return f"{texts[0].decode(errors='ignore')}." if len(texts) else ""

    def on_errors(self, name: str) -> str:
        """How often a solver on the host went wrong, and how it first did; empty if it never did."""
        count = np.count_nonzero(self.error != b"")
        lost = f"{name} failed from {count:,} of {len(self.error):,} starts."
        return f"{lost} The first error: {self.first_error()}" if count else ""

    def __getitem__(self, runs: Index) -> "Outcome":
        return jax.tree.map(lambda array: array[runs], self)

    def __setitem__(self, runs: Index, other: "Outcome") -> None:
        for name, array in vars(self).items():
            if name != "report":
                array[runs] = getattr(other, name)
        # A checkpoint's chunks may come from a version that reported less.
        for name in self.report.keys() & other.report.keys():
            self.report[name][runs] = other.report[name]

    def blank(self, count: int) -> "Outcome":
        """Room for `count` rows like these."""
        return jax.tree.map(lambda array: np.zeros((count, *array.shape[1:]), array.dtype), self)


def no_errors(count: int) -> np.ndarray:
    return np.zeros(count, "S1")


def joined(outcomes: list[Outcome]) -> Outcome:
    """The rows of them all, without what their solvers reported."""
    bare = (dataclasses.replace(each, report={}) for each in outcomes)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *bare)
