"""Best maxima found per second on the power-law mixture, from the paper's box.

Every peer gets jaxlik's own likelihood, in unconstrained coordinates, with jitted derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any

import iminuit
import jax
import numpy as np
import optimistix
from scipy import optimize

import jaxlik as jl
from benchmarks.timing import PAPER_RANGES, race, report
from jaxlik.core.setup import Setup

BOX = jl.Box(PAPER_RANGES)


def _peers(loss: Callable[[Any], Any], x: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    both = jax.jit(jax.value_and_grad(loss))

    def by_optimistix(solver: Any, batching: Any) -> Callable[[], np.ndarray]:
        def one(start: Any) -> Any:
            return -loss(
                optimistix.minimise(
                    lambda y, _: loss(y), solver, start, max_steps=1000, throw=False
                ).value
            )

        run = jax.jit(batching(one))
        return lambda: np.asarray(run(x[:200]))

    def scipy_run(start: np.ndarray) -> float:
        return -optimize.minimize(
            lambda y: tuple(map(np.asarray, both(y))),
            start,
            jac=True,
            method="L-BFGS-B",
            options={"ftol": 1e-12},
        ).fun

    def minuit_run(start: np.ndarray) -> float:
        at = functools.lru_cache(1)(lambda key: tuple(map(np.asarray, both(np.frombuffer(key)))))
        minuit = iminuit.Minuit(
            lambda y: float(at(y.tobytes())[0]), start, grad=lambda y: at(y.tobytes())[1]
        )
        minuit.errordef, minuit.strategy, minuit.tol = 0.5, 0, 0.01
        return -minuit.migrad(iterate=1).fval

    def in_turn(one: Any) -> Any:
        return functools.partial(jax.lax.map, one)

    return {
        "optimistix L-BFGS, lax.map": by_optimistix(optimistix.LBFGS(1e-5, 1e-5), in_turn),
        "optimistix BFGS, lax.map": by_optimistix(optimistix.BFGS(1e-5, 1e-5), in_turn),
        "SciPy L-BFGS-B": lambda: np.array([scipy_run(start) for start in x[:50]]),
        "iminuit": lambda: np.array([minuit_run(start) for start in x[:50]]),
    }


def one_size(groups: int, file: int) -> None:
    model, data = jl.models.PowerLawMixture(groups), jl.datasets.cable(file)
    starts, setup = BOX.sample(model, 2000), Setup.of(model, data)
    problem = setup.problem()
    x = setup.frame().from_flat(setup.layout.flatten(starts))

    def ours(solver: jl.Solver | None) -> np.ndarray:
        result = jl.multistart(model, data, starts, solver=solver, progress=False)
        return np.where(result.status == jl.Status.CONVERGED, result.loglik, -np.inf)

    rivals = {
        "jaxlik": lambda: ours(None),
        "jaxlik, Reseeding(patience=0)": lambda: ours(jl.Reseeding(patience=0)),
        **_peers(lambda y: -problem.value(y), x),
    }
    timings = race(rivals)
    best = timings["jaxlik"].result.max()
    if any(np.nanmax(each.result) > best + 1e-4 for each in timings.values()):
        print("  (a peer ended higher than the best strict maximum)")
    rates = {
        name: np.sum(abs(each.result - best) < 1e-4) / each.seconds
        for name, each in timings.items()
    }
    report(
        f"Power-law mixture, {groups} groups, cable_g{file}",
        "best maxima per second",
        rates,
        timings,
        higher=True,
    )


def run() -> None:
    for groups, file in ((2, 2), (3, 4), (4, 4), (5, 4), (6, 6)):
        one_size(groups, file)
