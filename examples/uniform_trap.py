"""Where EM does not apply: lifetimes uniform on (0, s] (Flury and Zoppe 2000, second example)."""

import numpy as np

import jaxlik as jl

lives, t, early, survivors = [2.5, 3, 1, 7.5], 6, 2, 4
data = jl.Observations([*lives, 0, t], [*lives, t, np.inf], count=[1, 1, 1, 1, early, survivors])

s = 30.0
for _ in range(100):  # Put in each survivor's expected lifetime, and take the largest value.
    s = max(*lives, (t + s) / 2)
print(f"plugging in expected lifetimes: {s:.4f}, reference 7.5")
print(
    f"maximum likelihood:            {jl.fit(jl.models.Uniform(), data).params['scale']:.4f}, reference 10"
)
try:
    jl.fit(jl.models.Uniform(), data, solver=jl.EM())
except jl.ModelError as error:
    print(error)
