"""Each tuned piece against its plain formula."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlik as jl
from jaxlik.backend.tuned import elementary
from jaxlik.backend.tuned.vectorising import as_iterate, vectorised
from jaxlik.core.tracing.jaxprs import all_equations
from jaxlik.models.cells import row_sums, special
from jaxlik.solvers.em.m_step import ascent_step
from jaxlik.solvers.ladder import ladder_move
from jaxlik.solvers.subproblem import exact_move

RNG = np.random.default_rng(0)
ODD = np.array([0.0, -0.0, 1, -1, 2, -2, 0.5, -0.5, 3, -3, np.inf, -np.inf, np.nan])
WIDE = np.r_[10 ** RNG.uniform(-300, 300, 3000), RNG.uniform(0.5, 2, 3000)]


@np.errstate(all="ignore")
def test_the_logarithms_are_numpys():
    x = np.r_[WIDE, ODD]
    np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=5e-16)
    x = np.r_[x, -(RNG.random(1000) ** 9)]
    np.testing.assert_allclose(jax.jit(elementary.log1p)(x), np.log1p(x), rtol=7e-16)


def test_the_exponentials_are_numpys():
    x = np.r_[RNG.uniform(-708, 709, 3000), -WIDE[WIDE < 700], 0, 709, -800, -np.inf, np.nan]
    np.testing.assert_allclose(jax.jit(elementary.exp)(x), np.exp(x), rtol=5e-16)
    np.testing.assert_allclose(jax.jit(elementary.expm1)(x), np.expm1(x), rtol=7e-16)
    assert jax.jit(elementary.exp)(np.array([709.9, 800, np.inf])).tolist() == [np.inf] * 3


@np.errstate(all="ignore")
def test_the_power_is_numpys_for_a_rounded_exponent():
    exponent = RNG.uniform(-600, 600, len(WIDE)) / np.maximum(abs(np.log(WIDE)), 10)
    error = abs(jax.jit(elementary.power)(WIDE, exponent) / WIDE**exponent - 1)
    assert (error < 2.3e-16 * (3 * abs(exponent * np.log(WIDE)) + 2)).all()
    base, exponent = (each.ravel() for each in np.meshgrid(ODD, ODD))
    found = jax.jit(elementary.power)(base, exponent)
    np.testing.assert_allclose(found, base**exponent, rtol=1e-15)


def kept(function, size=2000):
    """How many of `log`, `pow` and `log1p` are left in `function(iterate, data)`."""
    traced = jax.make_jaxpr(lambda x, data: function(as_iterate(x), data))(*np.ones((2, size)))
    names = [each.primitive.name for each in all_equations(vectorised(traced))]
    return [names.count(name) for name in ("log", "pow", "log1p")]


def test_only_what_moves_with_the_iterate_is_replaced():
    def step(x, data):
        return jnp.log(x) * jnp.log(data) + data**x + x**2.5 + 10.0**data + jnp.log1p(x)

    assert kept(step, 10) == [2, 3, 1]
    assert kept(step) == [1, 2, 0]


def test_data_picked_by_a_counter_do_not_move_with_the_iterate():
    def loop(x, data):
        def step(state):
            return state[0] + 1, state[1] + jnp.floor(jnp.log(data[state[0]]))

        return jax.lax.while_loop(lambda state: state[0] < 3, step, (0, as_iterate(x)))

    program = vectorised(jax.make_jaxpr(loop)(np.ones(2000), np.ones((3, 2000))))
    assert "log" in [each.primitive.name for each in all_equations(program)]


def test_a_users_loop_over_the_data_keeps_its_digits():
    def digit_sums(x, data):
        def add(state):
            exponent, total = state
            return exponent + 1, total + x * (data**exponent % 2)

        return jax.lax.while_loop(lambda state: state[0] < 3, add, (0.0, x))

    assert kept(digit_sums) == [0, 1, 0]


def test_the_results_of_a_helper_or_a_scan_move_each_by_itself():
    def through_helper(x, data):
        scaled, doubled = jax.jit(lambda x, data: (x * data, 2 * data))(x, data)
        return jnp.log1p(scaled) + jnp.log(doubled)

    def through_scan(x, data):
        def step(state, y):
            return (state[0] + x[0] * y, state[1] + y), state

        variance, total = jax.lax.scan(step, (1.0, 1.0), data)[1]
        return jnp.log1p(variance) + jnp.log(total)

    assert kept(through_helper) == kept(through_scan) == [1, 0, 0]


def test_a_batch_keeps_the_digits_of_data_and_agrees_with_a_single_fit():
    def loglik(p, x):
        decade = jnp.floor(jnp.log(x) / jnp.log(10.0) + 1e-300)
        z = x / (p["scale"] * 2.0**decade)
        return jnp.log(p["shape"] * z ** p["shape"]) - z ** p["shape"] - jnp.log1p(p["scale"] / x)

    model = jl.Model(loglik, {"scale": jl.Positive(), "shape": jl.Positive()})
    data = np.tile(10.0 ** np.arange(-2, 6), 8) * np.repeat([1, 1, 1, 1, 2, 3, 5, 7], 8)
    runs = jl.multistart(model, data, {"scale": np.linspace(1, 50, 300), "shape": 0.5})
    assert runs.fraction == 1
    np.testing.assert_allclose(runs.loglik, jl.fit(model, data).loglik, rtol=1e-12)


@pytest.mark.parametrize("u", [-700, -41, -39, -10, -1.21, -1.2, 0, 2, 3.9, 4.1, 600])
def test_failing_and_its_derivatives_match_mpmath(u):
    function = lambda u: special.failing(u).log()  # noqa: E731
    with mp.workdps(60):
        for order in range(4):
            exact = mp.diff(lambda u: mp.log(-mp.expm1(-mp.exp(u))), u, order) if u < 9 else 0
            assert float(function(jnp.float64(u))) == pytest.approx(float(exact), 2e-15, 1e-13)
            function = jax.grad(function)


@pytest.mark.parametrize(
    ("groups", "weighted", "mixed"), [(1, False, False), (3, True, False), (3, True, True)]
)
def test_the_sums_over_rows_are_louiss_identity(groups, weighted, mixed):
    rng, rows = np.random.default_rng(1), 24
    first, curvatures = rng.normal(size=(2, groups, rows)), rng.normal(size=(3, groups, rows))
    second = dict(zip([(0, 0), (0, 1), (1, 1)], curvatures, strict=True))
    shares = rng.dirichlet(np.ones(groups), rows).T
    design, count = rng.normal(size=(2, rows)), rng.integers(1, 4, rows) * 1.0

    # The columns are the first variable times each feature, the second variable, and the log weight.
    chain = np.zeros((3, 4, rows))
    chain[0, :2], chain[1, 2], chain[2, 3] = design, 1, 1
    chain = chain[:, : 3 + weighted]
    score = np.einsum("agr,air->gir", [*first, np.ones((groups, rows))], chain)
    own = np.einsum("abgr,air,bjr->gijr", curvatures[[[0, 1], [1, 2]]], chain[:2], chain[:2])
    own += mixed * np.einsum("gir,gjr->gijr", score, score)
    hessian = np.einsum("gijr,gr,r,gh->gihj", own, shares, count, np.eye(groups))
    mean = score * shares[:, None]
    hessian -= mixed * np.einsum("gir,hjr,r->gihj", mean, mean, count)

    found = row_sums.summed(
        row_sums.Slopes(list(first), second, shares, design, count, weighted, mixed)
    )
    np.testing.assert_allclose(found[0], (mean @ count).ravel(), atol=1e-12)
    np.testing.assert_allclose(found[1], hessian.reshape(found[1].shape), atol=1e-12)


def subproblem(seed, kind, size=7):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    values, gradient = 10 ** rng.uniform(-3, 3, size), rng.normal(size=size)
    values[0] *= {"definite": 1, "singular": 0}.get(kind, -1)
    gradient[0] *= kind in ("definite", "indefinite")
    gradient *= kind != "saddle"
    return axes @ gradient, axes * values @ axes.T, 10 ** rng.uniform(-3, 3)


@pytest.mark.parametrize("kind", ["definite", "indefinite", "singular"])
def test_an_m_step_goes_uphill_and_is_newtons_where_it_can_be(kind):
    step = jax.jit(ascent_step)
    for seed in range(10):
        slope, information, _ = subproblem(seed, kind)
        move = np.asarray(step(slope, -information))
        assert slope @ move > 0
        if kind == "definite":
            np.testing.assert_allclose(move, np.linalg.solve(information, slope), rtol=1e-6)


EXACT, LADDER = jax.jit(exact_move), jax.jit(ladder_move)


@given(
    st.integers(0, 10**6), st.sampled_from(["definite", "indefinite", "singular", "hard", "saddle"])
)
def test_the_ladder_is_honest_and_finds_its_way_to_the_best_move(seed, kind):
    slope, information, radius = subproblem(seed, kind)
    best, shift = jax.device_get(EXACT(slope, information, radius)), 0.0
    gains = []
    for _ in range(10):
        step, gain, bound, curvature, shift = map(
            np.asarray, LADDER(slope, information, radius, shift)
        )
        slack = 1e-12 * (abs(information).max() * radius**2 + bound)
        assert np.linalg.norm(step) <= radius * (1 + 1e-9)
        assert gain == pytest.approx(
            slope @ step - step @ information @ step / 2, rel=1e-6, abs=slack
        )
        assert -slack <= gain <= best.gain * (1 + 1e-6) + slack
        assert bound >= best.gain * (1 - 1e-6) - slack
        assert curvature <= best.curvature + 1e-9
        gains.append(gain)
    assert max(gains) > 0.5 * best.gain
    if best.curvature > 1e-6 and np.linalg.norm(best.step) < 0.99 * radius:
        np.testing.assert_allclose(step, np.linalg.solve(information, slope), rtol=1e-6, atol=1e-9)


def test_the_ladder_stays_put_along_a_level_direction_and_can_end_there():
    slope, information, shift = np.array([1e-7, 0, 0]), np.diag([1.0, 1e-30, 500]), 0.0
    for _ in range(8):
        step, _, bound, _, shift = map(np.asarray, LADDER(slope, information - 1e-28, 1e6, shift))
        assert abs(step).max() < 2e-7
    assert bound == pytest.approx(5e-15)


def test_the_ladder_gives_each_lane_its_own_move():
    cases = [subproblem(seed, "indefinite") for seed in range(5)]
    slopes, curvatures, _ = map(np.array, zip(*cases, strict=True))
    together = jax.jit(jax.vmap(ladder_move, (0, 0, None, None)))(slopes, curvatures, 0.3, 0.0).step
    apart = [LADDER(slope, information, 0.3, 0.0).step for slope, information, _ in cases]
    np.testing.assert_allclose(together, apart, rtol=1e-7, atol=1e-10)
