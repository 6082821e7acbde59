"""Random likelihoods whose kind of maximum is known by construction.

Each has a location `a`, and a parameter `b` that is at fault if any is. Units, shifts and a huge
constant that cancels are part of the data, so that one compiled model serves many cases.
`python tests/known_answers.py 2000` runs that many, and prints the tally. With `mixed` after the
number, it names the trust region in mixed precision.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import optimize, special

import jaxlik as jl
from jaxlik import Interval, Positive, Real, Simplex, Status

ROWS = 31
FLAG = np.arange(ROWS) < 6
X = np.linspace(-1, 1, ROWS)[np.random.default_rng(0).permutation(ROWS)]


class Shape(NamedTuple):
    terms: object
    """Of a, b and y, all in standard units."""
    constraint: object
    sample: object
    status: Status
    words: str
    """What the message must say of b."""
    truth: object = None
    """For a strict maximum, a and b there."""


def normal(z):
    return -(z**2) / 2


def gaussian(rng):
    return rng.standard_normal(ROWS)


def standardised(rng):
    y = gaussian(rng)
    return (y - y.mean()) / y.std()


def underdispersed(rng):
    while (y := rng.binomial(8, 0.6, ROWS)).var() > 0.9 * y.mean():
        pass
    return 1.0 * y


def overlapping(rng):
    y = 1.0 * (rng.random(ROWS) < special.expit(X))
    y[np.argsort(X)[[0, 1, -2, -1]]] = 0, 1, 0, 1
    return y


def logistic_estimate(y):
    design = np.c_[np.ones(ROWS), X]
    return optimize.fsolve(lambda c: design.T @ (y - special.expit(design @ c)), [0, 0], xtol=1e-12)


def bernoulli(eta, y):
    p = 1 / (1 + jnp.exp(-eta))
    return y * jnp.log(p) + (1 - y) * jnp.log(1 - p)


def negative_binomial(a, b, y):
    r, mean = 1 / b, 5 * jnp.exp(a / 3)
    constant = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return constant + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean))


def student(a, b, y):
    constant = gammaln((b + 1) / 2) - gammaln(b / 2) - jnp.log(b) / 2
    return constant - (b + 1) / 2 * jnp.log(1 + (y - a) ** 2 / b)


def threshold(a, b, y):
    z = (y + 4 - b) * jnp.exp(-a / 3)
    return -jnp.log(z) / 2 - jnp.sqrt(z) - a / 3


def check_loss(a, b, y):
    return -jnp.maximum(0.3 * (y - b), -0.7 * (y - b)) * jnp.exp(-a / 3) - a / 3


def three_weights(a, b, y):
    return jnp.log(jnp.exp(normal(y[:, None] - a / 10 - np.array([-4, 0, 4]))) @ b)


def two_clusters(rng):
    return np.where(X > 0, 4, -4) + rng.uniform(-0.5, 0.5, ROWS)


BOUNDARY, DIVERGED, FLAT = Status.BOUNDARY, Status.DIVERGED, Status.FLAT
SHAPES = {
    "interior: normal": Shape(
        lambda a, b, y: normal((y - a) / b) - jnp.log(b),
        Positive(),
        gaussian,
        Status.CONVERGED,
        "",
        lambda y: (y.mean(), y.std()),
    ),
    "interior: logistic": Shape(
        lambda a, b, y: jax.nn.log_sigmoid((2 * y - 1) * (a + b * X)),
        Real(),
        overlapping,
        Status.CONVERGED,
        "",
        logistic_estimate,
    ),
    "interior: both at zero": Shape(
        lambda a, b, y: normal(y - a) - jnp.cosh(b - a),
        Real(),
        standardised,
        Status.CONVERGED,
        "",
        lambda y: (0, 0),
    ),
    "bound: variance": Shape(
        lambda a, b, y: normal(y - a) / (1 + b**2) - jnp.log(1 + b**2) / 2,
        Positive(),
        lambda rng: rng.uniform(0.3, 0.95) * standardised(rng),
        BOUNDARY,
        "as b goes to its bound 0.",
    ),
    "bound: probability": Shape(
        lambda a, b, y: normal(y - a) + FLAG * jnp.log(b),
        Interval(0, 1),
        gaussian,
        BOUNDARY,
        "as b goes to its bound 1.",
    ),
    "bound: weight": Shape(
        three_weights, Simplex(3), two_clusters, BOUNDARY, "as b[1] goes to its bound 0."
    ),
    "bound: dispersion": Shape(
        negative_binomial, Positive(), underdispersed, BOUNDARY, "as b goes to its bound 0."
    ),
    "bound: no slope": Shape(
        lambda a, b, y: normal(y - a - b) + normal(a),
        Positive(),
        standardised,
        BOUNDARY,
        "as b goes to its bound 0.",
    ),
    "infinity: separation": Shape(
        lambda a, b, y: bernoulli(a + b * FLAG, y),
        Real(),
        lambda rng: np.maximum(overlapping(rng), FLAG),
        DIVERGED,
        "as b runs to infinity.",
    ),
    "infinity: no events": Shape(
        lambda a, b, y: y * (a + b * FLAG) - jnp.exp(a + b * FLAG),
        Real(),
        lambda rng: rng.poisson(2, ROWS) * (1.0 - FLAG),
        DIVERGED,
        "as b runs to minus infinity.",
    ),
    "infinity: degrees of freedom": Shape(
        student,
        Positive(),
        lambda rng: rng.uniform(-1.5, 1.5, ROWS),
        DIVERGED,
        "as b runs to infinity.",
    ),
    "infinity: power": Shape(
        lambda a, b, y: normal(y - a) - 1 / (1 + jax.nn.softplus(b) ** 2),
        Real(),
        gaussian,
        DIVERGED,
        "as b runs to infinity.",
    ),
    "ridge: sum": Shape(
        lambda a, b, y: normal(y - a - 2 * b), Real(), gaussian, FLAT, "ridge in a and b."
    ),
    "ridge: product": Shape(
        lambda a, b, y: normal(y + 3 - a * b), Positive(), gaussian, FLAT, "ridge in a and b."
    ),
    "ridge: unused": Shape(lambda a, b, y: normal(y - a), Real(), gaussian, FLAT, "ridge in b."),
    "ridge: with an end": Shape(
        lambda a, b, y: normal(y + 9 - jnp.exp(a) - b),
        Positive(),
        gaussian,
        FLAT,
        "ridge in a and b.",
    ),
    "pole: threshold": Shape(
        threshold, Real(), lambda rng: rng.weibull(0.5, ROWS), DIVERGED, "without bound at b ="
    ),
    "pole: interior": Shape(
        lambda a, b, y: normal(y - a) - FLAG * jnp.log(jnp.abs(b - y[0])) / 3,
        Real(),
        gaussian,
        DIVERGED,
        "without bound at b =",
    ),
    "pole: no spread": Shape(
        lambda a, b, y: normal(y - a) - FLAG * jnp.log(b),
        Positive(),
        gaussian,
        DIVERGED,
        "way: b goes to its bound 0, and",
    ),
    "kink: median": Shape(
        lambda a, b, y: -jnp.abs(y - b) * jnp.exp(-a / 3) - a / 3,
        Real(),
        gaussian,
        BOUNDARY,
        "kink of the log-likelihood, at b =",
    ),
    "kink: quantile": Shape(
        check_loss, Real(), gaussian, BOUNDARY, "kink of the log-likelihood, at b ="
    ),
    "kink: lasso": Shape(
        lambda a, b, y: normal(y - a - b * X) - jnp.abs(b),
        Real(),
        gaussian,
        BOUNDARY,
        "kink of the log-likelihood, at b =",
    ),
}


def model_of(shape):
    def loglik(p, d):
        a, b = ((p[name] - d["shift"][i]) / d["unit"][i] for i, name in enumerate("ab"))
        return (shape.terms(a, b, d["y"]) + d["added"]) - d["taken"]

    return jl.Model(loglik, {"a": Real(), "b": shape.constraint})


MODELS = {name: model_of(shape) for name, shape in SHAPES.items()}


def draw(seed):
    """The name of a shape, its data and a start."""
    rng = np.random.default_rng(seed)
    name = list(SHAPES)[seed % len(SHAPES)]
    shape = SHAPES[name]
    unit = 10.0 ** rng.uniform(-8, 8, 2)
    shift = unit * rng.choice([0, 0, 1, -1], 2) * 10.0 ** rng.uniform(0, 5, 2)
    a, b = rng.uniform(-2, 2, 2) * (rng.random(2) < 0.85)
    if not isinstance(shape.constraint, Real):
        shift[1], b = 0.0, np.exp(b)
    if isinstance(shape.constraint, Interval | Simplex):
        unit[1], b = 1.0, rng.dirichlet([2, 2, 2]) if shape.constraint.shape else b / (1 + b)
    constant = rng.choice([0, 1]) * 10.0 ** rng.uniform(0, 11)
    data = {"y": shape.sample(rng), "unit": unit, "shift": shift}
    data |= {"added": constant, "taken": constant}
    return name, data, {"a": shift[0] + unit[0] * a, "b": shift[1] + unit[1] * b}


def judged(seed, solver=None):
    """A case's shape, its fit, whether that is right, and whether it is wrongly called converged."""
    name, data, start = draw(seed)
    shape = SHAPES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.ConvergenceWarning)
        fit = jl.fit(MODELS[name], data, start, solver=solver)
    right = fit.status == shape.status and shape.words in fit.message
    if right and shape.truth:
        exact = data["shift"] + data["unit"] * shape.truth(data["y"])
        error = [(fit.params[k] - value) / fit.se[k] for k, value in zip("ab", exact, strict=True)]
        right = np.abs(error).max() < 0.01
    return name, fit, right, fit.converged and not right


if __name__ == "__main__":
    solver = jl.TrustRegion(precision=sys.argv[2]) if sys.argv[2:] else None
    tally = collections.Counter()
    for seed in range(int(sys.argv[1])):
        name, fit, right, false_claim = judged(seed, solver)
        tally.update(cases=1, right=int(right), wrongly_converged=int(false_claim))
        if not right:
            print(seed, name, fit.status, fit.message[:110])
    print(dict(tally))
