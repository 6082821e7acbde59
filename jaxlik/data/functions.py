"""The functions that a formula can call: formulaic's, with its faults mended, and some of R's."""

import functools
import numbers
from collections.abc import Callable, Sized

import numpy as np
from numpy.typing import ArrayLike

from jaxlik.limits import check_design

_WITH_MANY_COLUMNS = ("bs", "cc", "cr", "cs", "poly", "hashed")


def _log(values: ArrayLike, base: float | None = None) -> ArrayLike:
    """NumPy's would take a second argument for the place to write its result."""
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _size_checked(name: str, transform: Callable[..., object]) -> Callable[..., object]:
    @functools.wraps(transform)
    def checked(values: Sized, *arguments: object, **keywords: object) -> object:
        sizes = [*arguments[:1], *map(keywords.get, ("df", "degree", "levels"))]
        columns = max(
            (int(float(size)) for size in sizes if isinstance(size, numbers.Real)), default=1
        )
        check_design(len(values), columns, f"With its {name}(), the formula has about")
        return transform(values, *arguments, **keywords)

    return checked


@functools.cache
def namespace() -> dict[str, object]:
    """By name. Python's built-in functions are in scope too."""
    import pandas as pd
    from formulaic.transforms import TRANSFORMS

    return {
        **TRANSFORMS,
        **{name: _size_checked(name, TRANSFORMS[name]) for name in _WITH_MANY_COLUMNS},
        "exp10": lambda values: np.power(10.0, values),  # formulaic's is the tenth power.
        "offset": lambda values: np.asarray(values, float),
        "pd": pd,
        "log": _log,
        "sqrt": np.sqrt,
        "log1p": np.log1p,
    }


def is_stateful(name: str) -> bool:
    """Whether a function keeps its own centre or knots, in the dict that it is given as `_state`."""
    return hasattr(namespace().get(name), "__is_stateful_transform__")
