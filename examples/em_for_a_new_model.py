"""EM for a new model: counts with extra zeros. What is missing is which zeros are the extra ones."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson

import jaxlik as jl


def loglik(p, x):
    return jnp.log(p["extra"] * (x == 0) + (1 - p["extra"]) * poisson.pmf(x, p["rate"]))


def complete(p, x, is_extra):
    ordinary = jnp.log1p(-p["extra"]) + poisson.logpmf(x, p["rate"])
    return is_extra * jnp.log(p["extra"]) + (1 - is_extra) * ordinary


def expectations(p, x):
    return p["extra"] * (x == 0) / jnp.exp(loglik(p, x))


params = {"extra": jl.Interval(0, 1), "rate": jl.Positive()}
model = jl.Model(loglik, params, latent=jl.Latent(complete, expectations=expectations))
rng = np.random.default_rng(0)
counts, start = rng.poisson(1.5, 500) * (rng.random(500) > 0.3), {"extra": 0.5, "rate": 1.0}

print(jl.check_e_step(model, counts, start))
for solver in (jl.EM(), jl.Squarem()):
    fit = jl.fit(model, counts, start, solver=solver)
    print(f"{type(solver).__name__}: {fit.n_steps} steps")
print(fit, f"\nFraction of missing information: {fit.missing_information():.3f}")
