"""Published models, written with matrix parameters, names, counts and random effects."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import ROOT
from jax.scipy import stats
from jax.scipy.special import gammaln

import jaxlik as jl


def table(name):
    path = ROOT.parent / "shared" / "zoo" / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"the published data ../shared/zoo/data/{name}.csv are not here")
    return pd.read_csv(path)


def assert_reaches(model, data, loglik, estimates):
    fit = jl.fit(model, data)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    found = fit.summary()["estimate"]
    assert {label: found[label] for label in estimates} == pytest.approx(estimates, rel=2e-3)
    return fit


def test_a_hidden_markov_model_of_earthquakes():
    def loglik(p, counts):
        def forward(belief, count):
            joint = belief * stats.poisson.pmf(count, p["rate"])
            return joint @ p["move"] / joint.sum(), jnp.log(joint.sum())

        leaving = p["move"][::-1].diagonal()
        return jax.lax.scan(forward, leaving / leaving.sum(), counts)[1]

    def canonical(p):
        order = jnp.argsort(p["rate"])
        return {"rate": p["rate"][order], "move": p["move"][order][:, order]}

    states = ["calm", "active"]
    params = {"rate": jl.Positive(names=states), "move": jl.Simplex((2, 2), names=states)}
    expected = {"rate[calm]": 15.472, "rate[active]": 26.125, "move[calm,active]": 0.0660}
    model = jl.Model(loglik, params, canonical=canonical)
    assert_reaches(model, table("earthquakes")["count"], -342.3183, expected)


def test_an_arma_model_of_sunspots():
    def loglik(p, y):
        move = jnp.column_stack([p["ar"], np.array([1.0, 0.0])])
        shock = jnp.append(1.0, p["ma"])
        noise = p["var"] * jnp.outer(shock, shock)
        spread = jnp.linalg.solve(np.eye(4) - jnp.kron(move, move), noise.ravel()).reshape(2, 2)

        def update(belief, value):
            mean, cov = belief
            weight = cov[:, 0] / cov[0, 0]
            mean_now, cov_now = mean + weight * (value - mean[0]), cov - jnp.outer(weight, cov[0])
            term = stats.norm.logpdf(value, mean[0], cov[0, 0] ** 0.5)
            return (move @ mean_now, move @ cov_now @ move.T + noise), term

        return jax.lax.scan(update, (jnp.zeros(2), spread), y - p["mean"])[1]

    params = {
        "mean": jl.Real(),
        "ar": jl.Stationary(2),
        "ma": jl.Interval(-1, 1),
        "var": jl.Positive(),
    }
    expected = {"ar[0]": 1.47074, "ar[1]": -0.755121, "ma": -0.153691}
    assert_reaches(jl.Model(loglik, params), table("sunspots")["activity"], -1305.138596, expected)


def test_a_linear_mixed_model_of_reaction_times():
    days = jl.design("day", {"day": np.arange(10)})

    def loglik(p, y):
        cov = days.matrix @ p["G"] @ days.matrix.T + p["sigma"] ** 2 * np.eye(10)
        return stats.multivariate_normal.logpdf(y, days.matrix @ p["b"], cov)

    params = {
        "b": jl.Real(names=days.names),
        "G": jl.PositiveDefinite(names=days.names),
        "sigma": jl.Positive(),
    }
    y = table("sleepstudy")["Reaction"].to_numpy().reshape(18, 10)
    expected = {"b[day]": 10.4673, "G[day,day]": 5.7168**2, "G[day,Intercept]": 11.0552}
    assert_reaches(jl.Model(loglik, params), y, -875.969672, expected)


def test_a_multivariate_mixture_of_irises():
    flower = jl.Model(
        lambda p, x: stats.multivariate_normal.logpdf(x, p["mean"], p["S"]),
        {"mean": jl.Real(4), "S": jl.PositiveDefinite(4)},
    )
    expected = {"p[1]": 0.299193, "mean[0,0]": 5.006}
    assert_reaches(jl.models.Mixture(flower, 3), table("iris").to_numpy(), -180.185477, expected)


def test_a_negative_binomial_regression_of_absences():
    pupils = table("quine")
    made = jl.design("Eth + Sex + Age + Lrn", pupils)

    def loglik(p, d):
        mean = jnp.exp(d["x"] @ p["b"])
        return stats.nbinom.logpmf(d["days"], p["theta"], p["theta"] / (p["theta"] + mean))

    model = jl.Model(loglik, {"b": jl.Real(names=made.names), "theta": jl.Positive()})
    expected = {"b[Eth[T.N]]": -0.569372, "b[Lrn[T.SL]]": 0.292109, "theta": 1.27489}
    assert_reaches(model, {"x": made.matrix, "days": pupils["Days"]}, -546.575509, expected)


def test_an_item_response_model_with_counted_patterns():
    def loglik(p, d):
        def person(right):
            def log_joint(ability):
                log_odds = p["slope"] * (ability - p["difficulty"])
                return jax.nn.log_sigmoid((2 * right - 1) * log_odds).sum() + stats.norm.logpdf(
                    ability
                )

            return jl.integrate(log_joint, 0.0, nodes=15)

        return jax.vmap(person)(d["right"])

    patterns = table("lsat")
    model = jl.Model(
        loglik, {"difficulty": jl.Real(5), "slope": jl.Positive(5)}, count=lambda d: d["n"]
    )
    data = {"right": patterns.iloc[:, :5].to_numpy(), "n": patterns["n"]}
    fit = assert_reaches(
        model, data, -2466.653377, {"difficulty[0]": -3.35881, "slope[2]": 0.890875}
    )
    assert fit.n_obs == 1000


@pytest.mark.parametrize(
    ("nodes", "loglik", "sd"), [(1, -92.026282, 0.642261), (25, -91.983369, 0.64752)]
)
def test_a_binomial_mixed_model_of_herds(nodes, loglik, sd):
    herds = table("cbpp")
    periods = jl.design("factor(period)", herds)

    def terms(p, d):
        sick, size = d["incidence"], d["size"]
        ways = gammaln(size + 1.0) - gammaln(sick + 1.0) - gammaln(size - sick + 1.0)

        def log_joint(u, herd):
            log_odds = d["x"] @ p["b"] + u
            rows = ways + sick * log_odds - size * jax.nn.softplus(log_odds)
            return (rows * (d["herd"] == herd)).sum() + stats.norm.logpdf(u, 0, p["sd"])

        return jax.vmap(lambda herd: jl.integrate(lambda u: log_joint(u, herd), 0.0, nodes=nodes))(
            np.arange(1, 16)
        )

    model = jl.Model(terms, {"b": jl.Real(names=periods.names), "sd": jl.Positive()})
    fit = assert_reaches(model, dict(herds) | {"x": periods.matrix}, loglik, {"sd": sd})
    assert (fit.loglik, fit.params["sd"]) == pytest.approx((loglik, sd), abs=1e-5)
    with pytest.raises(jl.ModelError, match="in clusters"):
        fit.bootstrap(10)
