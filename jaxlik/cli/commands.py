"""The four commands. Each returns its exit code."""

import argparse
from typing import Any

import numpy as np

import jaxlik as jl
from jaxlik.cli import choices, output
from jaxlik.fitting.result import estimate_of


def _progress(args: argparse.Namespace) -> bool:
    return not args.quiet


def demo(args: argparse.Namespace) -> int:
    model, data = jl.models.PowerLawMixture(2), jl.datasets.cable(2)
    output.say("Fitting two power laws to simulated cable data, then mapping five solvers.")
    fit = jl.fit(model, data)
    if not args.json:
        print(fit, end="\n\n", flush=True)
    solvers = {
        "Newton": jl.Newton(coordinates="natural", max_steps=30),
        "Newton homotopy": jl.Continuation("newton", coordinates="natural", max_steps=300),
        "Fixed-point homotopy": jl.Continuation(coordinates="natural", max_steps=300),
        "Simplex": jl.NelderMead(coordinates="natural", max_steps=3000, tol=1e-10),
        "Trust region": jl.TrustRegion(coordinates="natural", max_steps=300),
    }
    axes = {"v0": np.linspace(18, 68, args.points), "m[1]": np.linspace(0.45, 1.25, args.points)}
    study = jl.compare(model, data, solvers, axes=axes, progress=False if args.quiet else None)
    table = study.table()
    shown = table[["success", "steps"]].round(3).to_string(index_names=False)
    record = {"fit": output.fit_record(fit), "solvers": table.to_dict("index")}
    output.deliver(
        args,
        f"Share of the map that reaches the maximum:\n{shown}",
        record,
        study.table,
        lambda: study.plot(kind="maps"),
    )
    return int(not fit.converged)


def fit(args: argparse.Namespace) -> int:
    tuned = args.solver or args.coordinates or args.max_steps is not None
    result = jl.fit(
        choices.model(args),
        choices.data(args),
        choices.values(args.start, "--start"),
        solver=choices.solver(args.solver or "trust-region", args) if tuned else None,
        fixed=choices.values(args.fixed, "--fixed"),
        seed=args.seed,
        progress=False if args.quiet else None,
    )
    output.deliver(args, result, output.fit_record(result), result.summary, result.plot)
    if not result.converged:
        output.say(f"jaxlik: {result.status}: {result.message}")
    return int(not result.converged)


def _around_estimate(
    model: jl.Model, data: Any, fixed: Any, flag: str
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


def _axes(args: argparse.Namespace) -> dict[str, np.ndarray]:
    axes = {}
    for label, numbers in choices.settings(
        args.axis, "--axis", ":", "LABEL=LOW:HIGH[:POINTS]"
    ).items():
        points = numbers[2] if len(numbers) == 3 else args.points
        if len(numbers) not in (2, 3) or not (1 <= points <= 1e6 and points == int(points)):
            raise jl.ModelError(
                f"--axis {label} needs LOW:HIGH, and perhaps a whole number of POINTS up to a million."
            )
        axes[label] = np.linspace(numbers[0], numbers[1], int(points))
    return axes


def attraction_map(args: argparse.Namespace) -> int:
    model, data, fixed = (
        choices.model(args),
        choices.data(args),
        choices.values(args.fixed, "--fixed"),
    )
    solver, axes = choices.solver(args.solver, args), _axes(args)
    if not axes:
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
        progress=_progress(args),
        checkpoint=args.checkpoint,
    )
    record = {
        "fraction": result.fraction,
        "axes": {label: [values[0], values[-1], len(values)] for label, values in axes.items()},
        "attractors": result.attractors.to_dict("records"),
        "status": {kind.name: np.mean(result.status == kind) for kind in jl.Status},
    }
    output.deliver(args, result, record, lambda: result.attractors, result.plot)
    return int(result.attractors.empty)


def compare(args: argparse.Namespace) -> int:
    model, data, fixed = (
        choices.model(args),
        choices.data(args),
        choices.values(args.fixed, "--fixed"),
    )
    solvers = {
        word: choices.solver(word, args) for item in args.solvers for word in item.split(",")
    }
    axes, starts = _axes(args) or None, None
    box: dict[str, Any] = choices.settings(args.box, "--box", ":", "NAME=LOW:HIGH")
    if axes is None or box:
        held = {name: (value, value) for name, value in (fixed or {}).items()}
        box = (box or _around_estimate(model, data, fixed, "--box")) | held
        starts = jl.Box(box).sample(model, args.starts, args.seed, data=data)
    result = jl.compare(
        model,
        data,
        solvers,
        starts,
        axes=axes,
        fixed=fixed,
        progress=_progress(args),
        checkpoint=args.checkpoint,
    )
    record = {"best_loglik": result.best_loglik, "solvers": result.table().to_dict("index")}
    output.deliver(
        args, result, record, result.table, lambda: result.plot(kind="maps" if axes else "profile")
    )
    return int(result.attractors.empty)
