"""How often one start from the paper's box is enough, with and without re-seeding.

Usage: python examples/reseeding.py [FILE], where FILE holds Nelson's (1981) dielectric strengths
in the columns kv and weeks. It takes several minutes.
"""

import sys

import jaxlik as jl

BOX = jl.Box({"beta": (1, 10), "v0": (10, 60), "t0": (1, 5), "m": (0, 1)})
jobs = [
    (f"cable({size})", jl.datasets.cable(size), "age", groups)
    for size, groups in ((2, 2), (4, 4), (4, 6), (6, 6))
]
if len(sys.argv) > 1:
    dielectric = jl.read_observations(sys.argv[1], value="kv")
    jobs += [("dielectric", dielectric, "weeks", groups) for groups in (2, 3, 4)]

print(f"{'data':12}groups  best maximum  trust region  re-seeding")
for name, data, age, groups in jobs:
    model = jl.models.PowerLawMixture(groups, age=age)
    result = jl.compare(
        model,
        data,
        {"trust": jl.TrustRegion(), "reseeding": jl.Reseeding()},
        BOX.sample(model, 200),
    )
    trust, reseeding = result.table()["success"]
    print(
        f"{name:12}{groups:6}{result.best_loglik:14.6f}{trust:14.1%}{reseeding:12.1%}", flush=True
    )
