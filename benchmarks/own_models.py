"""Likelihoods written as a user's own `Model`: the power-law mixture, and paired comparisons."""

import resource
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from benchmarks.mixture import SAME_LOGLIK, STARTS, by_jaxlik, by_optimistix
from benchmarks.timing import PAPER_RANGES, agree, screen
from benchmarks.workers import RELEASE, worker

_STARTS_IN_RELEASE = 128
_PLAYERS, _GAMES = 3000, 90_000
_Job = Callable[[], Any]


def power_law_terms(p: Any, data: Any) -> Any:
    shift = p["m"][:, None] * (data["age"] - jnp.log(p["t0"])) - jnp.log(p["v0"])
    before, after = (jnp.exp(p["beta"] * (data[end] + shift)) for end in ("lower", "upper"))
    cells = jnp.log(-jnp.expm1(before - after)) - before
    return jax.nn.logsumexp(jnp.log(p["p"])[:, None] + cells, 0)


def own_mixture(groups: int) -> tuple[jl.Model, dict[str, np.ndarray]]:
    """The power-law mixture as a user would write it, and `cable(4)` in the form that it takes."""
    cable = jl.datasets.cable(4)
    columns = {"lower": cable.lower, "upper": cable.upper, "age": cable.covariates["age"]}
    data = {name: np.log(column) for name, column in columns.items()}
    return jl.Model(power_law_terms, jl.models.PowerLawMixture(groups).params), data


def own_multistart(groups: int, count: int, mixed: bool = False) -> _Job:
    model, data = own_mixture(groups)
    starts = jl.Box(PAPER_RANGES).sample(model, count)
    solver = jl.TrustRegion(precision="mixed") if mixed else jl.TrustRegion()

    def job() -> np.ndarray:
        result = jl.multistart(model, data, starts, solver=solver, progress=False)
        return np.where(result.status == jl.Status.CONVERGED, result.loglik, -np.inf)

    return job


def mixture() -> None:
    print(
        "\nThe mixture as an own Model, one core each (best maxima a second, and share of starts)"
    )
    names = ("own Model", "in 64 bits", f"in {RELEASE}", "built in", "optimistix")
    print(f"  {'groups':8}{''.join(f'{name:>14}' for name in names)}   own / optimistix")
    ratios = []
    with worker(1) as new, worker(1, release=True) as old:
        for groups in (3, 4, 5):
            jobs = [new.job(own_multistart, groups, STARTS, mixed) for mixed in (True, False)]
            jobs += [old.job(own_multistart, groups, _STARTS_IN_RELEASE)]
            jobs += [new.job(by_jaxlik, groups, 4, True), new.job(by_optimistix, groups, 4, False)]
            timings = screen(dict(zip(names, jobs, strict=True)), rounds=3)
            best = max(timings["built in"].result)
            agree("The own Model", max(timings["own Model"].result), best, 1e-8)
            hits = [abs(np.array(each.result) - best) < SAME_LOGLIK for each in timings.values()]
            rates = [
                hit.sum() / each.seconds for hit, each in zip(hits, timings.values(), strict=True)
            ]
            ratios.append(rates[0] / rates[-1])
            cells = "".join(
                f"{rate:8.0f}{hit.mean():6.1%}" for rate, hit in zip(rates, hits, strict=True)
            )
            print(f"  {groups:<8}{cells}{ratios[-1]:14.2f}x", flush=True)
    print(f"  geometric mean {statistics.geometric_mean(ratios):.2f}x")


def _games() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    skill, first = rng.normal(0, 0.6, _PLAYERS + 1), rng.integers(0, _PLAYERS + 1, _GAMES)
    second = (first + rng.integers(1, _PLAYERS + 1, _GAMES)) % (_PLAYERS + 1)
    won = rng.logistic(skill[first] - skill[second]) > 0
    return {"winner": np.where(won, first, second), "loser": np.where(won, second, first)}


def paired_terms(p: Any, games: Any) -> Any:
    ability = jnp.append(0.0, p["ability"])
    return jax.nn.log_sigmoid(ability[games["winner"]] - ability[games["loser"]])


def _with_memory(loglik: float, errors: np.ndarray) -> list[float]:
    return [loglik, errors.mean(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]


def paired_by_jaxlik() -> _Job:
    model, games = jl.Model(paired_terms, {"ability": jl.Real(_PLAYERS)}), _games()

    def job() -> list[float]:
        fit = jl.fit(model, games, {"ability": 0.0}, progress=False)
        assert fit.converged
        return _with_memory(fit.loglik, fit.se["ability"])

    return job


def paired_by_hand() -> _Job:
    """L-BFGS-B, then one Hessian in batches, and its inverse."""
    from scipy import optimize

    games = _games()
    both = jax.jit(jax.value_and_grad(lambda x: -paired_terms({"ability": x}, games).sum()))

    @jax.jit
    def hessian(x: Any) -> Any:
        product = jax.linearize(lambda y: both(y)[1], x)[1]
        return jax.lax.map(product, jnp.eye(_PLAYERS), batch_size=20)

    def job() -> list[float]:
        found = optimize.minimize(
            lambda x: tuple(map(np.array, both(x))),
            np.zeros(_PLAYERS),
            jac=True,
            method="L-BFGS-B",
            options={"ftol": 1e-13},
        )
        return _with_memory(-found.fun, np.sqrt(np.diagonal(np.linalg.inv(hessian(found.x)))))

    return job


def paired() -> None:
    print(f"\nPaired comparisons of {_PLAYERS:,} abilities and {_GAMES:,} games, with errors")
    with worker() as ours, worker() as peer:
        jobs = {"jaxlik": ours.job(paired_by_jaxlik), "L-BFGS-B by hand": peer.job(paired_by_hand)}
        timings = screen(jobs, rounds=3)
    for name, each in timings.items():
        agree(name, each.result[:2], timings["jaxlik"].result[:2], 1e-4)
        print(f"  {name:20}{each.seconds:8.2f} s{each.result[2]:8.2f} GB")
