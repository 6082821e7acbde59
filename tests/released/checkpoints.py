"""The studies whose checkpoints are in `tests/data/format_N/checkpoints`.

`python checkpoints.py FOLDER` wrote those of format 1 with release e01b985, and those of format 4
with release 2f040ab.
"""

import sys
from pathlib import Path

import numpy as np
import optax

import jaxlik as jl

VALUES = np.array([3.1, 4.6, 5.6, 6.8, 11.0, 11.5, 12.25, 14.0])
OWN = jl.Model(
    lambda p, x: -0.5 * ((x - p["mu"]) / p["sigma"]) ** 2 - 1 / p["sigma"] - p["sigma"] / 8,
    {"mu": jl.Real(), "sigma": jl.Positive()},
)
TWO = jl.models.Mixture(jl.models.Normal(), 2, shared=["sigma"])
STARTS = {"mu": np.linspace(2, 12, 2100), "sigma": 3.0}
AXES = {"mu[0]": np.linspace(1, 8, 12), "mu[1]": np.linspace(9, 16, 12)}
LINES = {"v0": np.linspace(18, 68, 8), "m[1]": np.linspace(0.45, 1.25, 8)}


def descent(schedule, **options):
    solver = jl.Optax(optax.sgd(optax.piecewise_constant_schedule(0.01, schedule)), max_steps=50)
    return jl.multistart(OWN, VALUES, {"mu": [7.0, 8.0], "sigma": 3.0}, solver=solver, **options)


STUDIES = {
    "multistart": lambda **options: jl.multistart(OWN, VALUES, STARTS, **options),
    # Its starts take the parameters off the axes from the estimate, to the last digit.
    "map": lambda **options: jl.attraction_map(TWO, VALUES, jl.TrustRegion(), AXES, **options),
    # The trust region now takes other steps on this model.
    "power_law": lambda **options: jl.attraction_map(
        jl.models.PowerLawMixture(2), jl.datasets.cable(2), jl.TrustRegion(), LINES, **options
    ),
    "groups": lambda **options: jl.select_groups(TWO, VALUES, [2], **options),
    "optax": lambda **options: descent({5: 0.5}, **options),
}

if __name__ == "__main__":
    for name, study in STUDIES.items():
        study(checkpoint=Path(sys.argv[1]) / name)
