"""The command line's arguments."""

import argparse
import sys
import textwrap
from typing import Any, NoReturn

import jaxlik as jl
from jaxlik.cli import choices, commands, output, predictions
from jaxlik.cli.demo import demo as run_demo
from jaxlik.plots.map_layers import SHOWN

_CABLE = "cable.csv --model power-law-mixture --groups 2"
_EXAMPLES = {
    "demo": ["jaxlik demo", "jaxlik demo --points 513 --plot maps.png"],
    "fit": [
        "jaxlik fit life.csv --model weibull --value hours --failed failed",
        'jaxlik fit life.xlsx --model lognormal --value hours --formula "np.log(kv)" --json',
        f"jaxlik fit {_CABLE} --plot lines.png",
        "jaxlik fit returns.csv --model weibull --value hours --failed failed --cause mode \\\n"
        "      --quantile 0.1 --side lower --method profile",
    ],
    "map": [
        f"jaxlik map {_CABLE} --solver newton \\\n"
        '      --axis v0=15:75:200 --axis "m[1]=0.3:1.3:200" --plot map.png',
        f"jaxlik map {_CABLE} --solver trust-region --points 257 --refine --explore",
    ],
    "groups": ["jaxlik groups cable.csv --model power-law-mixture --groups 4 --bootstrap 199"],
    "nonparametric": ["jaxlik nonparametric life.csv --value hours --failed failed --by lot"],
    "landscape": [f"jaxlik landscape {_CABLE} --plot tree.png"],
    "sweep": [f"jaxlik sweep {_CABLE} --over beta=2:8:7 \\\n      --plot branches.png --label v0"],
    "compare": [
        f"jaxlik compare {_CABLE} \\\n      --solvers newton,trust-region,squarem --starts 500 \\\n"
        "      --box beta=1:10 --box v0=10:60 --box t0=1:5 --box m=0:1",
        f"jaxlik compare {_CABLE} --solvers scipy:L-BFGS-B,minuit,bhhh",
    ],
}
_COLUMN_HELP = {
    "value": "exact values, or times of failure or censoring",
    "failed": "failure flags: 1/0, true/false, yes/no, F/S, failed/censored",
    "lower": "lower bounds; an open one is empty or inf",
    "upper": "upper bounds",
    "count": "how many units each row stands for",
    "weight": "sampling weights; used only if named here",
    "entry": "left truncation",
    "cutoff": "right truncation; used only if named here",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        output.say(f"{self.prog}: error: {message}. See {self.prog} --help.")
        sys.exit(2)


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _command(subparsers: Any, name: str, run: Any, summary: str) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog="examples:\n" + textwrap.indent("\n".join(_EXAMPLES[name]), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(run=run, save=None, csv=None, latex=None, plot=None)
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    if name != "nonparametric":
        group.add_argument("--plot", metavar="FILE", help="draw the result, as .png, .pdf or .svg")
    group.add_argument("--quiet", action="store_true", help="show no progress bar")
    if name != "demo":
        group.add_argument("--csv", metavar="FILE", help="export the table")
        group.add_argument("--latex", metavar="FILE", help="export the table, for a paper")
        _add_file(parser)
    if name not in ("demo", "nonparametric"):
        group.add_argument("--save", metavar="FILE", help="save the result for jaxlik.load")
        _add_model(parser)
    return parser


def _add_model(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("model")
    model.add_argument(
        "--model",
        required=True,
        metavar="NAME",
        help=", ".join([*choices.FAMILIES, choices.POWER_LAW])
        + "; or several families, with commas",
    )
    model.add_argument("--groups", type=_count, metavar="N", help="fit a mixture of N groups")
    model.add_argument("--age", metavar="COLUMN", help="the power law's ages (default: age)")
    model.add_argument(
        "--formula", help="a regression on the location; it is code, so use only your own"
    )
    model.add_argument("--spread", metavar="FORMULA", help="a regression on the logarithm of sigma")
    model.add_argument(
        "--known", metavar="COLUMN", help="each unit's group, empty where it is hidden"
    )
    model.add_argument("--cure", action="store_true", help="let a share of the units never fail")
    model.add_argument("--cured", metavar="FORMULA", help="a regression on the logit of that share")
    model.add_argument("--weights", metavar="FORMULA", help="a regression on the groups' log odds")
    model.add_argument(
        "--cause", metavar="COLUMN", help="each failure's cause, empty where unknown"
    )
    model.add_argument(
        "--causes", type=_count, metavar="N", help="competing risks (default: those in --cause)"
    )
    model.add_argument(
        "--shared",
        action="append",
        default=[],
        metavar="NAME",
        help="a parameter or coefficient common to all groups or causes",
    )
    model.add_argument(
        "--fixed", action="append", default=[], metavar="LABEL=VALUE", help="hold a parameter still"
    )


def _add_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV or xlsx file")
    columns = parser.add_argument_group("columns (by default, those with these names)")
    for name in choices.COLUMNS:
        columns.add_argument(f"--{name}", metavar="COLUMN", help=_COLUMN_HELP[name])
    file = parser.add_argument_group("for a file that is ambiguous")
    for name in choices.FILE_OPTIONS:
        file.add_argument(f"--{name}")


def _add_solver_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--coordinates", choices=["unconstrained", "natural"], help="in which the solver moves"
    )
    parser.add_argument("--max-steps", type=_count, metavar="N", help="the solver's budget")


def _add_starts(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--box",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help=f"a range of starts (default: {default})",
    )
    parser.add_argument(
        "--starts", type=_count, default=200, metavar="N", help="how many in the box (default: 200)"
    )


def _add_grid(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--axis",
        action="append",
        default=[],
        metavar="LABEL=LOW:HIGH[:POINTS]",
        help="an axis of the map",
    )
    parser.add_argument(
        "--points", type=_count, default=100, metavar="N", help="on each axis (default: 100)"
    )
    parser.add_argument(
        "--refine", action="store_true", help="run only the starts near the edges of basins"
    )


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="jaxlik",
        description="Maximum likelihood in JAX.",
        epilog="Exit codes: 0 done, 1 not converged, 2 bad input. For examples: jaxlik fit --help.",
    )
    root.add_argument("--version", action="version", version=f"jaxlik {jl.__version__}")
    subparsers = root.add_subparsers(required=True, metavar="COMMAND")
    solvers = ", ".join(
        name + "[:METHOD]" * (name in choices.WITH_METHODS) for name in choices.SOLVERS
    )

    demo = _command(
        subparsers, "demo", run_demo, "map five solvers and draw a landscape, on bundled data"
    )
    demo.add_argument(
        "--points", type=_count, default=257, metavar="N", help="on each axis (default: 257)"
    )
    demo.set_defaults(plot="jaxlik-demo.png")

    fit = _command(subparsers, "fit", commands.fit, "fit a model to a file")
    fit.add_argument("--solver", metavar="NAME", help=solvers)
    fit.add_argument(
        "--start",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a starting value; the model proposes any that are left out",
    )

    fit.add_argument("--picture", choices=commands.PICTURES, help="what --plot draws")
    fit.add_argument("--residuals", metavar="FILE", help="export each row's residuals, as CSV")
    predictions.add_flags(fit)

    groups = _command(
        subparsers, "groups", commands.groups, "choose the number of groups, up to --groups"
    )
    groups.add_argument(
        "--bootstrap", type=_count, default=0, metavar="N", help="test each number on N simulations"
    )

    steps = _command(
        subparsers,
        "nonparametric",
        commands.nonparametric,
        "give the Kaplan-Meier or Turnbull estimate",
    )
    steps.add_argument("--by", action="append", metavar="COLUMN", help="one for each level of this")
    steps.add_argument("--level", type=float, default=0.95, help="of confidence (default: 0.95)")

    grid = _command(
        subparsers, "map", commands.attraction_map, "map a solver's domain of attraction"
    )
    grid.add_argument(
        "--solver", default="newton", metavar="NAME", help=f"{solvers} (default: newton)"
    )
    grid.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a start off the axes (default: the estimate)",
    )

    grid.add_argument("--explore", action="store_true", help="open the map in a live window")

    compare = _command(
        subparsers, "compare", commands.compare, "compare solvers from the same starts"
    )
    compare.add_argument(
        "--solvers",
        nargs="+",
        default=["newton,continuation,trust-region"],
        metavar="NAMES",
        help=solvers,
    )
    _add_starts(compare, "round the estimate")

    landscape = _command(
        subparsers, "landscape", commands.landscape, "find the maxima, and the saddles between them"
    )
    _add_starts(landscape, "the model's own")

    sweep = _command(
        subparsers,
        "sweep",
        commands.sweep,
        "follow the maxima as one parameter is held at each value",
    )
    sweep.add_argument(
        "--over",
        required=True,
        metavar="LABEL=LOW:HIGH[:POINTS]",
        help="the values (default: 9 points)",
    )
    sweep.add_argument("--solver", metavar="NAME", help=f"whose shares to give: {solvers}")
    sweep.add_argument("--label", help="what --plot draws (default: the log-likelihood)")
    _add_starts(sweep, "the model's own")
    for each in (fit, grid, compare, sweep):
        _add_solver_settings(each)
    for each in (grid, compare):
        _add_grid(each)
        each.add_argument(
            "--show", choices=SHOWN, default="outcome", help="what --plot colours a map by"
        )
    for each in (grid, compare, landscape, groups, sweep):
        each.add_argument(
            "--checkpoint", metavar="FOLDER", help="keep finished work here, and resume from it"
        )
    for each in (fit, compare, landscape, groups, sweep):
        each.add_argument("--seed", type=int, default=0)
    return root
