"""A 512 by 512 Newton map of a user's own model, beside the same iteration written by hand."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from benchmarks.timing import agree, report, screen
from benchmarks.workers import worker

DATA = np.array([3.1, 4.6, 5.6, 6.8])
MAXIMUM = np.array([5.5393485, 4.3130036])
SIDE, STEPS = 512, 20


def loglik(p: Any, x: Any) -> Any:
    z = x / p["scale"]
    return jnp.log(p["shape"] / p["scale"]) + (p["shape"] - 1) * jnp.log(z) - z ** p["shape"]


MODEL = jl.Model(loglik, {"scale": jl.Positive(), "shape": jl.Positive()})


def grid(side: int) -> dict[str, np.ndarray]:
    return {"scale": np.linspace(2, 10, side), "shape": np.linspace(1, 9, side)}


def newton_map(side: int) -> Any:
    solver = jl.Newton(coordinates="natural", max_steps=STEPS)
    return jl.attraction_map(MODEL, DATA, solver, grid(side), progress=False)


def by_hand(start: Any) -> Any:
    def total(x: Any) -> Any:
        return loglik({"scale": x[0], "shape": x[1]}, DATA).sum()

    def step(carry: Any) -> Any:
        x, _, count = carry
        g, ((a, b), (_, d)) = jax.grad(total)(x), jax.hessian(total)(x)
        move = jnp.stack([b * g[1] - d * g[0], b * g[0] - a * g[1]]) / (a * d - b * b)
        return x + move, jnp.abs(g * move).sum() / 2, count + 1

    def going(carry: Any) -> Any:
        return (carry[0] > 0).all() & (carry[1] > 1e-10) & (carry[2] < STEPS)

    return jax.lax.while_loop(going, step, (start, 1.0, 0))[0]


def by_jaxlik() -> Callable[[], float]:
    return lambda: newton_map(SIDE).fraction


def by_loop(batching: str) -> Callable[[], float]:
    starts = jnp.stack(jnp.meshgrid(*grid(SIDE).values(), indexing="ij"), -1).reshape(-1, 2)
    run = jax.jit(jax.vmap(by_hand) if batching == "vmap" else lambda x: jax.lax.map(by_hand, x))
    return lambda: np.isclose(run(starts), MAXIMUM, rtol=1e-5).all(1).mean()


def run() -> None:
    with worker(1) as one_core:
        rivals = {f"by hand, {way}": one_core.job(by_loop, way) for way in ("vmap", "lax.map")}
        timings = screen({"jaxlik": one_core.job(by_jaxlik), **rivals}, rounds=5)
    for name in rivals:
        agree(name, timings[name].result, timings["jaxlik"].result, 5e-3)
    seconds = {name: each.seconds for name, each in timings.items()}
    report(f"Newton map, {SIDE} by {SIDE}, one core each", "seconds", seconds, timings)
