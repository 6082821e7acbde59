"""How many observations a summed log-likelihood has, if its trace leaves no doubt of that."""

import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import Literal

from jaxlik.core.tracing.jaxprs import Program, opened

_LIKE_A_SAMPLE = 0.25
"""Beside the longest array, one of this share of its length could be a sample too."""
_JOINING = ("concatenate", "stack")
"""These lay arrays end to end, and do not pair their rows."""

_Sources = frozenset[int]
"""The places, among the leaves of the data, of those whose rows an array still holds."""


def rows_of_one_sample(program: Program, shapes: Sequence[tuple[int, ...]]) -> float:
    """The length of the arrays that are read, if they are all combined row by row; else NaN.

    Args:
        shapes: Those of the data's leaves, which are the program's last inputs.
    """
    lengths = [shape[0] if shape else 1 for shape in shapes]
    inputs = [_Sources([place] * (length > 1)) for place, length in enumerate(lengths)]
    samples: list[_Sources] = []
    _follow(program, [_Sources()] * (len(opened(program).invars) - len(inputs)) + inputs, samples)
    if len(samples) != 1:
        return np.nan
    *others, longest = sorted({lengths[place] for place in samples[0]})
    return np.nan if max(others, default=0) >= _LIKE_A_SAMPLE * longest else float(longest)


def _follow(program: Program, inputs: list[_Sources], samples: list[_Sources]) -> list[_Sources]:
    """The sources of each result. The leaves that meet on the way become one of the `samples`."""
    body = opened(program)
    sources = dict(zip(body.invars, inputs, strict=True))

    def read(atoms: Sequence[object]) -> list[_Sources]:
        return [_Sources() if isinstance(a, Literal) else sources.get(a, _Sources()) for a in atoms]  # type: ignore[call-overload]

    for equation in body.eqns:
        operands = read(equation.invars)
        if not (together := _Sources().union(*operands)):
            continue
        if equation.primitive.name in ("jit", "pjit"):
            results = _follow(equation.params["jaxpr"], operands, samples)
        else:
            meets = sum(map(bool, operands)) > 1 and equation.primitive.name not in _JOINING
            for part in [together] if meets else (_Sources([place]) for place in together):
                _merge(samples, part)
            sizes = (math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars)
            results = [together if size > 1 else _Sources() for size in sizes]
        sources.update(zip(equation.outvars, results, strict=True))
    return read(body.outvars)


def _merge(samples: list[_Sources], part: _Sources) -> None:
    joined = part.union(*(each for each in samples if each & part))
    samples[:] = [*(each for each in samples if not each & part), joined]
