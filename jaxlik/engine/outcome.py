"""What a batch of runs comes to."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.engine.blocks import Blocks
from jaxlik.engine.evaluator import Evaluator
from jaxlik.verdict.strict import covariance_factor

UNRECORDED = -1
"""In place of the claim of a run that an earlier version saved."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Outcome:
    """One row for each run. The fields' names are part of the saved format."""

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

    def __getitem__(self, runs: Any) -> "Outcome":
        return jax.tree.map(lambda array: array[runs], self)

    def __setitem__(self, runs: Any, other: "Outcome") -> None:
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


def factors_at(
    setup: Setup, runs: np.ndarray, flat: np.ndarray, blocks: Blocks | None
) -> np.ndarray:
    """The factor of the covariance at each of some maxima."""
    x = setup.frame().from_flat(flat)
    return covariance_factor(setup.frame(), x, Evaluator(setup, blocks).examine(runs, x).whitener)


@np.errstate(all="ignore")
def in_order(setup: Setup, outcome: Outcome, blocks: Blocks | None) -> Outcome:
    """Undo label switching in the end points and all that is indexed like them, with covariances."""
    flat, size = setup.ordering(outcome.flat), setup.frame().size
    if flat is outcome.flat and outcome.factor.shape[-1] == size:
        return outcome
    switched = ((flat != outcome.flat) & np.isfinite(outcome.flat)).any(1)
    ordered = dataclasses.replace(outcome[np.arange(len(flat))], flat=flat)
    error = outcome.report.get("mc_error")
    for run in np.flatnonzero(switched & (outcome.blame.any(1) | (error is not None))):
        source = _sources(setup, outcome.flat[run], flat[run])
        ordered.blame[run] = outcome.blame[run, source]
        if error is not None:
            ordered.report["mc_error"][run] = error[run, source]
    if outcome.factor.shape[-1] != size:
        ordered.factor, switched = np.full((*flat.shape, size), np.nan), np.ones(len(flat), bool)
    runs = np.flatnonzero(switched & (outcome.status == Status.CONVERGED))
    if len(runs) and size:
        ordered.factor[runs] = factors_at(setup, runs, flat[runs], blocks)
    return ordered


def _sources(setup: Setup, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where each entry of `after` stood in `before`, if its parameter was only permuted."""
    source = np.arange(len(before))
    for where in setup.layout.slices.values():
        old, new = np.argsort(before[where], kind="stable"), np.argsort(after[where], kind="stable")
        if np.array_equal(before[where][old], after[where][new]):
            source[where.start + new] = where.start + old
    return source
