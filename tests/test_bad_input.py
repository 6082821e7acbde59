"""Each mistake gets an error that names the row or the parameter."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import GRID, ROCKETTE, WEIBULL
from scipy import stats

import jaxlik as jl
from jaxlik import Observations
from jaxlik.models import Mixture, Poisson, PowerLawMixture, Weibull

START = {"scale": 5, "shape": 4}
LOTS = Observations.exact(ROCKETTE, covariates={"kv": [1, 2, 0, 4], "lot": ["a", None, "b", "a"]})


def own(loglik, data=ROCKETTE):
    return jl.fit(jl.Model(loglik, {"rate": jl.Positive()}), data, {"rate": 1})


DATA_ERRORS = {
    "NaN in row 1": lambda: jl.fit(WEIBULL, [1, np.nan, 3], START),
    r"data\['x'\] is NaN in row 2": lambda: own(
        lambda p, d: -p["rate"] * d["x"], pd.DataFrame({"x": [1, 2, None]})
    ),
    "values is NaN in row 1": lambda: jl.fit(Weibull(), [1, np.nan, 3]),
    "NaN in row 0": lambda: Observations.exact(np.ma.array([1.0, 2.0], mask=[True, False])),
    "'x' in row 1": lambda: jl.fit(WEIBULL, [1, "x"], START),
    "'two' in row 1": lambda: Observations.exact([1, "two"]),
    "empty": lambda: jl.fit(WEIBULL, [], START),
    "sample is empty": lambda: jl.fit(Weibull(), []),
    "every count is 0": lambda: Observations.exact([1, 2], count=[0, 0]),
    "lower is above upper in row 1": lambda: Observations([1, 5], [2, 4]),
    "count is -1 in row 2": lambda: Observations.exact([1, 2, 3], count=[1, 1, -1]),
    "upper has 1 rows": lambda: Observations([1, 2], [3]),
    "both inf in row 1": lambda: Observations.exact([1, np.inf]),
    "failed is 2 in row 0": lambda: Observations.right_censored([1, 2], [2, 1]),
    "entry is 3 in row 1": lambda: Observations.exact([1, 2], entry=[0, 3]),
    "timedelta": lambda: Observations.exact(pd.to_timedelta([1, 2], unit="h")),
    "-2 in row 1.*cannot be negative": lambda: jl.fit(Weibull(), [1, -2]),
    "row 1 allow no Poisson": lambda: jl.fit(Poisson(), [1, 2.5]),
    "kv is 0 in row 2": lambda: jl.fit(PowerLawMixture(2, age="kv"), LOTS),
    "no covariate 'age'": lambda: jl.fit(PowerLawMixture(2), LOTS),
    r"np.log\(kv\) is -inf in row 2": lambda: jl.fit(Weibull("np.log(kv)"), LOTS),
    "'lot' is missing .* row 1": lambda: jl.fit(Weibull("lot"), LOTS),
    "Did you mean 'kv'": lambda: jl.fit(Weibull("kvv"), LOTS),
    "does not say which": lambda: jl.fit(Weibull(), pd.DataFrame({"hours": ROCKETTE})),
    "no public way": lambda: jl.fit(Weibull(), stats.CensoredData(ROCKETTE)),
    "data set 1: .*row 0": lambda: jl.fit_many(Weibull(), [ROCKETTE, [-1, 2]]),
}
MODEL_ERRORS = {
    "no value for 'shape'": lambda: jl.multistart(WEIBULL, ROCKETTE, {"scale": [5, 6]}),
    "'shap'. Did you mean 'shape'": lambda: jl.fit(WEIBULL, ROCKETTE, {"scale": 5, "shap": 1}),
    "scale = -5, but it must be positive": lambda: jl.fit(
        WEIBULL, ROCKETTE, {"scale": -5, "shape": 1}
    ),
    "scale = 0 in row 1": lambda: jl.multistart(WEIBULL, ROCKETTE, {"scale": [1, 0], "shape": 1}),
    "differ in length": lambda: jl.multistart(
        WEIBULL, ROCKETTE, {"scale": [1, 2], "shape": [1, 2, 3]}
    ),
    "must be a single number": lambda: jl.fit(WEIBULL, ROCKETTE, {"scale": [1, 2], "shape": 1}),
    "must be a dict": lambda: jl.fit(WEIBULL, ROCKETTE, [5, 4]),
    "summing to 1": lambda: jl.fit(
        Mixture(Poisson(), 2), [1, 2], {"rate": [1, 2], "p": [0.5, 0.6]}
    ),
    "fixed gives shape the value -1": lambda: jl.fit(WEIBULL, ROCKETTE, START, fixed={"shape": -1}),
    "fixed names an unknown": lambda: jl.fit(WEIBULL, ROCKETTE, START, fixed={"beta": 1}),
    r"shape \(4, 4\)": lambda: own(lambda p, x: -p["rate"] * x[:, None] * x),
    r"shape \(2,\)": lambda: own(lambda p, x: jnp.stack([p["rate"], x.sum()])),
    "not NoneType": lambda: own(lambda p, x: None),
    "cannot trace.*jnp.where": lambda: own(lambda p, x: -x if p["rate"] > 1 else x),
    "cannot trace.*jax.numpy": lambda: own(lambda p, x: np.log(p["rate"]) * x),
    r"math.log.*Python number": lambda: own(lambda p, x: math.log(p["rate"]) * x),
    "with a mask": lambda: own(lambda p, x: (p["rate"] * x[x > 4]).sum()),
    "asks for 'rat'.*Did you mean 'rate'": lambda: own(lambda p, x: p["rat"] * x),
    "with the brackets": lambda: jl.Model(lambda p, x: x, {"a": jl.Positive}),
    r"Call it: Weibull\(\)": lambda: jl.fit(Weibull, ROCKETTE),
    r"Call it: Newton\(\)": lambda: jl.fit(WEIBULL, ROCKETTE, START, solver=jl.Newton),
    "coordinates must be": lambda: jl.Newton(coordinates="log"),
    "homotopy must be": lambda: jl.Continuation("watson"),
    "step must be a positive": lambda: jl.Continuation(step=0),
    "max_steps must be": lambda: jl.TrustRegion(max_steps=2.5),
    "groups must be": lambda: PowerLawMixture(0),
    "only the covariates": lambda: Weibull("y ~ x"),
    "shared names 'sigma'": lambda: Mixture(Weibull(), 2, shared=["sigma"]),
    "axes names 'beta'": lambda: jl.attraction_map(
        WEIBULL, ROCKETTE, jl.Newton(), {"beta": [1, 2]}
    ),
    "axis scale includes 0": lambda: jl.attraction_map(
        WEIBULL, ROCKETTE, jl.Newton(), GRID | {"scale": [0, 1]}
    ),
    "Box has no value for 'shape'": lambda: jl.Box({"scale": (1, 2)}).sample(WEIBULL, 5),
    r"gives shape the range \(-1, 2\)": lambda: jl.Box({"scale": (1, 2), "shape": (-1, 2)}).sample(
        WEIBULL, 5
    ),
    "10,000,000,000 runs .* GB": lambda: jl.attraction_map(
        WEIBULL, ROCKETTE, jl.Newton(), dict.fromkeys(GRID, np.linspace(1, 2, 10**5))
    ),
    "1,000,000,000 runs .* GB": lambda: jl.Box({"scale": 1, "shape": 1}).sample(WEIBULL, 10**9),
    "15,000 parameters.* GB": lambda: jl.fit(
        jl.Model(lambda p, _: -p["b"] @ p["b"], {"b": jl.Real(15_000)}), None
    ),
}


@pytest.mark.parametrize("words", DATA_ERRORS)
def test_bad_data(words):
    with pytest.raises(jl.DataError, match=words):
        DATA_ERRORS[words]()


@pytest.mark.parametrize("words", MODEL_ERRORS)
def test_bad_models_and_settings(words):
    with pytest.raises(jl.ModelError, match=words) as caught:
        MODEL_ERRORS[words]()
    assert "Traced<" not in str(caught.value)
    assert isinstance(caught.value, ValueError)
