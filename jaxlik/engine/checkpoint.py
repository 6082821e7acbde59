"""Keep the finished chunks of a study on disk, so that it can resume.

A job's digests usually show whether the chunks are its own. Where they cannot, as across versions,
some of the recorded runs are repeated, and the chunks are used only if those come out the same.
"""

import dataclasses
import enum
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlik.core.status import Status
from jaxlik.engine.identity import (
    BUILT_IN,
    Identity,
    code_of,
    first_digest_is_blind,
    identity_of,
    matches_first_digest,
)
from jaxlik.engine.job import Job, run
from jaxlik.engine.outcome import Outcome, joined
from jaxlik.errors import DataError, warn
from jaxlik.io import archive
from jaxlik.solvers.protocol import traits_of

_MANIFEST = "study.jaxlik"
_PREFIX = 16
_REPEATS = 64
_LEAST_AGREEMENT = 0.9
"""Rounding alone sends a few runs elsewhere, on the edge of a basin."""
_SHORT_RUN = 100
"""Up to this many steps, rounding does not change their number."""
_SAME_HEIGHT = 1e-10
"""The relative difference in log-likelihood that rounding may make between two such runs."""


class _Match(enum.Enum):
    SAME = enum.auto()
    OTHER = enum.auto()
    UNSURE = enum.auto()


class Checkpoint:
    """A folder with a file for each finished chunk, and a manifest of the jobs they belong to."""

    def __init__(self, folder: str | os.PathLike[str], study: str) -> None:
        self.folder, self.study = Path(folder), study
        self.jobs: list[str] = []
        """The name under which each job was first run here."""
        self.identities: dict[str, dict[str, Any]] = {}
        self.position = -1
        self.job: Job | None = None
        self.code: str | None = None
        self.names: list[str] = []
        """The names whose chunks serve the current job. New chunks get the first."""
        self.covered = np.zeros(0, bool)
        if (self.folder / _MANIFEST).exists():
            manifest = self._read(_MANIFEST, "Checkpoint")
            if manifest["study"] != study:
                raise self._foreign()
            self.jobs, self.identities = manifest["jobs"], manifest.get("identities", {})
        elif self.folder.exists() and not self.folder.is_dir():
            raise DataError(
                f"The checkpoint {self.folder} is a file, and it must be a folder. It is damaged "
                "or is something else: give another path."
            )

    def _foreign(self) -> DataError:
        return DataError(
            f"The checkpoint {self.folder} belongs to another study: the model, data, solver or "
            "starts differ. Give another path, or delete that folder to start again."
        )

    def _read(self, name: str, kind: str) -> Any:
        found, content = archive.read(self.folder / name)
        if found != kind:
            raise archive.damaged(self.folder / name, ValueError(f"it holds a {found}"))
        return content

    def enter(self, job: Job) -> None:
        """Move on to the study's next job, which must be the one that is recorded there."""
        self.position += 1
        last = self.job
        if last is None or last.setup is not job.setup or last.solver is not job.solver:
            self.code = code_of(job)
        self.job, identity = job, identity_of(job, self.code)
        self.names, self.covered = [identity.name], np.zeros(len(job.starts), bool)
        if self.position == len(self.jobs):
            self.jobs.append(identity.name)
            self.identities[identity.name] = identity._asdict()
            self.folder.mkdir(parents=True, exist_ok=True)
            manifest = {"study": self.study, "jobs": self.jobs, "identities": self.identities}
            archive.write(self.folder / _MANIFEST, "Checkpoint", manifest)
            return
        recorded = self.jobs[self.position]
        match = self._match(job, identity, recorded)
        if match is _Match.OTHER:
            raise self._foreign()
        self.names = list(dict.fromkeys([identity.name, recorded]))
        if match is _Match.UNSURE and not _reproduces(job, list(self._chunks())):
            if identity.code is None:  # Its own new chunks could not be told from these.
                raise DataError(
                    f"The runs in the checkpoint {self.folder} do not come out the same now. Either it "
                    "belongs to another study, or your Python code is random: that needs a seed to "
                    "resume. Give another path to start again."
                )
            self.names = [identity.name]
            warn(
                f"The runs in the checkpoint {self.folder} do not come out the same now, so they "
                "may be those of another study. They are left as they are, and not used.",
                UserWarning,
            )

    def _match(self, job: Job, identity: Identity, name: str) -> _Match:
        if name not in self.identities:
            if not matches_first_digest(job, name):
                return _Match.UNSURE if job.from_estimate else _Match.OTHER
            return _Match.UNSURE if first_digest_is_blind(job) else _Match.SAME
        recorded = Identity(**self.identities[name])
        if recorded.inputs != identity.inputs:
            return _Match.OTHER
        if recorded.software != identity.software:
            same_starts = recorded.starts == identity.starts
            if same_starts and recorded.code == identity.code == BUILT_IN:
                return _Match.SAME
            return _Match.UNSURE if same_starts or job.from_estimate else _Match.OTHER
        if recorded != identity:
            return _Match.OTHER
        return _Match.UNSURE if identity.code is None else _Match.SAME

    def _chunks(self) -> Iterator[tuple[slice, Outcome]]:
        """The job's finished chunks. One that is damaged is simply run again.

        So is a run that met an error in the user's own Python, which may have been mended since.
        """
        for name in self.names:
            for path in sorted(self.folder.glob(f"{name[:_PREFIX]}-*.jaxlik")):
                if edges := re.fullmatch(r"\w+-(\d+)-(\d+)", path.stem):
                    try:
                        outcome = Outcome.of_saved(self._read(path.name, "Chunk"))
                    except (FileNotFoundError, DataError):
                        continue
                    first, sound = int(edges[1]), (outcome.error == b"") | (self.code is not None)
                    for part in _stretches(sound):
                        yield slice(first + part.start, first + part.stop), outcome[part]

    def recall(self) -> Iterator[tuple[slice, Outcome]]:
        for runs, outcome in self._chunks():
            if not self.covered[runs].any():
                self.covered[runs] = True
                yield runs, outcome

    def missing(self, chunks: list[slice]) -> list[slice]:
        """The parts of these chunks that were not recalled. Another version cuts them elsewhere."""
        return [
            slice(chunk.start + part.start, chunk.start + part.stop)
            for chunk in chunks
            for part in _stretches(~self.covered[chunk])
        ]

    def keep(self, runs: slice, outcome: Outcome) -> None:
        name = f"{self.names[0][:_PREFIX]}-{runs.start}-{runs.stop}.jaxlik"
        archive.write(self.folder / name, "Chunk", vars(outcome), compress=False)


def _stretches(flags: np.ndarray) -> list[slice]:
    """Those in which every flag is set."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [slice(*pair) for pair in edges.reshape(-1, 2).tolist()]


def _reproduces(job: Job, chunks: list[tuple[slice, Outcome]]) -> bool:
    """Whether recorded runs end in the same way when they are run again."""
    if not chunks:
        return True
    runs = np.concatenate([np.arange(each.start, each.stop) for each, _ in chunks])
    if runs.max() >= len(job.starts) or chunks[0][1].flat.shape[1] != job.starts.shape[1]:
        return False
    recorded = joined([each for _, each in chunks])
    chosen = _telling(recorded)
    repeats = _in_each_version(job.part(runs[chosen]))
    return any(
        _agree(recorded[chosen], run(each), traits_of(job.solver).on_host) for each in repeats
    )


def _in_each_version(job: Job) -> Iterator[Job]:
    """The job as it runs now, and then as it ran in any release whose steps were different."""
    yield job
    if (likelihood := job.setup.likelihood).strides is not None:
        setup = dataclasses.replace(job.setup, likelihood=likelihood.without_strides())
        yield dataclasses.replace(job, setup=setup)


def _agree(then: Outcome, now: Outcome, on_host: bool) -> bool:
    short = then.n_steps <= _SHORT_RUN
    same_length = abs(now.n_steps - then.n_steps) <= np.where(short, 0, then.n_steps // 4)
    # Only a maximum, or a run that its budget cut off, has a height that rounding leaves alone.
    definite = np.isin(then.status, [Status.CONVERGED, Status.MAX_STEPS])
    same_height = np.isclose(now.loglik, then.loglik, _SAME_HEIGHT, _SAME_HEIGHT) | ~definite
    same_end = (now.status == Status.CONVERGED) == (then.status == Status.CONVERGED)
    # On the host, the claim is the user's own code.
    same_claim = (now.claim == then.claim) | (not on_host)
    return bool(np.mean(same_length & same_height & same_end & same_claim) >= _LEAST_AGREEMENT)


def _telling(recorded: Outcome) -> np.ndarray:
    """Runs that a small change of the study would change: the longest, and those beside an edge."""
    changes = np.flatnonzero((np.diff(recorded.n_steps) != 0) | (np.diff(recorded.status) != 0))
    sides = np.union1d(changes, changes + 1) if len(changes) else np.arange(len(recorded.status))
    spread = np.random.default_rng(0).permutation(sides)[: _REPEATS * 3 // 4]
    return np.union1d(spread, np.argsort(recorded.n_steps)[-_REPEATS // 4 :])
