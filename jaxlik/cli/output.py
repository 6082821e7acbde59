"""What the commands print and write."""

import argparse
import functools
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxlik as jl
from jaxlik.fitting.result import is_weighted
from jaxlik.io.tables import write_csv


def say(text: str) -> None:
    """A line on standard error, which leaves standard output to the result."""
    print(" ".join(text.split()), file=sys.stderr, flush=True)


def check_destinations(args: argparse.Namespace) -> None:
    """Refuse a path that cannot be written before the work is done, not after."""
    for flag in ("plot", "csv", "latex", "save", "residuals"):
        if (given := getattr(args, flag, None)) is None:
            continue
        path = Path(given)
        if path.is_dir() or not path.parent.is_dir():
            raise jl.DataError(f"--{flag} {given} must name a file in a folder that exists.")
        if hasattr(args, "file") and path.exists() and path.samefile(args.file):
            raise jl.DataError(f"--{flag} {given} would overwrite the data.")
        if flag == "plot" and path.suffix.lower() not in (
            ".png",
            ".pdf",
            ".svg",
            ".jpg",
            ".jpeg",
            ".eps",
        ):
            raise jl.DataError(f"--plot {given} must end in .png, .pdf, .svg, .jpg or .eps.")


def _jsonable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fit_record(fit: jl.Fit) -> dict[str, Any]:
    names = ("params", "se", "loglik", "converged", "message", "aic", "bic", "n_steps", "labels")
    undefined = ("aic", "bic") if is_weighted(fit) else ()
    return {
        "model": fit.metadata["model"],
        "status": fit.status.name,
        **{name: None if name in undefined else getattr(fit, name) for name in names},
    }


def landscape_record(landscape: Any) -> dict[str, Any]:
    return {
        "maxima": landscape.maxima.to_dict("records"),
        "saddles": landscape.saddles.to_dict("records"),
        "unseen": landscape.unseen,
        "unseen_saddles": landscape.unseen_saddles,
    }


def deliver(
    args: argparse.Namespace,
    result: Any,
    record: dict[str, Any],
    table: Callable[[], Any],
    draw: Callable[[], Any] | None,
    text: str = "",
) -> None:
    """Print the result, and write the files that were asked for."""
    print(
        json.dumps(_jsonable(record), allow_nan=False) if args.json else text or result, flush=True
    )
    if args.save:
        result.save(args.save)
    if args.csv:
        write_csv(table(), args.csv)
    if args.latex:
        Path(args.latex).write_text(jl.to_latex(table()) + "\n", encoding="utf-8")
    if args.plot and draw:
        write_plot(draw, args.plot)


def write_plot(draw: Callable[[], Any], path: str) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = np.ravel(draw())[0].figure
    figure.savefig(path, dpi=130)
    plt.close(figure)
    say(f"Wrote {path}")


@functools.cache
def check_window() -> str:
    """The back end that can open one. It is asked for before the work, and before any plot file."""
    import matplotlib.pyplot as plt

    from jaxlik.plots import explorer

    figure = plt.figure()
    live = explorer.is_live(figure.canvas)
    plt.close(figure)
    if not live:
        raise jl.ModelError(
            "--explore needs a screen and a toolkit for windows, and Matplotlib has found none. "
            "Run pip install PyQt6, or use --plot."
        )
    return plt.get_backend()


def show_window(draw: Callable[[], Any]) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend(check_window())
    draw()
    plt.show()
