"""`sweep`: search at each value, and then follow or match the maxima between them."""

import dataclasses
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.core.arrays import Data, Values
from jaxlik.core.likelihoods.model import Model
from jaxlik.core.public_calls import public_call
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError, warn, whole_number
from jaxlik.execution.runner import Runner
from jaxlik.io.saved import describe
from jaxlik.progress import task
from jaxlik.solvers.protocol import Solver
from jaxlik.studies.sweeps import dependence as dependences
from jaxlik.studies.sweeps.dependence import Dependence, NotSmooth
from jaxlik.studies.sweeps.diagram import Diagram
from jaxlik.studies.sweeps.following import followed_diagram
from jaxlik.studies.sweeps.matching import matched_diagram
from jaxlik.studies.sweeps.result import Sweep, sweep_of
from jaxlik.studies.sweeps.searching import Searched, search_at
from jaxlik.studies.sweeps.space import Space
from jaxlik.studies.sweeps.swept import Axis, Number, Swept, read_over

_SAME_LOGLIK = 1e-8
"""Relative. A traced function must give what it gave for a plain number."""


@public_call
def sweep(
    model: Model | Callable[[Number], Model],
    data: Data | Callable[[Number], Data],
    over: Mapping[str, ArrayLike],
    starts: Values | None = None,
    *,
    solver: Solver | Callable[[Number], Solver] | None = None,
    fixed: Values | None = None,
    seed: int = 0,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Sweep:
    """Follow the maxima as one number varies, and find where they appear, vanish or change rank.

    It searches at each of the values. Each maximum is then followed between them by pseudo-arclength
    continuation, round folds and on along the saddles. Where the dependence cannot be differentiated,
    the maxima are only matched between neighbouring values, and the result says so.

    Args:
        model: A model, or a function of the number that gives one.
        data: The data, or a function of the number that gives them.
        over: `{name: values}`. If the name is a label, that label is held at each value. Otherwise
            `model`, `data` or `solver` must be a function.
        starts: A dict of arrays, as from `Box.sample`, used at every value. By default 240 of the
            model's own are scattered, and the search of `fit` is made too.
        solver: The one whose `shares` are wanted, or a function of the number that gives it. By default
            it is the trust region, which runs in any case to find the maxima.
        fixed: Values to hold throughout.
        seed: For the default starts.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        executor: Runs the chunks of the searches.
        checkpoint: A folder that keeps the finished searches, so that the same call resumes.

    Returns:
        The `branches`, the `events` and the `shares`.

    Raises:
        ModelError: If `over` is not one name with at least two values, if the name is neither a label
            nor the argument of a function, or if the model's labels change with it.

    Examples:
        >>> from jaxlik import Model, Real
        >>> tilted = lambda h: Model(lambda p, _: h * p["x"] - (p["x"] ** 2 - 1) ** 2, {"x": Real()})
        >>> events = sweep(tilted, None, {"h": [-2, 2]}).events
        >>> list(events["kind"]), round(float(events["h"].max()), 6)
        (['fold', 'overtake', 'fold'], 1.539601)
    """
    runner, seed = Runner("sweep", executor, checkpoint), whole_number(seed, "seed", least=0)
    swept = Swept(*read_over(over), model, data, solver, fixed)
    middle = swept.setup_at(swept.middle)
    if not middle.frame().size:
        raise ModelError("No parameter is left free, so there are no maxima to follow.")
    dependence = _dependence(swept, middle)
    if dependence is not None and dependence.is_traced:
        swept = dataclasses.replace(swept, as_array=True)
    values = swept.values.tolist()
    setups = [swept.setup_at(value) for value in values]
    solvers = [swept.solver_at(value) for value in values]
    _check_labels(swept, setups)

    searches = []
    with task("sweep", len(values), "value") as searching:
        for value, setup, own in zip(values, setups, solvers, strict=True):
            searches.append(search_at(value, setup, starts, own, runner, seed))
            searching.advance()
    with np.errstate(all="ignore"):
        diagram, is_followed = _diagram(swept, dependence, searches)
    if not diagram.branches:
        warn(
            "No start reached a strict maximum, other than spurious ones. Call fit for the reason, "
            "or give other starts or values."
        )
    seed = getattr(starts, "seed", seed)
    metadata = describe(middle.likelihood.name, searches[len(values) // 2].solver, seed)
    return sweep_of(swept.name, searches, diagram, is_followed, metadata)


def _check_labels(swept: Swept, setups: list[Setup]) -> None:
    for value, setup in zip(swept.values, setups, strict=True):
        if setup.layout.labels != setups[0].layout.labels:
            raise ModelError(
                f"The model has other labels at {swept.name} = {value:g} than at "
                f"{swept.values[0]:g}. A sweep follows one set of parameters. To vary the number of "
                "groups, use select_groups."
            )


def _dependence(swept: Swept, middle: Setup) -> Dependence | None:
    if swept.held_index is not None:
        return dependences.on_label(middle, swept.held_index)
    return dependences.by_tracing(swept, middle) if swept.varies_likelihood else None


def _diagram(
    swept: Swept, dependence: Dependence | None, searches: list[Searched]
) -> tuple[Diagram, bool]:
    """The branches, and whether they were followed."""
    with_maxima = [search for search in searches if search.competitive()]
    if not with_maxima:
        return Diagram([], [], [{} for _ in searches], []), False
    axis = Axis.of(swept.values)
    try:
        if swept.held_index is None:
            dependence = _smooth(
                swept, axis, dependence, searches, with_maxima[len(with_maxima) // 2]
            )
    except NotSmooth as reason:
        diagram = matched_diagram(searches)
        diagram.remarks.append(
            f"The dependence on {swept.name} cannot be differentiated: {reason}. So the maxima are "
            "only matched between neighbouring values, and each event is bracketed by lower and upper."
        )
        return diagram, False
    assert dependence is not None
    space = Space(dependence, axis, swept.held_index, swept.setup_at)
    return followed_diagram(space, swept.name, searches), True


def _smooth(
    swept: Swept, axis: Axis, traced: Dependence | None, searches: list[Searched], probe: Searched
) -> Dependence:
    """The derivatives of the user's functions, checked at the highest maximum of the `probe`.

    Raises:
        NotSmooth: If they have none.
    """
    if not swept.varies_likelihood:
        raise NotSmooth("it sets only the solver")
    highest, setup = probe.proper()[0], probe.maxima.setup
    flat, loglik = probe.maxima.points[highest], probe.maxima.logliks[highest]
    if traced is not None:
        x = traced.setup.frame().from_flat(flat)
        if np.isclose(traced.at(x, probe.value).loglik, loglik, _SAME_LOGLIK, _SAME_LOGLIK):
            dependences.check_smooth(traced, axis, x)
            return traced
    if not all(dependences.is_same_formula(setup, each.maxima.setup) for each in searches):
        raise NotSmooth(
            "JAX cannot trace your function, and it changes more than the values in arrays"
        )
    differenced = dependences.by_differences(swept, setup)
    dependences.check_smooth(differenced, axis, setup.frame().from_flat(flat))
    return differenced
