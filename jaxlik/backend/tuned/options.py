"""The options that XLA gets. They change speed and rounding, and are dropped where it refuses them."""

import enum
from typing import Any

import jax

from jaxlik.backend.environment import cores

_ALWAYS: dict[str, Any] = {
    # XLA's vector library halves the speed of the short sums here, but is good at matrix products.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # A preference: a processor with narrower vectors uses its widest.
    "xla_cpu_prefer_vector_width": 512,
    # Each piece has a fixed cost, and XLA would make 32 whatever the machine.
    "xla_cpu_parallel_codegen_split_count": 2 * cores(),
}
_WORTH_OPTIMISING = 5e5
"""Below this many operations, a run takes about a millisecond at worst, and optimising only delays
the first answer. Above it, LLVM's first level gives code as quick as its third, a fifth sooner."""

_BARRIER_REMOVAL = "cse_barrier_expander"
"""This pass would remove the barriers of `computed_once` before they have done their work."""
_FOR_LONG_ARRAYS = "cpu-parallel-task-assigner,tree_reduction_rewriter"
"""One spreads an array over the cores, and one makes a sum into a tree, which keeps more digits
but is not vectorised. On an array that fits the cache, both only slow things down."""


class Purpose(enum.Enum):
    """What a program is for, as the passes that it goes without."""

    SINGLE = _BARRIER_REMOVAL
    """One run, on arrays of any length."""
    BLOCKWISE = f"{_BARRIER_REMOVAL},{_FOR_LONG_ARRAYS}"
    """Work in blocks that fit the cache, on one core: many runs, or chunks of many rows."""


_refused: set[str] = set()


def compile_with(
    lowered: jax.stages.Lowered, purpose: Purpose, operations: float
) -> jax.stages.Compiled:
    wanted = _ALWAYS | {"xla_disable_hlo_passes": purpose.value}
    wanted["xla_backend_optimization_level"] = int(operations >= _WORTH_OPTIMISING)
    while True:
        options = {k: v for k, v in wanted.items() if k not in _refused}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = {name for name in options if name in str(error)}
            if not unknown:
                return lowered.compile()
            _refused.update(unknown)
