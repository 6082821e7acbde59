"""EM for exponential lifetimes: Flury and Zoppe's (2000) iterates, and left-censored light bulbs."""

import jaxlik as jl

model = jl.models.Exponential()
published = {
    5: "4.5656 4.4575 4.4301 4.4231 4.4213 4.4208 4.4207",
    60: "15.7800 6.8801 5.0038 4.5665 4.4578 4.4302 4.4231",
}
for start, iterates in published.items():
    fit = jl.fit(model, jl.datasets.flury_zoppe(), {"scale": start}, solver=jl.EM(), trace=True)
    print(f"from {start}\n  ours:     ", *(f"{value:.4f}" for value in fit.trace["scale"][1:8]))
    print("  published:", iterates)
print(f"limit {fit.params['scale']:.6f}, reference 4.420666\n")

bulbs = jl.datasets.light_bulbs()
for name, data, solver, reference in (
    ("EM", bulbs, jl.EM(), 0.442948),
    ("Monte Carlo EM", bulbs, jl.MonteCarloEM(), 0.442948),
    ("dropping the 34 early failures", bulbs[1:], None, 0.314269),
):
    fit = jl.fit(model, data, {"scale": 1}, solver=solver)
    print(f"{name:32} rate {1 / fit.params['scale']:.6f}, reference {reference}")
print("Vats's lecture prints 0.420317, from counting 60 bulbs as censored where there are 34.")
