"""The command line's entry point."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jaxlik as jl
from jaxlik.cli import choices, output
from jaxlik.cli.arguments import parser


def _as_flags(text: str) -> str:
    """The library's messages name keywords; here they are flags."""
    names = "|".join(
        [
            *choices.COLUMNS,
            *choices.FILE_OPTIONS,
            "age",
            "cause",
            "start",
            "solver",
            "fixed",
            "shared",
            "at",
            "spread",
        ]
    )
    text = text.replace("solver=Reseeding()", "--solver reseeding").replace(
        "Pass it in covariates=, or name", "Name"
    )
    text = text.replace("covariates= to predict at", "--covariate NAME=VALUE to predict at")
    text = text.replace(", so model, data or solver must be a function of that number", "")
    text = text.replace("by_group=True", "--by-group")
    text = text.replace("refine=True", "--refine").replace("axes= in place of starts", "--axis")
    return re.sub(
        rf"(?<![\w'])({names})=('?)", lambda m: f"--{m[1]}" + f" {m[2]}" * bool(m[2]), text
    )


def main(argv: Sequence[str] | None = None) -> int:
    args = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", jl.ConvergenceWarning
        )  # The status and the exit code say it.
        warnings.showwarning = lambda message, *_, **__: output.say(
            f"jaxlik: warning: {_as_flags(str(message))}"
        )
        try:
            output.check_destinations(args)
            return int(args.run(args))
        except ValueError as error:
            output.say(f"jaxlik: error: {_as_flags(str(error))}")
            return 2
        except OSError as error:
            reason = f"{error.filename}: {error.strerror}" if error.filename else error
            output.say(f"jaxlik: error: {reason}")
            return 2
        except KeyboardInterrupt:
            output.say("jaxlik: interrupted")
            return 130


def console() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):  # A column's name must not crash an ASCII terminal.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    sys.exit(main())
