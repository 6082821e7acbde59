"""The flags of `jaxlik fit` that ask for predictions, and the tables that answer them."""

import argparse
import itertools
from collections.abc import Sequence
from typing import Any

import jaxlik as jl
from jaxlik.data.column import Kind, composed, read_column
from jaxlik.data.schema import LevelFinder
from jaxlik.data.table import Columns
from jaxlik.inference.intervals.limits import METHODS, WAYS

_AT_VALUES = {
    "quantile": "the value below which this share lies; 0.1 gives the B10 life",
    "survival": "the chance of exceeding this value",
    "hazard": "the rate of failure at this value",
    "cumulative_hazard": "minus the logarithm of the survival",
    "incidence": "the chance of failing by this value from each cause",
}
_CONDITIONAL = ("survival", "cumulative_hazard")


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("predictions (a flag may take several numbers)")
    for name, text in _AT_VALUES.items():
        group.add_argument(_flag(name), nargs="+", action="extend", metavar="X", help=text)
    group.add_argument(
        "--mean", nargs="*", metavar="UPTO", help="the mean; with a limit, the restricted mean"
    )
    group.add_argument(
        "--given", type=float, metavar="X", help="for survival, a value already exceeded"
    )
    group.add_argument(
        "--covariate",
        action="append",
        default=[],
        metavar="NAME=VALUE[,VALUE]",
        help="where to predict a regression, and to draw it",
    )
    group.add_argument(
        "--by-group", action="store_true", help="for each group, or each cause alone"
    )
    group.add_argument("--level", type=float, default=0.95, help="of confidence (default: 0.95)")
    group.add_argument("--side", choices=list(WAYS), default="both", help="one limit, or both")
    group.add_argument(
        "--method",
        choices=METHODS,
        default="wald",
        help="of the limits (default: wald)",
    )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _numbers(words: Sequence[str], flag: str) -> list[float]:
    try:
        return [float(part) for word in words for part in word.split(",")]
    except ValueError:
        raise jl.ModelError(f"{flag} takes numbers, not {' '.join(words)!r}.") from None


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _levels_in(text: str, finder: LevelFinder) -> list[str]:
    """A comma parts two levels, unless it is within one."""
    parts, levels = text.split(","), []
    while parts:
        joined = (",".join(parts[:count]) for count in range(len(parts), 0, -1))
        level = next(
            (each for each in joined if finder.candidates(composed(each.strip()))), parts[0]
        )
        levels.append(level.strip())
        parts = parts[level.count(",") + 1 :]
    return levels


def _entries(text: str, name: str, fitted: Columns) -> Sequence[float | str]:
    column = None if fitted.find(name) is None else read_column(fitted[name], name)
    if column is not None and column.kind is Kind.FACTOR:
        return _levels_in(text, LevelFinder(column.levels))
    return [_number_or_word(part) for part in text.split(",")]


def covariates(args: argparse.Namespace, fitted: Columns) -> dict[str, Any] | None:
    """Every combination of the values given. The `fitted` covariates say which are levels."""
    given: dict[str, list[float | str]] = {}
    for item in args.covariate:
        name, _, text = item.partition("=")
        if not (name and text):
            raise jl.ModelError(f"--covariate takes NAME=VALUE or NAME=VALUE,VALUE, not {item!r}.")
        given.setdefault(name.strip(), []).extend(_entries(text, name.strip(), fitted))
    rows = list(itertools.product(*given.values()))
    return {name: [row[place] for row in rows] for place, name in enumerate(given)} or None


def asked(args: argparse.Namespace, at: dict[str, Any] | None) -> dict[str, dict[str, Any]]:
    """The keywords for each method of the fit that is wanted, with `at` for its covariates."""
    shared = {name: getattr(args, name) for name in ("level", "side", "method", "seed")}
    shared |= {"covariates": at, "progress": False if args.quiet else None}
    calls = {}
    for name in (*_AT_VALUES, "mean"):
        if (words := getattr(args, name)) is not None:
            keyword = {"quantile": "q", "mean": "upto"}.get(name, "values")
            calls[name] = shared | {keyword: _numbers(words, _flag(name)) or None}
            calls[name] |= {"given": args.given} if name in _CONDITIONAL else {}
            calls[name] |= {} if name == "incidence" else {"by_group": args.by_group}
    if args.given is not None and not calls.keys() & _CONDITIONAL:
        raise jl.ModelError("--given is for --survival and --cumulative-hazard.")
    if not calls and (args.by_group or (args.side, args.method) != ("both", "wald")):
        raise jl.ModelError(
            "--side, --method and --by-group are for predictions, such as --quantile 0.1."
        )
    return calls


def heading(name: str, args: argparse.Namespace) -> str:
    limits = "limits" if args.side == "both" else f"{args.side} limit"
    return (
        f"{name.replace('_', ' ').capitalize()}, with {100 * args.level:g}% {args.method} {limits}:"
    )
