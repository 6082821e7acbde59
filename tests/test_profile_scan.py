"""The verdict's profile scan, on surfaces whose profiles are known in closed form.

In each, b follows a along the line b = a / 2, so the profile in a is the curve that is named.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import failed_fit
from hypothesis import given
from hypothesis import strategies as st

import jaxlik as jl
from jaxlik import backend
from jaxlik.core.setup import Setup
from jaxlik.verdict.coarse_profile import Tail, coarse_profiles
from jaxlik.verdict.diagnosis import Diagnosis, Points
from jaxlik.verdict.profile_points import Directions
from jaxlik.verdict.profile_scan import scan_profiles

CURVES = {
    "parabola": lambda a: -((a - 1) ** 2),
    "ridge": lambda a: 0 * a,
    "quartic": lambda a: -((a - 1) ** 4),
    "asymptote": lambda a: -jnp.exp(-a),
    "logarithm": lambda a: jnp.log1p(a * a) * jnp.tanh(a),
    "plateau": lambda a: -(jnp.maximum(a - 3, 0) ** 2),
    "cliff": lambda a: jnp.where(a < 3, 0 * a, jnp.nan),
    "inflection": lambda a: (a - 1) ** 3 - (a - 1) ** 4,
}


def loglik(p, data):
    """One program serves every curve, in any units of a."""
    a = p["a"] / data["unit"]
    return jax.lax.switch(data["curve"], list(CURVES.values()), a) - (p["b"] - a / 2) ** 2


MODEL = jl.Model(loglik, {"a": jl.Real(), "b": jl.Real()})
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def ended_at(curve, a, unit=1.0):
    """The diagnosis of one run that began at a = 0.5 and ended on the profile at this a."""
    setup = Setup.of(MODEL, {"curve": list(CURVES).index(curve), "unit": unit}, None)
    examiner, runs = backend.examiner(setup), np.zeros(1, int)
    ends = Points.at(examiner, runs, np.array([[a * unit, a / 2]]))
    start = np.array([[0.5 * unit, 0.25]])
    diagnosis = Diagnosis(setup, examiner, start, ends, np.array([jl.Status.CONVERGED]))
    diagnosis.measure_gain(runs)
    return diagnosis


def both_ways(diagnosis):
    rows, heading = np.zeros(2, int), np.array([[1.0, 0.0], [-1.0, 0.0]])
    directions = Directions(diagnosis, rows, heading, frozen=heading != 0)
    return coarse_profiles(directions, diagnosis.ends[rows])


def scanned(diagnosis):
    rows = np.zeros(1, int)
    return scan_profiles(diagnosis, rows, diagnosis.ends[rows], travelled=np.zeros(1, bool))


TAILS = [
    ("parabola", 1.0, Tail.QUADRATIC, Tail.QUADRATIC),
    ("ridge", 1.0, Tail.NEVER_FALLS, Tail.NEVER_FALLS),
    ("quartic", 1.0, Tail.GRADUAL, Tail.GRADUAL),
    ("asymptote", 25.0, Tail.NEVER_FALLS, Tail.GRADUAL),
    ("plateau", 1.0, Tail.ABRUPT, Tail.NEVER_FALLS),
    ("cliff", 1.0, Tail.BLOCKED, Tail.NEVER_FALLS),
]


@pytest.mark.parametrize(("curve", "a", "upwards", "downwards"), TAILS)
@given(power=st.integers(-3, 3))
def test_each_tail_is_told_in_any_units(curve, a, upwards, downwards, power):
    assert list(both_ways(ended_at(curve, a, 10.0**power)).tail) == [upwards, downwards]


def test_the_points_lie_on_the_profile():
    last = both_ways(ended_at("asymptote", 25.0)).last
    np.testing.assert_allclose(last.x[:, 1], last.x[:, 0] / 2, atol=1e-4)
    np.testing.assert_allclose(last.value, -np.exp(-last.x[:, 0]), atol=1e-8)


def test_the_shape_of_a_profile_is_that_of_its_curve():
    diagnosis, first = ended_at("parabola", 3.0), np.zeros(1, int)
    heading = np.array([[1.0, 0.0]])
    shape = Directions(diagnosis, first, heading, heading != 0).shape(first, diagnosis.ends)
    np.testing.assert_allclose([shape.slope[0], shape.curvature[0]], [-4, -2])
    np.testing.assert_allclose(shape.tangent, [[1, 0.5]])


def test_a_ridge_is_level_in_both_of_its_parameters():
    scan = scanned(ended_at("ridge", 1.0))
    assert scan.level.all()
    assert not (scan.leaving.any() or scan.degenerate.any() or scan.higher_maximum[0])


def test_a_quartic_maximum_is_degenerate():
    scan = scanned(ended_at("quartic", 1.0))
    assert scan.degenerate[0, 0] and not (scan.level.any() or scan.leaving.any())
    assert scan.rise[0] == 0


@pytest.mark.parametrize(("curve", "a", "unbounded"), [("asymptote", 25, 0), ("logarithm", 50, 1)])
def test_a_rise_without_end_names_its_direction(curve, a, unbounded):
    scan = scanned(ended_at(curve, float(a)))
    assert scan.leaving.tolist() == [[1, 1]]
    assert scan.unbounded[0] == unbounded


def test_the_maximum_beyond_an_inflection_is_seen():
    scan = scanned(ended_at("inflection", 1.0))
    assert scan.higher_maximum[0] and scan.uphill[0, 0] == 1
    assert 0 < scan.rise[0] <= 27 / 256  # The curve's highest value, at a = 1.75.
    assert 1 < scan.onward[0, 0] < 2


@pytest.mark.parametrize("size", [20, 60])
def test_the_cost_of_a_diagnosis_does_not_grow_with_the_well_determined_parameters(
    size, monkeypatch
):
    counts, at, evaluations = np.r_[3.0, 0.0, 1 + np.arange(size - 2) % 7], Points.at, []
    model = jl.Model(lambda p, y: y * p["b"] - jnp.exp(p["b"]), {"b": jl.Real(size)})
    monkeypatch.setattr(Points, "at", lambda *a: evaluations.append(len(a[-1])) or at(*a))
    fit = failed_fit(model, counts, {"b": 0.0}, solver=jl.TrustRegion())
    assert "as b[1] runs to minus infinity" in fit.message
    assert sum(evaluations) < 80
