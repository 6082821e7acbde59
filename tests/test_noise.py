"""Rounding is measured, and is never taken for the shape of the likelihood."""

import jax
import jax.numpy as jnp
import known_answers
import numpy as np
import pytest
from common import failed_fit, quiet
from jax.scipy.special import gammaln
from scipy import optimize, stats

import jaxlik as jl
from jaxlik import Positive, Real, Status, backend
from jaxlik.core.setup import Setup
from jaxlik.verdict import noise
from jaxlik.verdict.diagnosis import Points

COUNTS = np.random.default_rng(5).binomial(12, 0.4, 120)
POISSON_LOGLIK = stats.poisson.logpmf(COUNTS, COUNTS.mean()).sum()
Y = np.random.default_rng(1).normal(3, 2, 40)


def dispersed_terms(p, y):
    size, mean = 1 / p["dispersion"], p["mean"]
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1.0)
    return ways + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))


def cancelling_terms(p, d):
    terms = -jnp.log(p["sigma"]) - ((d["y"] - p["mu"]) / p["sigma"]) ** 2 / 2
    return (terms + d["added"]) - d["taken"]


DISPERSED = jl.Model(dispersed_terms, {"mean": Positive(), "dispersion": Positive()})
CANCELLING = jl.Model(cancelling_terms, {"mu": Real(), "sigma": Positive()})


def with_constant(constant):
    return {"y": Y, "added": constant, "taken": constant}


@pytest.mark.parametrize("constant", [1e3, 1e7, 1e11, 1e13])
def test_the_measured_noise_is_that_of_the_terms(constant):
    setup = Setup.of(CANCELLING, with_constant(constant))
    examiner, x = backend.examiner(setup), np.array([[Y.mean(), np.log(Y.std())]])
    with np.errstate(all="ignore"):
        found = noise.measure(examiner, Points.at(examiner, np.zeros(1, int), x), abs(x))
    expected = np.spacing(constant) * np.sqrt(len(Y) / 12)
    assert expected / 2 < found.error[0] < 6 * expected


@pytest.mark.parametrize("constant", [1e6, 1e10, 1e12])
def test_the_default_solver_climbs_on_where_the_values_have_lost_their_digits(constant):
    fit = jl.fit(CANCELLING, with_constant(constant), {"mu": -4, "sigma": 9})
    assert [fit.params["mu"], fit.params["sigma"]] == pytest.approx([Y.mean(), Y.std()], rel=1e-8)


def test_the_verdict_allows_a_solver_what_the_noise_hides():
    fit = jl.fit(CANCELLING, with_constant(3e9), {"mu": 1, "sigma": 1}, solver=jl.NelderMead())
    assert abs(fit.params["mu"] - Y.mean()) < 0.005 * fit.se["mu"]


@pytest.mark.parametrize("solver", [None, jl.Newton()])
def test_a_value_that_is_all_rounding_is_never_converged(solver):
    fit = failed_fit(CANCELLING, with_constant(1e17), {"mu": 3, "sigma": 2}, solver=solver)
    assert "rounding error" in fit.message


def test_a_wrong_derivative_is_never_converged():
    lopsided = jl.Model(
        lambda p, _: -((p["a"] - 1) ** 2) + 0.1 * jax.lax.stop_gradient(p["a"]), {"a": Real()}
    )
    assert "do not match its values" in failed_fit(lopsided, None, {"a": 3}).message


def test_a_dispersion_at_its_limit_has_the_limits_likelihood_and_interval():
    fit = failed_fit(DISPERSED, COUNTS)
    assert fit.status == Status.BOUNDARY
    assert "dispersion goes to its bound 0." in fit.message
    assert fit.loglik == pytest.approx(POISSON_LOGLIK, abs=1e-3)

    def fall(size):
        at = stats.nbinom.logpmf(COUNTS, size, size / (size + COUNTS.mean())).sum()
        return POISSON_LOGLIK - at - stats.chi2.ppf(0.95, 1) / 2

    ends = fit.confint(method="profile").loc["dispersion"]
    np.testing.assert_allclose(ends, [0, 1 / optimize.brentq(fall, 1, 1e5)], rtol=1e-3)
    held = fit.hold_boundary()
    assert held.se["mean"] == pytest.approx((COUNTS.mean() / len(COUNTS)) ** 0.5, rel=1e-4)


@pytest.mark.parametrize("solver", [jl.TrustRegion(), jl.NelderMead(), jl.LBFGS()])
def test_no_solver_reports_a_loglik_that_rounding_made(solver):
    starts = {"mean": np.linspace(2, 8, 12), "dispersion": np.geomspace(1e-4, 1, 12)}
    study = quiet(jl.multistart, DISPERSED, COUNTS, starts, solver=solver)
    assert study.loglik.max() < POISSON_LOGLIK + 0.05
    assert Status.CONVERGED not in study.status


def test_a_noisy_run_never_outranks_a_sound_one():
    starts = {"mean": [5, 5], "dispersion": [3e-16, 0.1]}
    study = quiet(jl.multistart, DISPERSED, COUNTS, starts)
    assert study.best.loglik == pytest.approx(POISSON_LOGLIK, abs=1e-3)
    # A run that sets out in the noise has no quiet start to go back to.
    inside = failed_fit(
        DISPERSED, COUNTS, {"mean": 5, "dispersion": 3e-11}, solver=jl.TrustRegion()
    )
    assert inside.loglik == pytest.approx(POISSON_LOGLIK, abs=1e-3)


def test_a_profile_does_not_take_noise_for_a_crossing():
    student = jl.Model(lambda p, y: known_answers.student(0.0, p["df"], y), {"df": Positive()})
    y = stats.t.ppf((np.arange(60) + 0.5) / 60, 10)
    fit = jl.fit(student, y)
    assert fit.loglik - stats.norm.logpdf(y).sum() - 30 * np.log(np.pi) < 1.9
    with pytest.warns(jl.ConvergenceWarning, match="level as far as it can be computed"):
        assert fit.confint(method="profile").loc["df", "upper"] == np.inf
