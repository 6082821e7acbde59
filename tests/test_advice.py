"""For everything that the verdict can say: a fit that says it, and its advice followed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import ROCKETTE, WEIBULL, failed_fit, quiet
from scipy import special, stats

import jaxlik as jl
from jaxlik import Interval, Observations, Ordered, Positive, Real, Simplex, Status, models
from jaxlik.verdict.messages import FINDINGS

RNG = np.random.default_rng(0)
TWO_GROUPS = np.append(RNG.normal(0, 1, 40), RNG.normal(8, 1, 40))
DOSE = np.append(np.linspace(-3, 3, 40), 60)
RESPONDED = 1.0 * (RNG.random(41) < special.expit(1.5 * DOSE))
START = {"a": 2.0, "b": 3.0}
CHECKS = {}


def model(function, b=None):
    return jl.Model(lambda p, _: function(**p), {"a": Real(), "b": b or Real()})


def check(function):
    CHECKS[function.__name__.upper()] = function
    return function


def said(name, *arguments, **options):
    fit = failed_fit(*arguments, **options)
    assert (fit.status, fit._cause) == FINDINGS[name][:2], fit.message
    return fit


def both_remedies_work(fit, b_interval):
    """A profile interval, and `hold_boundary`, where a is normal with mean 1 and error 1/2."""
    table, held = fit.confint(method="profile"), fit.hold_boundary()
    np.testing.assert_allclose(table.loc["a"], stats.norm.interval(0.95, 1, 0.5), atol=1e-5)
    np.testing.assert_allclose(table.loc["b"], b_interval, rtol=1e-5)
    assert held.converged
    assert (held.se["a"], held.se["b"], held.n_params) == pytest.approx((0.5, 0, 1))
    return held


CUT = stats.chi2.ppf(0.95, 1) / 2


@check
def at_bound():
    fit = said("AT_BOUND", model(lambda a, b: -2 * (a - 1) ** 2 - b, Positive()), None, START)
    assert both_remedies_work(fit, [0, CUT]).params["b"] == 0


@check
def at_infinity():
    fit = said("AT_INFINITY", model(lambda a, b: -2 * (a - 1) ** 2 - jnp.exp(-b)), None, START)
    both_remedies_work(fit, [-np.log(CUT), np.inf])


@check
def wall():
    walled = model(lambda a, b: jnp.where(b <= 4, b - 2 * (a - 1) ** 2, -jnp.inf))
    both_remedies_work(said("WALL", walled, None, START), [4 - CUT, 4])


@check
def kink():
    fit = said("KINK", model(lambda a, b: -2 * (a - 1) ** 2 - jnp.abs(b - 7)), None, START)
    both_remedies_work(fit, [7 - CUT, 7 + CUT])
    fit = said("KINK", model(lambda a, b: -2 * (a - 1) ** 2 - jnp.abs(b)), None, START)
    both_remedies_work(fit, [-CUT, CUT])
    median = jl.Model(lambda p, y: -jnp.abs(y - p["m"]), {"m": Real()})
    ends = quiet(said("KINK", median, DOSE, {"m": 1}).confint, method="bootstrap", n=200)
    assert -1.5 < ends.loc["m", "lower"] < 0 < ends.loc["m", "upper"] < 1.5


@check
def caught():
    walled = model(lambda a, b: jnp.where(b <= 4, 9 * b - 2 * (a - 1) ** 2, -jnp.inf))
    start = {"a": 30, "b": 4 - 1e-12}
    said("CAUGHT", walled, None, start, solver=jl.TrustRegion(max_steps=1))
    assert said("WALL", walled, None, start).params["a"] == pytest.approx(1)


@check
def degenerate():
    fit = said("DEGENERATE", model(lambda a, b: -2 * (a - 1) ** 2 - (b - 5) ** 4), None, START)
    both_remedies_work(fit, [5 - CUT**0.25, 5 + CUT**0.25])


@check
def ridge():
    summed = model(lambda a, b: -((a + b - 1) ** 2))
    assert said("RIDGE", summed, None, START).hold_boundary().converged
    assert jl.fit(summed, None, START, fixed={"b": 4}).params["a"] == pytest.approx(-3)


@check
def saddle():
    pass_ = model(lambda a, b: -(a**2) + b**2 - b**4)
    end = said("SADDLE", pass_, None, {"a": 1, "b": 0.1}, solver=jl.Newton()).params
    assert jl.fit(pass_, None, end, solver=jl.TrustRegion()).converged


@check
def inflection():
    shoulder, start = model(lambda a, b: -(a**2) + b**3 - b**4 / 4), {"a": 0, "b": 0}
    said("INFLECTION", shoulder, None, start, solver=jl.Newton())
    assert jl.fit(shoulder, None, start, solver=jl.TrustRegion()).params["b"] == pytest.approx(3)
    assert jl.multistart(shoulder, None, {"a": [0, 1], "b": [0, -1]}).fraction == 1


@check
def runaway():
    unbounded = model(lambda a, b: -((a - 1) ** 2) + b)
    said("RUNAWAY", unbounded, None, START)
    assert jl.fit(unbounded, None, START, fixed={"b": 1}).converged


@check
def pole():
    values = 100 + 50 * np.random.default_rng(0).weibull(0.6, 20)
    said("POLE", models.Weibull3(), values)
    assert jl.fit(models.Weibull3(), values, fixed={"threshold": 100}).converged
    intervals = Observations(np.floor(values), np.floor(values) + 1)
    assert quiet(jl.fit, models.Weibull3(), intervals).status != Status.DIVERGED


@check
def lost_digits():
    def naive(p, d):
        chance = 1 / (1 + jnp.exp(-p["a"] - p["b"] * d["x"]))
        return d["y"] * jnp.log(chance) + (1 - d["y"]) * jnp.log(1 - chance)

    def on_log_scale(p, d):
        return jax.nn.log_sigmoid((2 * d["y"] - 1) * (p["a"] + p["b"] * d["x"]))

    data, params = {"x": DOSE, "y": RESPONDED}, {"a": Real(), "b": Real()}
    assert "row 40 turns NaN" in said("LOST_DIGITS", jl.Model(naive, params), data).message
    assert jl.fit(jl.Model(on_log_scale, params), data).converged


@check
def noisy():
    def terms(p, d):
        return -(d["y"] ** 2 - 2 * d["y"] * p["mu"] + p["mu"] ** 2) / 2

    expanded, y = jl.Model(terms, {"mu": Real()}), 1e9 + TWO_GROUPS
    said("NOISY", expanded, {"y": y}, {"mu": 1e9})
    assert jl.fit(expanded, {"y": y - 1e9}, {"mu": 0}).converged


@check
def flung():
    bowl = model(lambda a, b: -jnp.sqrt(1 + a**2) - jnp.sqrt(1 + b**2))
    said("FLUNG", bowl, None, START, solver=jl.Newton(max_steps=3))
    assert jl.fit(bowl, None).converged


@check
def nonfinite():
    root = model(lambda a, b: -((a - 1) ** 2) + jnp.log(2 - b) + b / 2)
    said("NONFINITE", root, None, START)
    assert jl.fit(root, None).converged


@check
def stalled():
    start = {"scale": 8, "shape": 2}
    end = said("STALLED", WEIBULL, ROCKETTE, start, solver=jl.NelderMead(tol=1e-3)).params
    assert jl.fit(WEIBULL, ROCKETTE, start, solver=jl.NelderMead(tol=1e-11)).converged
    assert jl.fit(WEIBULL, ROCKETTE, end, solver=jl.TrustRegion()).converged


@check
def max_steps():
    start = {"scale": 8, "shape": 2}
    end = said("MAX_STEPS", WEIBULL, ROCKETTE, start, solver=jl.NelderMead(max_steps=5)).params
    assert jl.fit(WEIBULL, ROCKETTE, start, solver=jl.NelderMead(max_steps=500)).converged
    assert jl.fit(WEIBULL, ROCKETTE, end, solver=jl.TrustRegion()).converged


MIXTURE = models.Mixture(models.Normal(), 2, shared=["sigma"])


def regrouping_works(start):
    assert jl.fit(models.Normal(), TWO_GROUPS).converged
    assert jl.fit(MIXTURE, TWO_GROUPS).converged
    assert jl.fit(MIXTURE, TWO_GROUPS, start, solver=jl.Reseeding()).converged


@check
def merged():
    start = {"mu": TWO_GROUPS.mean(), "sigma": TWO_GROUPS.std(), "p": 0.5}
    said("MERGED", MIXTURE, TWO_GROUPS, start, solver=jl.TrustRegion(max_steps=0))
    regrouping_works(start)


@check
def emptied():
    start = {"mu": [4, 90], "sigma": 4, "p": 0.5}
    held = said("EMPTIED", MIXTURE, TWO_GROUPS, start).hold_boundary()
    assert held.params["p"].tolist() == [1, 0]
    assert held.se["mu"][0] == pytest.approx(TWO_GROUPS.std() / 80**0.5)
    regrouping_works(start)


@check
def collapsed():
    values, own = np.append(TWO_GROUPS[:40], [8.0] * 40), models.Mixture(models.Normal(), 2)
    start = {"mu": [0, 8], "sigma": [1, 0.1], "p": 0.5}
    said("COLLAPSED", own, values, start)
    assert jl.fit(MIXTURE, values, start | {"sigma": 1}).converged
    assert jl.fit(models.Normal(), values).converged
    rounded = Observations(np.round(values, 1) - 0.05, np.round(values, 1) + 0.05)
    assert quiet(jl.fit, own, rounded, start).loglik < 0


@pytest.mark.parametrize("name", sorted(FINDINGS.keys() - {"CONVERGED"}))
def test_following_the_advice_works(name):
    CHECKS[name]()


def test_a_weight_may_be_fixed_at_zero_or_one_even_under_a_logarithm():
    counts = np.array([30.0, 0.0, 10.0])
    shares = jl.Model(lambda p, n: n * jnp.log(p["w"]), {"w": Simplex(3)})
    fit = jl.fit(shares, counts, fixed={"w[1]": 0})
    assert fit.params["w"] == pytest.approx([0.75, 0, 0.25], abs=0, rel=1e-9)
    assert fit.se["w"][0] == pytest.approx((0.75 * 0.25 / 40) ** 0.5)
    assert jl.fit(shares, [5.0, 0, 0], fixed={"w[0]": 1}).loglik == pytest.approx(0)
    assert failed_fit(shares, counts, fixed={"w[0]": 0}).status == Status.NONFINITE


@pytest.mark.parametrize(("constraint", "bound"), [(Positive(), 0), (Interval(-1, 0), 0)])
def test_a_bound_under_a_square_root_may_be_fixed(constraint, bound):
    rooted = model(lambda a, b: -2 * (a - 1 + jnp.sqrt(jnp.abs(b))) ** 2, constraint)
    fit = jl.fit(rooted, None, fixed={"b": bound})
    assert (fit.params["a"], fit.params["b"], fit.se["a"]) == (
        pytest.approx(1),
        0,
        pytest.approx(0.5),
    )


def test_a_closed_gap_is_held_with_both_its_ends_free():
    rising = jl.Model(lambda p, y: -((y - p["level"]) ** 2) / 2, {"level": Ordered(3)})
    fit = failed_fit(rising, [1.0, 5.0, 4.0])
    assert "level[2] closes on the entry before it" in fit.message
    held = fit.hold_boundary()
    np.testing.assert_allclose(held.params["level"], [1, 4.5, 4.5])
    np.testing.assert_allclose(held.se["level"], [1, 0.5**0.5, 0.5**0.5])


def test_coefficients_that_run_off_together_leave_their_contrasts_free():
    rng, lot = np.random.default_rng(1), np.repeat(["a", "b", "c"], 15)
    life = rng.weibull(2, 45)
    data = Observations.right_censored(life, lot != "a", covariates={"lot": lot})
    held = failed_fit(models.Weibull("lot"), data).hold_boundary()
    rest = jl.fit(
        models.Weibull("lot"), Observations.exact(life[15:], covariates={"lot": lot[15:]})
    )
    contrast = held.delta(lambda p: p["coef"][2] - p["coef"][1]).iloc[0]
    assert contrast["se"] == pytest.approx(rest.se["coef"][1], rel=1e-5)
    assert held.se["sigma"] == pytest.approx(rest.se["sigma"], rel=1e-5)


def test_a_bound_is_no_ridge_where_the_fall_from_it_is_shallow():
    plateau = model(lambda a, b: -(a**2) - 5e-4 * b / (1 + b), Positive())
    assert "b goes to its bound 0." in said("AT_BOUND", plateau, None, START).message


def test_only_a_supremum_can_be_held():
    fit = jl.fit(WEIBULL, ROCKETTE)
    assert fit.hold_boundary() is fit
    with pytest.raises(jl.ModelError, match="no boundary or limit to hold"):
        failed_fit(
            WEIBULL, ROCKETTE, {"scale": 9, "shape": 1}, solver=jl.Newton(max_steps=1)
        ).hold_boundary()
