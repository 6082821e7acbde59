"""The demo: five solvers' maps of one mixture, and the landscape of another."""

import argparse
from typing import Any

import numpy as np

import jaxlik as jl
from jaxlik.cli import output

_SOLVERS = {
    "Newton": jl.Newton(coordinates="natural", max_steps=30),
    "Newton homotopy": jl.Continuation("newton", coordinates="natural", max_steps=300),
    "Fixed-point homotopy": jl.Continuation(coordinates="natural", max_steps=300),
    "Simplex": jl.NelderMead(coordinates="natural", max_steps=3000, tol=1e-10),
    "Trust region": jl.TrustRegion(coordinates="natural", max_steps=300),
}


def demo(args: argparse.Namespace) -> int:
    progress = False if args.quiet else None

    def show(result: Any) -> None:
        if not args.json:
            print(result, end="\n\n", flush=True)

    output.say("Fitting two power laws to simulated cable data, then mapping five solvers.")
    problem = jl.models.PowerLawMixture(2), jl.datasets.cable(2)
    fit = jl.fit(*problem, progress=progress)
    show(fit)
    axes = {"v0": np.linspace(22, 66, args.points), "m[1]": np.linspace(0.45, 1.2, args.points)}
    study = jl.compare(*problem, _SOLVERS, axes=axes, refine=True, progress=progress)
    table = study.table()
    shares = table[["success", "steps"]].round(3).to_string(index_names=False)
    show(f"Share of the map that reaches the maximum:\n{shares}")

    output.say("Fitting five power laws to data simulated from four, which gives rival maxima.")
    problem = jl.models.PowerLawMixture(5), jl.datasets.cable(4)
    landscape = jl.landscape(*problem, progress=progress)
    plane = jl.Plane(*(landscape.maxima.iloc[row] for row in range(3)), n=max(args.points, 2))
    basins = jl.attraction_map(*problem, jl.TrustRegion(), plane, refine=True, progress=progress)

    record = {
        "fit": output.fit_record(fit),
        "solvers": table.to_dict("index"),
        "landscape": output.landscape_record(landscape),
    }
    output.deliver(args, landscape, record, study.table, lambda: _draw(landscape, basins, study))
    return int(not fit.converged)


def _draw(landscape: Any, basins: Any, study: Any) -> Any:
    import matplotlib.pyplot as plt

    figure: Any = plt.figure(figsize=(14, 9.4), layout="constrained")
    top, bottom = np.ravel(figure.subfigures(2, height_ratios=(1.3, 1), hspace=0.03))
    top.suptitle("Five groups fitted to data from four", fontweight="bold")
    tree, plane = top.subplots(1, 2)
    landscape.plot(tree, title="How three maxima join")
    basins.plot(plane, title="The starts from which the trust region finds each")
    bottom.suptitle(
        "Two groups: the starts from which five solvers find the maximum", fontweight="bold"
    )
    symbols = {"v0": "$v_0$", "m[1]": "$m_2$"}
    panels = study.plot(bottom.subplots(1, len(_SOLVERS), sharey=True), kind="maps", labels=symbols)
    for panel, (name, basins) in zip(panels, study.maps.items(), strict=True):
        panel.set_title(f"{name}: {basins.fraction:.0%}", fontsize=10)
        panel.label_outer()
    return figure
