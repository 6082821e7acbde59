"""Models, data and checked values that several test files use."""

import itertools
import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlik as jl

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
OPTIMA = json.loads((DATA / "mixture_optima.json").read_text())

ROCKETTE = [3.1, 4.6, 5.6, 6.8]
ROCKETTE_ESTIMATE = {"scale": 5.5393485, "shape": 4.3130036}
ROCKETTE_LOGLIK = -6.8243139
GRID = {"scale": np.linspace(2, 10, 41), "shape": np.linspace(1, 9, 41)}
PAPER_BOX = jl.Box({"beta": (1, 10), "v0": (10, 60), "t0": (1, 5), "m": (0, 1)})


def weibull_terms(p, x):
    z = x / p["scale"]
    return jnp.log(p["shape"] / p["scale"]) + (p["shape"] - 1) * jnp.log(z) - z ** p["shape"]


def normal_terms(p, x):
    return -jnp.log(p["sigma"]) - ((x - p["mu"]) / p["sigma"]) ** 2 / 2 - np.log(2 * np.pi) / 2


WEIBULL = jl.Model(weibull_terms, {"scale": jl.Positive(), "shape": jl.Positive()})
NORMAL = jl.Model(normal_terms, {"mu": jl.Real(), "sigma": jl.Positive()})


_SHIFTS = itertools.count(1)


def new_weibull():
    """A model that nothing has compiled yet. Models that trace alike share their programs."""
    shift = next(_SHIFTS) * 1e-9
    return jl.Model(lambda p, x: weibull_terms(p, x) + shift, WEIBULL.params)


X = np.array([1.0, 2.0, 4.0, 9.0])


def squares(centre):
    """A model whose estimate is `centre(data)`."""
    return jl.Model(lambda p, x: -((p["a"] - centre(x)) ** 2), {"a": jl.Real()})


def estimate(model, data=X, **options):
    return jl.fit(model, data, {"a": 1.0}, **options).params["a"]


def reference(name):
    """A file of public reference data, which is kept beside the project and not in it."""
    path = ROOT.parent / "shared" / "reference" / name
    if not path.exists():
        pytest.skip(f"the reference data ../shared/reference/{name} are not here")
    return path


def dielectric():
    table = jl.read_observations(reference("nelson_dielectric_strength.csv"), value="kv")
    return jl.Observations.exact(table.lower, covariates={"age": table.covariates["weeks"]})


def mixture_data(name):
    return jl.datasets.cable(int(name[7])) if name.startswith("cable") else dielectric()


def optimum(name, groups):
    return next(entry for entry in OPTIMA[name] if entry["groups"] == groups)


def motorettes():
    """log10 hours against 1000 / kelvin, as Schmee and Hahn have them."""
    data = jl.datasets.motorettes()
    x = 1000 / (data.covariates["celsius"] + 273.2)
    return jl.Observations(np.log10(data.lower), np.log10(data.upper), covariates={"x": x})


def quiet(function, *args, **kwargs):
    """Call something that may fail to converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.ConvergenceWarning)
        return function(*args, **kwargs)


def failed_fit(*args, **kwargs):
    with pytest.warns(jl.ConvergenceWarning):
        fit = jl.fit(*args, **kwargs)
    assert not fit.converged
    assert np.isnan(fit.summary()[["se", "lower", "upper"]]).all().all()
    return fit


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args):
        self.submitted += 1
        return super().submit(*args)


def compiled_derivatives(names):
    """How many of these compilations were of a main program, which holds the derivatives."""
    return names.count("jit(main)")


def assert_params(found, expected, rtol=1e-6, atol=0.0):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=rtol, atol=atol, err_msg=name)


def censored_sample(values, seed=0, entry=False):
    """Positive values, as a mix of exact, right-, left- and interval-censored rows with counts."""
    rng = np.random.default_rng(seed)
    kind, n = np.arange(len(values)) % 6, len(values)
    below, above = values * rng.uniform(0.6, 0.95, n), values * rng.uniform(1.05, 1.5, n)
    lower = np.select([kind == 3, kind == 4, kind == 5], [below, -np.inf, below], values)
    upper = np.select([kind == 3, kind == 4, kind == 5], [np.inf, above, above], values)
    entries = np.where(np.arange(n) % 2, 0.5 * below, -np.inf) if entry else None
    covariates = {"x": rng.standard_normal(n), "age": rng.uniform(2, 20, n)}
    return jl.Observations(
        lower, upper, count=rng.integers(1, 4, n), entry=entries, covariates=covariates
    )


def scipy_loglik(law, data):
    """The log-likelihood of observations under a frozen SciPy distribution."""
    entry = -np.inf if data.entry is None else data.entry
    cutoff = np.inf if data.cutoff is None else data.cutoff
    with np.errstate(divide="ignore", invalid="ignore"):
        mass = np.log(
            law.cdf(np.minimum(data.upper, cutoff)) - law.cdf(np.maximum(data.lower, entry))
        )
        terms = np.where(data.lower == data.upper, law.logpdf(data.lower), mass)
    return data.count @ (terms - np.log(law.sf(entry) - law.sf(cutoff)))
