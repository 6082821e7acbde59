"""Censored normal regression: iterated least squares (Schmee and Hahn 1979) against EM (Aitkin 1981)."""

import numpy as np

import jaxlik as jl

hours = jl.datasets.motorettes()
x = 1000 / (hours.covariates["celsius"] + 273.2)
data = jl.Observations(np.log10(hours.lower), np.log10(hours.upper), covariates={"x": x})
model = jl.models.Normal("x")

squares = jl.iterated_least_squares(model, data)
em = jl.fit(model, data, squares.params, solver=jl.EM())
rows = {
    "least squares, pass 1": (squares.trace.iloc[0], [-4.93051, 3.74704, 0.157218]),
    "pass 2": (squares.trace.iloc[1], [-5.26009, 3.92621, 0.179867]),
    f"limit, pass {len(squares.trace)}": (squares.trace.iloc[-1], [-5.81813, 4.20419, 0.204348]),
    "EM": (em.summary()["estimate"], [-6.019250, 4.311247, 0.259183]),
    "its standard errors": (em.summary()["se"], [0.946793, 0.436667, 0.047345]),
}
print(f"{'':22}{'intercept':>10}{'slope':>10}{'sigma':>10}   reference")
for name, (ours, reference) in rows.items():
    print(f"{name:22}" + "".join(f"{value:10.5f}" for value in ours), " ", *reference)
print("Least squares ignores the variance of what it imputes, so its sigma is a fifth too small.")
