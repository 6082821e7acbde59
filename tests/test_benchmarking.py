"""Comparisons over many problems, and the statistics of any comparison."""

import numpy as np
import pytest
from common import ROCKETTE, WEIBULL
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jaxlik as jl
from jaxlik.inference.intervals.proportions import paired_difference, wilson

BOX = jl.Box({"scale": (2, 10), "shape": (1, 9)})
PROBLEMS = {
    "$plain": (WEIBULL, ROCKETTE, BOX.sample(WEIBULL, 30)),
    "doubled": (WEIBULL, 2 * np.array(ROCKETTE), BOX.sample(WEIBULL, 10, seed=1)),
}
SOLVERS = {
    "newton": jl.Newton(coordinates="natural"),
    "trust": jl.TrustRegion(),
    "scipy": jl.SciPy(),
}


@pytest.fixture(scope="module")
def result():
    return jl.benchmark(PROBLEMS, SOLVERS)


def test_a_benchmark_pools_what_compare_gives(result):
    alone = [jl.compare(model, data, SOLVERS, starts) for model, data, starts in PROBLEMS.values()]
    pooled = {name: np.concatenate([each.success[name] for each in alone]) for name in SOLVERS}
    assert result.table()["success"].to_dict() == {name: ok.mean() for name, ok in pooled.items()}
    by_problem = result.table(by_problem=True)
    assert by_problem.loc[("doubled", "newton"), "success"] == alone[1].success["newton"].mean()
    difference = pooled["trust"].mean() - pooled["newton"].mean()
    assert result.paired("trust", "newton")["difference"] == pytest.approx(difference)


@pytest.mark.parametrize("kind", ["profile", "data"])
@pytest.mark.parametrize("by", ["evaluations", "time"])
def test_a_profile_rises_to_each_solvers_success(result, kind, by):
    for line in result.plot(kind=kind, by=by).lines:
        assert (np.diff(line.get_ydata()) >= 0).all()
        assert line.get_ydata()[-1] == result.table()["success"][line.get_label()]


def test_a_data_profile_counts_evaluations_for_each_parameter(result):
    steps = np.concatenate([each.n_steps["trust"] for each in result.comparisons.values()])
    budget, solved = result.plot(kind="data").lines[1].get_data()
    np.testing.assert_allclose(solved, (steps[:, None] / 3 <= budget).mean(0))
    ax = result.plot(kind="problems")
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts][1::3] == ["100", "100"]


def test_an_interrupted_benchmark_resumes(result, tmp_path, monkeypatch):
    real, calls = jl.SciPy._optimize, []

    def interrupted(self, problem, x):
        calls.append(x)
        if len(calls) == 35:
            raise KeyboardInterrupt
        return real(self, problem, x)

    monkeypatch.setattr(jl.SciPy, "_optimize", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jl.benchmark(PROBLEMS, SOLVERS, checkpoint=tmp_path)
    resumed = jl.benchmark(PROBLEMS, SOLVERS, checkpoint=tmp_path)
    assert len(calls) == 35 + 10
    same = ["success", "false_claims", "steps"]
    assert resumed.table()[same].equals(result.table()[same])


def test_a_bad_problem_is_named_before_any_runs():
    with pytest.raises(jl.ModelError, match=r"problem 'odd'.*no value for 'shape'"):
        jl.benchmark(PROBLEMS | {"odd": (WEIBULL, ROCKETTE, {"scale": [1.0]})}, SOLVERS)


def test_the_suite_is_seeded_and_varies_its_four_factors():
    suite, again, other = (jl.datasets.power_law_suite(3, seed) for seed in (0, 0, 1))
    for name, (_, data, starts) in suite.items():
        assert (data.lower == again[name][1].lower).all() and len(starts["beta"]) == 3
        assert (data.lower != other[name][1].lower).any()
    shapes = {(m.groups, len(d), (d.upper - d.lower).max()) for m, d, _ in suite.values()}
    assert (len(suite), len(shapes)) == (24, 12)


@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 60))
def test_the_paired_interval_ends_where_pearsons_test_rejects(gains, losses, ties):
    counts, total = np.array([gains, losses, ties]), gains + losses + ties
    for end in paired_difference(gains, losses, total, 0.9)[1:]:

        def shares(losing, end=end):
            return np.array([losing + end, losing, 1 - 2 * losing - end])

        best = optimize.minimize_scalar(
            lambda losing: -special.xlogy(counts, shares(losing)).sum(),
            bounds=(max(-end, 0), (1 - end) / 2),
            options={"xatol": 1e-12},
        )
        assert stats.chisquare(counts, total * shares(best.x), ddof=1).pvalue == pytest.approx(
            0.1, 1e-4
        )
    assert wilson(gains, total, 0.9) == pytest.approx(
        stats.binomtest(gains, total).proportion_ci(0.9, "wilson")
    )
