"""A 512 by 512 Newton map of a user's own model, beside the same iteration written by hand."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from benchmarks.timing import agree, race, report

DATA = np.array([3.1, 4.6, 5.6, 6.8])
STEPS = 20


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


def run() -> None:
    starts = jnp.stack(jnp.meshgrid(*grid(512).values(), indexing="ij"), -1).reshape(-1, 2)
    wide, serial = jax.jit(jax.vmap(by_hand)), jax.jit(lambda x: jax.lax.map(by_hand, x))
    timings = race(
        {
            "jaxlik": lambda: newton_map(512),
            "by hand, jit(vmap)": lambda: np.asarray(wide(starts)),
            "by hand, lax.map": lambda: np.asarray(serial(starts)),
        },
        rounds=5,
    )
    ours = timings["jaxlik"].result
    for name in list(timings)[1:]:
        share = (
            np.isclose(timings[name].result, list(ours.estimate.values()), rtol=1e-5).all(1).mean()
        )
        agree(name, share, ours.fraction, 5e-3)
    report(
        "Newton map, 512 by 512",
        "seconds",
        {name: each.seconds for name, each in timings.items()},
        timings,
    )
