"""Models with hundreds or thousands of parameters, which go without eigenvalues and dense frames."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import failed_fit
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxlik as jl
from jaxlik.core.linalg import MANY_PARAMETERS
from jaxlik.core.setup import Setup
from jaxlik.search import search
from jaxlik.solvers.subproblem import exact_move
from jaxlik.solvers.subspace import subspace_move
from jaxlik.verdict.diagnosis import Points
from jaxlik.verdict.diagonalising import diagonalised

SIZE = MANY_PARAMETERS + 2
RNG = np.random.default_rng(1)
WINNER = RNG.integers(0, SIZE, 6000)
GAMES = {
    "winner": WINNER,
    "loser": (WINNER + RNG.integers(1, SIZE, WINNER.size)) % SIZE,
    "played": np.ones(WINNER.size),
}
PAIRED = jl.Model(
    lambda p, d: d["played"] * jax.nn.log_sigmoid(p["t"][d["winner"]] - p["t"][d["loser"]]),
    {"t": jl.Real(SIZE)},
)


@pytest.mark.parametrize("solver", ["TrustRegion", "LBFGS"])
def test_paired_comparisons_have_the_errors_of_the_closed_form(solver, monkeypatch):
    if solver == "LBFGS":
        monkeypatch.setattr(search, "_VERY_MANY_PARAMETERS", 100)
    fit = jl.fit(PAIRED, GAMES, {"t": 0.0}, fixed={"t[7]": 0.5})
    assert fit.metadata["solver"].startswith(solver)
    design = np.eye(SIZE)[GAMES["winner"]] - np.eye(SIZE)[GAMES["loser"]]
    chance, free = expit(design @ fit.params["t"]), np.arange(SIZE) != 7
    np.testing.assert_allclose(design.T @ (1 - chance), 0, atol=1e-6)
    information = design[:, free].T * chance * (1 - chance) @ design[:, free]
    np.testing.assert_allclose(fit.cov[free][:, free], np.linalg.inv(information), rtol=1e-6)
    assert fit.params["t"][7] == 0.5 and fit.se["t"][7] == 0


def test_with_no_ability_held_they_all_lie_on_a_ridge():
    fit = failed_fit(PAIRED, GAMES, {"t": 0.0})
    assert fit.status == jl.Status.FLAT
    assert f"{SIZE - 7} more" in fit.message


def test_a_player_who_never_lost_is_named():
    games = GAMES | {"played": 1.0 * (GAMES["loser"] != 5)}
    fit = failed_fit(PAIRED, games, {"t": 0.0}, fixed={"t[0]": 0.0})
    assert fit.status == jl.Status.DIVERGED
    assert "as t[5] runs to infinity" in fit.message


def test_a_saddle_is_left_for_the_leading_eigenvector():
    noise = RNG.normal(size=(SIZE, SIZE))
    table = noise + noise.T + 1
    model = jl.Model(lambda p, y: -((y - jnp.outer(p["u"], p["u"])) ** 2) / 2, {"u": jl.Real(SIZE)})
    fit, (values, vectors) = jl.fit(model, table, {"u": 0.0}), np.linalg.eigh(table)
    np.testing.assert_allclose(abs(fit.params["u"]), abs(vectors[:, -1]) * values[-1] ** 0.5, 1e-6)


def with_eigenvalues(least, rng):
    """A symmetric matrix with these, and with others between 0.01 and 1."""
    values = np.append(least, 10 ** rng.uniform(-2, 0, SIZE - len(least)))
    vectors = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return vectors * values @ vectors.T


LEAST = st.lists(st.sampled_from([-0.5, -1e-3, 1e-9, 1e-4]), max_size=3)


@given(LEAST, st.sampled_from([0.0, 1e-3, 1.0]), st.floats(-2, 4), st.integers(0, 99))
def test_the_step_in_a_subspace_gains_nearly_what_the_exact_one_does(least, size, power, seed):
    rng, radius = np.random.default_rng(seed), 10.0**power
    information, slope = with_eigenvalues(least, rng), size * rng.normal(size=SIZE)
    move = jax.jit(subspace_move)(slope, information, radius, 0.0)
    step, best = np.asarray(move.step), jax.jit(exact_move)(slope, information, radius).gain
    assert np.linalg.norm(step) <= 1.01 * radius
    assert move.gain == pytest.approx(slope @ step - step @ information @ step / 2, 1e-4, 1e-12)
    assert move.gain >= 0.5 * best
    assert move.bound >= 0.9 * best


@given(LEAST, st.integers(0, 99))
def test_a_large_matrix_is_diagonalised_with_the_signs_of_its_eigenvalues(least, seed):
    matrix = with_eigenvalues(least, np.random.default_rng(seed))
    (values,), (axes,) = diagonalised(matrix[None])
    np.testing.assert_allclose(axes.T @ matrix @ axes, np.diag(values), atol=1e-11)
    np.testing.assert_allclose(np.linalg.norm(axes, axis=0), 1)
    np.testing.assert_array_equal(np.sign(values), np.sign(np.linalg.eigvalsh(matrix)))


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("held", [{}, {"s[3]": 2.0, "w[0]": 0.1}])
def test_a_large_frame_agrees_with_its_general_form(held, natural):
    model = jl.Model(lambda p, _: p["s"].sum(), {"s": jl.Positive(SIZE), "w": jl.Simplex(3)})
    setup = Setup.of(model, None, held)
    flat = setup.frame().to_flat(RNG.normal(size=setup.frame().size))
    frame = setup.frame(natural)
    x, general = frame.from_flat(flat), frame.general()
    padded = np.pad(x, (0, general.size - frame.size))
    np.testing.assert_allclose(jax.jit(general.to_flat)(padded), flat, rtol=1e-12)
    by_autodiff = jax.jit(jax.jacfwd(general.to_flat))(padded)[:, : frame.size]
    np.testing.assert_allclose(frame.jacobian(x), by_autodiff, rtol=1e-12, atol=1e-14)


def test_an_intercept_beside_fixed_effects_and_a_raw_year_needs_few_evaluations(monkeypatch):
    group, year = np.arange(SIZE).repeat(8), RNG.integers(2000, 2020, 8 * SIZE)

    def loglik(p, y):
        log_mean = p["intercept"] + p["effect"][group] + p["trend"] * year
        return y * log_mean - jnp.exp(log_mean)

    model = jl.Model(loglik, {"intercept": jl.Real(), "trend": jl.Real(), "effect": jl.Real(SIZE)})
    counts, start = 1 + RNG.poisson(np.exp(0.02 * (year - 1950))), dict.fromkeys(model.params, 0.0)
    evaluated, at = [], Points.at
    monkeypatch.setattr(Points, "at", lambda *given: evaluated.extend(given[1]) or at(*given))
    assert "ridge in intercept, effect[0]" in failed_fit(model, counts, start).message
    assert len(evaluated) < 20
