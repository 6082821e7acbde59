"""Best maxima found per second on the power-law mixture, from the paper's box, on equal cores."""

import functools
import os
import statistics
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from benchmarks.timing import PAPER_RANGES, screen
from benchmarks.workers import RELEASE, worker

SIZES = ((2, 2), (3, 4), (4, 4), (5, 4), (6, 6))
"""The groups of each model, and of the cable file that it is fitted to."""
STARTS, PEER_STARTS = 2000, 200
SAME_LOGLIK = 1e-4
_Job = Callable[[], Any]


def _problem(groups: int, file: int) -> tuple[Any, Any, Any]:
    model = jl.models.PowerLawMixture(groups)
    return model, jl.datasets.cable(file), jl.Box(PAPER_RANGES).sample(model, STARTS)


def by_jaxlik(groups: int, file: int, mixed: bool = False) -> _Job:
    problem = _problem(groups, file)
    solver = jl.TrustRegion(precision="mixed") if mixed else jl.TrustRegion()

    def job() -> np.ndarray:
        result = jl.multistart(*problem, solver=solver, progress=False)
        return np.where(result.status == jl.Status.CONVERGED, result.loglik, -np.inf)

    return job


def plain_loss(data: Any, starts: Any) -> tuple[Callable[[Any], Any], np.ndarray]:
    """The likelihood as a capable user would write it, and the starts in its coordinates."""
    lower, upper, age = (np.log(each) for each in (data.lower, data.upper, data.covariates["age"]))
    groups = starts["m"].shape[1]

    def loss(x: Any) -> Any:
        beta, log_v0, log_t0, m = jnp.exp(x[0]), x[1], x[2], x[3 : 3 + groups]
        log_p = jax.nn.log_softmax(jnp.append(x[3 + groups :], 0.0))
        shift = m[:, None] * (age - log_t0) - log_v0
        before, after = jnp.exp(beta * (lower + shift)), jnp.exp(beta * (upper + shift))
        cells = jnp.log(-jnp.expm1(before - after)) - before
        return -jax.nn.logsumexp(log_p[:, None] + cells, 0).sum()

    logs = np.log([starts[name] for name in ("beta", "v0", "t0")]).T
    return loss, np.c_[logs, starts["m"], np.log(starts["p"][:, :-1] / starts["p"][:, -1:])]


def tuned_loss(model: Any, data: Any, starts: Any) -> tuple[Callable[[Any], Any], np.ndarray]:
    """jaxlik's own likelihood, in the unconstrained coordinates that its solvers use."""
    from jaxlik.core.setup import Setup

    setup = Setup.of(model, data)
    problem = setup.objective()
    return lambda x: -problem.value(x), setup.frame().from_flat(setup.layout.flatten(starts))


def by_optimistix(groups: int, file: int, tuned: bool) -> _Job:
    """L-BFGS under `lax.map`, which beats its BFGS and `vmap` here, with a thread for each core."""
    import optimistix

    model, data, starts = _problem(groups, file)
    loss, x = tuned_loss(model, data, starts) if tuned else plain_loss(data, starts)
    solver, cores = optimistix.LBFGS(1e-5, 1e-5), len(os.sched_getaffinity(0))

    def one(start: Any) -> Any:
        found = optimistix.minimise(
            lambda y, _: loss(y), solver, start, max_steps=1000, throw=False
        )
        return -loss(found.value)

    run, pool = jax.jit(functools.partial(jax.lax.map, one)), ThreadPoolExecutor(cores)
    parts = np.array_split(x[:PEER_STARTS], cores)
    return lambda: np.concatenate(list(pool.map(lambda part: np.asarray(run(part)), parts)))


def _on_cores(cores: int) -> None:
    print(f"\nPower-law mixture, {cores} core(s) each (best maxima a second, and share of starts)")
    names = (
        "mixed precision",
        "64 bits",
        f"release {RELEASE}",
        "optimistix",
        "it, on our likelihood",
    )
    print(f"  {'groups':8}{''.join(f'{name:>23}' for name in names)}   mixed / optimistix")
    ratios = []
    with worker(cores) as new, worker(cores, release=True) as old:
        for size in SIZES:
            jobs = [new.job(by_jaxlik, *size, True)]
            jobs += [each.job(by_jaxlik, *size) for each in (new, old)]
            jobs += [new.job(by_optimistix, *size, tuned) for tuned in (False, True)]
            timings = screen(dict(zip(names, jobs, strict=True)), rounds=3).values()
            logliks = [np.array(each.result) for each in timings]
            best = logliks[0].max()
            if any(np.nanmax(each) > best + SAME_LOGLIK for each in logliks):
                print("  (a peer ended higher than the best strict maximum)")
            hits = [abs(each - best) < SAME_LOGLIK for each in logliks]
            rates = [hit.sum() / each.seconds for hit, each in zip(hits, timings, strict=True)]
            cells = (
                f"{rate:16.0f}{hit.mean():7.1%}" for rate, hit in zip(rates, hits, strict=True)
            )
            ratios.append(rates[0] / rates[3])
            print(f"  {size[0]:<8}{''.join(cells)}{ratios[-1]:12.1f}x", flush=True)
    print(f"  geometric mean {statistics.geometric_mean(ratios):.1f}x, worst {min(ratios):.1f}x")


def run() -> None:
    _on_cores(1)


def run_on_two() -> None:
    _on_cores(2)


def long_multistart(count: int) -> _Job:
    model, data = jl.models.PowerLawMixture(4), jl.datasets.cable(4)
    starts = jl.Box(PAPER_RANGES).sample(model, count)
    return lambda: jl.multistart(model, data, starts, progress=False).fraction


def cores() -> None:
    """Two processes that share nothing show how much a second core can give on this machine."""
    with (
        worker(1) as one,
        worker(1, first=1) as other,
        worker(2) as two,
        ThreadPoolExecutor() as pool,
    ):
        halves = [each.job(long_multistart, 10_000) for each in (one, other)]
        jobs = {
            "one": one.job(long_multistart, 20_000),
            "two": two.job(long_multistart, 20_000),
            "apart": lambda: list(pool.map(lambda half: half(), halves)),
        }
        alone, together, apart = screen(jobs, rounds=9).values()
    if alone.result != together.result:
        raise SystemExit("One core and two found different maxima.")
    print(f"\n20,000 starts of four groups: {alone.seconds:.2f} s on one core, ", end="")
    print(f"{together.seconds:.2f} s on two, {alone.seconds / together.seconds:.2f}x")
    print(f"Two processes with half of the starts each: {alone.seconds / apart.seconds:.2f}x")
