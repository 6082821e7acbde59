"""Priors, ties, joint fits and nested parameters, against closed forms and equal models."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxlik as jl
from jaxlik.models import Exponential, Mixture, Normal, Poisson, Weibull

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 4))
Y = X @ [1.0, 0.0, -0.5, 0.05] + RNG.normal(size=60)
LINEAR = jl.Model(lambda p, d: -((d["y"] - d["X"] @ p["b"]) ** 2) / 2, {"b": jl.Real(4)})
ROWS = {"X": X, "y": Y}
COLUMNS = {"a": X[:, 0], "b": X[:, 1]}
COUNTS = jl.Observations.exact(RNG.poisson(np.exp(1 + X[:, :2] @ [0.2, 0.3])), covariates=COLUMNS)
TWO = np.r_[RNG.normal(-2, 1, 50), RNG.normal(2, 1, 70)]
LIVES = {"old": 3 * RNG.weibull(2, 25), "new": 5 * RNG.weibull(2, 30)}
PAIR = jl.Joint({"old": Weibull(), "new": Weibull()}, shared=["shape"])


def ridge(p):
    return -20 * (p["b"] ** 2).sum() / 2


def test_ridge_regression_has_its_closed_forms(tmp_path):
    fit, inverse = (
        jl.fit(jl.Penalized(LINEAR, ridge), ROWS),
        np.linalg.inv(X.T @ X + 20 * np.eye(4)),
    )
    estimate, edf = inverse @ X.T @ Y, np.trace(inverse @ X.T @ X)
    of_data = -((Y - X @ estimate) ** 2).sum() / 2
    np.testing.assert_allclose(fit.params["b"], estimate, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, inverse, rtol=1e-8)
    assert fit.loglik == pytest.approx(of_data - 10 * estimate @ estimate)
    fit.save(tmp_path / "fit")
    for each in (fit, jl.load(tmp_path / "fit")):
        assert (each.edf, each.data_loglik, each.n_obs) == pytest.approx((edf, of_data, 60))
        assert each.aic == pytest.approx(2 * edf - 2 * of_data)
    scores = X * (Y - X @ estimate)[:, None]
    np.testing.assert_allclose(fit.sandwich(), inverse @ (60 * np.cov(scores.T, ddof=0)) @ inverse)
    # The sum is quadratic, so its profile gives Wald's interval.
    np.testing.assert_allclose(
        fit.confint(method="profile", labels="b[0]"), fit.confint(labels="b[0]")
    )
    with pytest.warns(UserWarning, match="not the prior"):
        fit.bootstrap(10)


def test_bhhh_finds_the_penalised_maximum():
    fit = jl.fit(jl.Penalized(LINEAR, ridge), ROWS, {"b": 0.1}, solver=jl.BHHH())
    expected = np.linalg.solve(X.T @ X + 20 * np.eye(4), X.T @ Y)
    assert fit.converged and fit.params["b"] == pytest.approx(expected, abs=1e-5)


def lasso_by_coordinates(x, y, weight):
    b = np.zeros(x.shape[1])
    for j in np.tile(np.arange(len(b)), 500):
        slope = x[:, j] @ (y - x @ b) + x[:, j] @ x[:, j] * b[j]
        b[j] = np.sign(slope) * max(abs(slope) - weight, 0) / (x[:, j] @ x[:, j])
    return b


@pytest.mark.filterwarnings("ignore::jaxlik.ConvergenceWarning")
@pytest.mark.parametrize("columns", [4, 15])
def test_the_lasso_ends_on_its_kinks_and_counts_the_free_coefficients(columns):
    x = np.c_[X, np.random.default_rng(1).normal(size=(60, columns - 4))]
    model = jl.Model(lambda p, d: -((d["y"] - d["X"] @ p["b"]) ** 2) / 2, {"b": jl.Real(columns)})
    fit = jl.fit(jl.Penalized(model, lambda p: -12 * jnp.abs(p["b"]).sum()), {"X": x, "y": Y})
    expected = lasso_by_coordinates(x, Y, 12)
    assert fit.status == jl.Status.BOUNDARY and "kink" in fit.message
    assert fit.params["b"] == pytest.approx(expected, abs=1e-5)
    assert fit.edf == pytest.approx(np.count_nonzero(expected)) and fit.edf < columns


def regular(p):
    return (jnp.log(p["p"]) - 2 * jnp.log(p["sigma"]) - 1 / p["sigma"] ** 2).sum()


def test_em_climbs_to_the_posterior_mode_and_never_falls():
    model, start = (
        jl.Penalized(Mixture(Normal(), 2), regular),
        {"mu": [1, -1], "sigma": 2, "p": 0.5},
    )
    searched, by_em = jl.fit(model, TWO), jl.fit(model, TWO, start, solver=jl.EM(), trace=True)
    by_newton = jl.fit(model, TWO, {"mu": [-2, 2], "sigma": 1, "p": 0.5}, solver=jl.Newton())
    assert (np.diff(by_em.trace["loglik"]) > -1e-10).all()
    for fit in (searched, by_em):
        assert fit.converged and fit.params["mu"] == pytest.approx(by_newton.params["mu"], abs=1e-4)
    assert searched.loglik == pytest.approx(
        model.model.loglik(searched.params, TWO) + regular(searched.params)
    )
    assert searched.membership().shape == (120, 2) and len(searched.survival([0, 1])) == 2


def test_groups_are_not_reordered_under_a_prior_that_tells_them_apart():
    model = jl.Penalized(Mixture(Normal(), 2), lambda p: -((p["mu[0]"] - 2) ** 2))
    fit = jl.fit(model, TWO, {"mu": [2, -2], "sigma": 1, "p": 0.5})
    assert fit.params["mu"][0] > 0 and fit.loglik == pytest.approx(model.loglik(fit.params, TWO))


def test_a_tie_gives_the_equal_regression():
    tied, equal = (
        jl.fit(jl.Tied(Poisson("a + b"), {"b": "a"}), COUNTS),
        jl.fit(Poisson("I(a + b)"), COUNTS),
    )
    assert (tied.n_params, tied.loglik) == pytest.approx((2, equal.loglik))
    np.testing.assert_allclose(tied.summary(), equal.summary().iloc[[0, 1, 1]], rtol=1e-7)
    profiles = tied.confint(method="profile"), equal.confint(method="profile").iloc[[0, 1, 1]]
    np.testing.assert_allclose(*profiles, rtol=1e-4)
    grid = tied.params["coef"][1] + np.array([-0.5, -0.02, 0.0, 0.1])
    curves = tied.profile("b", grid)["loglik"], equal.profile("I(a + b)", grid)["loglik"]
    np.testing.assert_allclose(*curves, atol=1e-6, rtol=0)
    at = {"a": [0.5], "b": [1.0]}
    np.testing.assert_allclose(tied.mean(at), equal.mean(at), rtol=1e-7)
    draws = tied.sample(4000)["coef"]
    assert (draws[:, 1] == draws[:, 2]).all() and draws.std(0) == pytest.approx(
        tied.se["coef"], rel=0.05
    )
    with pytest.raises(jl.ModelError, match="fixed names b, whose value follows from a tie"):
        jl.fit(jl.Tied(Poisson("a + b"), {"b": "a"}), COUNTS, fixed={"b": 0})


SYMMETRIC = {"mu[1]": lambda p: -p["mu"][0], "sigma[1]": "sigma[0]", "p[1]": "p[0]"}


def test_a_tied_mixture_is_searched_and_equals_its_own_likelihood():
    fit = jl.fit(jl.Tied(Mixture(Normal(), 2), SYMMETRIC), TWO)
    best = optimize.minimize(
        lambda x: -np.log(stats.norm.pdf(TWO, [[x[0]], [-x[0]]], x[1]).mean(0)).sum(),
        [-2, 1],
        tol=1e-9,
    )
    assert (fit.n_params, fit.loglik) == pytest.approx((2, -best.fun))
    assert fit.params["mu"] == pytest.approx([best.x[0], -best.x[0]], abs=1e-5)
    assert fit.params["p"].tolist() == [0.5, 0.5] and fit.se["mu"][0] == pytest.approx(
        fit.se["mu"][1]
    )


def test_a_joint_fit_is_the_equal_regression():
    new = np.repeat([0, 1], [25, 30])
    pooled = jl.Observations.exact(np.concatenate(list(LIVES.values())), covariates={"new": new})
    joint, equal = jl.fit(PAIR, LIVES), jl.fit(Weibull("new"), pooled)
    assert joint.labels == ["shape", "old.scale", "new.scale"] and joint.n_obs == 55
    assert (joint.loglik, joint.bic) == pytest.approx((equal.loglik, equal.bic))
    assert joint.params["old"]["scale"] == pytest.approx(np.exp(equal.params["coef"][0]))
    both, expected = joint.survival(3), equal.survival(3, {"new": [0, 1]})
    assert both["part"].tolist() == ["old", "new"]
    np.testing.assert_allclose(both.iloc[:, -4:], expected.iloc[:, -4:], rtol=1e-6)
    profiled = joint.quantile(0.1, part="new", method="profile")
    assert profiled["lower"][0] == pytest.approx(
        equal.quantile(0.1, {"new": [1]}, method="profile")["lower"][0], rel=1e-4
    )
    ratio = joint.test(lambda p: p["old"]["scale"] - p["new.scale"])
    assert ratio == pytest.approx(
        jl.likelihood_ratio_test(jl.fit(Weibull(), pooled), joint), rel=1e-6
    )
    sizes = {key: len(each) for key, each in PAIR.simulate(joint.params, 7, new={"n": 9}).items()}
    assert sizes == {"old": 7, "new": 9}
    assert np.isfinite(joint.confint(method="parametric", n=20)).all(axis=None)
    assert np.isfinite(joint.sandwich(np.arange(55) // 5)).all()


def test_wrappers_nest_and_fit_map_and_save(tmp_path):
    inner = jl.Penalized(jl.Tied(Mixture(Normal(), 2), {"sigma[1]": "sigma[0]"}), regular)
    model, data = jl.Joint({"mix": inner, "life": Weibull()}), {"mix": TWO, "life": LIVES["old"]}
    fit, apart = jl.fit(model, data), (jl.fit(inner, TWO), jl.fit(Weibull(), LIVES["old"]))
    assert fit.converged and fit.n_params == 6
    assert (fit.loglik, fit.edf) == pytest.approx(np.sum([(f.loglik, f.edf) for f in apart], 0))
    np.testing.assert_allclose(fit.membership(), apart[0].membership(), atol=1e-6)
    axes = {"mix.mu[0]": np.linspace(-3, -1, 3), "mix.mu[1]": np.linspace(1, 3, 3)}
    basins = jl.attraction_map(model, data, jl.TrustRegion(), axes)
    assert basins.fraction == 1
    for result in (basins, fit):
        result.save(tmp_path / "saved")
    for copy in (jl.load(tmp_path / "saved"), pickle.loads(pickle.dumps(fit))):
        assert copy.params["mix"]["sigma"].tolist() == fit.params["mix"]["sigma"].tolist()
        assert copy.summary().equals(fit.summary()) and copy.aic == fit.aic


def test_nested_parameters_reach_the_function_and_the_results():
    def loglik(p, y):
        return jax.scipy.stats.norm.logpdf(y, p["a"]["mu"], p["a"]["b"]["sigma"])

    model = jl.Model(loglik, {"a": {"mu": jl.Real(), "b": {"sigma": jl.Positive()}}})
    fit = jl.fit(model, Y, {"a": {"mu": 0}, "a.b.sigma": 1})
    assert fit.labels == ["a.mu", "a.b.sigma"] and fit.params["a"]["b"]["sigma"] == pytest.approx(
        Y.std()
    )
    starts = jl.Box({"a": {"mu": (-1, 1), "b": {"sigma": (1, 2)}}}).sample(model, 3)
    assert jl.multistart(model, Y, starts).params["a"]["mu"] == pytest.approx([Y.mean()] * 3)


def test_the_three_tests_of_an_exponential_mean_are_those_by_hand():
    y = LIVES["old"]
    fit, n, ratio = jl.fit(Exponential(), y), len(y), y.mean() / 2
    by_hand = {
        "lr": 2 * n * (ratio - 1 - np.log(ratio)),
        "wald": n * (1 - 1 / ratio) ** 2,
        "score": n * (ratio - 1) ** 2 / (2 * ratio - 1),
    }
    for method, statistic in by_hand.items():
        found = fit.test(lambda p: p["scale"] - 2, method=method)
        assert found == pytest.approx((statistic, 1, stats.chi2.sf(statistic, 1)), rel=1e-6)
    with pytest.raises(jl.ModelError, match="No maximum was found at which the function is 0"):
        fit.test(lambda p: p["scale"] + 1)


def test_a_vector_of_restrictions_counts_only_the_independent_ones():
    fit = jl.fit(Poisson("a + b"), COUNTS)
    found = fit.test(lambda p: jnp.array([p["a"], p["b"], p["a"] + p["b"]]))
    assert found == pytest.approx(
        jl.likelihood_ratio_test(jl.fit(Poisson(), COUNTS), fit), rel=1e-6
    )


def test_fits_side_by_side():
    fits = {
        "simple": jl.fit(Exponential(), LIVES["old"]),
        "Weibull": jl.fit(Weibull(), LIVES["old"]),
    }
    table = jl.fit_table(fits)
    assert table.loc["se(shape)", "Weibull"] == fits["Weibull"].se["shape"]
    assert (
        np.isnan(table.loc["shape", "simple"]) and table.loc["aic", "simple"] == fits["simple"].aic
    )


def test_solve_holds_values_that_may_be_traced_and_fit_points_to_it():
    def mean_square(mu):
        return jl.solve(Normal(), Y, {"sigma": 1.0}, fixed={"mu": mu}).params["sigma"] ** 2

    assert jax.value_and_grad(mean_square)(1.0) == pytest.approx(
        (((Y - 1) ** 2).mean(), 2 * (1 - Y.mean()))
    )
    with pytest.raises(jl.ModelError, match=r"jaxlik\.solve"):
        jax.grad(lambda y: jl.fit(Normal(), y).params["mu"])(Y)


ORDERED = jl.Model(lambda p, _: -(p["c"] ** 2).sum(), {"c": jl.Ordered(2), "d": jl.Real()})


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (
            lambda: jl.Penalized(Normal(), lambda p: jnp.ones(2) * p["mu"]),
            "log_prior must return one number",
        ),
        (lambda: jl.Penalized(Normal(), lambda p: p["nu"]), "log_prior asks for 'nu'"),
        (
            lambda: jl.Tied(Normal(), {"mu": "sigma", "sigma": lambda p: p["mu"] ** 2}),
            "mu.* circle",
        ),
        (
            lambda: jl.Tied(jl.Tied(Normal(), {"mu": "sigma"}), {"sigma": lambda p: 2 * p["mu"]}),
            "circle",
        ),
        (lambda: jl.Tied(Normal(), {"nu": "mu"}), "A tie names 'nu'"),
        (lambda: jl.Tied(Normal(), {"mu": 0}), "use fixed="),
        (lambda: jl.Tied(ORDERED, {"c[0]": "d"}), r"c\[0\] cannot be tied by itself"),
        (
            lambda: jl.Joint({"a": Normal(), "b": Mixture(Normal(), 2)}, shared=["mu"]),
            "disagree on .* mu",
        ),
        (lambda: jl.Joint({"a": Normal(), "b": Weibull()}, shared=["mu"]), "only the part 'a'"),
        (lambda: jl.Joint({"a": Normal(), "b": Weibull()}, shared=["nu"]), "shared names 'nu'"),
    ],
)
def test_a_faulty_composition_is_refused_by_name(model, words):
    with pytest.raises(jl.ModelError, match=words):
        jl.fit(model(), Y)


@pytest.mark.parametrize(
    "outer", [{"a": "b"}, {"a": lambda p: p["b"] + 1}, {"b": "c"}, {"a": "c", "d": "b"}]
)
def test_ties_that_conflict_with_those_inside_are_refused(outer):
    def terms(p, y):
        return -((y - jnp.stack([p[name] for name in "abcd"])) ** 2) / 2

    inner = jl.Tied(jl.Model(terms, dict.fromkeys("abcd", jl.Real())), {"b": "a"})
    values = np.array([1.0, 2.0, 3.0, 6.0])
    with pytest.raises(jl.ModelError, match="conflict with those of the model inside"):
        jl.fit(jl.Tied(inner, outer), values)
    assert jl.fit(jl.Tied(inner, {"a": "c"}), values).params["b"] == pytest.approx(2)
