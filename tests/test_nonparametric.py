"""The Kaplan-Meier and Turnbull estimates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from life_data import CENSORED, INSPECTED, LEFT_TRUNCATED, RIGHT_TRUNCATED, X
from scipy import optimize, stats

import jaxlik as jl
from jaxlik import Observations
from jaxlik.inference.nonparametric import information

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


def inspected(n, gap, exact_share=0.0):
    """Units that are each inspected at their own times. Some failures are seen as they happen."""
    rng = np.random.default_rng(n)
    life, gap = 10 * rng.weibull(2, n), gap * rng.uniform(1, 3, n)
    first = gap * rng.random(n)
    lower, exact = first + gap * np.floor((life - first) / gap), rng.random(n) < exact_share
    return np.where(exact, life, lower.clip(0)), np.where(exact, life, lower + gap)


@pytest.mark.parametrize(("gap", "exact_share"), [(1, 0), (0.02, 0), (1, 0.3)])
def test_no_mass_can_be_moved_for_gain_and_errors_invert_the_information(gap, exact_share):
    lower, upper = inspected(1200, gap, exact_share)
    table = jl.nonparametric(Observations(lower, upper))

    def holds(points):
        return (lower[:, None] < points) & (points < upper[:, None]) | (points == upper[:, None])

    support = holds(table["value"].to_numpy())
    chances = support @ -np.diff(table["estimate"], prepend=1)
    assert (holds(upper) / chances[:, None]).mean(0).max() < 1 + 1e-6
    scores = np.diff(support / chances[:, None])
    errors = np.sqrt(np.linalg.inv(scores.T @ scores).diagonal())
    np.testing.assert_allclose(table["se"][:-1], errors, rtol=1e-6)


def test_a_large_mixed_sample_has_the_same_estimate_and_nearly_the_same_errors(monkeypatch):
    data = Observations(*inspected(2000, 1, 0.5))
    exact = jl.nonparametric(data)
    monkeypatch.setattr(information, "_FACTORED_ENTRIES", 1e4)
    monkeypatch.setattr(information, "_INVERTED_ENTRIES", 1e4)
    table = jl.nonparametric(data)
    np.testing.assert_allclose(table["estimate"], exact["estimate"], atol=1e-9)
    np.testing.assert_allclose(table["se"], exact["se"], rtol=0.025)


def test_one_left_censored_value_among_many_leaves_binomial_errors():
    upper = np.sort(10 * np.random.default_rng(0).weibull(2, 15_000))
    table = jl.nonparametric(Observations(np.append(0, upper[1:]), upper))
    survival = 1 - np.arange(1, 15_001) / 15_000
    np.testing.assert_allclose(table["estimate"], survival, atol=1e-9)
    np.testing.assert_allclose(table["se"], np.sqrt(survival * (1 - survival) / 15_000), rtol=1e-6)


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
