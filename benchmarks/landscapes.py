"""The landscape of Nelson's dielectric data, and refined maps beside full ones."""

import time
from typing import Any

import numpy as np

import jaxlik as jl
from benchmarks.timing import agree, screen
from benchmarks.workers import ROOT

_DIELECTRIC = ROOT.parent / "shared" / "reference" / "nelson_dielectric_strength.csv"


def dielectric() -> None:
    if not _DIELECTRIC.exists():
        print(f"\nSkipped the landscape: {_DIELECTRIC.name} is absent.")
        return
    model = jl.models.PowerLawMixture(3, age="weeks")
    data = jl.read_observations(_DIELECTRIC, value="kv")
    (timing,) = screen({"landscape": lambda: jl.landscape(model, data, progress=False)}).values()
    maxima, saddles = timing.result.maxima["loglik"], timing.result.saddles["loglik"]
    agree("The maxima", maxima[:3], [-312.966816, -312.974785, -316.375551], 1e-8)
    agree("The saddles", saddles[:2], [-313.399441, -316.441516], 1e-8)
    print(
        f"\nLandscape of the dielectric, three groups: {len(maxima)} maxima, {len(saddles)} saddles"
    )
    print(f"  {timing.seconds:.1f} s warm, set-up {timing.setup:.1f} s")


def _timed_map(*arguments: Any, refine: bool) -> tuple[Any, float]:
    began = time.perf_counter()
    basins = jl.attraction_map(*arguments, refine=refine, progress=False)
    return basins, time.perf_counter() - began


def refining() -> None:
    cable = jl.models.PowerLawMixture(2), jl.datasets.cable(2)
    lines = {"v0": np.linspace(18, 68, 513), "m[1]": np.linspace(0.45, 1.25, 513)}
    rockette = jl.models.Weibull(), jl.datasets.rockette()
    weibulls = {"scale": np.linspace(2, 10, 1025), "shape": np.linspace(1, 9, 1025)}
    newton = jl.Newton(coordinates="natural")
    print("\nRefined maps (starts run; labels wrong; statuses wrong; seconds refined and full)")
    for name, arguments in {
        "trust region, cable(2), 513": (*cable, jl.TrustRegion(), lines),
        "Newton, cable(2), 513": (*cable, newton, lines),
        "Newton, Rockette, 1,025": (*rockette, newton, weibulls),
    }.items():
        _timed_map(*arguments, refine=True)
        (sparse, short), (full, long) = (_timed_map(*arguments, refine=r) for r in (True, False))
        shares = sparse.evaluated, sparse.labels != full.labels, sparse.status != full.status
        figures = "".join(f"{share.mean():8.2%}" for share in shares)
        print(f"  {name:32}{figures}{short:7.1f}{long:7.1f}{long / short:7.1f}x", flush=True)
