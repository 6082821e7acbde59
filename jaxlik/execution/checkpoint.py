"""Keep the finished chunks of a study on disk, so that it can resume.

A job's digests usually show whether the chunks are its own. Where they cannot, as across versions,
some of the recorded runs are repeated, and the chunks are used only if those come out the same.
"""

import enum
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlik.core.status import Status
from jaxlik.errors import DataError, warn
from jaxlik.execution import first_release
from jaxlik.execution.digests import Digests, digests_of
from jaxlik.execution.job import Job, run
from jaxlik.io import archive
from jaxlik.solvers.precision import phases_of
from jaxlik.solvers.protocol import traits_of
from jaxlik.verdict.results import Outcome, joined

_MANIFEST = "study.jaxlik"
_PREFIX = 16
_REPEATS = 64
_LEAST_AGREEMENT = 0.9
"""Rounding alone sends a few runs elsewhere, on the edge of a basin."""
_SHORT_RUN = 100
"""Up to this many steps, rounding does not change their number."""
_SAME_LOGLIK = 1e-10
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
        self.mixed: list[str] = []
        """The names of the jobs that have mixed precision."""
        self.position = -1
        self.code: str | None = None
        self.names: list[str] = []
        """The names whose chunks serve the current job. New chunks get the first."""
        self.covered = np.zeros(0, bool)
        if (self.folder / _MANIFEST).exists():
            manifest = self._read(_MANIFEST, "Checkpoint")
            if manifest["study"] != study:
                raise self._foreign()
            self.jobs, self.identities = manifest["jobs"], manifest.get("identities", {})
            self.mixed = manifest.get("mixed", [])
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

    def next_is_mixed(self) -> bool | None:
        """Whether the study's next job was begun in mixed precision; `None` if it was not begun."""
        following = self.jobs[self.position + 1 :]
        return following[0] in self.mixed if following else None

    def enter(self, job: Job) -> None:
        """Move on to the study's next job, which must be the one that is recorded there."""
        self.position += 1
        digests = digests_of(job)
        self.code = digests.code
        self.names, self.covered = [digests.name], np.zeros(len(job.starts), bool)
        if self.position == len(self.jobs):
            self.jobs.append(digests.name)
            self.identities[digests.name] = digests._asdict()
            self.mixed += [digests.name] * bool(phases_of(job.solver))
            self.folder.mkdir(parents=True, exist_ok=True)
            manifest = {"study": self.study, "jobs": self.jobs, "identities": self.identities}
            archive.write(self.folder / _MANIFEST, "Checkpoint", manifest | {"mixed": self.mixed})
            return
        recorded = self.jobs[self.position]
        match = self._match(job, digests, recorded)
        if match is _Match.OTHER:
            raise self._foreign()
        self.names = list(dict.fromkeys([digests.name, recorded]))
        if match is _Match.UNSURE and not _reproduces(job, list(self._chunks())):
            if digests.code is None:  # Its own new chunks could not be told from these.
                raise DataError(
                    f"The runs in the checkpoint {self.folder} do not come out the same now. Either it "
                    "belongs to another study, or your Python code is random: that needs a seed to "
                    "resume. Give another path to start again."
                )
            self.names = [digests.name]
            warn(
                f"The runs in the checkpoint {self.folder} do not come out the same now, so they "
                "may be those of another study. They are left as they are, and not used.",
                UserWarning,
            )

    def _match(self, job: Job, digests: Digests, name: str) -> _Match:
        prepared = job.setup.likelihood.prepares_data
        if name not in self.identities:
            if not first_release.matches_first_digest(job, name):
                return _Match.UNSURE if prepared or job.from_estimate else _Match.OTHER
            return _Match.UNSURE if first_release.first_digest_is_blind(job) else _Match.SAME
        recorded = Digests(**self.identities[name])
        if recorded.software != digests.software:
            if recorded.inputs != digests.inputs:
                return _Match.UNSURE if prepared else _Match.OTHER
            same_starts = recorded.starts == digests.starts
            if same_starts and not (recorded.has_user_code or digests.has_user_code):
                return _Match.SAME
            return _Match.UNSURE if same_starts or job.from_estimate else _Match.OTHER
        if recorded != digests:
            return _Match.OTHER
        return _Match.UNSURE if digests.code is None else _Match.SAME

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
    part = job.part(runs[chosen])
    repeats = filter(None, [part, first_release.with_first_steps(part)])
    return any(
        _agree(recorded[chosen], run(each), traits_of(job.solver).on_host) for each in repeats
    )


def _agree(then: Outcome, now: Outcome, on_host: bool) -> bool:
    short = then.n_steps <= _SHORT_RUN
    same_length = abs(now.n_steps - then.n_steps) <= np.where(short, 0, then.n_steps // 4)
    # Only a maximum, or a run that its budget cut off, has a log-likelihood that rounding leaves alone.
    definite = np.isin(then.status, [Status.CONVERGED, Status.MAX_STEPS])
    same_loglik = np.isclose(now.loglik, then.loglik, _SAME_LOGLIK, _SAME_LOGLIK) | ~definite
    same_end = (now.status == Status.CONVERGED) == (then.status == Status.CONVERGED)
    # On the host, the claim is the user's own code.
    same_claim = (now.claim == then.claim) | (not on_host)
    return bool(np.mean(same_length & same_loglik & same_end & same_claim) >= _LEAST_AGREEMENT)


def _telling(recorded: Outcome) -> np.ndarray:
    """Runs that a small change of the study would change: the longest, and those beside an edge."""
    changes = np.flatnonzero((np.diff(recorded.n_steps) != 0) | (np.diff(recorded.status) != 0))
    sides = np.union1d(changes, changes + 1) if len(changes) else np.arange(len(recorded.status))
    spread = np.random.default_rng(0).permutation(sides)[: _REPEATS * 3 // 4]
    return np.union1d(spread, np.argsort(recorded.n_steps)[-_REPEATS // 4 :])
