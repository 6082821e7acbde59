"""Each observation's influence on an estimate, by differentiating through `solve`."""

import jax
import numpy as np

import jaxlik as jl

values = np.array([3.1, 4.6, 5.6, 6.8, 4.9, 5.2, 9.5])


def shape(data):
    return jl.solve(jl.models.Weibull(), data, {"scale": 5.0, "shape": 2.0}).params["shape"]


slopes = jax.jit(jax.grad(shape))(values)
nudged = jax.jit(jax.vmap(shape))(values + 1e-6 * np.vstack([np.eye(7), -np.eye(7)]))
print("value  d shape / d value  by finite differences")
for value, slope, difference in zip(values, slopes, (nudged[:7] - nudged[7:]) / 2e-6, strict=True):
    print(f"{value:5.1f}{slope:19.6f}{difference:23.6f}")
