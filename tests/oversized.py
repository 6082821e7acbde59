"""Every public call that takes a size, with a size to fill in."""

import contextlib
import io

import jax.numpy as jnp
import numpy as np

import jaxlik as jl
from jaxlik import models
from jaxlik.cli.main import main

WEIBULL, TRUTH = models.Weibull(), {"scale": 10.0, "shape": 2.0}
LIVES = 10 * np.random.default_rng(0).weibull(2, 50)
BOX = jl.Box({"scale": (1, 20), "shape": (1, 3)})


def declared(constraint):
    return jl.fit(jl.Model(lambda p, _: -jnp.sum(p["a"] ** 2), {"a": constraint}), None)


def command(words, folder):
    path, errors = folder / "lives.csv", io.StringIO()
    path.write_text("hours\n" + "\n".join(map(str, LIVES)))
    name, *flags = words.split()
    with contextlib.redirect_stderr(errors):
        code = main([name, str(path), "--model", "weibull", *flags])
    if code == 2:
        raise jl.ModelError(errors.getvalue())


def requests(n, fit, folder):
    """By name, functions of no arguments. `fit` is the Weibull's, to `LIVES`."""
    resampled = {"method": "bootstrap", "n": n}
    corners = [TRUTH, TRUTH | {"scale": 5.0}, TRUTH | {"shape": 1.0}]
    plane = lambda: jl.Plane(*corners, n=n)  # noqa: E731
    counted = lambda: jl.Observations.exact(LIVES, count=np.full(len(LIVES), n))  # noqa: E731
    return {
        **{
            kind.__name__: lambda kind=kind: declared(kind(n))
            for kind in (jl.Real, jl.Positive, jl.Simplex, jl.Ordered, jl.Stationary)
        },
        "Interval": lambda: declared(jl.Interval(0, 1, n)),
        "PositiveDefinite": lambda: declared(jl.PositiveDefinite(n)),
        "Correlation": lambda: declared(jl.Correlation(n)),
        "Mixture": lambda: jl.fit(models.Mixture(WEIBULL, n), LIVES),
        "Mixture of regressions": lambda: models.Mixture(models.Weibull("x"), n),
        "PowerLawMixture": lambda: models.PowerLawMixture(n),
        "CompetingRisks": lambda: models.CompetingRisks(WEIBULL, n),
        "integrate": lambda: jl.integrate(lambda u: -(u**2), 0.0, nodes=n),
        "simulate": lambda: WEIBULL.simulate(TRUTH, n),
        "splines": lambda: jl.design(f"bs(x, df={n})", {"x": LIVES}),
        "polynomials": lambda: jl.design(f"poly(x, {n})", {"x": LIVES}),
        "hashed": lambda: jl.design(f"hashed(x, levels={n})", {"x": LIVES}),
        "counted units": lambda: jl.fit(WEIBULL, counted()).confint(method="parametric"),
        "bootstrap": lambda: fit.bootstrap(n),
        "confint": lambda: fit.confint(**resampled),
        "interval": lambda: fit.interval(lambda p: p["scale"], **resampled),
        "quantile": lambda: fit.quantile(0.1, **resampled),
        "survival": lambda: fit.survival(5.0, **resampled),
        "Box.sample": lambda: BOX.sample(WEIBULL, n),
        "Plane": lambda: jl.attraction_map(WEIBULL, LIVES, jl.Newton(), plane()),
        "compare": lambda: jl.compare(WEIBULL, LIVES, {"newton": jl.Newton()}, axes=plane()),
        "safe_radius": lambda: jl.safe_radius(WEIBULL, LIVES, jl.Newton(), n=n),
        "groups": lambda: jl.select_groups(WEIBULL, LIVES, n),
        "range of groups": lambda: jl.select_groups(WEIBULL, LIVES, range(1, n)),
        "bootstrap of groups": lambda: jl.select_groups(WEIBULL, LIVES, 2, bootstrap=n),
        "replicates": lambda: jl.simulation_study(WEIBULL, TRUTH, {"n": [9]}, replicates=n),
        "sample size": lambda: jl.simulation_study(WEIBULL, TRUTH, {"n": [n]}),
        "power_law_suite": lambda: jl.datasets.power_law_suite(n),
        "cable": lambda: jl.datasets.cable(n),
        "--groups": lambda: command(f"fit --groups {n}", folder),
        "--causes": lambda: command(f"fit --causes {n}", folder),
        "--bootstrap": lambda: command(f"groups --groups 2 --bootstrap {n}", folder),
        "--points": lambda: command(f"map --points {n}", folder),
        "--starts": lambda: command(f"compare --starts {n}", folder),
    }
