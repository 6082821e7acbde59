"""Choose between the two ways to a Hessian, by a count of their operations."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable

import jax

from jaxlik.backend.tuned.hessians.assembly import structured_derivatives
from jaxlik.backend.tuned.hessians.cost import operations_of
from jaxlik.backend.tuned.hessians.graph import Unstructured
from jaxlik.backend.tuned.hessians.storing import with_shared_work_stored
from jaxlik.core.arrays import Array
from jaxlik.core.linalg import MANY_PARAMETERS
from jaxlik.core.tracing.differentiation import Derivatives, derivatives_of
from jaxlik.core.tracing.jaxprs import Program, evaluate, opened, work_of

_WORTH_IN_BATCH, _WORTH_IN_FIT = 3e4, 1e7
"""The way by structure takes half as long again to compile. Below these many operations for one
Hessian, a batch of runs or a single fit would not earn that back."""
_LEAST_SAVING = 1.25
"""The counts are rough, so it must need this many times fewer operations."""
_SMALL_ARRAY, _MOST_GROWTH = 2**22, 4
"""Any larger array may be this many times the Hessian, or the likelihood's own largest array."""


@dataclasses.dataclass(frozen=True)
class CheapestDerivatives:
    """A `Differentiate` that follows the function's structure where that pays."""

    in_batch: bool

    def __call__(self, function: Callable[[Array], Array], x: Array) -> Derivatives:
        point = jax.ShapeDtypeStruct(x.shape, x.dtype)
        program = jax.make_jaxpr(function)(point)
        least = _WORTH_IN_BATCH if self.in_batch else _WORTH_IN_FIT
        if len(x) * work_of(program).operations < least:
            return derivatives_of(function, x)
        chosen = jax.make_jaxpr(functools.partial(derivatives_of, function))(point)
        # With many parameters the chain rule costs most, so the structure is also followed up to x.
        for split in (True, False) if len(x) >= MANY_PARAMETERS else (True,):
            way = functools.partial(structured_derivatives, program, split=split)
            # JAX refuses with the last two, as for a rule of the user's that has no forward mode.
            with contextlib.suppress(Unstructured, TypeError, ValueError):
                structured = jax.make_jaxpr(way)(point)
                is_cheaper = _LEAST_SAVING * operations_of(structured) <= operations_of(chosen)
                if is_cheaper and work_of(structured).largest_array <= _room(program, len(x)):
                    chosen = structured
        value, gradient, hessian = evaluate(with_shared_work_stored(chosen), x)
        return value, gradient, hessian


def _room(program: Program, parameters: int) -> int:
    """The size of the largest array that is allowed, so that none grows as rows times parameters."""
    data = [math.prod(getattr(each.aval, "shape", ())) for each in opened(program).constvars]
    own = max(work_of(program).largest_array, parameters**2, *data)
    return max(_SMALL_ARRAY, _MOST_GROWTH * own)
