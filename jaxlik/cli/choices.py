"""Turn the words of a command line into models, solvers and numbers. Nothing here is evaluated."""

import argparse
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jaxlik as jl
from jaxlik.errors import import_extra, suggestion
from jaxlik.models.families.known import Known

FAMILIES = {
    name.lower(): getattr(jl.models, name)
    for name in jl.models.__all__
    if name != "Family" and issubclass(getattr(jl.models, name), jl.models.Family)
}
POWER_LAW = "power-law-mixture"
SOLVERS: dict[str, Callable[..., jl.Solver]] = {
    "trust-region": jl.TrustRegion,
    "reseeding": jl.Reseeding,
    "newton": jl.Newton,
    "nelder-mead": jl.NelderMead,
    "continuation": jl.Continuation,
    "newton-homotopy": functools.partial(jl.Continuation, "newton"),
    "euler-continuation": jl.EulerContinuation,
    "lbfgs": jl.LBFGS,
    "bhhh": jl.BHHH,
    "hirose-komori": jl.hirose_komori,
    "em": jl.EM,
    "em-gradient": jl.EMGradient,
    "squarem": jl.Squarem,
    "anderson-em": jl.AndersonEM,
    "annealed-em": jl.AnnealedEM,
    "em-newton": jl.EMNewton,
    "monte-carlo-em": jl.MonteCarloEM,
    "minuit": jl.Minuit,
    "scipy": jl.SciPy,
    "optimistix": lambda method="BFGS", **settings: jl.Optimistix(_minimiser(method), **settings),
}
WITH_METHODS = ("scipy", "optimistix")
_MINIMISERS = ("BFGS", "DFP", "LBFGS", "NelderMead", "NonlinearCG")
_OPTIMISTIX_TOLERANCE = 1e-8
"""Its minimisers have no default."""
COLUMNS = ("value", "failed", "lower", "upper", "count", "weight", "entry", "cutoff")
FILE_OPTIONS = ("decimal", "delimiter", "encoding", "sheet")


def _choose(word: str, known: Sequence[str], what: str) -> str:
    """Match a name whatever its case, hyphens and underscores."""

    def bare(name: str) -> str:
        return name.strip().lower().replace("-", "").replace("_", "")

    for name in known:
        if bare(name) == bare(word):
            return name
    raise jl.ModelError(f"There is no {what} {word!r}. {suggestion(word, known)}")


def model(args: argparse.Namespace, data: jl.Observations) -> jl.Model:
    names = [_choose(word, [*FAMILIES, POWER_LAW], "model") for word in args.model.split(",")]
    cure = args.cure or args.cured is not None
    competing = bool(args.cause or args.causes)
    if POWER_LAW in names:
        others = args.formula, args.shared, args.spread, args.known, args.weights, names[1:]
        if any(others) or cure or competing:
            raise jl.ModelError(
                f"{POWER_LAW} takes --age and --groups, not --formula or --shared, nor any other structure."
            )
        if args.groups is None:
            raise jl.ModelError(f"{POWER_LAW} needs --groups, such as --groups 2.")
        return jl.models.PowerLawMixture(args.groups, age=args.age or "age")
    if args.age:
        raise jl.ModelError(f"--age is for {POWER_LAW}. For a regression, use --formula.")
    families = [FAMILIES[name](args.formula, spread=args.spread) for name in names]
    several = len(families) > 1
    mixed = args.groups not in (None, 1) or bool(args.known or args.weights)
    mixed |= (bool(args.shared) or several) and not competing
    if mixed + competing + cure > 1:
        raise jl.ModelError(
            "Choose one structure: a mixture (--groups), competing risks (--cause) or --cure."
        )
    structure = {"shared": args.shared}
    structure |= (
        {"cause": args.cause} if competing else {"known": args.known, "weights": args.weights}
    )
    if several:
        kind = jl.models.CompetingRisks if competing else jl.models.Mixture
        return kind(_named(families, names, args, data), args.causes or args.groups, **structure)
    (family,) = families
    if competing:
        causes = args.causes or _levels(data, args.cause, "cause", data.upper < math.inf)
        return jl.models.CompetingRisks(family, causes, **structure)
    if mixed:
        groups = args.groups or _levels(data, args.known, "group")
        return jl.models.Mixture(family, groups, **structure)
    return jl.models.Cure(family, cured=args.cured) if cure else family


def _named(
    families: list[jl.models.Family],
    words: list[str],
    args: argparse.Namespace,
    data: jl.Observations,
) -> dict[str, jl.models.Family]:
    """By the sorted levels of the column of groups or causes, if there is one; else by their families."""
    applies = data.upper < math.inf if args.cause else True
    names = Known.read(data.covariates, args.cause or args.known, "group", len(data), applies).names
    if names and len(names) != len(families):
        raise jl.ModelError(
            f"--model lists {len(families)} families. Give one for each of {names}, in order."
        )
    numbered = [word + f"_{i}" * (words.count(word) > 1) for i, word in enumerate(words)]
    return dict(zip(map(str, names or numbered), families, strict=True))


def _levels(data: jl.Observations, column: str | None, word: str, applies: Any = True) -> int:
    """How many groups or causes a column names."""
    count = len(Known.read(data.covariates, column, word, len(data), applies).names)
    if not count:
        raise jl.ModelError(f"Say how many {word}s there are, with --{word}s.")
    return count


def data(args: argparse.Namespace) -> jl.Observations:
    options = {key: getattr(args, key) for key in COLUMNS + FILE_OPTIONS}
    return jl.read_observations(args.file, cause=getattr(args, "cause", None), **options)


def solver(word: str, args: argparse.Namespace) -> jl.Solver:
    settings = {"coordinates": args.coordinates, "max_steps": args.max_steps}
    word, colon, method = word.partition(":")
    name = _choose("nelder-mead" if word == "simplex" else word, list(SOLVERS), "solver")
    if colon and name not in WITH_METHODS:
        raise jl.ModelError(f"{name} has no methods. They are for {' and '.join(WITH_METHODS)}.")
    given = {key: value for key, value in settings.items() if value is not None}
    return SOLVERS[name](*[method.strip()] * bool(colon), **given)


def _minimiser(word: str) -> Any:
    kind = getattr(
        import_extra("optimistix", "optimistix"), _choose(word, _MINIMISERS, "minimiser")
    )
    return kind(rtol=_OPTIMISTIX_TOLERANCE, atol=_OPTIMISTIX_TOLERANCE)


def settings(items: Sequence[str], flag: str, separator: str, form: str) -> dict[str, list[float]]:
    """Read `NAME=1,2` or `NAME=1:2` items. The name is whatever stands before the last `=`."""
    found = {}
    for item in items:
        name, _, text = item.rpartition("=")
        try:
            found[name.strip()] = [float(part) for part in text.split(separator)]
        except ValueError:
            name = ""
        if not name:
            raise jl.ModelError(f"{flag} takes {form}, not {item!r}.")
    return found


def values(items: Sequence[str], flag: str) -> dict[str, Any] | None:
    found = settings(items, flag, ",", "NAME=VALUE or NAME=VALUE,VALUE")
    return {name: each[0] if len(each) == 1 else each for name, each in found.items()} or None
