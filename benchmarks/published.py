"""The zoo of published models: how long a search takes, and profile intervals beside MINOS."""

import functools
import sys
import warnings
from typing import Any

from benchmarks.timing import agree, screen
from benchmarks.workers import ROOT

ZOO = ROOT.parent / "shared" / "zoo"
_SAME_END = 0.01
"""As a share of the interval's width. MINOS stops at about this precision."""
_MOST_LABELS = 8


def published_models() -> dict[str, Any]:
    """By name, a function that gives the model, its data, and its reference answers."""
    if not ZOO.exists():
        print("\nThe zoo of published models is not at ../shared/zoo, so it is left out.")
        return {}
    sys.path.insert(0, str(ZOO))
    import zoo

    return zoo.ZOO


def _lsat_by_person() -> tuple[Any, ...]:
    import numpy as np

    model, data, *answers = published_models()["lsat"]()
    people = np.repeat(data["y"], data["n"].astype(int), 0)
    return model, {"y": people, "n": np.ones(len(people))}, *answers


def search() -> None:
    import jaxlik as jl
    from jaxlik.core.setup import Setup

    print("\nOnce compiled (seconds: with no start, from 20% beyond the estimate)")
    models = published_models()
    for name, make in (models | {"lsat, 1,000 rows": _lsat_by_person} if models else {}).items():
        model, data, loglik, _ = make()
        setup, estimate = Setup.of(model, data), jl.fit(model, data).params
        x = setup.frame().from_params(estimate)
        start = setup.layout.unflatten(setup.frame().to_flat(x * (1.2 if name != "arma" else 0.8)))
        fits = {"none": None, "good": start}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jl.ConvergenceWarning)
            found = screen(
                {key: functools.partial(jl.fit, model, data, at) for key, at in fits.items()}, 2
            )
        agree(name, found["none"].result.loglik, loglik, 1e-6)
        print(f"  {name:18}{found['none'].seconds:8.2f}{found['good'].seconds:8.3f}", flush=True)


def _minos_ends(model: Any, data: Any, fit: Any, labels: list[str]) -> dict[str, Any]:
    """Where MINOS calls both ends valid. It works in the natural parameters, within their bounds."""
    import jax
    import numpy as np
    from iminuit import Minuit

    from jaxlik.core.objective import raw_total
    from jaxlik.core.setup import Setup

    setup = Setup.of(model, data)
    problem, frame = setup.objective(natural=True), setup.frame(natural=True)
    free = frame.from_flat(np.arange(setup.layout.size)).astype(int)
    loss = jax.jit(lambda x: -raw_total(problem, x))
    slope = jax.jit(jax.grad(loss))
    minuit = Minuit(
        lambda x: float(np.nan_to_num(loss(x), nan=1e30)),
        frame.from_params(fit.params),
        grad=lambda x: np.array(slope(x)),
        name=[fit.labels[i] for i in free],
    )
    minuit.errordef, minuit.tol = Minuit.LIKELIHOOD, 1e-3
    minuit.limits = setup.layout.bounds.T[free].tolist()
    minuit.errors = np.sqrt(np.diagonal(fit.cov))[free]
    labels = [label for label in labels if label in minuit.parameters]
    minuit.migrad().minos(*labels, cl=0.95)
    found = {label: minuit.merrors[label] for label in labels}
    return {k: (e.min + e.lower, e.min + e.upper) for k, e in found.items() if e.is_valid}


def minos() -> None:
    import numpy as np

    import jaxlik as jl

    print("\n95% profile intervals: labels compared with MINOS, and the largest gap over the width")
    for name, make in published_models().items():
        model, data, *_ = make()
        fit = jl.fit(model, data)
        labels = fit.labels[:: -(-len(fit.labels) // _MOST_LABELS)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ours = fit.confint(method="profile", labels=labels)
        gaps = {}
        for label, theirs in _minos_ends(model, data, fit, labels).items():
            ends = ours.loc[label].to_numpy()
            gaps[label] = abs(ends - theirs).max() / np.ptp(theirs)
            if not gaps[label] < _SAME_END:
                print(f"    {label}: {ends}, and by MINOS {np.array(theirs)}")
        print(
            f"  {name:10}{len(gaps):3} of {len(labels)}{max(gaps.values(), default=0):10.1e}",
            flush=True,
        )
        for each in caught:
            print(f"    {each.message}")
