"""Keep the finished chunks of a study on disk, so that it can resume."""

import hashlib
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlik.core.model import total
from jaxlik.engine.job import Job, Outcome
from jaxlik.errors import DataError
from jaxlik.io import archive

_MANIFEST = "study.jaxlik"


def fingerprint(job: Job) -> str:
    """A digest of all that decides a job's outcome, the same in any process."""
    setup = job.setup
    digest = hashlib.sha256()
    # A function has no name that outlives its process, so it is known by its values.
    lanes = np.unique(np.linspace(0, len(job.starts) - 1, 8).astype(int))
    values = [f"{total(setup.likelihood, job.starts[i], setup.data_of(i)):.9e}" for i in lanes]
    described = (setup.likelihood.name, setup.layout.constraints, job.solver._identity(), values)
    digest.update(repr((described, job.width, job.covariance)).encode())
    for array in jax.tree.leaves((setup.data, setup.held, setup.fixed, job.starts)):
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class Checkpoint:
    """A folder with a file for each finished chunk, and a manifest of the jobs they belong to."""

    def __init__(self, folder: str | os.PathLike[str], study: str) -> None:
        self.folder, self.study = Path(folder), study
        self.jobs: list[str] = []
        self.position = -1
        if (self.folder / _MANIFEST).exists():
            manifest = self._read(_MANIFEST, "Checkpoint")
            if manifest["study"] != study:
                raise self._foreign()
            self.jobs = manifest["jobs"]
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
        mark = fingerprint(job)
        if self.position < len(self.jobs):
            if self.jobs[self.position] != mark:
                raise self._foreign()
            return
        self.jobs.append(mark)
        self.folder.mkdir(parents=True, exist_ok=True)
        archive.write(
            self.folder / _MANIFEST, "Checkpoint", {"study": self.study, "jobs": self.jobs}
        )

    def _name(self, lanes: slice) -> str:
        return f"{self.jobs[self.position][:16]}-{lanes.start}-{lanes.stop}.jaxlik"

    def recall(self, lanes: slice) -> Outcome | None:
        """A finished chunk. One that is missing or damaged is simply run again."""
        try:
            return Outcome(**self._read(self._name(lanes), "Chunk"))
        except (FileNotFoundError, DataError):
            return None

    def keep(self, lanes: slice, outcome: Outcome) -> None:
        archive.write(self.folder / self._name(lanes), "Chunk", vars(outcome), compress=False)
