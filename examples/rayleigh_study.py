"""Li and Li's (2014) study of EM for a randomly censored Rayleigh, as one simulation.

Usage: python examples/rayleigh_study.py [REPLICATES]. A missing rate of 0 is the complete data.
"""

import sys

import numpy as np

import jaxlik as jl


def censored(params, n, rng, missing):
    life = rng.rayleigh(params["scale"], n)
    limit = (
        rng.rayleigh(params["scale"] * np.sqrt((1 - missing) / missing), n) if missing else np.inf
    )
    return jl.Observations.right_censored(np.minimum(life, limit), life <= limit)


design = {
    "missing": [round(0.05 * step, 2) for step in range(10)],
    "n": [20, 30, 50],
    "scale": [0.5, 1.0],
    "start": [{"scale": 0.1}, {"scale": 1.0}, {"scale": 10.0}],
}
replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
study = jl.simulation_study(
    jl.models.Rayleigh(), {}, design, replicates=replicates, simulate=censored, solver=jl.EM()
)
table = study.table()

reference = {
    0: (0.4988, 0.00125),
    0.05: (0.4989, 0.00132),
    0.3: (0.5005, 0.00183),
    0.45: (0.5020, 0.00239),
}
print("scale 0.5, n = 50\nmissing      mean (error)  reference         MSE (error)  reference")
for row in table.query("n == 50 and scale == 0.5 and start == 'scale=1.0'").itertuples():
    if row.missing in reference:
        mean, mse = reference[row.missing]
        print(
            f"{row.missing:7.2f}   {row.mean:.4f} ({row.mean_se:.4f})     {mean:.4f}   "
            f"{row.mse:.5f} ({row.mse_se:.5f})    {mse:.5f}"
        )
spread = table.groupby(["missing", "n", "scale"])["mean"].agg(np.ptp).max()
print(
    f"{table['replicates'].sum():,} fits, {table['failed'].sum()} failed. The start moves a mean "
    f"by at most {spread:.0e}."
)
print("The paper has the mean drifting to 0.4206 at a rate of 0.45, and depending on the start.")
