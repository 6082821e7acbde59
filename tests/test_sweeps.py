"""Following maxima, against closed forms, checked values and SciPy's roots."""

import functools
import itertools
import json
import math
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import PAPER_BOX, ROCKETTE, WEIBULL
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxlik as jl
from jaxlik.cli.main import main
from jaxlik.studies.sweeps import following


def cauchy_terms(p, x):
    return -jnp.log(p["scale"]) - jnp.log1p(((x - p["centre"]) / p["scale"]) ** 2)


CAUCHY = jl.Model(
    cauchy_terms,
    {"centre": jl.Real(), "scale": jl.Positive()},
)
FIVE = np.array([-9.0, -1.0, 0.0, 7.0, 8.0])
FOLDS = [0.3410722, 0.4009019, 1.2612318, 2.7089650]
CENTRES = {"centre": np.linspace(-10, 10, 41)}
LINE = {"x": np.linspace(-2.05, 2, 16)}
_RNG = np.random.default_rng(1)
TWO_GROUPS = np.r_[_RNG.normal(-1, 1, 60), _RNG.normal(1.5, 1, 40)]
SYMMETRIC = np.r_[TWO_GROUPS[::2], -TWO_GROUPS[::2]]
OWN_MIXTURE = jl.Model(
    lambda p, x: jnp.log(
        p["w"] * norm.pdf(x, p["a"], p["sigma"]) + (1 - p["w"]) * norm.pdf(x, p["b"], p["sigma"])
    ),
    {"w": jl.Interval(0, 1), "a": jl.Real(), "b": jl.Real(), "sigma": jl.Positive()},
)
MIXTURES = {
    "own": OWN_MIXTURE,
    "built in": jl.models.Mixture(jl.models.Normal(), 2, shared=["sigma"]),
}


def of_x(function):
    """A function of the swept number h that gives a model of x alone."""
    return lambda h: jl.Model(lambda p, _: function(p["x"], h), {"x": jl.Real()})


TILTED = of_x(lambda x, h: h * x - (x * x - 1) ** 2)


@functools.cache
def cauchy_sweep():
    return jl.sweep(CAUCHY, FIVE, {"scale": np.linspace(0.3, 4, 9)}, CENTRES)


def cauchy_derivatives(centre, scale, x):
    gap = x - centre
    size = scale**2 + gap**2
    return (2 * gap / size).sum(), (2 * (gap**2 - scale**2) / size**2).sum()


@pytest.mark.parametrize("values", [np.linspace(0.3, 4, 9), [4, 0.3], np.geomspace(0.01, 400, 5)])
def test_the_folds_of_a_cauchy_location_whatever_the_grid(values):
    result = jl.sweep(CAUCHY, FIVE, {"scale": values}, CENTRES)
    assert result.followed and list(result.events["kind"]) == ["fold"] * 4
    np.testing.assert_allclose(result.events["scale"], FOLDS, atol=1e-7, rtol=0)
    index = result.branches.groupby("branch")["index"].agg(["min", "max"])
    assert index.to_numpy().tolist() == [[0, 0]] * 5 + [[1, 1]] * 4
    assert (result.events["first"] < 5).all() and sorted(result.events["second"]) == [5, 6, 7, 8]


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1.0, 1e6]))
def test_each_stationary_point_is_listed_once_in_any_units(seed, unit):
    x, scales = np.sort(np.random.default_rng(seed).normal(0, 5, 5)), np.array([0.01, 0.4, 1.5, 30])
    result = jl.sweep(
        CAUCHY, x * unit, {"scale": scales * unit}, {"centre": np.resize(x, 41) * unit}
    )
    for row in result.branches.itertuples():
        slope, curvature = cauchy_derivatives(row.centre / unit, row.scale / unit, x)
        assert abs(slope / curvature) < 1e-6 and row.index == (curvature > 0)
    grid = np.linspace(x[0] - 1, x[-1] + 1, 200_001)
    for scale in scales:
        slopes = ((x - grid[:, None]) / (scale**2 + (x - grid[:, None]) ** 2)).sum(1)
        roots = grid[1:][np.diff(np.sign(slopes)) != 0]
        listed = result.branches[result.branches["scale"] == scale * unit]["centre"] / unit
        np.testing.assert_allclose(np.sort(listed), roots, atol=2 * (grid[1] - grid[0]), rtol=0)


@pytest.mark.parametrize("values", [np.linspace(0.3, 4, 9), [0.5, 1, 2]])
def test_a_pitchfork_is_one_branch_point(values):
    result = jl.sweep(CAUCHY, np.array([-1.0, 1.0]), {"scale": values}, CENTRES)
    (event,) = result.events.itertuples()
    assert event.kind == "branch_point"
    assert (event.scale, event.centre) == pytest.approx((1, 0), abs=1e-7)
    first = result.branches[result.branches["scale"] == values[0]].sort_values("centre")
    reach = math.sqrt(1 - values[0] ** 2)
    np.testing.assert_allclose(
        first[["centre", "index"]], [[-reach, 0], [0, 1], [reach, 0]], atol=1e-9
    )
    assert result.branches["branch"].nunique() == 4


@pytest.mark.parametrize("shift", [1e-2, 1e-5])
def test_curves_that_only_pass_near_each_other_have_no_branch_point(shift):
    x = np.array([-3, -1, 1, 3 + shift])
    result = jl.sweep(CAUCHY, x, {"scale": [0.3, 4]}, CENTRES)
    folds = result.events[result.events["kind"] != "overtake"]
    assert list(folds["kind"]) == ["fold"] * 3 and result.branches["branch"].nunique() == 7
    for row in folds.itertuples():
        np.testing.assert_allclose(cauchy_derivatives(row.centre, row.scale, x), 0, atol=1e-7)


def test_a_models_own_start_does_not_narrow_the_search():
    model = jl.Model(
        cauchy_terms, CAUCHY.params, start=lambda x: {"centre": np.median(x), "scale": 1}
    )
    np.testing.assert_allclose(
        jl.sweep(model, 10 * FIVE, {"scale": [3, 40]}).events["scale"] / 10, FOLDS, 1e-6
    )


def test_an_infinite_slope_at_the_first_value():
    result = jl.sweep(lambda h: TILTED(jnp.sqrt(h) - 1), None, {"h": [0, 9]}, LINE)
    np.testing.assert_allclose(result.events["h"], [1, 2.5396007**2], 1e-7)
    assert (result.branches.query("h == 0")["index"] == 0).sum() == 2


def test_three_groups_of_a_users_mixture_are_one_branch_in_any_order():
    model = jl.Model(
        lambda p, x: jnp.log(norm.pdf(x[:, None], p["mu"], p["sigma"]) @ p["p"]),
        {"p": jl.Simplex(3), "mu": jl.Real(3), "sigma": jl.Positive()},
    )
    x = np.random.default_rng(0).normal(np.repeat([-6, 0, 6], [9, 12, 15]))
    starts = {"mu": list(itertools.permutations([-6, 0, 6])), "p": [0.3, 0.3, 0.4]}
    result = jl.sweep(model, x, {"sigma": [1, 2]}, starts)
    assert result.events.empty and result.shares["share"].tolist() == [1, 1]


def test_an_event_at_the_end_of_the_range_makes_no_false_one():
    assert jl.sweep(CAUCHY, np.array([-1.0, 1.0]), {"scale": [0.5, 1]}, CENTRES).events.empty


@pytest.mark.parametrize("values", [np.linspace(-2, 2, 9), [-1000, 3000]])
def test_the_tilted_double_well(values, each_backend):
    events = jl.sweep(TILTED, None, {"h": values}, LINE).events
    assert list(events["kind"]) == ["fold", "overtake", "fold"]
    np.testing.assert_allclose(events["h"], [-1.5396007, 0, 1.5396007], atol=1e-7)
    np.testing.assert_allclose(events["x"], [3**-0.5, 1, -(3**-0.5)], atol=1e-6)
    assert list(events.loc[1, ["first", "second"]]) == list(events.loc[[2, 0], "first"])


def test_one_program_serves_every_value_of_a_function(compilations):
    model = of_x(lambda x, h: h * x - (x * x - 1.25) ** 2)
    with compilations() as names:
        jl.sweep(model, None, {"h": np.linspace(-3, 3, 7)}, LINE)
    assert names.count("jit(main)") == 1


@pytest.mark.parametrize(
    ("function", "kinds", "places", "count"),
    [
        (lambda x, h: (1 - h * h) * x - x**3 / 3, ["fold", "fold"], [-1, 1], 2),
        (lambda x, h: (h - 0.3) * x * x / 2 - x**3 / 3, ["branch_point"], [0.3], 4),
        (
            lambda x, h: h * x + 1e-3 * x * x / 2 - x**4 / 4,
            ["fold", "overtake", "fold"],
            [-2 * (1e-3 / 3) ** 1.5, 0, 2 * (1e-3 / 3) ** 1.5],
            3,
        ),
        (lambda x, h: h * x - jnp.logaddexp(0, x), ["boundary", "boundary"], [0, 1], 1),
    ],
    ids=["closed curve", "transcritical", "beside a cusp", "to infinity"],
)
def test_other_bifurcations(function, kinds, places, count):
    result = jl.sweep(of_x(function), None, {"h": [-2, 0.5, 2]}, LINE)
    assert list(result.events["kind"]) == kinds and result.branches["branch"].nunique() == count
    np.testing.assert_allclose(result.events["h"], places, atol=1e-7)


def test_a_variance_reaches_zero():
    model = jl.Model(
        lambda p, y: norm.logpdf(y, p["mu"], jnp.hypot(p["tau"], p["known"])),
        {"mu": jl.Real(), "tau": jl.Positive(), "known": jl.Positive()},
    )
    (event,) = jl.sweep(model, FIVE, {"known": [1, 9]}, {"mu": [0], "tau": [1]}).events.itertuples()
    assert (event.kind, event.detail, event.tau) == ("boundary", "tau reaches 0", 0)
    assert event.known == pytest.approx(FIVE.std(), rel=2e-7)


@pytest.mark.parametrize("name", MIXTURES)
def test_a_group_empties_or_two_merge_and_no_branch_is_listed_twice(name):
    def new_group(unknown):
        """One normal is a stationary point of the mixture with a further group of weight 0."""
        mean, sigma = unknown
        ratios = stats.norm.pdf(TWO_GROUPS, mean, sigma) / stats.norm.pdf(
            TWO_GROUPS, TWO_GROUPS.mean(), sigma
        )
        return ratios.mean() - 1, (ratios * (TWO_GROUPS - mean)).mean()

    emptied = optimize.fsolve(new_group, [0.3, 1.47], xtol=1e-12)[1]
    for data, detail, place in (
        (TWO_GROUPS, "empties|w reaches", emptied),
        (SYMMETRIC, "merge", SYMMETRIC.std()),
    ):
        result = jl.sweep(MIXTURES[name], data, {"sigma": [1, 2]})
        assert (
            list(result.events["kind"]) == ["boundary"]
            and result.events["detail"].str.contains(detail).all()
        )
        assert result.events["sigma"][0] == pytest.approx(place, rel=1e-6)
        assert result.branches["branch"].nunique() == 1


def test_a_group_of_the_cables_empties():
    model, data = jl.models.PowerLawMixture(5), jl.datasets.cable(4)
    result = jl.sweep(model, data, {"beta": np.linspace(7, 11, 9)}, PAPER_BOX.sample(model, 200))
    branches, events = result.branches, result.events
    (branch,) = branches[(branches["beta"] == 10) & (abs(branches["loglik"] + 695.215667) < 1e-6)][
        "branch"
    ]
    (event,) = events[events["first"] == branch].to_dict("records")
    assert (event["kind"], event["detail"]) == ("boundary", "a group empties")
    assert event["beta"] == pytest.approx(8.950, abs=5e-4)
    assert min(event[f"p[{i}]"] for i in range(5)) == 0
    smaller = jl.fit(jl.models.PowerLawMixture(4), data, fixed={"beta": event["beta"]})
    assert event["loglik"] == pytest.approx(smaller.loglik, abs=1e-6)


@pytest.mark.parametrize("xp", [np, jnp])
def test_data_that_vary_smoothly_are_followed_in_jax_or_numpy(xp):
    result = jl.sweep(
        CAUCHY, lambda gap: xp.array([-gap, gap]), {"gap": [0.3, 3]}, CENTRES, fixed={"scale": 1.2}
    )
    assert result.followed and result.events["gap"].tolist() == pytest.approx([1.2], abs=1e-7)


def test_a_penalty_path_is_that_of_ridge_regression():
    normal = jl.Model(lambda p, x: -((x - p["mu"]) ** 2) / 2, {"mu": jl.Real()})
    result = jl.sweep(
        lambda k: jl.Penalized(normal, lambda p: -k * p["mu"] ** 2 / 2),
        FIVE,
        {"k": np.geomspace(1e-3, 1e3, 4)},
        {"mu": [0.0]},
    )
    np.testing.assert_allclose(
        result.branches["mu"], FIVE.sum() / (5 + result.branches["k"]), rtol=1e-8
    )
    assert len(result.branches) > 20


def test_a_tie_may_hold_the_number():
    model = jl.Model(lambda p, _: -(p["a"] ** 2) - p["b"] ** 2, {"a": jl.Real(), "b": jl.Real()})
    result = jl.sweep(
        lambda gap: jl.Tied(model, {"b": lambda p: p["a"] + gap}),
        None,
        {"gap": [1, 2]},
        {"a": [0.0]},
    )
    assert result.followed
    np.testing.assert_allclose(
        result.branches[["a", "b"]], np.outer(result.branches["gap"], [-0.5, 0.5])
    )


@pytest.mark.parametrize("xp", [np, jnp])
def test_censoring_is_matched_and_says_so(xp):
    life = np.random.default_rng(0).exponential(10, 30)
    model = jl.Model(
        lambda p, d: d["failed"] * jnp.log(p["rate"]) - p["rate"] * d["time"],
        {"rate": jl.Positive()},
    )
    ends = np.linspace(5, 15, 5)
    result = jl.sweep(
        model,
        lambda end: {"time": xp.minimum(life, end), "failed": life < end},
        {"end": ends},
        {"rate": [1.0]},
    )
    assert not result.followed and "cannot be differentiated" in repr(result)
    rates = [(life < end).sum() / np.minimum(life, end).sum() for end in ends]
    np.testing.assert_allclose(
        result.branches[["branch", "end", "rate"]], np.c_[0 * ends, ends, rates], 1e-6
    )


def test_matched_events_are_bracketed():
    tilted = jl.Model(lambda p, h: h[0] * p["x"] - (p["x"] ** 2 - 1) ** 2, {"x": jl.Real()})
    result = jl.sweep(
        tilted, lambda step: np.array([[-2, -1, -0.3, 1, 2][step]], float), {"step": range(5)}, LINE
    )
    assert not result.followed and "lower" in repr(result)
    expected = [["fold", 0, 1], ["overtake", 2, 3], ["fold", 3, 4]]
    assert result.events[["kind", "lower", "upper"]].to_numpy().tolist() == expected
    assert result.plot()[0].has_data()
    coarse = jl.sweep(
        tilted, lambda i: np.array([[-2, -0.3, 2][i]], float), {"i": range(3)}, LINE
    ).events
    assert coarse.query("kind == 'overtake'")[["lower", "upper"]].to_numpy().tolist() == [[1, 2]]


def test_a_solvers_setting_changes_only_the_shares():
    options = {"fixed": {"scale": 1}}
    result = jl.sweep(
        CAUCHY,
        FIVE,
        {"budget": [2, 50]},
        CENTRES,
        solver=lambda n: jl.Newton(max_steps=n),
        **options,
    )
    assert not result.followed and result.events.empty and len(result.branches) == 6
    alone = jl.multistart(
        CAUCHY, FIVE, CENTRES, solver=jl.Newton(max_steps=50), **options
    ).attractors
    shares = result.shares[result.shares["budget"] == 50]
    columns = ["count", "share", "lower", "upper"]
    np.testing.assert_array_equal(shares[columns], alone[columns])
    exact = stats.binomtest(int(shares["count"].iloc[0]), 41).proportion_ci(method="wilson")
    assert shares[["lower", "upper"]].iloc[0].tolist() == pytest.approx(list(exact))


def test_a_kink_and_endless_maxima_are_reported(monkeypatch):
    lasso = jl.sweep(of_x(lambda x, h: -((x - 1) ** 2) / 2 - h * abs(x)), None, {"h": [0, 2]}, LINE)
    assert lasso.branches["h"].max() == pytest.approx(1, abs=1e-6) and "kink" in repr(lasso)
    monkeypatch.setattr(following, "MOST_BRANCHES", 2)
    assert "first 2 branches" in repr(jl.sweep(CAUCHY, FIVE, {"scale": [0.3, 4]}, CENTRES))


def test_names_that_clash_with_the_tables_own():
    model = jl.Model(
        lambda p, _: -((p["index"] - p["branch"]) ** 2), {"index": jl.Real(), "branch": jl.Real()}
    )
    result = jl.sweep(model, None, {"branch": [0, 1]}, {"index": [3.0]})
    assert list(result.branches) == ["branch_", "branch", "index", "loglik", "index_"]
    line = result.plot("index")[0].lines[0]
    np.testing.assert_allclose(line.get_xdata(), line.get_ydata(), atol=1e-9)


def test_without_a_maximum_the_tables_are_empty():
    with pytest.warns(jl.ConvergenceWarning, match="No start"):
        result = jl.sweep(of_x(lambda x, h: h * x), None, {"h": [1, 2]}, LINE)
    assert result.branches.empty and result.shares.empty and "0 branches" in repr(result)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"over": {"scale": [1, 2], "centre": [0, 1]}}, "one name"),
        ({"over": {"scale": [1, 1]}}, "distinct"),
        ({"over": {"scale": [1, np.nan]}}, "finite numbers"),
        ({"over": {"scale": [-1, 1]}}, "positive"),
        ({"over": {"scales": [1, 2]}}, "no label.*'scale'"),
        ({"fixed": {"scale": 1}}, "fixed"),
        ({"fixed": {"centre": 1}}, "left free"),
        ({"data": lambda _: FIVE}, "another name"),
        (
            {"model": lambda n: [CAUCHY, WEIBULL][n], "data": ROCKETTE, "over": {"n": [0, 1]}},
            "other labels",
        ),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(jl.ModelError, match=words):
        jl.sweep(**{"model": CAUCHY, "data": FIVE, "over": {"scale": [1, 2]}} | changes)


def test_the_picture_has_each_branch_and_event():
    top, bottom = cauchy_sweep().plot("centre")
    assert len(top.lines) == 9 + 1 and len(bottom.containers) == 5
    np.testing.assert_allclose(top.lines[-1].get_xdata(), FOLDS, atol=1e-7)
    assert sum(line.get_linestyle() == "--" for line in top.lines) == 4


SCRIPT = """
import sys, time, numpy as np, jaxlik as jl
from jaxlik.execution.checkpoint import Checkpoint
keep = Checkpoint.keep
Checkpoint.keep = lambda *a: (keep(*a), time.sleep(1))
call = jl.models.Weibull(), jl.datasets.rockette(), {"shape": range(1, 9)}, {"scale": [3.0, 9.0]}
jl.sweep(*call, checkpoint=sys.argv[1])
"""


def test_a_killed_sweep_resumes(tmp_path):
    with subprocess.Popen([sys.executable, "-c", SCRIPT, str(tmp_path)]) as child:
        while len(list(tmp_path.glob("*-*-*.jaxlik"))) < 2 and child.poll() is None:
            time.sleep(0.05)
        child.kill()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*-*-*.jaxlik")}
    assert 2 <= len(kept) < 8
    call = (
        jl.models.Weibull(),
        jl.datasets.rockette(),
        {"shape": range(1, 9)},
        {"scale": [3.0, 9.0]},
    )
    resumed, whole = jl.sweep(*call, checkpoint=tmp_path), jl.sweep(*call)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert len(list(tmp_path.glob("*-*-*.jaxlik"))) == 8
    pd.testing.assert_frame_equal(resumed.branches, whole.branches)
    shape = whole.branches["shape"].to_numpy()[:, None]
    np.testing.assert_allclose(
        whole.branches["scale"], np.mean(ROCKETTE**shape, 1) ** (1 / shape[:, 0])
    )
    with pytest.raises(jl.DataError, match="another study"):
        jl.sweep(*call[:2], {"shape": [2, 3]}, call[3], checkpoint=tmp_path)


def test_the_command(tmp_path, capsys):
    (tmp_path / "lives.csv").write_text("value\n" + "\n".join(map(str, ROCKETTE)))
    files = [
        f"--{flag}={tmp_path / name}"
        for flag, name in (("plot", "a.png"), ("latex", "a.tex"), ("save", "a"))
    ]
    words = (
        "--model weibull --over shape=1:4:4 --box scale=2:9 --starts 9 --label scale --json --quiet"
    )
    assert main(["sweep", str(tmp_path / "lives.csv"), *words.split(), *files]) == 0
    first = json.loads(capsys.readouterr().out)["branches"][0]
    assert (first["shape"], first["scale"]) == pytest.approx((1, np.mean(ROCKETTE)))
    assert jl.load(tmp_path / "a").shares["share"].tolist() == [1] * 4
    assert (tmp_path / "a.png").exists() and "toprule" in (tmp_path / "a.tex").read_text()
