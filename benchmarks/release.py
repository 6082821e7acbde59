"""This tree beside the last release, on warm jobs. Each returns a figure on which they must agree."""

from collections.abc import Callable
from typing import Any

import jaxlik as jl
from benchmarks.censored import by_jaxlik, sample
from benchmarks.newton_map import DATA, MODEL
from benchmarks.newton_map import by_jaxlik as newton_map
from benchmarks.timing import PAPER_RANGES, agree, screen
from benchmarks.workers import RELEASE, worker

_Job = Callable[[], Any]


def weibull_fits(rows: int, repeats: int) -> _Job:
    data = sample(rows)
    return lambda: sum(by_jaxlik(*data)[0] for _ in range(repeats))


def own_fits(repeats: int) -> _Job:
    return lambda: sum(jl.fit(MODEL, DATA, {"scale": 5, "shape": 3}).loglik for _ in range(repeats))


def many_fits(count: int) -> _Job:
    datasets = [jl.Observations.right_censored(*sample(50, seed)) for seed in range(count)]
    return lambda: jl.fit_many(jl.models.Weibull(), datasets).loglik.sum()


def multistart(groups: int, reseeding: bool) -> _Job:
    model, data = jl.models.PowerLawMixture(groups), jl.datasets.cable(groups)
    starts = jl.Box(PAPER_RANGES).sample(model, 2000)
    solver = jl.Reseeding(patience=0) if reseeding else None
    return lambda: jl.multistart(model, data, starts, solver=solver).best.loglik


WARM_JOBS: dict[str, tuple[Any, ...]] = {
    "200 Weibull fits of 50 rows": (weibull_fits, 50, 200),
    "200 fits of an own Weibull Model": (own_fits, 200),
    "a Weibull fit of a million rows": (weibull_fits, 1_000_000, 1),
    "fit_many, 10,000 sets": (many_fits, 10_000),
    "Newton map, 512 by 512": (newton_map,),
    **{f"multistart, {groups} groups": (multistart, groups, False) for groups in (2, 4, 6)},
    "the same with Reseeding, 4 groups": (multistart, 4, True),
}


def warm() -> None:
    print(f"\nWarm, in turn with release {RELEASE} (seconds: the release, now, and their ratio)")
    with worker(release=True) as old, worker() as new:
        for name, job in WARM_JOBS.items():
            then, now = screen({"then": old.job(*job), "now": new.job(*job)}, rounds=5).values()
            agree(name, then.result, now.result, 1e-3)
            ratio = then.seconds / now.seconds
            print(f"  {name:42}{then.seconds:8.3f}{now.seconds:8.3f}{ratio:7.2f}x", flush=True)


def steps_of(name: str, settings: dict[str, Any], count: int) -> _Job:
    """The steps that a solver takes from some starts, and the highest log-likelihood that it reaches."""
    model, data = jl.models.PowerLawMixture(4), jl.datasets.cable(4)
    starts, solver = jl.Box(PAPER_RANGES).sample(model, count), getattr(jl, name)(**settings)

    def job() -> Any:
        runs = jl.multistart(model, data, starts, solver=solver, progress=False)
        return int(runs.n_steps.sum()), float(runs.loglik.max())

    return job


OTHER_SOLVERS: list[tuple[str, dict[str, Any], int]] = [
    ("Newton", {}, 3000),
    ("EulerContinuation", {}, 500),
    ("Continuation", {}, 300),
    ("NelderMead", {}, 32),
    ("LBFGS", {}, 300),
    ("Reseeding", {"patience": 0}, 500),
    ("EM", {}, 64),
    ("EMGradient", {}, 256),
    ("Squarem", {}, 64),
    ("EMNewton", {}, 64),
    ("MonteCarloEM", {"max_steps": 60}, 32),
]
"""Each with its settings, and enough starts for a second or two."""


def solvers() -> None:
    print(
        f"\nFour groups, one core, release {RELEASE} and now (microseconds a step; best log-likelihood)"
    )
    with worker(1, release=True) as old, worker(1) as new:
        for job in OTHER_SOLVERS:
            both = screen(
                {"then": old.job(steps_of, *job), "now": new.job(steps_of, *job)}, 2
            ).values()
            agree(job[0], *(each.result[1] for each in both), 1e-6)
            then, now = (1e6 * each.seconds / each.result[0] for each in both)
            logliks = "".join(f"{each.result[1]:12.4f}" for each in both)
            print(f"  {job[0]:24}{then:8.1f}{now:8.1f}{then / now:7.2f}x{logliks}", flush=True)
