"""Which optimizer to use on the Weibull power-law mixture: the figures and the table of the manual.

    python examples/which_optimizer.py [FOLDER]

It needs the extras `minuit` and `optimistix`. The work is kept in FOLDER, so it resumes if stopped.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import optimistix

import jaxlik as jl

SOLVERS = {
    "Reseeding": jl.Reseeding(patience=3),
    "TrustRegion": jl.TrustRegion(),
    "Continuation": jl.Continuation(),
    "Newton": jl.Newton(),
    "Squarem": jl.Squarem(),
    "AndersonEM": jl.AndersonEM(),
    "AnnealedEM": jl.AnnealedEM(),
    "BHHH": jl.BHHH(),
    **{
        f"SciPy {name}": jl.SciPy(name)
        for name in ("BFGS", "L-BFGS-B", "trust-exact", "Nelder-Mead")
    },
    "Minuit": jl.Minuit(),
    "optimistix BFGS": jl.Optimistix(optimistix.BFGS(rtol=1e-8, atol=1e-8)),
}


def on_the_suite(folder):
    result = jl.benchmark(jl.datasets.power_law_suite(), SOLVERS, checkpoint=folder / "work")
    result.save(folder / "optimizers.jaxlik")
    print(result)
    print(result.table()[["flat", "boundary", "other_maxima", "errors", "e_steps"]].round(3))
    for rival in ("SciPy BFGS", "SciPy L-BFGS-B", "SciPy trust-exact", "Minuit"):
        print(result.paired("TrustRegion", rival, near_misses=True).round(3).to_frame().T)
    figure, (top, bottom) = plt.subplots(2, figsize=(7.0, 9.0), layout="constrained")
    result.plot(top, "outcomes")
    result.plot(bottom, "data", by="time", near_misses=True)
    figure.savefig(folder / "optimizers.png", dpi=90)


def on_rockettes_data(folder):
    solvers = {name: SOLVERS[name] for name in ("SciPy BFGS", "Minuit", "TrustRegion")}
    axes = {"scale": np.geomspace(0.5, 50, 61), "shape": np.geomspace(0.5, 50, 61)}
    result = jl.compare(jl.models.Weibull(), jl.datasets.rockette(), solvers, axes=axes)
    print(result)
    result.plot(kind="maps")[0].figure.savefig(folder / "optimizer-maps.png", dpi=90)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "which-optimizer")
    folder.mkdir(exist_ok=True)
    on_rockettes_data(folder)
    on_the_suite(folder)
