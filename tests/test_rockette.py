"""The two-parameter Weibull example of Hirose and Komori, section 2.3."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    GRID,
    ROCKETTE,
    ROCKETTE_ESTIMATE,
    ROCKETTE_LOGLIK,
    WEIBULL,
    assert_params,
    quiet,
    weibull_terms,
)
from scipy import optimize

import jaxlik as jl

STARTS = [(8, 2), (8, 6), (4, 2), (4, 6)]
NATURAL = {"coordinates": "natural"}


def run(solver, start, **options):
    return quiet(
        jl.fit,
        WEIBULL,
        ROCKETTE,
        dict(zip(("scale", "shape"), start, strict=True)),
        solver=solver,
        **options,
    )


def total(x):
    return weibull_terms({"scale": x[0], "shape": x[1]}, jnp.array(ROCKETTE)).sum()


gradient, hessian = jax.jit(jax.grad(total)), jax.jit(jax.hessian(total))


@pytest.mark.parametrize("model", [WEIBULL, jl.models.Weibull()])
def test_the_checked_estimate(model):
    fit = jl.fit(model, ROCKETTE)
    assert_params(fit.params, ROCKETTE_ESTIMATE, 2e-8)
    assert fit.loglik == pytest.approx(ROCKETTE_LOGLIK, abs=1e-7)
    np.testing.assert_allclose(
        fit.cov, np.linalg.inv(-hessian(np.array(list(fit.params.values())))), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("solver", "expected"),
    [
        (jl.Newton(**NATURAL), [False, False, False, True]),
        (jl.NelderMead(**NATURAL), [True] * 4),
        (jl.Continuation("newton", 0.1, False, **NATURAL), [True, False, True, False]),
        (
            jl.Continuation("newton", 0.02, False, max_steps=5000, **NATURAL),
            [True, False, True, False],
        ),
    ],
)
def test_the_four_starts(solver, expected):
    assert [run(solver, start).converged for start in STARTS] == expected


@pytest.mark.parametrize("adaptive", [False, True])
def test_continuation_stays_on_the_curve_through_a_turning_point(adaptive):
    fit = run(jl.Continuation("newton", adaptive=adaptive, **NATURAL), (8, 2), trace=True)
    path = fit.trace[fit.trace["t"] < 1]
    points, t = path[["scale", "shape"]].to_numpy(), path["t"].to_numpy()
    residuals = [
        gradient(x) + (s - 1) * gradient(points[0]) for x, s in zip(points, t, strict=True)
    ]
    assert np.abs(residuals).max() < 1e-8
    assert np.count_nonzero(np.diff(np.sign(np.diff(t)))) == 1
    assert fit.converged
    if not adaptive:
        lengths = np.linalg.norm(np.diff(np.c_[points, t], axis=0), axis=1)
        np.testing.assert_allclose(lengths, 0.1, rtol=0.02)


def test_the_fixed_point_path_solves_its_own_homotopy():
    path = run(jl.Continuation(**NATURAL), (8, 6), trace=True).trace.query("t < 1")
    origin = np.array([8.0, 6.0])
    for *x, t in path[["scale", "shape", "t"]].to_numpy():
        h = t * gradient(np.array(x)) * origin - (1 - t) * (x - origin) / origin
        assert np.abs(h).max() < 1e-7


def test_the_naive_continuation_uses_the_gradient_at_the_start():
    fit = run(jl.EulerContinuation(0.05, finish=False, **NATURAL), (4, 2), trace=True)
    x = origin = np.array([4.0, 2.0])
    for _ in range(20):
        x = x - 0.05 * np.linalg.solve(hessian(x), gradient(origin))
    np.testing.assert_allclose(list(fit.params.values()), x, rtol=1e-10)
    assert (fit.n_steps, fit.status) == (20, jl.Status.STALLED)


@pytest.mark.parametrize(
    ("solver", "least", "most"),
    [
        (jl.Newton(max_steps=20, **NATURAL), 0.206, 0.226),
        (jl.Continuation("newton", adaptive=False, **NATURAL), 0.33, 0.4),
        (jl.Continuation("newton", **NATURAL), 0.33, 0.4),
        (jl.Continuation(**NATURAL), 0.99, 1),
        (jl.NelderMead(**NATURAL), 0.99, 1),
        (jl.TrustRegion(**NATURAL), 0.99, 1),
    ],
)
def test_the_share_of_the_grid(solver, least, most):
    assert least <= jl.attraction_map(WEIBULL, ROCKETTE, solver, GRID).fraction <= most


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("size", [2, 3, 8])
def test_the_simplex_takes_scipys_steps(size):
    model, start = (
        jl.Model(lambda p, _: -rosenbrock(p["x"]), {"x": jl.Real(size)}),
        np.linspace(0.4, 1.9, size),
    )
    fit = jl.fit(model, None, {"x": start}, solver=jl.NelderMead(), trace=True)
    np.testing.assert_allclose(fit.params["x"], 1, atol=1e-5)
    theirs = optimize.minimize(
        rosenbrock, start, method="Nelder-Mead", options={"adaptive": True, "maxiter": 60}
    )
    ours = fit.trace[fit.trace["step"] <= theirs.nfev].iloc[-1]
    np.testing.assert_allclose(ours[fit.labels], theirs.x, rtol=1e-9)


def test_the_simplex_solves_twelve_badly_scaled_dimensions_from_a_tiny_start():
    weights, start = 10.0 ** np.linspace(0, 4, 12), np.full(12, 3.0)
    model = jl.Model(lambda p, _: -weights @ (p["x"] - 1) ** 2, {"x": jl.Real(12)})
    np.testing.assert_allclose(
        jl.fit(model, None, {"x": start}, solver=jl.NelderMead(size=1e-6)).params["x"], 1, atol=1e-5
    )
