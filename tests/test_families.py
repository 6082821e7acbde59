"""Each family against SciPy and mpmath, and what must not change its fit."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from common import assert_params, censored_sample, quiet, scipy_loglik
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxlik as jl
from jaxlik import Observations, models
from jaxlik.core.setup import Setup

# The translation that docs/families.md gives.
SCIPY = {
    "Exponential": ({"scale": 3.0}, lambda scale: stats.expon(scale=scale)),
    "Rayleigh": ({"scale": 3.0}, lambda scale: stats.rayleigh(scale=scale)),
    "Uniform": ({"scale": 3.0}, lambda scale: stats.uniform(0, scale)),
    "Weibull": (
        {"scale": 3.0, "shape": 1.7},
        lambda scale, shape: stats.weibull_min(shape, scale=scale),
    ),
    "LogLogistic": (
        {"scale": 3.0, "shape": 4.5},
        lambda scale, shape: stats.fisk(shape, scale=scale),
    ),
    "Gamma": ({"scale": 3.0, "shape": 2.5}, lambda scale, shape: stats.gamma(shape, scale=scale)),
    "Normal": ({"mu": 9.0, "sigma": 1.5}, lambda mu, sigma: stats.norm(mu, sigma)),
    "LogNormal": (
        {"mu": 1.0, "sigma": 0.6},
        lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    ),
    "Weibull3": (
        {"scale": 3.0, "shape": 2.6, "threshold": 2.0},
        lambda scale, shape, threshold: stats.weibull_min(shape, threshold, scale),
    ),
    "Gumbel": ({"mu": 9.0, "sigma": 1.5}, lambda mu, sigma: stats.gumbel_r(mu, sigma)),
    "SmallestExtreme": ({"mu": 9.0, "sigma": 1.5}, lambda mu, sigma: stats.gumbel_l(mu, sigma)),
    "Logistic": ({"mu": 9.0, "sigma": 1.5}, lambda mu, sigma: stats.logistic(mu, sigma)),
    "GeneralizedGamma": (
        {"mu": 1.0, "sigma": 0.6, "q": -0.7},
        lambda mu, sigma, q: stats.gengamma(
            q**-2, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q)
        ),
    ),
}
SMOOTH = [name for name in SCIPY if name != "Uniform"]


@functools.cache
def sample(name):
    params, law = SCIPY[name]
    return censored_sample(law(**params).rvs(30, random_state=3), entry=True)


@functools.cache
def fitted(name):
    return jl.fit(getattr(models, name)(), sample(name))


@pytest.mark.parametrize("name", SCIPY)
def test_the_likelihood_is_scipys_under_every_kind_of_row(name):
    params, law = SCIPY[name]
    assert getattr(models, name)().loglik(params, sample(name)) == pytest.approx(
        scipy_loglik(law(**params), sample(name)), rel=1e-12
    )


@pytest.mark.parametrize("name", SMOOTH)
def test_the_fit_and_its_errors_match_differences_of_scipys_likelihood(name):
    fit, law = fitted(name), SCIPY[name][1]
    root, centre, h = np.linalg.cholesky(fit.cov), np.array(list(fit.params.values())), 1e-3

    def at(move):
        return scipy_loglik(law(*(centre + h * root @ move)), sample(name))

    axes = np.eye(len(centre))
    np.testing.assert_allclose([(at(a) - at(-a)) / (2 * h) for a in axes], 0, atol=1e-4)
    curvature = [
        [(at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / (4 * h * h) for a in axes] for b in axes
    ]
    np.testing.assert_allclose(curvature, -axes, atol=2e-3)


@pytest.mark.parametrize("name", SMOOTH)
def test_predictions_match_scipy(name):
    fit = fitted(name)
    law = SCIPY[name][1](**fit.params)
    q = np.array([1e-6, 0.1, 0.5, 0.99])
    np.testing.assert_allclose(fit.quantile(q)["estimate"], law.ppf(q), rtol=1e-9)
    np.testing.assert_allclose(fit.survival(law.ppf(q))["estimate"], 1 - q, rtol=1e-9)
    assert fit.mean()["estimate"][0] == pytest.approx(law.mean(), rel=1e-9)
    centre = np.array(list(fit.params.values()))
    slope = [
        (SCIPY[name][1](*(centre + d)).ppf(0.1) - SCIPY[name][1](*(centre - d)).ppf(0.1)) / 2e-6
        for d in 1e-6 * np.eye(len(centre))
    ]
    assert fit.quantile(q)["se"][1] == pytest.approx(np.sqrt(slope @ fit.cov @ slope), rel=1e-5)


@pytest.mark.parametrize("name", SCIPY)
def test_simulation_draws_from_the_family(name):
    params, law = SCIPY[name]
    data = getattr(models, name)().simulate(params, 3000, seed=1)
    assert stats.kstest(data.lower, law(**params).cdf).pvalue > 0.01


def with_fields(data, unit=1.0, rows=slice(None), count=None):
    picked = data[rows]
    return Observations(
        picked.lower * unit,
        picked.upper * unit,
        count=picked.count if count is None else count,
        entry=picked.entry * unit,
    )


@pytest.mark.parametrize("name", [name for name in SMOOTH if name != "GeneralizedGamma"])
@given(power=st.floats(-12, 12), order=st.permutations(range(30)))
def test_units_and_the_order_of_rows_change_only_what_they_should(name, power, order):
    unit, base, data = 10**power, fitted(name), sample(name)
    fit = jl.fit(getattr(models, name)(), with_fields(data, unit, order))
    factors = {k: 1 if k == "shape" or name == "LogNormal" else unit for k in base.params}
    shift = {"mu": np.log(unit)} if name == "LogNormal" else {}
    assert_params(
        fit.params, {k: v * factors[k] + shift.get(k, 0) for k, v in base.params.items()}, 1e-6
    )
    assert_params(fit.se, {k: v * factors[k] for k, v in base.se.items()}, 1e-5)
    exact = data.count[data.lower == data.upper].sum()
    assert fit.loglik == pytest.approx(base.loglik - exact * np.log(unit), abs=1e-8)


@pytest.mark.parametrize("name", ["Weibull", "LogNormal", "Gamma"])
@given(st.lists(st.integers(0, 2), min_size=10, max_size=10))
def test_counts_are_repeated_rows(name, extra):
    counts = np.array([1] * 10 + extra)
    model, data = getattr(models, name)(), sample(name)
    counted = jl.fit(model, with_fields(data, rows=np.arange(20), count=counts))
    repeated = jl.fit(model, with_fields(data, rows=np.arange(20).repeat(counts), count=1))
    np.testing.assert_allclose(counted.summary(), repeated.summary(), rtol=1e-7)
    assert counted.bic == pytest.approx(repeated.bic, abs=1e-9)


def weibull_tails(x, scale, shape, threshold=0):
    hazard = ((x - threshold) / scale) ** shape
    return -mp.expm1(-hazard), mp.exp(-hazard), shape * hazard / (x - threshold) * mp.exp(-hazard)


def normal_tails(x, mu, sigma):
    return mp.ncdf((x - mu) / sigma), mp.ncdf((mu - x) / sigma), mp.npdf(x, mu, sigma)


def logistic_tails(x, scale, shape):
    odds = (x / scale) ** shape
    return odds / (1 + odds), 1 / (1 + odds), shape * odds / x / (1 + odds) ** 2


def gamma_tails(x, scale, shape):
    z = x / scale
    density = mp.exp(shape * mp.log(z) - z - mp.loggamma(shape)) / x
    if z < shape:
        below = density * x / shape * mp.hyp1f1(1, shape + 1, z, maxterms=10**6)
        return below, 1 - below, density
    above = mp.gammainc(shape, z, mp.inf, regularized=True)
    return 1 - above, above, density


def in_logarithms(tails, x, mu, sigma):
    below, above, density = tails(mp.exp(x), mp.exp(mu), 1 / sigma)
    return below, above, density * mp.exp(x)


def extreme_tails(x, mu, sigma):
    return in_logarithms(weibull_tails, x, mu, sigma)


def mirrored(tails):
    return tails[1], tails[0], tails[2]


def poisson_tails(k, rate):
    above, below, _ = gamma_tails(rate, 1, mp.floor(k) + 1)
    return below, above, mp.exp(k * mp.log(rate) - rate - mp.loggamma(k + 1))


# (cdf, survival, density) in mpmath, and (parameters, values from one far tail to the other).
MPMATH = {
    "Exponential": (lambda x, s: weibull_tails(x, s, 1), [((3,), [1e-30, 2, 1e5])]),
    "Rayleigh": (lambda x, s: weibull_tails(x, s * mp.sqrt(2), 2), [((3,), [1e-30, 2, 1e3])]),
    "Uniform": (lambda x, s: (x / s, 1 - x / s, 1 / s), [((3,), [1e-30, 1, 2])]),
    "Weibull": (weibull_tails, [((3, 1.7), [1e-200, 1e-5, 3, 20, 1e6]), ((3, 400), [2, 3, 3.1])]),
    "Weibull3": (weibull_tails, [((3, 1.7, 2), [2.001, 4, 500])]),
    "LogLogistic": (logistic_tails, [((3, 4.5), [1e-100, 3, 5, 1e100])]),
    "Normal": (normal_tails, [((9, 1.5), [-900, -22, -20, 9, 11, 38, 40, 1e4])]),
    "LogNormal": (
        lambda x, *p: (*normal_tails(mp.log(x), *p)[:2], normal_tails(mp.log(x), *p)[2] / x),
        [((1, 0.05), [0.1, 2.7, 60])],
    ),
    "Gamma": (
        gamma_tails,
        [
            ((1, 2.0001), [1e-40, 1.9, 2.1, 9, 800]),
            ((2, 0.013), [1e-20, 1, 5, 200]),
            ((2.6, 383.7), [5, 900, 997, 1100, 9000]),
            ((1, 1.1e4 + 0.3), [1e4, 1.1e4, 1.2e4]),
        ],
    ),
    "SmallestExtreme": (extreme_tails, [((9, 1.5), [-900, 9.5, 40])]),
    "Gumbel": (
        lambda x, mu, sigma: mirrored(extreme_tails(-x, -mu, sigma)),
        [((9, 1.5), [-20, 9.5, 900])],
    ),
    "Logistic": (
        lambda x, mu, sigma: in_logarithms(logistic_tails, x, mu, sigma),
        [((9, 1.5), [-900, 9.5, 900])],
    ),
    "Poisson": (poisson_tails, [((4.2,), [0, 4, 200]), ((900.5,), [3, 900, 2000])]),
}


def remembered(function):
    """Rows share their bounds, and mpmath's incomplete gamma function is slow."""
    at_precision = functools.cache(lambda precision, *arguments: function(*arguments))
    return lambda *arguments: at_precision(mp.mp.prec, *arguments)


@pytest.mark.parametrize("name", MPMATH)
def test_values_and_two_derivatives_match_mpmath_far_into_the_tails(name):
    model, (tails, cases) = getattr(models, name)(), MPMATH[name]
    derivatives, tails = jax.jit(jl.Problem.derivatives), remembered(tails)
    for params, values in cases:
        point = np.array(params, float)
        size = np.abs(point)
        for x in values:
            near = (
                [x + 1, x + 30]
                if name == "Poisson"
                else [x + abs(x) * gap for gap in (1e-11, 1e-3, 0.2)]
            )
            for lower, upper in [(x, x), (-np.inf, x), (x, np.inf), *((x, each) for each in near)]:

                def exact(*p, lower=lower, upper=upper):
                    low = (0, 1) if lower == -np.inf else tails(mp.mpf(lower), *p)
                    high = (1, 0) if upper == np.inf else tails(mp.mpf(upper), *p)
                    return mp.log(
                        low[2]
                        if lower == upper
                        else low[1] - high[1]
                        if low[1] < 0.5
                        else high[0] - low[0]
                    )

                # Rows of no weight, of the other kinds, keep the compiled code the same for all.
                data = Observations([lower, x, -np.inf], [upper, x, x], count=[1, 0, 0])
                setup = Setup.of(model, data)
                if name == "Uniform":
                    setup = setup.with_data(
                        setup.data._replace(
                            rows=setup.data.rows._replace(exact=np.full(8, lower == upper))
                        )
                    )
                value, gradient, hessian = derivatives(setup.objective(natural=True), point)
                axes = np.eye(len(point), dtype=int)
                with mp.workdps(40):
                    true_value = float(exact(*map(mp.mpf, point)))
                    true_gradient = (
                        np.array([float(mp.diff(exact, list(point), a)) for a in axes]) * size
                    )
                    true_hessian = (
                        np.array(
                            [
                                [float(mp.diff(exact, list(point), a + b)) for a in axes]
                                for b in axes
                            ]
                        )
                        * size
                        * size[:, None]
                    )
                where = f"{params} in ({lower}, {upper}]"
                assert value == pytest.approx(true_value, rel=1e-11, abs=1e-11), where
                np.testing.assert_allclose(
                    gradient * size,
                    true_gradient,
                    atol=1e-9 * (1 + abs(true_gradient).max()),
                    err_msg=where,
                )
                np.testing.assert_allclose(
                    hessian * size * size[:, None],
                    true_hessian,
                    atol=1e-7 * (1 + abs(true_hessian).max()),
                    err_msg=where,
                )


def test_poisson_counts_may_be_censored():
    data = Observations([3, 0, 5, -np.inf, 2], [3, 0, np.inf, 1, 4])
    law = stats.poisson(2.5)
    expected = np.log(
        [law.pmf(3), law.pmf(0), law.sf(5), law.cdf(1), law.pmf(3) + law.pmf(4)]
    ).sum()
    assert models.Poisson().loglik({"rate": 2.5}, data) == pytest.approx(expected, rel=1e-12)
    fit = jl.fit(models.Poisson(), [1, 2, 3, 9])
    assert_params(fit.params, {"rate": 3.75})
    np.testing.assert_array_equal(
        fit.quantile([0.1, 0.5, 0.9])["estimate"], stats.poisson.ppf([0.1, 0.5, 0.9], 3.75)
    )


class LogT(models.Family):
    """A user's own family: log x follows Student's t with 2 degrees of freedom."""

    positive = True

    def log_density(self, z):
        return -1.5 * jnp.log(2 + z * z)

    def log_survival(self, z):
        return jnp.log(0.5 - z / (2 * jnp.sqrt(2 + z * z)))


def test_a_users_family_gets_censoring_regression_prediction_and_em():
    data = sample("LogNormal")
    logs = Observations(
        np.log(np.maximum(data.lower, 1e-300)),
        np.log(data.upper),
        count=data.count,
        entry=np.log(np.maximum(data.entry, 1e-300)),
    )
    logs.lower[data.lower < 0], logs.entry[data.entry < 0] = -np.inf, -np.inf
    fit = jl.fit(LogT("x"), data)
    location = fit.params["coef"] @ [np.ones(30), data.covariates["x"]]
    jacobian = (data.count * logs.upper)[data.lower == data.upper].sum()
    assert fit.loglik == pytest.approx(
        scipy_loglik(stats.t(2, location, fit.params["sigma"]), logs) - jacobian
    )
    median = fit.quantile(0.5, {"x": [0.0]})["estimate"][0]
    assert median == pytest.approx(np.exp(fit.params["coef"][0]))
    assert jl.fit(LogT("x"), data, solver=jl.Squarem()).loglik == pytest.approx(
        fit.loglik, abs=1e-8
    )


@pytest.mark.parametrize(("survivors", "expected"), [(4, 10.0), (1, 7.5), (0, 7.5)])
def test_the_uniform_estimate_is_right_at_a_kink_too(survivors, expected):
    data = Observations(
        [2.5, 3, 1, 7.5, 0, 6],
        [2.5, 3, 1, 7.5, 6, np.inf],
        count=[1, 1, 1, 1, 6 - survivors, survivors],
    )
    fit = quiet(jl.fit, models.Uniform(), data)
    assert 7.5 <= fit.params["scale"] == pytest.approx(expected, rel=1e-10)
    assert fit.status == (jl.Status.CONVERGED if survivors == 4 else jl.Status.BOUNDARY)
    assert models.Uniform().loglik(fit.params, data) == pytest.approx(fit.loglik)


class HeavyTailed(models.Family):
    """The log-logistic, without its closed forms."""

    positive, location, spread = True, "scale", "shape"

    def log_density(self, z):
        return z - 2 * jnp.logaddexp(0, z)

    def log_survival(self, z):
        return -jnp.logaddexp(0, z)


@pytest.mark.parametrize("shape", [0.6, 1.0, 1.03, 3.0])
def test_a_heavy_tail_gives_its_whole_mean_or_an_infinite_one(shape):
    data = Observations([1.0, 2.0], [1.0, np.inf])
    fit = jl.fit(HeavyTailed(), data, fixed={"scale": 2, "shape": shape})
    expected = 2 * (np.pi / shape) / np.sin(np.pi / shape) if shape > 1 else np.inf
    assert fit.mean()["estimate"][0] == pytest.approx(expected, rel=1e-5)
    assert np.isinf(fit.imputed()).tolist() == [False, shape <= 1]
