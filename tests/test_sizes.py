"""A request that is too large is refused with its size, before any work."""

import jax
import jax.numpy as jnp
import numpy as np
import oversized
import pytest

import jaxlik as jl
from jaxlik import limits, models


@pytest.fixture(scope="module")
def fit():
    return jl.fit(oversized.WEIBULL, oversized.LIVES)


@pytest.mark.parametrize("name", oversized.requests(0, None, None))
def test_a_billion_of_anything_is_refused(name, fit, tmp_path):
    with pytest.raises(jl.ModelError, match=r"000,?000|999,999"):
        oversized.requests(10**9, fit, tmp_path)[name]()


def many_nodes(params, values):
    def group(value):
        def log_joint(u):
            return -(u @ u + (value - params["m"] - u.sum()) ** 2) / 2

        return jl.integrate(log_joint, jnp.zeros(5), nodes=10)

    return jax.vmap(group)(values)


COUNTS = np.random.default_rng(0).poisson(50, 5000)
COLUMNS = {f"x{column}": [1.0, 2.0] for column in range(40)}
TOO_MUCH = {
    "formula has at least 10,700": lambda: jl.design(f"({'+'.join(COLUMNS)})**20", COLUMNS),
    "formula has at least 16,383": lambda: jl.design("*".join(COLUMNS), COLUMNS),
    "array of 1,000,000,000 numbers": lambda: jl.fit(
        jl.Model(many_nodes, {"m": jl.Real()}), np.arange(2000.0), {"m": 0.0}
    ),
    "array of 16[0-9,]{9} numbers": lambda: jl.fit(
        models.CompetingRisks(models.Weibull(), 900), np.arange(1.0, 201)
    ),
    "32,000 starts of 2,000 parameters": lambda: jl.fit(
        models.Mixture(models.Poisson(), 1000), COUNTS + 1000 * (np.arange(5000) % 9)
    ),
    "Simulating 5,000,000,000,000": lambda: jl.select_groups(
        models.Poisson(), COUNTS, 2, bootstrap=10**9
    ),
}


@pytest.mark.parametrize("words", TOO_MUCH)
def test_a_model_that_is_too_large_is_never_run(words, monkeypatch):
    monkeypatch.setattr(limits, "_machine_bytes", lambda: 6e9)
    monkeypatch.setattr(jl.execution.runner.Runner, "run", None)
    with pytest.raises(jl.ModelError, match=words):
        TOO_MUCH[words]()


@pytest.mark.parametrize("solver", [jl.Newton, jl.TrustRegion])
def test_a_budget_beyond_32_bits_is_as_good_as_none(solver):
    assert jl.fit(
        oversized.WEIBULL, oversized.LIVES, oversized.TRUTH, solver=solver(max_steps=10**12)
    ).converged
