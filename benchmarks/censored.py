"""Right-censored Weibull fits with standard errors: small, large and many."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.timing import Timing, agree, report, screen


def sample(rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    life, limit = 100 * rng.weibull(1.8, rows), rng.uniform(20, 250, rows)
    return np.minimum(life, limit), life <= limit


def by_jaxlik(values: np.ndarray, failed: np.ndarray) -> list[float]:
    import jaxlik as jl

    fit = jl.fit(jl.models.Weibull(), jl.Observations.right_censored(values, failed))
    return [*fit.params.values(), *fit.se.values()]


def by_surpyval(values: np.ndarray, failed: np.ndarray) -> list[float]:
    import surpyval

    fit = surpyval.Weibull.fit(values, c=1 - failed.astype(int))
    return [*fit.params, *np.sqrt(np.diagonal(fit.hess_inv))]


def by_lifelines(values: np.ndarray, failed: np.ndarray) -> list[float]:
    import lifelines

    # A short timeline spares it from tabulating its curves at every value.
    fit = lifelines.WeibullFitter().fit(values, failed, timeline=[50.0])
    return [*fit.params_, *np.sqrt(np.diagonal(fit.variance_matrix_))]


def by_scipy(values: np.ndarray, failed: np.ndarray) -> list[float]:
    """SciPy gives no standard errors, so it does less than the others."""
    from scipy import stats

    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(values, ~failed), floc=0
    )
    return [scale, shape]


FITTERS = {
    "jaxlik": by_jaxlik,
    "surpyval": by_surpyval,
    "lifelines": by_lifelines,
    "SciPy": by_scipy,
}


def _rivals(rows: int) -> dict[str, Callable[[], list[float]]]:
    data = sample(rows)
    return {name: lambda fit=fit: fit(*data) for name, fit in FITTERS.items()}


def _report_fits(rows: int, timings: dict[str, Timing]) -> None:
    for name, each in timings.items():
        agree(name, each.result, timings["jaxlik"].result[: len(each.result)], 2e-3)
    figures = {name: 1e3 * each.seconds for name, each in timings.items()}
    report(f"Censored Weibull fit, {rows:,} rows", "milliseconds", figures, timings)


def small() -> None:
    _report_fits(50, screen(_rivals(50), rounds=15, turn_seconds=0.3))


def large() -> None:
    """Not in turn: after a pause, a peer that needs much fresh memory waits long for the system."""
    rivals = _rivals(1_000_000).items()
    _report_fits(1_000_000, {name: screen({name: fit}, rounds=5)[name] for name, fit in rivals})


def many() -> None:
    import jaxlik as jl

    raw, timed = [sample(50, seed) for seed in range(10_000)], 40
    datasets = [jl.Observations.right_censored(*each) for each in raw]

    def ours(data: Callable[[], Any]) -> Any:
        fits = jl.fit_many(jl.models.Weibull(), data(), progress=False)
        return np.c_[fits.params["scale"], fits.params["shape"], fits.se["scale"], fits.se["shape"]]

    rivals: dict[str, Any] = {
        "jaxlik": lambda: ours(lambda: datasets),
        "jaxlik, with building the Observations": lambda: ours(
            lambda: [jl.Observations.right_censored(*each) for each in raw]
        ),
    }
    for name in list(FITTERS)[1:]:
        rivals[name] = lambda fit=FITTERS[name]: np.array([fit(*each) for each in raw[:timed]])
    timings = screen(rivals)
    for name, each in timings.items():
        agree(name, each.result[:timed, :2], timings["jaxlik"].result[:timed, :2], 2e-3)
    figures = {name: each.seconds * len(raw) / len(each.result) for name, each in timings.items()}
    report(f"10,000 data sets of 50 rows; peers timed on {timed}", "seconds", figures, timings)
