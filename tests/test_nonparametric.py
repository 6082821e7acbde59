"""The Kaplan-Meier and Turnbull estimates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from life_data import CENSORED, INSPECTED, LEFT_TRUNCATED, RIGHT_TRUNCATED, X
from scipy import optimize, stats

import jaxlik as jl
from jaxlik import Observations

# From lifelines 0.30.3, in reversed time for the cutoffs; and from surpyval 0.30 for the inspections.
CHECKED = {
    "censored": (
        CENSORED,
        {2.55: [0.908333333, 0.840593557, 0.948159666], 8.02: [0.475, 0.383490736, 0.560894380]},
    ),
    "entry": (
        LEFT_TRUNCATED,
        {
            3.11: [0.884364714, 0.800659033, 0.934331345],
            8.25: [0.453355296, 0.361724281, 0.540412694],
        },
    ),
    "inspected": (INSPECTED, {4: [0.850015049], 10: [0.324454411]}),
    "cutoff": (RIGHT_TRUNCATED, {2.55: [0.896775256], 5.523: [0.602149349]}),
}


@pytest.mark.parametrize("name", CHECKED)
def test_the_estimate_is_that_of_lifelines_or_surpyval(name):
    data, checked = CHECKED[name]
    table = jl.nonparametric(data).set_index("value")[["estimate", "lower", "upper"]]
    for value, expected in checked.items():
        np.testing.assert_allclose(table.loc[value][: len(expected)], expected, atol=1e-8)


@given(
    st.lists(
        st.tuples(st.integers(1, 12), st.booleans(), st.integers(1, 4)), min_size=1, max_size=25
    )
)
def test_turnbulls_is_kaplan_and_meiers_where_both_apply(rows):
    times, failed, count = map(np.array, zip(*[(0.5, True, 1), *rows], strict=True))
    theirs = stats.ecdf(
        stats.CensoredData.right_censored(times.repeat(count), ~failed.repeat(count))
    ).sf
    exact = jl.nonparametric(Observations.right_censored(times, failed, count=count))
    np.testing.assert_allclose(exact["estimate"], theirs.evaluate(exact["value"]), atol=1e-12)
    nearly = jl.nonparametric(
        Observations(times - 0.01 * failed, np.where(failed, times, np.inf), count=count)
    )
    columns = ["value", "estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(nearly[columns], exact[columns], atol=1e-8)


@given(st.lists(st.booleans(), min_size=1, max_size=40))
def test_for_units_inspected_once_it_is_the_isotonic_regression(states):
    found = np.array([*states, True])
    times = np.arange(1.0, len(found) + 1)
    table = jl.nonparametric(
        Observations(np.where(found, -np.inf, times), np.where(found, times, np.inf))
    )
    curve = np.append(1.0, table["estimate"])[np.searchsorted(table["value"], times, "right")]
    np.testing.assert_allclose(1 - curve, optimize.isotonic_regression(found).x, atol=1e-7)


def test_an_estimate_for_each_level():
    lots = np.where(X > 0, "new", "old")
    table = jl.nonparametric(
        Observations(CENSORED.lower, CENSORED.upper, covariates={"lot": lots}), by="lot"
    )
    alone = jl.nonparametric(CENSORED[X > 0])
    assert table[table["lot"] == "new"].drop(columns="lot").equals(alone)
    assert jl.nonparametric(Observations.right_censored([1, 2], [0, 0])).empty


def test_a_risk_set_that_runs_empty_is_warned_of():
    with pytest.warns(UserWarning, match="before some others had entered"):
        table = jl.nonparametric(Observations.exact([1, 4, 5], entry=[0, 2, 2]))
    np.testing.assert_allclose(table["estimate"], np.exp(-1) * np.array([1, 0.5, 0]))
