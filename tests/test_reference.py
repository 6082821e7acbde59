"""Published data with known answers, fitted with no start."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_params, dielectric, motorettes, quiet, reference

import jaxlik as jl
from jaxlik import models


def test_motorettes():
    fit = jl.fit(models.Normal("x"), motorettes())
    assert_params(fit.params, {"coef": [-6.019250, 4.311247], "sigma": 0.259183}, 0, 1e-6)
    assert_params(fit.se, {"coef": [0.946793, 0.436667], "sigma": 0.047345}, 0, 1e-6)
    assert fit.loglik == pytest.approx(-12.965455, abs=1e-6)


def test_hasselblads_mixture():
    fit = jl.fit(models.Mixture(models.Poisson(), 2), jl.datasets.hasselblad_deaths())
    assert_params(
        fit.params, {"rate": [1.2560951, 2.6634044], "p": [0.3598854, 0.6401146]}, 0, 1e-6
    )
    assert fit.loglik == pytest.approx(-1989.945860, abs=1e-6)


def test_insulating_fluid():
    fit = jl.fit(
        models.Weibull("np.log(kv)"),
        jl.read_observations(reference("nelson_ifluid_76.csv"), value="minutes"),
    )
    assert fit.labels == ["Intercept", "np.log(kv)", "sigma"]
    assert_params(fit.params, {"coef": [64.847259, -17.729598], "sigma": 1 / 0.776554}, 1e-6)
    assert_params(fit.se, {"coef": [5.619776, 1.606840]}, 1e-6)
    assert fit.loglik == pytest.approx(-300.817641, abs=1e-6)


def test_bearing_cage():
    data = jl.read_observations(
        reference("bearing_cage.csv"), value="hours", failed="failed", count="count"
    )
    fit = jl.fit(models.Weibull(), data)
    assert_params(fit.params, {"scale": 11792.178, "shape": 2.035319}, 1e-6)
    assert fit.loglik == pytest.approx(-76.436896, abs=1e-6)
    np.testing.assert_allclose(
        fit.confint(method="profile").loc["shape"], [0.970932, 3.579538], atol=1e-6
    )


def test_armature_bars():
    data = jl.read_observations(reference("armature_bars.csv"), value="hours", failed="failed")
    fit = jl.fit(models.Mixture(models.Weibull(), 2), data)
    expected = {
        "p": [0.257395, 0.742605],
        "shape": [0.823417, 4.805199],
        "scale": [69.66027, 330.3406],
    }
    assert_params(fit.params, expected, 3e-6)
    assert fit.loglik == pytest.approx(-274.770959, abs=1e-6)


def test_old_faithful():
    data = jl.read_observations(reference("old_faithful.csv"), value="waiting")
    fit = jl.fit(models.Mixture(models.Normal(), 2, shared=["sigma"]), data)
    assert_params(
        fit.params,
        {"p": [0.360849, 0.639151], "mu": [54.613626, 80.090304], "sigma": 5.869091},
        2e-6,
    )
    assert fit.loglik == pytest.approx(-1034.001760, abs=1e-6)


def test_one_power_law_for_the_dielectric():
    fit = jl.fit(models.PowerLawMixture(1), dielectric())
    assert fit.labels == ["beta", "k", "m"]
    assert fit.loglik == pytest.approx(-366.020286, abs=1e-6)


def rational(b, x):
    top = (len(b) + 1) // 2
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def wave(b, x, period):
    return b[0] * jnp.cos(2 * np.pi * x / period) + b[1] * jnp.sin(2 * np.pi * x / period)


def bump(b, x):
    return b[0] * jnp.exp(-(((x - b[1]) / b[2]) ** 2))


NIST = {
    "BoxBOD": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + wave(b[1:], x, 12) + wave(b[4:], x, b[3]) + wave(b[7:], x, b[6]),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": lambda b, x: b[0] * jnp.exp(-b[1] * x) + bump(b[2:], x) + bump(b[5:], x),
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos3": lambda b, x: b[::2] @ jnp.exp(-b[1::2, None] * x),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Thurber": rational,
}


def nist_fits(name):
    text = reference(f"nist/{name}.dat").read_text()
    table = np.array(
        [line.split()[2:5] for line in re.findall(r"^\s+b\d+ =.*", text, re.MULTILINE)], float
    )
    y, x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T

    def loglik(p, data):
        return -len(x) / 2 * jnp.log(jnp.mean((data["y"] - NIST[name](p["b"], data["x"])) ** 2))

    model = jl.Model(loglik, {"b": jl.Real(len(table))})
    return [
        (quiet(jl.fit, model, {"x": x, "y": y}, {"b": start}), table[:, 2]) for start in table.T[:2]
    ]


def test_nist_nonlinear_regression():
    missed = [
        (name, fit.status, fit.n_steps)
        for name in NIST
        for fit, certified in nist_fits(name)
        if not (fit.converged and np.allclose(fit.params["b"], certified, rtol=1e-4, atol=0))
    ]
    assert missed == []
