"""This tree beside the first release, which is unpacked from the repository's history."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

RELEASE = "e01b985"
ROOT = Path(__file__).parent.parent


@contextlib.contextmanager
def unpacked_release() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", RELEASE, "jaxlik"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        yield Path(folder)


def launch(code: str, package: Path, cache: str) -> subprocess.Popen[str]:
    """Python in a new process, with the jaxlik that is in `package`, and that cache."""
    settings = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(package), str(ROOT)]),
        "JAXLIK_CACHE_DIR": cache,
    }
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", code], cwd=package, env=settings, **pipes
    )


def _warm_jobs() -> dict[str, Callable[[], float]]:
    """Each returns a figure on which the two versions must agree."""
    import jaxlik as jl
    from benchmarks.censored import by_jaxlik, sample
    from benchmarks.newton_map import newton_map
    from benchmarks.timing import PAPER_RANGES

    small, large = sample(50), sample(1_000_000)
    datasets = [jl.Observations.right_censored(*sample(50, seed)) for seed in range(10_000)]
    jobs = {
        "200 Weibull fits of 50 rows": lambda: sum(by_jaxlik(*small)[0] for _ in range(200)),
        "a Weibull fit of a million rows": lambda: by_jaxlik(*large)[0],
        "fit_many, 10,000 sets": lambda: jl.fit_many(jl.models.Weibull(), datasets).loglik.sum(),
        "Newton map, 512 by 512": lambda: newton_map(512).fraction,
    }

    def multistart(groups: int, file: int, solver: Any = None) -> Callable[[], float]:
        model, data = jl.models.PowerLawMixture(groups), jl.datasets.cable(file)
        starts = jl.Box(PAPER_RANGES).sample(model, 2000)
        return lambda: jl.multistart(model, data, starts, solver=solver).best.loglik

    for groups, file in ((2, 2), (4, 4), (6, 6)):
        jobs[f"multistart, {groups} groups"] = multistart(groups, file)
    jobs["the same with Reseeding, 4 groups"] = multistart(4, 4, jl.Reseeding(patience=0))
    return jobs


def serve() -> None:
    """Name the jobs, and then time each that is asked for."""
    jobs = _warm_jobs()
    print("|".join(jobs), flush=True)
    for line in sys.stdin:
        began = time.perf_counter()
        answer = jobs[line.strip()]()
        print(time.perf_counter() - began, answer, flush=True)


def _ask(process: Any, job: str) -> list[float]:
    print(job, file=process.stdin, flush=True)
    return list(map(float, process.stdout.readline().split()))


def warm() -> None:
    from benchmarks.timing import agree

    print(
        f"\nWarm, in turn with release {RELEASE} (seconds: the release, now, and the median ratio)"
    )
    code = "from benchmarks.release import serve; serve()"
    with unpacked_release() as old, tempfile.TemporaryDirectory() as cache:
        both: list[Any] = [launch(code, package, cache) for package in (old, ROOT)]
        names, _ = (process.stdout.readline() for process in both)
        for job in names.strip().split("|"):
            agree(job, *(_ask(process, job)[1] for process in both), 1e-3)
            pairs = [[_ask(process, job)[0] for process in both] for _ in range(7)]
            then, now = map(statistics.median, zip(*pairs, strict=True))
            ratio = statistics.median(before / after for before, after in pairs)
            print(f"  {job:42}{then:8.3f}{now:8.3f}{ratio:7.2f}x", flush=True)
        for process in both:
            process.communicate()
