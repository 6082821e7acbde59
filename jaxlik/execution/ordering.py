"""Undo label switching in the outcome of a job."""

import dataclasses

import numpy as np

from jaxlik import backend
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.verdict.results import Outcome
from jaxlik.verdict.strict import WHITENER_ONLY


def factors_at(setup: Setup, runs: np.ndarray, flat: np.ndarray, batch_size: int) -> np.ndarray:
    """The factor of the covariance at each of some maxima."""
    x = setup.frame().from_flat(flat)
    found = backend.examiner(setup, batch_size).examine(runs, x, WHITENER_ONLY)
    return setup.covariance_factor(x, found.whitener)


@np.errstate(all="ignore")
def in_order(setup: Setup, outcome: Outcome, batch_size: int) -> Outcome:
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
        ordered.factor[runs] = factors_at(setup, runs, flat[runs], batch_size)
    return ordered


def _sources(setup: Setup, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where each entry of `after` stood in `before`, if its parameter was only permuted."""
    source = np.arange(len(before))
    for where in setup.layout.slices.values():
        old, new = np.argsort(before[where], kind="stable"), np.argsort(after[where], kind="stable")
        if np.array_equal(before[where][old], after[where][new]):
            source[where.start + new] = where.start + old
    return source
