"""The experiments of Hirose and Komori, on simulated cable data. It takes several minutes.

Usage: python examples/hirose_komori.py [FOLDER]. The figures go to FOLDER, by default `output`.
docs/paper.md sets the results beside the paper's.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxlik as jl
from jaxlik.models import PowerLawMixture

NATURAL = {"coordinates": "natural"}
BOX = jl.Box({"beta": (1, 10), "v0": (10, 60), "t0": (1, 5), "m": (0, 1)})
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)
four, cables = PowerLawMixture(4), jl.datasets.cable(4)


def keep(axes, name):
    np.ravel(axes)[0].figure.savefig(folder / f"{name}.png", dpi=110)


print("\nOne to six groups")
selection = jl.select_groups(PowerLawMixture, cables, 6)
print(selection)
keep(selection.plot(), "groups")
keep(selection.fits[4].plot(), "lines")

print("\nThe six-group path, from where a short simplex search stops")
six = PowerLawMixture(6)
guess = {"beta": 11, "v0": 28, "t0": 2.5, "m": [0.19, 0.27, 0.45, 0.65, 0.75, 0.95]}
guess["p"] = [0.1, 0.15, 0.3, 0.2, 0.15, 0.1]
follower = jl.Continuation("newton", step=0.02, adaptive=False)
chain = jl.Chain(jl.NelderMead(max_steps=300), follower, **NATURAL)
fit = jl.fit(six, cables, guess, solver=chain, trace=True)
path = fit.trace.iloc[(fit.trace["stage"] == 0).sum() - 1 :].fillna({"t": 0})
print(path[["t", "v0", "t0", "loglik"]].iloc[[0, -1]].to_string(index=False), fit.status)
panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")[1]
for ax, column in zip(panels, ("v0", "t0", "loglik"), strict=True):
    ax.plot(path["t"], path[column], marker=".")
    ax.set(xlabel="t", ylabel=column)
    ax.ticklabel_format(useOffset=False)
keep(panels, "path")

print("\nMaps over v0 and the second m, with two groups")
solvers = {
    "Newton": jl.Newton(**NATURAL),
    "Newton homotopy": jl.Continuation("newton", **NATURAL),
    "Fixed-point homotopy": jl.Continuation(**NATURAL),
    "Simplex": jl.NelderMead(max_steps=5000, **NATURAL),
    "EM": jl.EM(max_steps=2000),
    "EM gradient": jl.EMGradient(max_steps=2000),
    "SQUAREM": jl.Squarem(max_steps=2000),
    "EM-Newton": jl.EMNewton(max_steps=2000),
}
axes = {"v0": np.linspace(18, 68, 40), "m[1]": np.linspace(0.45, 1.25, 40)}
maps = jl.compare(PowerLawMixture(2), jl.datasets.cable(2), solvers, axes=axes)
print(maps.table()[["success", "steps"]].round(3))
keep(maps.plot(kind="maps"), "maps")

print("\nNewton's safe radius, with four groups")
radius = jl.safe_radius(four, cables, jl.Newton(**NATURAL), n=20_000)
print(radius)
keep(radius.plot(), "radius")
print("Within a ball of radius 0.05:")
print(jl.safe_radius(four, cables, jl.Newton(**NATURAL), n=20_000, max_radius=0.05))

print("\nThe box search, with four groups")
solvers = {
    "Newton": jl.Newton(**NATURAL),
    "Newton homotopy": jl.Continuation("newton", max_steps=500),
    "Fixed-point homotopy": jl.Continuation(),
    "Trust region": jl.TrustRegion(),
    "Reseeding": jl.Reseeding(),
}
search = jl.compare(four, cables, solvers, BOX.sample(four, 1000))
print(search.table()[["success", "flat", "steps"]].round(3))
keep(search.plot(kind="outcomes"), "box")
