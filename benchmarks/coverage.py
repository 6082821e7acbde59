"""How often 95% intervals hold the truth, under sampling weights and in an extended fit."""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxlik as jl

_SAMPLES, _BOOTSTRAPPED, _RESAMPLES = 2000, 600, 300
_LIVES = {"scale": 10.0, "shape": 1.5}
_YIELDS = {"signal": 150.0, "background": 50.0}


def _survey(rng: np.random.Generator) -> jl.Observations:
    """Units that fail early are sampled three times as often, so a fit without weights is biased."""
    life = _LIVES["scale"] * rng.weibull(_LIVES["shape"], 2500)
    chance = np.where(life < 6, 0.3, 0.1)
    chosen = rng.random(len(life)) < chance
    life, chance = life[chosen], chance[chosen]
    return jl.Observations.right_censored(np.minimum(life, 15), life < 15, weight=1 / chance)


def _events(rng: np.random.Generator) -> np.ndarray:
    signal, background = rng.poisson(list(_YIELDS.values()))
    return np.r_[rng.normal(5, 0.3, signal), rng.uniform(0, 10, background)]


def _total(p: Any, _: Any = None) -> Any:
    return p["signal"] + p["background"]


def _row(title: str, ends: Iterable[Any], truth: dict[str, float]) -> None:
    lower, upper = np.array([each.to_numpy()[:, -2:] for each in ends]).transpose(2, 0, 1)
    shares = ((lower <= list(truth.values())) & (list(truth.values()) <= upper)).mean(0)
    cells = "".join(f"{name:>12} {share:.1%}" for name, share in zip(truth, shares, strict=True))
    print(f"  {title:22}{len(lower):6}{cells}", flush=True)


def _fits(model: jl.Model, draw: Callable[..., Any], start: Any = None) -> list[jl.Fit]:
    rng = np.random.default_rng(0)
    return list(jl.fit_many(model, [draw(rng) for _ in range(_SAMPLES)], start, progress=False))


def run() -> None:
    print("\nThe coverage of 95% intervals (samples, and the share for each parameter)")
    fits = _fits(jl.models.Weibull(), _survey)
    _row("weights, Wald", (fit.confint() for fit in fits), _LIVES)
    resampled = (
        fit.confint(method="bootstrap", n=_RESAMPLES, seed=seed, progress=False)
        for seed, fit in enumerate(fits[:_BOOTSTRAPPED])
    )
    _row("weights, bootstrap", resampled, _LIVES)

    model = jl.Model(
        lambda p, x: jnp.log(p["signal"] * norm.pdf(x, 5, 0.3) + p["background"] / 10),
        dict.fromkeys(_YIELDS, jl.Positive()),
        expected=_total,
    )
    fits, truth = _fits(model, _events, _YIELDS), _YIELDS | {"total": _total(_YIELDS)}
    _row("extended, Wald", (fit.delta(_with_total) for fit in fits), truth)
    # Each number of rows compiles its own bootstrap, so the samples are padded with rows of no units.
    counted = jl.Model(
        lambda p, d: jnp.log(p["signal"] * norm.pdf(d["x"], 5, 0.3) + p["background"] / 10),
        model.params,
        count=lambda d: d["count"],
        expected=_total,
    )
    resampled = (
        fit.interval(_with_total, method="bootstrap", n=_RESAMPLES, seed=seed, progress=False)
        for seed, fit in enumerate(_fits(counted, _padded_events, _YIELDS)[:_BOOTSTRAPPED])
    )
    _row("extended, bootstrap", resampled, truth)


def _with_total(p: Any) -> dict[str, Any]:
    return {"signal": p["signal"], "background": p["background"], "total": _total(p)}


def _padded_events(rng: np.random.Generator, rows: int = 300) -> dict[str, np.ndarray]:
    x = _events(rng)
    return {"x": np.resize(x, rows), "count": 1.0 * (np.arange(rows) < len(x))}
