"""Profiles hold every known maximum, and say so where an end is not certain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import NORMAL, ROCKETTE, WEIBULL, dielectric, failed_fit, quiet, reference
from scipy import optimize, stats

import jaxlik as jl
from jaxlik import Interval, Positive, Real, models
from jaxlik.inference.profiles import points

CUT = stats.chi2.ppf(0.95, 1) / 2
VALUES = np.random.default_rng(0).gamma(2, 3, 25)


def two_peaks(a):
    return jnp.logaddexp(-2 * (a + 3) ** 2, -0.5 - 2 * (a - 3) ** 2)


TWO_PEAKS = jl.Model(
    lambda p, _: two_peaks(p["a"]) - (p["b"] - p["a"] / 6) ** 2, {"a": Real(), "b": Real()}
)


def test_the_b10_life_of_the_bearing_cage():
    fit = jl.fit(
        models.Weibull(),
        jl.read_observations(
            reference("bearing_cage.csv"), value="hours", failed="failed", count="count"
        ),
    )

    def b10(p):
        return p["scale"] * (-np.log(0.9)) ** (1 / p["shape"])

    np.testing.assert_allclose(fit.interval(b10).iloc[0], [3903.127, 2094.281, 22144.43], rtol=1e-6)
    np.testing.assert_allclose(
        fit.interval(b10, side="lower").iloc[0], [3903.127, 2237.961, np.inf], rtol=1e-6
    )


def test_the_interval_of_a_function_follows_that_of_its_label():
    fit = jl.fit(NORMAL, VALUES)
    sigma = fit.confint(method="profile").loc["sigma"].to_numpy()

    def several(p):
        tail = jnp.exp(-30 * p["sigma"] / VALUES.std())
        return {"variance": p["sigma"] ** 2, "more": jnp.array([1 / p["sigma"], tail])}

    table = fit.interval(several)
    assert list(table.index) == ["variance", "more[0]", "more[1]"]
    expected = [sigma**2, 1 / sigma[::-1], np.exp(-30 * sigma[::-1] / VALUES.std())]
    np.testing.assert_allclose(table[["lower", "upper"]], expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["wald", "sandwich", "bootstrap"])
def test_every_method_gives_one_sided_limits(method):
    fit = jl.fit(NORMAL, VALUES)
    upper = fit.interval(lambda p: 2 * p["mu"], 0.95, method=method, side="upper").iloc[0]
    assert upper["lower"] == -np.inf
    assert upper["upper"] == pytest.approx(2 * fit.confint(0.9, method).loc["mu", "upper"])


def test_a_function_of_a_parameter_on_its_bound():
    model = jl.Model(lambda p, _: -2 * (p["a"] - 1) ** 2 - p["v"], {"a": Real(), "v": Positive()})
    table = failed_fit(model, None).interval(lambda p: jnp.array([3 * p["v"], p["a"] + p["v"]]))
    half = (CUT / 2) ** 0.5
    np.testing.assert_allclose(
        table[["lower", "upper"]], [[0, 3 * CUT], [1 - half, 1 + CUT + 1 / 8]], atol=1e-5
    )


def test_bad_requests_for_an_interval():
    fit = jl.fit(NORMAL, VALUES)
    for words, function, options in [
        ("no side 'left'", lambda p: p["mu"], {"side": "left"}),
        ("above 0.5", lambda p: p["mu"], {"side": "lower", "level": 0.05}),
        ("no method 'exact'", lambda p: p["mu"], {"method": "exact"}),
        ("function of params", "mu", {}),
        ("Did you mean 'sigma'", lambda p: p["sigm"], {}),
    ]:
        with pytest.raises(jl.ModelError, match=words):
            fit.interval(function, **options)


def test_a_region_in_pieces_is_spanned_and_named(tmp_path):
    fit = jl.multistart(TWO_PEAKS, None, {"a": [-2, 2], "b": 0}).best
    assert "rival maximum is only 0.5 lower" in fit.message
    np.testing.assert_allclose(fit.rivals, [[3, 0.5, -0.5]], atol=1e-7)
    with pytest.warns(jl.ConvergenceWarning, match=r"a is in pieces.*-2\.02.* to 2\.15") as caught:
        table = fit.confint(method="profile")
    assert "profile of b" not in str(caught[0].message)
    np.testing.assert_allclose(
        table.loc["a"], [-3 - (CUT / 2) ** 0.5, 3 + ((CUT - 0.5) / 2) ** 0.5]
    )
    upper = 0.5 + ((CUT - 0.5) * (1 + 1 / 72)) ** 0.5
    assert table.loc["b", "upper"] == pytest.approx(upper)
    fit.save(tmp_path / "fit")
    assert jl.load(tmp_path / "fit").rivals.equals(fit.rivals)


def test_a_fit_with_one_maximum_has_an_empty_table_of_rivals():
    rivals = jl.fit(WEIBULL, ROCKETTE).rivals
    assert (len(rivals), list(rivals)) == (0, ["scale", "shape", "loglik"])


def test_nelsons_data_have_a_close_rival():
    fit = jl.fit(models.PowerLawMixture(3), dielectric())
    np.testing.assert_allclose(fit.rivals["loglik"][:2], [-312.974785, -316.375551], atol=1e-6)
    assert "only 0.00797 lower" in fit.message
    ends, rival = fit.confint(method="profile"), fit.rivals.iloc[0][fit.labels]
    assert ((ends["lower"] < rival) & (rival < ends["upper"])).all()


def test_groups_keep_their_reported_order_in_a_profile():
    rng = np.random.default_rng(2)
    y = np.append(rng.normal(0, 1, 25), rng.normal(1.6, 1, 25))
    known = jl.Model(lambda p, y: -((y - p["mu"]) ** 2) / 2, {"mu": Real()})
    fit = jl.fit(models.Mixture(known, 2), y, fixed={"p": 0.5})

    def ordered_profile(low):
        def minus(high):
            return -np.logaddexp(-((y - low) ** 2) / 2, -((y - high) ** 2) / 2).sum() + 50 * np.log(
                2
            )

        return -optimize.minimize_scalar(minus, bounds=(low, 9), options={"xatol": 1e-9}).fun

    cut = stats.chi2.ppf(0.9999999, 1) / 2
    upper = optimize.brentq(
        lambda low: fit.loglik - ordered_profile(low) - cut, fit.params["mu"][0], 3
    )
    assert upper > y.mean()
    found = fit.confint(0.9999999, "profile", labels="mu[0]")
    assert found.loc["mu[0]", "upper"] == pytest.approx(upper, rel=1e-5)


def test_a_point_that_cannot_be_computed_is_no_crossing():
    def overflowing(p, _):
        return -((p["a"] / 900) ** 2) + 0 * jnp.log(jnp.exp(p["a"]) + 1)

    fit = jl.fit(jl.Model(overflowing, {"a": Real()}), None, {"a": 1})
    with pytest.warns(jl.ConvergenceWarning, match="could not be followed beyond 709"):
        ends = fit.confint(method="profile").loc["a"]
    np.testing.assert_allclose(ends, [-900 * CUT**0.5, np.nan])


def test_a_true_edge_of_the_support_is_an_end():
    edged = jl.Model(lambda p, _: -(p["a"] ** 2) + 0 * jnp.log(1 - p["a"]), {"a": Real()})
    ends = jl.fit(edged, None, {"a": 0.5}).confint(method="profile").loc["a"]
    np.testing.assert_allclose(ends, [-(CUT**0.5), 1], rtol=1e-7)


def test_another_parameter_may_leave_its_bound_along_a_profile():
    def terms(p, _):
        return -((p["a"] + p["r"] - 2) ** 2) - p["a"] ** 2

    fit = failed_fit(jl.Model(terms, {"a": Real(), "r": Interval(-1, 1)}), None)
    assert "r goes to its bound 1" in fit.message
    expected = [0.5 - (CUT / 2) ** 0.5, (CUT + 0.5) ** 0.5]
    np.testing.assert_allclose(fit.confint(method="profile").loc["a"], expected, rtol=1e-6)
    curve = fit.profile("a", [0.0, 1.5])["loglik"]
    np.testing.assert_allclose(curve, [-1, -2.25], atol=1e-6)


def outline(ax, index):
    return np.concatenate([path.vertices for path in ax.collections[index].get_paths()])


def test_a_region_is_the_contour_of_the_joint_profile():
    def terms(p, _):
        return (
            -(p["a"] ** 2) / 2 - 200 * (p["b"] - p["a"] ** 2) ** 2 - (p["c"] - p["a"] * p["b"]) ** 2
        )

    banana = jl.fit(jl.Model(terms, dict.fromkeys("abc", Real())), None, dict.fromkeys("abc", 0.1))
    ax = banana.plot_region("a", "b")
    for index, level in ((0, 0.95), (2, 0.68)):
        a, b = outline(ax, index).T
        radius = stats.chi2.ppf(level, 2) ** 0.5
        assert abs(a).max() == pytest.approx(radius, rel=0.01)
        np.testing.assert_allclose(np.hypot(a, 20 * (b - a**2)), radius, atol=0.2)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == [
        "68% region",
        "95% region",
    ]


def test_a_region_shows_rivals_and_refuses_what_has_none():
    fit = jl.multistart(TWO_PEAKS, None, {"a": [-2, 2], "b": 0}).best
    ax = fit.plot_region("a", "b", 0.95)
    assert outline(ax, 0)[:, 0].max() < 0 < outline(ax, 2)[:, 0].min()
    with pytest.raises(jl.ModelError, match="two different labels"):
        fit.plot_region("a", "a")
    with pytest.raises(jl.ModelError, match="mu is fixed"):
        jl.fit(NORMAL, VALUES, fixed={"mu": 5}).plot_region("sigma", "mu")


def test_a_loaded_fit_warns_as_it_did(tmp_path):
    y = np.append(VALUES, VALUES + 40)
    fits = [jl.fit(models.Normal(), y), quiet(jl.fit, models.Mixture(models.Normal(), 2), y)]
    for index, fit in enumerate(fits):
        fit.save(tmp_path / str(index))
    with pytest.warns(UserWarning, match="number of groups"):
        jl.likelihood_ratio_test(jl.load(tmp_path / "0"), jl.load(tmp_path / "1"))


def ordered_probit(p, counts):
    edges = jax.scipy.stats.norm.cdf(jnp.concatenate([p["c"], jnp.array([50.0])]))
    shares = jnp.diff(edges, prepend=0.0)
    return counts * jnp.log(jnp.where(counts > 0, shares, 1.0))


@pytest.mark.parametrize(
    ("counts", "words"),
    [([0, 9, 21, 10], "as c[0] runs to minus infinity."), ([9, 0, 21, 10], "c[1] closes on the")],
)
def test_cut_points_round_an_empty_category(counts, words):
    fit = failed_fit(jl.Model(ordered_probit, {"c": jl.Ordered(3)}), counts)
    assert words in fit.message

    def fall(cut):
        return (
            stats.binom.logpmf(9, 40, 9 / 40) - stats.binom.logpmf(9, 40, stats.norm.cdf(cut)) - CUT
        )

    expected = [optimize.brentq(fall, -0.75, end) for end in (-3, 1)]
    ends = fit.confint(method="profile")
    np.testing.assert_allclose(ends.loc["c[1]"], expected, rtol=1e-4)
    np.testing.assert_allclose(
        ends.loc["c[0]"],
        [
            expected[0] if counts[0] else -np.inf,
            expected[1] if counts[0] else stats.norm.ppf(-np.expm1(-CUT / 40)),
        ],
        rtol=1e-4,
    )


def test_a_function_of_a_parameter_that_runs_off_has_no_end_that_way():
    model = jl.Model(
        lambda p, _: -(p["a"] ** 2) - jnp.log1p(1 / p["k"]), {"a": Real(), "k": Positive()}
    )
    table = quiet(failed_fit(model, None).interval, lambda p: jnp.log(p["k"]))
    np.testing.assert_allclose(
        table[["lower", "upper"]], [[-np.log(np.expm1(CUT)), np.inf]], rtol=1e-5
    )


def test_the_way_back_from_infinity_does_not_leap_over_the_crossing():
    def terms(p, _):
        return -1 / p["df"] / (1 + (0.05 / p["df"]) ** 3)

    fit = failed_fit(jl.Model(terms, {"df": Positive()}), None, {"df": 5})
    lower = optimize.brentq(lambda df: terms({"df": df}, None) + CUT, 0.2, 5)
    np.testing.assert_allclose(fit.confint(method="profile").loc["df"], [lower, np.inf], rtol=1e-5)


def test_a_profile_keeps_no_copy_of_the_data_for_each_point(monkeypatch):
    fit = jl.fit(jl.models.Weibull(), np.random.default_rng(0).weibull(2, 5000))
    held, point = [], points.ProfileSolver.point

    def counted(*args):
        held.append(sum(each.size >= 5000 for each in jax.live_arrays()))
        return point(*args)

    monkeypatch.setattr(points.ProfileSolver, "point", counted)
    fit.profile("shape", np.linspace(1.9, 2.1, 20))
    assert len(held) == 20
    assert held[-1] <= held[1]
