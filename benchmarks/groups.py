"""The bootstrap test for the number of groups: its time, and how often it rejects a true null."""

import time
import warnings

import numpy as np

import jaxlik as jl

_SAMPLES, _REPLICATES, _ROWS = 300, 19, 60


def bootstrap() -> None:
    model, data = jl.models.PowerLawMixture(4), jl.datasets.cable(4)
    jl.select_groups(model, data, [3, 4], bootstrap=2)
    began = time.perf_counter()
    row = jl.select_groups(model, data, [3, 4], bootstrap=199).table().loc[4]
    print(
        f"\nFour groups against three on cable(4), 199 replicates: {time.perf_counter() - began:.1f} s;"
        f" statistic {row['statistic']:.2f}, p {row['p_value']:.3f}, {row['failed']:.0f} failed"
    )


def level() -> None:
    """With 19 replicates, an exact test gives p = 0.05 in one sample of twenty."""
    model, truth = jl.models.PowerLawMixture(2), {"beta": 8.0, "k": 40.0, "m": 0.4}
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for seed in range(_SAMPLES):
            data = jl.models.PowerLawMixture(1).simulate(truth, _ROWS, seed=seed)
            table = jl.select_groups(model, data, bootstrap=_REPLICATES, seed=seed).table()
            rows.append(table.loc[2, ["p_value", "failed"]].to_numpy(float))
    p, failed = np.transpose(rows)
    print(
        f"\nTwo power laws against a true one, {_SAMPLES} samples of {_ROWS}: {np.mean(p <= 0.05):.1%}"
        f" rejected at 5%, and {np.mean(p <= 0.2):.1%} at 20%; {np.isnan(p).sum()} had no test, and"
        f" {np.nanmean(failed) / _REPLICATES:.1%} of the replicates failed"
    )
