"""The errors and the warning that users see."""

import difflib
import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
"""Code under it is jaxlik's own, and no user's."""


class DataError(ValueError):
    """The data cannot be used as given. The message names the row and the column."""


class ModelError(ValueError):
    """The model, or its parameters, cannot do what was asked."""


class MissingExtra(ModelError, ImportError):
    """An optional package is not installed."""


class ConvergenceWarning(UserWarning):
    """A result is not a checked maximum. The message names the cause and a remedy."""


def warn(text: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn from the user's own line, however deep within jaxlik the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def import_extra(package: str, extra: str) -> Any:
    """An optional package, or an error that says how to get it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise MissingExtra(
            f"This needs {package}, which cannot be imported ({error}). Install jaxlik with its "
            f'extra: pip install "jaxlik[{extra}]".'
        ) from None


def suggestion(name: object, known: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest known one, and the choices."""
    choices = [str(choice) for choice in known]
    if not choices:
        return "There are none to choose from."
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    listed = ", ".join(repr(choice) for choice in choices[:20]) + (", ..." * (len(choices) > 20))
    return (f"Did you mean {folded[near[0]]!r}? " if near else "") + f"The choices are {listed}."


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Check an argument that counts something."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def first_row(mask: np.ndarray) -> str:
    """Name the first flagged row for a message, and say how many more there are."""
    rows = np.flatnonzero(mask)
    return f"row {rows[0]}" + (f" (and {len(rows) - 1} more)" if len(rows) > 1 else "")


def is_built_in(kind: type) -> bool:
    """Whether a class is jaxlik's own, and not a user's subclass of one."""
    return kind.__module__.startswith("jaxlik.")
