"""The options that XLA gets. They change speed and rounding, and are dropped where it refuses them."""

import enum
from typing import Any

import jax

from jaxlik.compiled.environment import cores

_ALWAYS: dict[str, Any] = {
    # XLA's vector library halves the speed of the short sums here, but is good at matrix products.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # A preference: a processor with narrower vectors uses its widest.
    "xla_cpu_prefer_vector_width": 512,
    # Each piece has a fixed cost, and XLA would make 32 whatever the machine.
    "xla_cpu_parallel_codegen_split_count": 2 * cores(),
    # This pass would remove the barriers of `computed_once` before they have done their work.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# The runner's threads keep every core busy, so splitting one block's work only adds overhead.
_UNSPLIT = {"xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner"}
# The older code generator takes half the time, for code that is seldom much slower.
_BRISK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 12) else {}
# Below this, a run takes about a millisecond at worst, and optimising only delays the first answer.
_WORTH_OPTIMISING = 5e5
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


class Purpose(enum.Enum):
    """What a program is for."""

    SINGLE = _BRISK
    """One run, which may spread its large arrays over the cores."""
    BATCH = _BRISK | _UNSPLIT
    """Many runs, on one core."""


_refused: set[str] = set()


def compile_with(
    lowered: jax.stages.Lowered, purpose: Purpose, operations: float
) -> jax.stages.Compiled:
    wanted = _ALWAYS | purpose.value | (_UNOPTIMISED if operations < _WORTH_OPTIMISING else {})
    while True:
        options = {k: v for k, v in wanted.items() if k not in _refused}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = {name for name in options if name in str(error)}
            if not unknown:
                return lowered.compile()
            _refused.update(unknown)
