"""A program written against release e01b985, with only what its manual documents.

It must run unchanged on every later version. Its classes use plain names on purpose: none of them
may come to mean something to jaxlik.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxlik as jl

rng = np.random.default_rng(0)


@dataclasses.dataclass(frozen=True)
class DampedNewton(jl.Solver):
    noise: float = 0.5
    stages: int = 3
    report: str = "quiet"

    def init(self, problem, x):
        return jl.State(x, {"best": problem.value(x), "count": 0})

    def step(self, problem, state):
        gradient, hessian = problem.gradient(state.x), problem.hessian(state.x)
        move = jnp.linalg.solve(-hessian, gradient)
        move *= jnp.minimum(1, self.noise / jnp.abs(move / problem.scale(state.x)).max())
        value, _ = problem.value_and_gradient(state.x + move)
        assert problem.size == len(state.x) and set(problem.params(state.x)) == {"mu", "sigma"}
        memory = {"best": value, "count": state.memory["count"] + 1}
        state = state.replace(x=state.x + move, memory=memory, accepted=True)
        state = state.stop(~jnp.isfinite(value), jl.Status.NONFINITE)
        return state.stop(jnp.abs(gradient @ move) < self.tol)


@dataclasses.dataclass(frozen=True)
class CautiousNewton(jl.Newton):
    def step(self, problem, state):
        new = super().step(problem, state)
        return new.replace(x=(new.x + 3 * state.x) / 4)


class Gumbel(jl.models.Family):
    mean, quantile, draws, bind, law = "mine", "mine", "mine", "mine", "mine"

    def log_density(self, z):
        return -z - jnp.exp(-z)

    def log_survival(self, z):
        return jnp.log(-jnp.expm1(-jnp.exp(-z)))

    def log_cdf(self, z):
        return -jnp.exp(-z)


values = rng.gumbel(3, 2, 60)
location, scale = stats.gumbel_r.fit(values)
start = {"mu": 2.5, "sigma": 1.8}
for solver in (None, DampedNewton(), jl.Chain(jl.NelderMead(max_steps=10), DampedNewton())):
    fit = jl.fit(Gumbel(), values, start, solver=solver, trace=True)
    assert np.allclose([fit.params["mu"], fit.params["sigma"]], [location, scale], rtol=1e-6)
    assert fit.converged and np.isclose(fit.trace["loglik"].iloc[-1], fit.loglik)
assert np.isclose(fit.quantile(0.5)["estimate"].iloc[0], stats.gumbel_r.median(location, scale))
assert jl.fit(Gumbel(), values, start, solver=DampedNewton(), fixed={"sigma": 2}).converged
assert jl.fit(Gumbel(), values, start, solver=CautiousNewton(max_steps=200)).n_steps > 20
starts = jl.Box({"mu": (2.5, 3.5), "sigma": (1.5, 2)}).sample(Gumbel(), 20)
assert jl.multistart(Gumbel(), values, starts, solver=DampedNewton()).fraction == 1
assert jax.jit(lambda x: jl.solve(Gumbel(), x, start, DampedNewton()))(values).converged

# Censored exponential lives, with the excess over each limit as the missing data.
lives = rng.exponential(2, 40)
data = {"time": np.minimum(lives, 3), "failed": 1.0 * (lives < 3)}
latent = jl.Latent(
    lambda p, d, life: -jnp.log(p["mean"]) - life / p["mean"],
    expectations=lambda p, d: d["time"] + (1 - d["failed"]) * p["mean"],
    maximize=lambda d, life: {"mean": life.mean()},
)
model = jl.Model(
    lambda p, d: -d["failed"] * jnp.log(p["mean"]) - d["time"] / p["mean"],
    {"mean": jl.Positive()},
    start=lambda d: {"mean": d["time"].mean()},
    latent=latent,
    name="lives",
)
jl.check_e_step(model, data, {"mean": 1.0})
for solver in (jl.EM(), jl.Squarem(), jl.EMNewton()):
    fit = jl.fit(model, data, solver=solver)
    assert np.isclose(fit.params["mean"], data["time"].sum() / data["failed"].sum())
    assert fit.converged and fit.evaluations["em"] > 0
assert np.isclose(fit.missing_information(), 1 - data["failed"].mean())
