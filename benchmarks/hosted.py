"""What `compare` adds to SciPy's own time: the counting, the guards and the verdict."""

import jax
import numpy as np
from scipy.optimize import minimize

import jaxlik as jl
from benchmarks.timing import PAPER_RANGES, agree, screen


def _against_a_loop(title, model, data, starts, to_params, points, method):
    loss = jax.jit(jax.value_and_grad(lambda x: -model.loglik(to_params(x), data)))

    def in_numpy(x):
        value, gradient = loss(x)
        return float(value), np.asarray(gradient)

    def by_hand():
        with np.errstate(all="ignore"):
            return -np.array([minimize(in_numpy, x, jac=True, method=method).fun for x in points])

    solvers = {method: jl.SciPy(method)}
    rivals = {"loop": by_hand, "compare": lambda: jl.compare(model, data, solvers, starts)}
    loop, ours = screen(rivals).values()
    agree("The loop", np.nanmax(loop.result), ours.result.loglik[method].max(), 1e-6)
    print(
        f"  {title:22}{method:10}{ours.seconds:7.2f} s against {loop.seconds:5.2f} s:"
        f" {ours.seconds / loop.seconds:.2f} times as long",
        flush=True,
    )


def _mixture_params(x):
    beta, v0, t0 = jax.numpy.exp(x[:3])
    weights = jax.nn.softmax(jax.numpy.append(x[7:], 0.0))
    return {"beta": beta, "v0": v0, "t0": t0, "m": x[3:7], "p": weights}


def run() -> None:
    print("\nSciPy through compare, against a loop of minimize over the same starts")
    mixture, weibull = jl.models.PowerLawMixture(4), jl.models.Weibull()
    blind = jl.Box(PAPER_RANGES).sample(mixture, 200)
    shared = np.log([blind[name] for name in ("beta", "v0", "t0")]).T
    blind_x = np.hstack([shared, blind["m"], np.log(blind["p"][:, :3] / blind["p"][:, 3:])])
    near = jl.Box({"scale": (2, 10), "shape": (1, 9)}).sample(weibull, 1000)
    near_x = np.log([near["scale"], near["shape"]]).T

    def weibull_params(x):
        return dict(zip(("scale", "shape"), jax.numpy.exp(x), strict=True))

    cases = {
        "cable(4), 200 starts": (mixture, jl.datasets.cable(4), blind, _mixture_params, blind_x),
        "Rockette, 1,000": (weibull, jl.datasets.rockette(), near, weibull_params, near_x),
    }
    for title, case in cases.items():
        for method in ("L-BFGS-B", "BFGS"):
            _against_a_loop(title, *case, method)
