"""Hessians by structure are JAX's own, on generated programs and on common models."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import special

import jaxlik as jl
from jaxlik.backend.tuned.hessians import CheapestDerivatives
from jaxlik.backend.tuned.hessians.assembly import structured_derivatives
from jaxlik.backend.tuned.hessians.cost import operations_of
from jaxlik.core.setup import Setup
from jaxlik.core.tracing import differentiation
from jaxlik.core.tracing.jaxprs import work_of
from jaxlik.solvers.problem import Problem

RNG = np.random.default_rng(0)
GROUPS, ROWS, SIZE = 3, 40, 9
DATA = {
    "x": RNG.uniform(0.2, 2, ROWS),
    "design": RNG.normal(size=(ROWS, 3)),
    "unit": RNG.integers(0, SIZE, ROWS),
    "other": RNG.integers(0, ROWS, ROWS),
    "class": RNG.integers(0, GROUPS, ROWS),
}


@jax.custom_jvp
def with_own_rule(a, b):
    """Its rule is not the derivative of its body, so it shows which of the two was used."""
    return a * b


@with_own_rule.defjvp
def _(point, move):
    (a, b), (da, db) = point, move
    return with_own_rule(a, b), (b + jnp.cos(a)) * da + (a + b * b) * db


# Each takes an array over groups and rows, the parameters and the data, and gives another.
OPERATIONS = {
    "exp": lambda u, p, d: jnp.exp(-u * u),
    "log": lambda u, p, d: jnp.log(d["x"] + u**2),
    "power": lambda u, p, d: (1 + u * u) ** jnp.tanh(p[0]),
    "divide": lambda u, p, d: (u - p[1]) / (2 + jnp.sin(u)),
    "gamma": lambda u, p, d: special.gammaln(1 + jnp.exp(p[2]) + jnp.abs(u)),
    "where": lambda u, p, d: jnp.where(d["x"] > 1, u, p[3] * jnp.cos(u)),
    "clip": lambda u, p, d: jnp.clip(u, -0.5, p[4] + 1),
    "log_ndtr": lambda u, p, d: special.log_ndtr(u),
    "logaddexp": lambda u, p, d: jnp.logaddexp(u, p[:GROUPS, None]),
    "own rule": lambda u, p, d: with_own_rule(u, jnp.broadcast_to(p[5], u.shape)),
    "softmax": lambda u, p, d: jax.nn.log_softmax(u, 0),
    "set": lambda u, p, d: u.at[1].set(u.sum(0) * p[8]),
    "design": lambda u, p, d: u + (d["design"] @ p.reshape(3, GROUPS)).T,
    "gather": lambda u, p, d: u * p[d["unit"]],
    "gather rows": lambda u, p, d: u - u[:, d["other"]] / 2,
    "choose": lambda u, p, d: u + u[d["class"], np.arange(ROWS)],
    "out of range": lambda u, p, d: u + p.at[d["unit"] + 3].get(mode="fill", fill_value=1.0),
    "segments": lambda u, p, d: u * jax.ops.segment_sum(u[0], d["class"], GROUPS)[:, None] / ROWS,
    "cumsum": lambda u, p, d: jnp.cumsum(u, 1) / ROWS,
    "lag": lambda u, p, d: u + jnp.pad(u[:, :-1], ((0, 0), (1, 0))) * p[6],
    "stack": lambda u, p, d: jnp.stack([u[2], d["x"], u[0] * u[1]])[::-1],
    "reshape": lambda u, p, d: u.reshape(ROWS, GROUPS).T,
    "mean": lambda u, p, d: u - jnp.sin(u.mean(1, keepdims=True)),
    "matrices": lambda u, p, d: jnp.linalg.inv(3 * jnp.eye(3) + jnp.tanh(p.reshape(3, 3))) @ u,
    "gram": lambda u, p, d: u @ u.T @ u / ROWS,
    "stopped": lambda u, p, d: u * lax.stop_gradient(u.max(0)),
    "checkpoint": lambda u, p, d: jax.checkpoint(lambda v: v * v.sum(0))(u),
}


def generated(operations):
    def total(p, d):
        u = p[7] + p[:GROUPS, None] * d["x"]
        for name in operations:
            u = jnp.tanh(OPERATIONS[name](u, p, d))
        return special.logsumexp(u, 0).sum() - p @ p

    return total


def by_structure(function, x):
    return structured_derivatives(jax.make_jaxpr(function)(x), x)


def assert_jaxs_derivatives(total, x, data=DATA, differentiate=by_structure):
    def both(x, data):
        def function(p):
            return total(p, data)

        return differentiate(function, x), (
            *jax.value_and_grad(function)(x),
            jax.hessian(function)(x),
        )

    compiled = jax.jit(both).lower(x, data).compile({"xla_backend_optimization_level": 0})
    for ours, theirs in zip(*compiled(x, data), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11 * abs(theirs).max())


POINT = RNG.normal(0, 0.5, SIZE)


@pytest.mark.parametrize("first", range(0, len(OPERATIONS), 3))
def test_every_operation(first):
    assert_jaxs_derivatives(generated(list(OPERATIONS)[first : first + 3]), POINT)


@settings(max_examples=6)
@given(st.lists(st.sampled_from(sorted(OPERATIONS)), min_size=2, max_size=4), st.integers(0, 99))
def test_generated_programs(operations, seed):
    point = np.random.default_rng(seed).normal(0, 0.5, SIZE)
    assert_jaxs_derivatives(generated(operations), point)


def test_a_where_keeps_an_infinite_slope_from_the_branch_that_it_drops():
    def total(p, d):
        return jnp.sqrt(jnp.where(d["x"] > 1, jnp.exp(p[d["unit"]]), 0.0)).sum()

    assert_jaxs_derivatives(total, POINT)


def test_a_sum_that_is_linear_in_the_rows_has_the_curvature_of_its_parameters():
    assert_jaxs_derivatives(lambda p, d: jnp.exp(p)[d["unit"]].sum(), POINT)


def smoothed(p, d):
    return -(lax.scan(lambda old, new: (jnp.tanh(old) + new,) * 2, 0.0, p[d["unit"]])[1] ** 2).sum()


def decayed(p, d):
    return (odeint(lambda y, _, rate: -rate * y, p, jnp.arange(2.0), p[0])[1] ** 2).sum()


def test_slices_give_the_whole_hessian_in_either_mode(monkeypatch):
    monkeypatch.setattr(differentiation, "_SLICE_NUMBERS", 1)
    assert_jaxs_derivatives(
        smoothed, POINT[:7], DATA | {"unit": DATA["unit"] % 7}, differentiation.derivatives_of
    )
    found = jax.jit(lambda p: differentiation.derivatives_of(lambda q: decayed(q, DATA), p))(POINT)
    exact = jax.jit(jax.hessian(lambda p: p @ p * jnp.exp(-2 * p[0])))(POINT)
    np.testing.assert_allclose(found[2], exact, atol=1e-5)


def paired(p, d):
    return jax.nn.log_sigmoid(p[d["unit"]] - p[d["other"]]).sum()


def running_total(p, d):
    return jnp.sin(jnp.cumsum(p[d["unit"]])).sum()


@pytest.mark.parametrize("total", [paired, running_total, smoothed])
def test_no_array_grows_as_rows_times_parameters(total):
    rows, size = 200_000, 500
    data = dict.fromkeys(["unit", "other"], jax.ShapeDtypeStruct((rows,), int))

    def derivatives(x, data):
        return CheapestDerivatives(in_batch=False)(lambda p: total(p, data), x)

    program = jax.make_jaxpr(derivatives)(np.zeros(size), data)
    assert work_of(program).largest_array < rows * size / 20


@pytest.mark.parametrize("first", [0, 9, 18])
def test_without_a_part_on_the_parameters_alone(first):
    def unsplit(function, x):
        return structured_derivatives(jax.make_jaxpr(function)(x), x, split=False)

    total = generated(list(OPERATIONS)[first : first + 2])
    assert_jaxs_derivatives(total, POINT, differentiate=unsplit)


def test_a_small_mixture_in_a_batch_is_differentiated_by_its_structure():
    def terms(p, y):
        return special.logsumexp(jnp.log(p["w"])[:, None] - (y - p["m"][:, None]) ** 2 / p["v"], 0)

    model = jl.Model(terms, {"m": jl.Real(4), "v": jl.Positive(), "w": jl.Simplex(4)})
    setup, x = Setup.of(model, RNG.normal(size=300)), POINT[:8]
    tuned = Problem(
        setup.likelihood,
        setup.frame().general(),
        setup.data,
        differentiate=CheapestDerivatives(in_batch=True),
    )
    plain = dataclasses.replace(tuned, differentiate=differentiation.derivatives_of)
    costs = [operations_of(jax.make_jaxpr(each.derivatives)(x)) for each in (tuned, plain)]
    assert costs[0] < 0.8 * costs[1]
    ours, theirs = jax.jit(tuned.hessian)(x), jax.jit(jax.hessian(setup.objective().value))(x)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10)
