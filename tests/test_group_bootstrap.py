"""The bootstrap test for the number of groups."""

import numpy as np
import pytest
from scipy import stats

import jaxlik as jl
from jaxlik.studies import group_bootstrap, selection

MODEL = jl.models.Mixture(jl.models.Normal(), 2, shared=["sigma"])


def sample(seed, gap=0.0):
    return np.random.default_rng(seed).standard_normal(30) + gap * (np.arange(30) % 2)


def test_two_plain_groups_are_found_and_the_test_is_saved(tmp_path):
    result = jl.select_groups(MODEL, sample(0, gap=7), bootstrap=19)
    table = result.table()
    assert table.loc[2, "statistic"] == pytest.approx(2 * table["loglik"].diff()[2])
    assert (table.loc[2, "p_value"], table.loc[2, "failed"]) == (0.05, 0)
    assert np.isnan(table.loc[1, "p_value"]) and "p_value" in repr(result)
    result.save(tmp_path / "saved")
    assert jl.load(tmp_path / "saved").table().equals(table)


@pytest.mark.filterwarnings("ignore::jaxlik.ConvergenceWarning")
def test_under_one_group_the_p_values_are_uniform():
    """The statistic's law is free of mu and sigma, so one set of replicates serves every sample."""
    replicates = jl.select_groups(MODEL, sample(0), bootstrap=199).replicates[2]
    tables = [jl.select_groups(MODEL, sample(seed)).table() for seed in range(1, 41)]
    observed = [max(2 * table["loglik"].diff()[2], 0) for table in tables]
    assert stats.ks_2samp(np.round(observed, 4), replicates.round(4)).pvalue > 0.05


def test_failed_replicates_are_counted_and_left_out(monkeypatch):
    def with_failures(*arguments):
        return np.append(group_bootstrap.statistics(*arguments)[:-3], [np.nan] * 3)

    monkeypatch.setattr(selection, "statistics", with_failures)
    with pytest.warns(UserWarning, match="3 for 2 groups"):
        table = jl.select_groups(MODEL, sample(0, gap=7), bootstrap=12).table()
    assert (table.loc[2, "p_value"], table.loc[2, "failed"]) == (0.1, 3)
