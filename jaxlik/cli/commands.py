"""The commands that take a file. Each returns its exit code."""

import argparse
from typing import Any

import numpy as np

import jaxlik as jl
from jaxlik.cli import choices, output, predictions
from jaxlik.core.arrays import Data, HostParams, Values
from jaxlik.core.likelihoods.model import layout_for
from jaxlik.fitting.result import estimate_of
from jaxlik.io.tables import as_text, write_csv
from jaxlik.limits import check_study

_SWEEP_POINTS = 9
PICTURES = ("probability", "survival", "residuals")


def _progress(args: argparse.Namespace) -> bool:
    return not args.quiet


def _problem(args: argparse.Namespace) -> tuple[jl.Model, jl.Observations, Values | None]:
    data = choices.data(args)
    return choices.model(args, data), data, choices.values(args.fixed, "--fixed")


def fit(args: argparse.Namespace) -> int:
    tuned = args.solver or args.coordinates or args.max_steps is not None
    model, data, fixed = _problem(args)
    at = predictions.covariates(args, data.covariates)
    calls = predictions.asked(args, at)
    result = jl.fit(
        model,
        data,
        choices.values(args.start, "--start"),
        solver=choices.solver(args.solver or "trust-region", args) if tuned else None,
        fixed=fixed,
        seed=args.seed,
        progress=False if args.quiet else None,
    )
    found = {name: getattr(result, name)(**keywords) for name, keywords in calls.items()}
    record = output.fit_record(result) | {
        name: each.to_dict("records") for name, each in found.items()
    }
    parts = [
        f"{predictions.heading(name, args)}\n{as_text(each, whole=True)}"
        for name, each in found.items()
    ]
    text = "\n\n".join([str(result), *parts])
    output.deliver(
        args,
        result,
        record,
        lambda: result.summary(args.level),
        lambda: _picture(result, args, at),
        text,
    )
    if args.residuals:
        write_csv(result.residuals(), args.residuals)
    if not result.converged:
        output.say(f"jaxlik: {result.status}: {result.message}")
    return int(not result.converged)


def _picture(result: jl.Fit, args: argparse.Namespace, at: dict[str, Any] | None) -> Any:
    settings = {"level": args.level, "covariates": at}
    if args.picture == "survival":
        return result.plot_survival(**settings)
    if args.picture is None and result.metadata["model"].startswith("PowerLaw"):
        return result.plot()
    return result.plot_probability(**settings, residuals=args.picture == "residuals")


def groups(args: argparse.Namespace) -> int:
    model, data, fixed = _problem(args)
    if fixed or not hasattr(model, "groups"):
        raise jl.ModelError(
            "groups takes --groups, the most to try, and no --fixed, --cause or --cure."
        )
    settings = {name: getattr(args, name) for name in ("bootstrap", "seed", "checkpoint")}
    result = jl.select_groups(model, data, progress=_progress(args), **settings)
    output.deliver(
        args, result, {"groups": result.table().to_dict("index")}, result.table, result.plot
    )
    return int(not any(each.converged for each in result.fits.values()))


def nonparametric(args: argparse.Namespace) -> int:
    table = jl.nonparametric(choices.data(args), args.level, by=args.by)
    output.deliver(
        args,
        table,
        {"steps": table.to_dict("records")},
        lambda: table,
        None,
        as_text(table, whole=True),
    )
    return 0


def _around_estimate(
    model: jl.Model, data: Data, fixed: Values | None, flag: str
) -> dict[str, tuple[float, float]]:
    """A default range for each free label other than a weight: a factor of 3, or 5 errors, each way."""
    fit = jl.fit(model, data, fixed=fixed)
    if not fit.converged:
        raise jl.ModelError(
            f"There is no estimate to take ranges from, so give {flag}. {fit.message}"
        )
    ranges = {}
    layout, values, errors = estimate_of(fit)
    for label, value, error, low, high in zip(
        fit.labels, values, errors, *layout.bounds, strict=True
    ):
        if error > 0 and high == np.inf:
            ranges[label] = (
                (value / 3, value * 3) if low == 0 else (value - 5 * error, value + 5 * error)
            )
    return ranges


def _axes(items: list[str], flag: str, usual_points: int) -> dict[str, np.ndarray]:
    axes = {}
    for label, numbers in choices.settings(items, flag, ":", "LABEL=LOW:HIGH[:POINTS]").items():
        points = numbers[2] if len(numbers) == 3 else usual_points
        if len(numbers) not in (2, 3) or not (1 <= points <= 1e6 and points == int(points)):
            raise jl.ModelError(
                f"{flag} {label} needs LOW:HIGH, and perhaps a whole number of POINTS up to a million."
            )
        axes[label] = np.linspace(numbers[0], numbers[1], int(points))
    return axes


def attraction_map(args: argparse.Namespace) -> int:
    if args.explore:
        output.check_window()
    model, data, fixed = _problem(args)
    solver, axes = choices.solver(args.solver, args), _axes(args.axis, "--axis", args.points)
    if not axes:
        check_study(args.points**2, 2)
        ranges = list(_around_estimate(model, data, fixed, "--axis").items())[:2]
        axes = {label: np.linspace(*window, args.points) for label, window in ranges}
    at = choices.values(args.at, "--at")
    result = jl.attraction_map(
        model,
        data,
        solver,
        axes,
        at=at,
        fixed=fixed,
        refine=args.refine,
        progress=_progress(args),
        checkpoint=args.checkpoint,
    )
    record = {
        "fraction": result.fraction,
        "evaluated": result.evaluated.mean(),
        "axes": {label: [values[0], values[-1], len(values)] for label, values in axes.items()},
        "attractors": result.attractors.to_dict("records"),
        "status": {kind.name: np.mean(result.status == kind) for kind in jl.Status},
    }
    output.deliver(
        args, result, record, lambda: result.attractors, lambda: result.plot(show=args.show)
    )
    if args.explore:
        output.show_window(result.explore)
    return int(result.attractors.empty)


def _starts(
    args: argparse.Namespace, model: jl.Model, data: Data, fixed: Values | None
) -> HostParams:
    box: dict[str, Any] = choices.settings(args.box, "--box", ":", "NAME=LOW:HIGH")
    held = {name: (value, value) for name, value in (fixed or {}).items()}
    box = (box or _around_estimate(model, data, fixed, "--box")) | held
    return jl.Box(box).sample(model, args.starts, args.seed, data=data)


def landscape(args: argparse.Namespace) -> int:
    model, data, fixed = _problem(args)
    result = jl.landscape(
        model,
        data,
        _starts(args, model, data, fixed) if args.box else None,
        fixed=fixed,
        seed=args.seed,
        progress=_progress(args),
        checkpoint=args.checkpoint,
    )
    text = f"{result}\n\nSaddles:\n{as_text(result.saddles)}"
    if result.maxima.empty:
        args.plot = None
    record = output.landscape_record(result)
    output.deliver(args, result, record, lambda: result.maxima, result.plot, text)
    return int(result.maxima.empty)


def sweep(args: argparse.Namespace) -> int:
    model, data, fixed = _problem(args)
    over, starts = _axes([args.over], "--over", _SWEEP_POINTS), None
    if args.box:  # The swept label needs no range, since it is held.
        held = {label: np.median(values) for label, values in over.items()}
        starts = _starts(args, model, data, {**(fixed or {}), **held})
    if args.label not in (None, "loglik"):
        layout_for(model, data).position(args.label, "--label")
    tuned = args.solver or args.coordinates or args.max_steps is not None
    result = jl.sweep(
        model,
        data,
        over,
        starts,
        solver=choices.solver(args.solver or "trust-region", args) if tuned else None,
        fixed=fixed,
        seed=args.seed,
        progress=_progress(args),
        checkpoint=args.checkpoint,
    )
    names = "events", "branches", "shares"
    record = {name: getattr(result, name).to_dict("records") for name in names}
    draw = None if result.branches.empty else lambda: result.plot(args.label)
    output.deliver(args, result, record, lambda: result.branches, draw)
    return int(result.branches.empty)


def compare(args: argparse.Namespace) -> int:
    model, data, fixed = _problem(args)
    solvers = {
        word: choices.solver(word, args) for item in args.solvers for word in item.split(",")
    }
    axes = _axes(args.axis, "--axis", args.points) or None
    starts = _starts(args, model, data, fixed) if axes is None or args.box else None
    result = jl.compare(
        model,
        data,
        solvers,
        starts,
        axes=axes,
        fixed=fixed,
        refine=args.refine,
        progress=_progress(args),
        checkpoint=args.checkpoint,
    )
    record = {"best_loglik": result.best_loglik, "solvers": result.table().to_dict("index")}
    output.deliver(
        args,
        result,
        record,
        result.table,
        lambda: result.plot(kind="maps" if axes else "profile", show=args.show),
    )
    return int(result.attractors.empty)
