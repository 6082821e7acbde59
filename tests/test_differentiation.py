"""Any likelihood that JAX can differentiate twice, in whichever modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxlik as jl
from jaxlik import Positive, Real

TIMES = np.linspace(0, 3, 12)
DATA = {"t": TIMES, "y": np.exp(-0.8 * TIMES) + np.random.default_rng(4).normal(0, 0.04, 12)}
START = {"rate": 1.0, "sigma": 0.1}


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (reverse_exp(x),) * 2, lambda value, cotangent: (value * cotangent,))


def looped_exp(x):
    """By its series, until the terms vanish."""

    def add(now):
        total, term, k = now
        return total + term, term * -x / k, k + 1

    return (
        1
        / jax.lax.while_loop(
            lambda now: (now[1].max() > 1e-18) & (now[2] < 99), add, (0 * x, 1 + 0 * x, 1.0)
        )[0]
    )


def by_diffrax(rate, _):
    diffrax = pytest.importorskip("diffrax")
    term, control = diffrax.ODETerm(lambda t, u, k: -k * u), diffrax.PIDController(1e-11, 1e-11)
    options = {"saveat": diffrax.SaveAt(ts=TIMES), "stepsize_controller": control, "max_steps": 256}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 3, 0.1, 1.0, rate, **options).ys


CURVES = {
    "custom_vjp": lambda rate, t: reverse_exp(-rate * t),
    "while_loop": lambda rate, t: looped_exp(-rate * t),
    "odeint": lambda rate, _: odeint(
        lambda u, _, k: -k * u, 1.0, TIMES, rate, rtol=1e-11, atol=1e-11
    ),
    "diffrax": by_diffrax,
}


def decay(curve):
    def terms(p, d):
        return -jnp.log(p["sigma"]) - ((d["y"] - curve(p["rate"], d["t"])) / p["sigma"]) ** 2 / 2

    return jl.Model(terms, {"rate": Positive(), "sigma": Positive()})


PLAIN = decay(lambda rate, t: jnp.exp(-rate * t))


@pytest.mark.parametrize("name", CURVES)
def test_the_fit_and_its_errors_are_those_of_the_closed_form(name):
    CURVES[name](1.0, TIMES)
    fit, plain = jl.fit(decay(CURVES[name]), DATA, START), jl.fit(PLAIN, DATA, START)
    np.testing.assert_allclose(fit.summary(), plain.summary(), rtol=1e-6)
    np.testing.assert_allclose(fit.sandwich(), plain.sandwich(), rtol=1e-5)


def test_every_feature_works_with_reverse_mode_only():
    curve, plain = CURVES["custom_vjp"], jl.fit(PLAIN, DATA, START)
    model = decay(curve)
    fit, rate = jl.fit(model, DATA, START), plain.params["rate"]
    ends = fit.interval(lambda p: curve(p["rate"], jnp.ones(1)))[["upper", "lower"]]
    np.testing.assert_allclose(-np.log(ends), plain.confint(method="profile", labels="rate"))
    assert jl.fit(model, DATA, START, solver=jl.LBFGS()).params["rate"] == pytest.approx(
        rate, rel=1e-4
    )
    assert fit.bootstrap(50)["rate"].std() == pytest.approx(plain.se["rate"], rel=0.5)
    slopes = jax.jit(jax.grad(lambda y: jl.solve(model, DATA | {"y": y}, START).params["rate"]))
    nudged = jl.fit(PLAIN, DATA | {"y": DATA["y"] + 1e-5 * np.eye(12)[4]}, START).params["rate"]
    assert slopes(DATA["y"])[4] == pytest.approx((nudged - rate) / 1e-5, rel=1e-3)


def test_a_mixture_of_a_component_with_reverse_mode_only():
    def fitted(exp, solver):
        terms = jl.Model(lambda p, y: p["log_rate"] - exp(p["log_rate"]) * y, {"log_rate": Real()})
        y = np.random.default_rng(0).exponential(np.repeat([1, 20], 40))
        return jl.fit(
            jl.models.Mixture(terms, 2), y, {"log_rate": [-2, 0], "p": 0.5}, solver=solver
        )

    np.testing.assert_allclose(
        fitted(reverse_exp, jl.EM()).summary(), fitted(jnp.exp, None).summary(), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("operation", "words"),
    [
        (lambda a: jax.scipy.special.gammaincc(a, 3.0), "second derivative of gammainc"),
        (lambda a: jax.scipy.special.betainc(a, 2.0, 0.3), "of betainc"),
        (lambda a: jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), float), a), "a callback"),
    ],
)
def test_an_operation_with_no_second_derivative_is_named(operation, words):
    model = jl.Model(lambda p, _: jnp.log(operation(p["a"])) - p["a"], {"a": Positive()})
    with pytest.raises(jl.ModelError, match=f"{words}.*custom_jvp"):
        jl.fit(model, None, {"a": 1}, solver=jl.NelderMead())
