"""Covariances, correlations, transition matrices and autoregressions, wherever constraints work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import failed_fit
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import multivariate_normal
from scipy import optimize, signal, stats

import jaxlik as jl
from jaxlik import Correlation, PositiveDefinite, Real, Simplex, Stationary, Status
from jaxlik.core.parameters.constraints import Stacked
from jaxlik.core.parameters.frame import make_frame
from jaxlik.core.parameters.layout import Layout

CUT = stats.chi2.ppf(0.95, 1) / 2
TRUE = np.array([[4.0, 1.0, -0.3], [1.0, 1.0, 0.1], [-0.3, 0.1, 0.25]])
Y = np.random.default_rng(0).multivariate_normal(np.zeros(3), TRUE, 60)
SCATTER = Y.T @ Y / len(Y)
GAUSSIAN = jl.Model(
    lambda p, y: multivariate_normal.logpdf(y, jnp.zeros(3), p["S"]), {"S": PositiveDefinite(3)}
)


def is_definite(matrix):
    return np.array_equal(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0


KINDS = {
    PositiveDefinite(4): is_definite,
    Correlation(4): lambda value: is_definite(value) and (np.diagonal(value) == 1).all(),
    Stationary(5): lambda value: (abs(np.roots([1, *-value])) < 1).all(),
    Simplex((2, 3)): lambda value: (value > 0).all() and np.allclose(value.sum(1), 1),
    Stacked(PositiveDefinite(2), 3): lambda value: all(map(is_definite, value)),
}


@pytest.mark.parametrize("constraint", KINDS, ids=repr)
@given(seed=st.integers(0, 10**6), share_held=st.sampled_from([0, 0.3]))
def test_the_map_is_one_to_one_and_onto(constraint, seed, share_held):
    rng, layout = np.random.default_rng(seed), Layout({"v": constraint})
    whole = make_frame(layout, False, None, None, {})
    x = rng.normal(0, 1, whole.size)
    flat = whole.to_flat(x)
    assert KINDS[constraint](layout.unflatten(flat)["v"])
    assert layout.contains(flat).all()
    np.testing.assert_allclose(whole.from_flat(flat), x, atol=1e-8)

    # With some entries held, that same point still has coordinates, and only one set of them.
    held = rng.random(layout.size) < share_held
    frame = make_frame(layout, False, held, flat * held, {})
    x = frame.from_flat(flat)
    np.testing.assert_allclose(frame.to_flat(x), flat, rtol=1e-8, atol=1e-10)
    assert np.linalg.matrix_rank(frame.jacobian(x)) == frame.size


@pytest.mark.parametrize("constraint", KINDS, ids=repr)
def test_traced_and_plain_maps_agree(constraint):
    layout = Layout({"v": constraint})
    whole = make_frame(layout, False, None, None, {})
    flat = whole.to_flat(np.linspace(-0.8, 0.6, whole.size))
    held = np.arange(layout.size) == 1
    frame = make_frame(layout, False, held, flat * held, {})
    x = frame.from_flat(flat)
    np.testing.assert_allclose(jax.jit(jax.jacrev(frame.to_flat))(x), frame.jacobian(x), atol=1e-12)


def by_hand(natural, size, terms, data, start):
    """The estimate and its errors, through a parametrisation of the test's own."""
    fit = jl.fit(
        jl.Model(lambda p, d: terms(natural(p["x"]), d), {"x": Real(size)}), data, {"x": start}
    )
    table = fit.delta(lambda p: natural(p["x"]))
    return table["estimate"].to_numpy(), table["se"].to_numpy()


def assert_as_by_hand(constraint, natural, size, terms, data, start=0.1):
    fit = jl.fit(jl.Model(lambda p, d: terms(p["v"], d), {"v": constraint}), data)
    estimate, error = by_hand(natural, size, terms, data, start)
    np.testing.assert_allclose(fit.params["v"].ravel(), estimate, atol=1e-7)
    np.testing.assert_allclose(fit.se["v"].ravel(), error, rtol=1e-6, atol=1e-12)
    assert fit.n_params == size
    return fit


def test_a_covariance_has_wisharts_errors():
    fit = jl.fit(GAUSSIAN, Y)
    assert fit.labels == ["S[0,0]", "S[1,0]", "S[1,1]", "S[2,0]", "S[2,1]", "S[2,2]"]
    np.testing.assert_allclose(fit.params["S"], SCATTER, rtol=1e-8)
    variances = SCATTER**2 + np.outer(np.diagonal(SCATTER), np.diagonal(SCATTER))
    np.testing.assert_allclose(fit.se["S"], np.sqrt(variances / len(Y)), rtol=1e-7)


def test_a_correlation_has_the_errors_of_a_hand_made_one():
    def natural(x):
        lower = jnp.eye(3).at[np.tril_indices(3, -1)].set(x)
        lower /= jnp.linalg.norm(lower, axis=1, keepdims=True)
        return lower @ lower.T

    def terms(matrix, y):
        return multivariate_normal.logpdf(y, jnp.zeros(3), matrix)

    fit = assert_as_by_hand(Correlation(3), natural, 3, terms, Y / np.sqrt(np.diagonal(TRUE)))
    assert fit.labels == ["v[1,0]", "v[2,0]", "v[2,1]"]


def test_a_transition_matrix_has_the_errors_of_a_hand_made_one():
    def natural(x):
        return jax.nn.softmax(jnp.pad(x.reshape(2, 2), ((0, 0), (1, 0))), 1)

    moves = np.array([[30.0, 5, 2], [4, 9, 11]])
    assert_as_by_hand(Simplex((2, 3)), natural, 4, lambda m, n: (n * jnp.log(m)).sum(), moves)


SERIES = signal.lfilter([1], [1, -1.3, 0.6], np.random.default_rng(1).normal(size=150))


def lagged(phi, y):
    return -((y[2:] - phi[0] * y[1:-1] - phi[1] * y[:-2]) ** 2) / 2


def test_an_autoregression_has_the_errors_and_the_profile_of_least_squares():
    fit = assert_as_by_hand(Stationary(2), lambda x: x, 2, lagged, SERIES)
    reach = np.outer(fit.se["v"], [-1, 1]) * (2 * CUT) ** 0.5
    np.testing.assert_allclose(fit.confint(method="profile"), fit.params["v"][:, None] + reach)


def test_a_fixed_coefficient_that_rules_out_the_centre():
    model = jl.Model(lambda p, y: lagged(p["phi"], y), {"phi": Stationary(2)})
    rest, before = SERIES[2:] - 1.4 * SERIES[1:-1], SERIES[:-2]
    fit = jl.fit(model, SERIES, fixed={"phi[0]": 1.4})
    assert fit.params["phi"][1] == pytest.approx(rest @ before / (before @ before))


def test_a_named_vector_is_read_by_its_keys():
    model = jl.Model(lambda p, _: p["m"] @ np.array([1, 10]), {"m": Real(names=["a", "b"])})
    assert model.loglik({"m": {"b": 2, "a": 1}}, None) == 21
    with pytest.raises(jl.ModelError, match="entries are named"):
        model.loglik({"m": {"a": 1, "c": 2}}, None)


def test_an_explosive_series_ends_on_the_unit_root():
    model = jl.Model(lambda p, y: lagged(p["phi"], y), {"phi": Stationary(2)})
    fit = failed_fit(model, 1.05 ** np.arange(40) + np.sin(np.arange(40.0) ** 2) / 9)
    assert (fit.status, "unit root" in fit.message) == (Status.BOUNDARY, True)
    assert fit.params["phi"].sum() == pytest.approx(1)


def test_entries_of_a_covariance_can_be_fixed_and_profiled():
    apart = jl.fit(GAUSSIAN, Y, fixed={"S[2,0]": 0, "S[2,1]": 0})
    expected = SCATTER * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(apart.params["S"], expected, atol=1e-8)

    ends = jl.fit(GAUSSIAN, Y).confint(method="profile")
    for index in range(3):
        ratio = SCATTER[index, index] / ends.loc[f"S[{index},{index}]"]
        np.testing.assert_allclose(len(Y) / 2 * (ratio - 1 - np.log(ratio)), CUT)
    maximum = stats.multivariate_normal.logpdf(Y[:, 1:], cov=SCATTER[1:, 1:]).sum()
    for end in ends.loc["S[2,1]"]:

        def minus(logs, end=end):
            matrix = np.diag(np.exp(logs)) + end * (1 - np.eye(2))
            return -stats.multivariate_normal.logpdf(Y[:, 1:], cov=matrix).sum()

        best = optimize.minimize(minus, [0.0, -1.0], method="Nelder-Mead", tol=1e-10)
        assert maximum + best.fun == pytest.approx(CUT)


def test_a_singular_covariance_is_a_boundary_that_can_be_held():
    def terms(p, y):
        return multivariate_normal.logpdf(y, p["mean"], p["S"] + jnp.eye(2))

    rng = np.random.default_rng(3)
    y = rng.normal(size=(40, 1)) * [3, 2] + 0.6 * rng.normal(size=(40, 2))
    fit = failed_fit(jl.Model(terms, {"mean": Real(2), "S": PositiveDefinite(2)}), y)
    assert (fit.status, "singular" in fit.message) == (Status.BOUNDARY, True)
    values, vectors = np.linalg.eigh(np.cov(y.T, bias=True))
    best = (values[1] - 1) * np.outer(vectors[:, 1], vectors[:, 1])
    np.testing.assert_allclose(fit.params["S"], best, rtol=1e-6)
    held = fit.hold_boundary()
    assert held.n_params == 4
    np.testing.assert_allclose(held.se["mean"], np.sqrt((np.diagonal(best) + 1) / 40), rtol=1e-6)
    ends = fit.confint(method="profile", labels=["mean[0]", "S[1,0]"])
    assert ends.loc["mean[0]"].mean() == pytest.approx(y[:, 0].mean(), abs=1e-5)
    assert (
        0 < ends.loc["S[1,0]", "lower"] < best[1, 0] < ends.loc["S[1,0]", "upper"] < 4 * best[1, 0]
    )


def test_boxes_maps_and_saving(tmp_path):
    starts = jl.Box({"S": (0.2, 5), "S[1,0]": (0, 0.4)}).sample(GAUSSIAN, 50)
    assert all(map(is_definite, starts["S"]))
    assert (starts["S"][:, 1, 0] >= 0).all() and starts["S"][:, 2, 0].min() < 0
    study = jl.multistart(GAUSSIAN, Y, starts)
    assert study.fraction == 1
    axes = {"S[0,0]": np.linspace(0.1, 5, 4), "S[1,0]": np.linspace(-3, 3, 5)}
    assert jl.attraction_map(GAUSSIAN, Y, jl.TrustRegion(), axes).fraction == 1
    study.save(tmp_path / "study")
    assert jl.load(tmp_path / "study").best.summary().equals(study.best.summary())
    others = jl.Model(
        lambda p, _: 0.0, {"R": Correlation(4), "phi": Stationary(5), "P": Simplex((2, 3))}
    )
    drawn = jl.Box({}).sample(others, 20)
    for name, constraint in others.params.items():
        assert all(map(KINDS[constraint], drawn[name]))


def test_a_mixture_gives_each_group_its_own_named_matrix(tmp_path):
    names = ["x", "y"]
    component = jl.Model(
        lambda p, y: multivariate_normal.logpdf(y, p["mean"], p["S"]),
        {"mean": Real(names=names), "S": PositiveDefinite(names=names)},
    )
    held = {"mean": [[0, 0], [9, 9]], "S": [TRUE[:2, :2], TRUE[1:, 1:]], "p": 0.5}
    fit = jl.fit(jl.models.Mixture(component, 2), Y[:, :2], fixed=held)
    assert fit.labels[3:7] == ["mean[1,y]", "S[0,x,x]", "S[0,y,x]", "S[0,y,y]"]
    near = stats.multivariate_normal.logpdf(Y[:, :2], cov=TRUE[:2, :2]).sum()
    assert fit.loglik == pytest.approx(near - 60 * np.log(2))
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(jl.load(tmp_path / "fit").params["S"], held["S"])


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("symmetric", lambda: jl.fit(GAUSSIAN, Y, {"S": np.triu(TRUE)})),
        ("positive definite", lambda: jl.fit(GAUSSIAN, Y, {"S": np.ones((3, 3))})),
        (
            "positive definite",
            lambda: jl.fit(GAUSSIAN, Y, fixed={"S[0,0]": 1, "S[1,1]": 1, "S[1,0]": 2}),
        ),
        ("2 names for a parameter of shape", lambda: Real(3, names=["a", "b"])),
        ("must be a list", lambda: Real(names="age")),
        ("at least 2", lambda: Correlation(1)),
        ("label 'b\\[a\\]'", lambda: jl.Model(lambda p, _: 0.0, {"b": Real(names=["a", "a"])})),
    ],
)
def test_bad_matrices_and_names(words, call):
    with pytest.raises(jl.ModelError, match=words):
        call()
