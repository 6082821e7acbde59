"""`integrate` within `integrate`, and the derivatives that are refused rather than wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlik as jl


def marginal(sd):
    def school(v):
        return (
            jl.integrate(lambda u: 2 * (v + sd * u) - jnp.exp(v + sd * u) - u * u / 2, 0.0)
            - v * v / 2
        )

    return jl.integrate(school, 0.0)


def test_two_levels_have_the_derivatives_of_their_values():
    def with_slope(sd):
        return jax.jvp(marginal, (sd,), (1.0,))

    whole = jax.jit(lambda sd: jax.jvp(with_slope, (sd,), (1.0,)))
    step = 1e-4
    differences = (np.array(whole(1 + step)[0]) - np.array(whole(1 - step)[0])) / (2 * step)
    np.testing.assert_allclose(whole(1.0)[1], differences, rtol=1e-6)


def test_what_would_be_wrong_is_refused():
    def one_level(sd):
        return jl.integrate(lambda u: sd * u - jnp.exp(u), 0.0)

    with pytest.raises(jl.ModelError, match="asks for a third"):
        jax.make_jaxpr(jax.jacfwd(jax.hessian(one_level)))(2.0)
    with pytest.raises(jl.ModelError, match="no deeper"):
        jl.integrate(marginal, 1.0)


def test_the_effects_may_be_a_dict():
    def log_joint(u):
        return -(u["subject"] ** 2).sum() - (u["item"] - 1) ** 2

    start = {"subject": [0.0, 0.0, 0.0], "item": 0}
    assert jax.jit(lambda: jl.integrate(log_joint, start))() == pytest.approx(2 * np.log(np.pi))
    with pytest.raises(jl.ModelError, match="start must be"):
        jl.integrate(log_joint, {"subject": "zero"})


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_solve_has_no_derivative_in_its_start_until_it_has_converged(mode):
    data = jl.Observations.right_censored([2.5, 3.0, 1.0, 6.0, 6.0], [1, 1, 1, 0, 0])

    def end(scale, steps):
        solver = jl.Newton(max_steps=steps)
        return jl.solve(jl.models.Exponential(), data, {"scale": scale}, solver).params["scale"]

    assert np.isnan(mode(end)(4.0, 1))
    assert mode(end)(4.0, 50) == 0
