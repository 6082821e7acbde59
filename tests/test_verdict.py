"""Nothing but a strict local maximum is called converged, and the message names the cause."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import NORMAL, ROCKETTE, WEIBULL, assert_params, failed_fit, quiet
from hypothesis import given
from hypothesis import strategies as st

import jaxlik as jl
from jaxlik import Positive, Real, Status, backend
from jaxlik.core.setup import Setup

TWO = {"a": Real(), "b": Real()}
X = np.array([-2.0, -1.0, -0.5, 0.5, 1.0, 2.0])


def model(function, params=TWO):
    return jl.Model(lambda p, _: function(**p), params)


SADDLE = model(lambda a, b: -(a**2) + b**2 - b**4)
# Each has no strict maximum: (model, start, status of the default solver, words of the message).
TRAPS = {
    "straight ridge": (
        model(lambda a, b: -((a + 2 * b - 1) ** 2)),
        {"a": 2, "b": 3},
        Status.FLAT,
        "a and b",
    ),
    "curved ridge": (
        model(lambda a, b: -50 * (a * b - 1) ** 2),
        {"a": 2, "b": 3},
        Status.FLAT,
        "a and b",
    ),
    "circle": (
        model(lambda a, b: -((a * a + b * b - 1) ** 2)),
        {"a": 2, "b": 3},
        Status.FLAT,
        "ridge",
    ),
    "unused": (model(lambda a, b: -((a - 1) ** 2) + 0 * b), {"a": 2, "b": 3}, Status.FLAT, "in b."),
    "asymptote": (
        model(lambda a, b: -((a - 1) ** 2) - jnp.exp(-b)),
        {"a": 2, "b": 3},
        Status.DIVERGED,
        "b runs to infinity",
    ),
    "slow asymptote": (
        model(lambda a, b: -((a - 1) ** 2) - 1 / (1 + b * b)),
        {"a": 2, "b": -3},
        Status.DIVERGED,
        "b runs to minus infinity",
    ),
    "unbounded": (
        model(lambda a, b: -((a - 1) ** 2) + b),
        {"a": 2, "b": 3},
        Status.DIVERGED,
        "b runs to infinity",
    ),
    "separation": (
        model(lambda a, b: jax.nn.log_sigmoid(np.sign(X) * (a + b * X)).sum()),
        {"a": 0.1, "b": 0.1},
        Status.DIVERGED,
        "b runs to infinity",
    ),
    "variance at zero": (
        model(lambda a, b: -((a - 1) ** 2) - 3 * jnp.log(1 + b), {"a": Real(), "b": Positive()}),
        {"a": 2, "b": 3},
        Status.BOUNDARY,
        "b goes to its bound 0",
    ),
    "probability at one": (
        model(lambda a: 7 * jnp.log(a), {"a": jl.Interval(0, 1)}),
        {"a": 0.3},
        Status.BOUNDARY,
        "a goes to its bound 1",
    ),
    "kink": (
        model(lambda a, b: -((a - 1) ** 2) - jnp.abs(b - 0.7)),
        {"a": 2, "b": 3},
        Status.BOUNDARY,
        "b = 0.7",
    ),
    "wall": (
        model(lambda a, b: jnp.where(b <= 4, b - (a - 1) ** 2, -jnp.inf)),
        {"a": 2, "b": 3},
        Status.BOUNDARY,
        "b = 4",
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_the_diagnosis_names_the_cause(name):
    trap, start, status, words = TRAPS[name]
    fit = failed_fit(trap, None, start)
    assert fit.status == status
    assert words in fit.message
    if name in ("kink", "wall", "asymptote", "variance at zero"):
        assert fit.params["a"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("name", TRAPS)
def test_no_solver_is_believed_where_there_is_no_maximum(name):
    trap, start, _, _ = TRAPS[name]
    scatter = np.random.default_rng(0).uniform(0.2, 1.3, (2, 40))
    starts = {key: value * row for (key, value), row in zip(start.items(), scatter, strict=False)}
    for solver in (
        jl.Newton(max_steps=200),
        jl.TrustRegion(tol=1e-7),
        jl.TrustRegion(tol=0),
        jl.LBFGS(max_steps=500),
    ):
        assert (
            Status.CONVERGED not in quiet(jl.multistart, trap, None, starts, solver=solver).status
        )


def test_newton_stops_at_a_saddle_that_the_trust_region_leaves():
    fit = failed_fit(SADDLE, None, {"a": 1, "b": 0.1}, solver=jl.Newton())
    assert fit.status == Status.SADDLE
    assert "along b" in fit.message
    # From b = 0 the gradient has no part along the way up: the hard case.
    for start in ({"a": 1, "b": 0}, {"a": 0, "b": 0}):
        assert abs(jl.fit(SADDLE, None, start).params["b"]) == pytest.approx(0.5**0.5)


def test_a_point_of_inflection_is_no_maximum():
    assert not failed_fit(
        model(lambda a: -(a**3), {"a": Real()}), None, {"a": 1}, solver=jl.Newton()
    ).converged


def test_a_loose_tolerance_does_not_loosen_the_verdict():
    fit = failed_fit(WEIBULL, ROCKETTE, {"scale": 8, "shape": 2}, solver=jl.NelderMead(tol=1e-3))
    assert fit.status == Status.STALLED


def test_a_maximum_counts_whatever_the_solver_claims():
    estimate = jl.fit(WEIBULL, ROCKETTE).params
    assert jl.fit(WEIBULL, ROCKETTE, estimate, solver=jl.NelderMead(max_steps=1)).converged


def test_an_asymptote_is_found_when_rounding_breaks_the_derivatives_first():
    dose = np.geomspace(0.5, 60, 12)

    def loglik(p, dead):
        risk = 0.1 + 0.9 * jax.nn.sigmoid(p["slope"] * jnp.log(dose / p["ld50"]))
        return jax.scipy.stats.binom.logpmf(dead, 20, risk)

    steep = jl.Model(loglik, {"ld50": Positive(), "slope": Positive()})
    fit = failed_fit(steep, np.where(dose < 8, 2, 20), {"ld50": 5, "slope": 1})
    assert fit.status == Status.DIVERGED
    assert "slope runs to infinity" in fit.message


def test_tied_data_make_a_users_model_unbounded():
    fit = failed_fit(NORMAL, [2.5] * 5, {"mu": 1, "sigma": 1})
    assert fit.status == Status.DIVERGED
    assert "sigma" in fit.message


def test_a_start_with_no_finite_value_names_the_row():
    uniform = jl.Model(
        lambda p, x: jnp.where(x <= p["s"], -jnp.log(p["s"]), -jnp.inf), {"s": Positive()}
    )
    fit = failed_fit(uniform, [1.0, 2.0, 9.0], {"s": 3})
    assert fit.status == Status.NONFINITE
    assert "row 2" in fit.message


@given(st.integers(-12, 12), st.sampled_from([0, 1e3, 1e7]))
def test_units_and_origin_do_not_matter_to_a_users_model(power, origin):
    unit, values = 10.0**power, np.array(ROCKETTE)
    truth = {"mu": (values.mean() + origin) * unit, "sigma": values.std() * unit}
    for start in ({"mu": (origin + 1) * unit, "sigma": 5 * unit}, None):
        fit = jl.fit(NORMAL, (values + origin) * unit, start)
        assert_params(fit.params, truth, 1e-7)
        assert fit.se["mu"] == pytest.approx(truth["sigma"] / 2, rel=1e-6)


def test_the_trust_region_takes_the_same_steps_in_any_units():
    fits = [
        jl.fit(NORMAL, np.array(ROCKETTE) * u, {"mu": 20 * u, "sigma": 0.3 * u}, trace=True)
        for u in (1, 1e9)
    ]
    np.testing.assert_allclose(fits[1].trace["mu"][:8] / 1e9, fits[0].trace["mu"][:8], rtol=1e-7)


def test_a_nearly_collinear_maximum_is_still_a_maximum():
    stamp = 1.7e9 + np.linspace(0, 86400, 30)
    y = 2 + 1e-5 * (stamp - 1.7e9) + np.sin(np.arange(30))
    line = jl.Model(lambda p, d: -((d["y"] - p["a"] - p["b"] * d["x"]) ** 2) / 2, TWO)
    fit = jl.fit(line, {"x": stamp, "y": y}, {"a": 0, "b": 0})
    assert fit.params["b"] == pytest.approx(np.polyfit(stamp - 1.7e9, y, 1)[0], rel=1e-6)


def test_a_ridge_that_is_far_from_the_start_is_still_a_ridge():
    params = {"a": jl.Positive(), "b": jl.Positive()}
    model = jl.Model(lambda p, y: -((y - jnp.log(p["a"] * p["b"])) ** 2), params)
    fit = failed_fit(model, np.array([59.0, 60.0, 61.0]), {"a": 1.0, "b": 1.0})
    assert fit.status == Status.FLAT
    assert "ridge in a and b" in fit.message


@dataclasses.dataclass(frozen=True, kw_only=True)
class LeapsAndStalls(jl.Solver):
    to: tuple

    def init(self, problem, x):
        return jl.State(x, None)

    def step(self, problem, state):
        return state.replace(x=jnp.array(self.to)).stop(True, Status.STALLED)


def test_a_run_that_stalls_far_off_below_a_smaller_mixture_is_no_runaway():
    mixture, data = jl.models.PowerLawMixture(2), jl.datasets.cable(2)
    start = {"beta": 3, "v0": 30, "t0": 2, "m": [0.3, 0.6], "p": [0.5, 0.5]}
    beta, k, m = jl.fit(jl.models.PowerLawMixture(1), data).params.values()
    # One group has the single law's line. The other lies where no row is, and has yet to empty.
    end = (*np.log([beta, k / 1e14**m, 1e14]), m, -5.0, 7.0)
    fit = failed_fit(mixture, data, start, solver=LeapsAndStalls(to=end))
    assert fit.status == Status.STALLED


def test_a_peak_narrower_than_the_step_that_seeks_edges_is_no_kink():
    peak = model(lambda a, b: -jnp.sqrt(1 + (1e9 * (a - 1)) ** 2) - jnp.exp(-b))
    fit = failed_fit(peak, None, {"a": 1 + 1e-9, "b": 3})
    assert fit.status == Status.DIVERGED
    assert "b runs to infinity" in fit.message


def test_the_probe_for_a_strict_maximum_leaves_a_frozen_coordinate_on_its_wall():
    walled = model(lambda a, b: jnp.where(a <= 4, a - (b - 1) ** 2, -jnp.inf))
    examiner, maximum = backend.examiner(Setup.of(walled, None)), np.array([[4.0, 1.0]] * 2)
    frozen = np.array([[True, False], [False, False]])
    assert examiner.examine(np.zeros(2, int), maximum, 1e-8, frozen).certified.tolist() == [
        True,
        False,
    ]


def test_a_parameter_that_shrinks_to_zero_is_not_said_to_run_to_minus_infinity():
    x = np.linspace(0.5, 3, 30)
    # A straight line fits best, which is the limit as b grows while a b stays the same.
    bent = model(lambda a, b: -((2 * x**1.3 - a * jax.nn.softplus(b * x)) ** 2).sum())
    fit = failed_fit(bent, None, {"a": 1.5, "b": 1.2})
    assert fit.status == Status.DIVERGED
    assert "as b runs to infinity." in fit.message
