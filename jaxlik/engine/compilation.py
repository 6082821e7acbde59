"""Compile each job with the XLA options that suit its size. They change only rounding."""

from collections.abc import Callable
from typing import Any

import jax

from jaxlik.core.problem import Problem

_TINY = 128
"""The most numbers that one evaluation of a tiny job touches."""

# XLA's vector library halves the speed of the short sums here, but is good at matrix products.
_SUMS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}
# The driver's threads keep every core busy, so splitting one block's work only adds overhead.
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# The older code generator takes a third less time, for code that is up to a tenth slower.
_BRISK = {"xla_cpu_use_fusion_emitters": False}
# One fit of a few dozen rows takes microseconds, so optimising it only delays the first answer.
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=10000000",
}
_refused: set[str] = set()


def _options(problem: Problem, lanes: int, heft: int) -> dict[str, Any]:
    mixture = problem._likelihood.groups > 1
    if lanes > 1:
        return _SUMS | _UNSPLIT | ({} if mixture else _BRISK)
    tiny = not mixture and problem._likelihood.work(problem._data) * heft <= _TINY
    return _SUMS | _BRISK | (_UNOPTIMISED if tiny else {})


class Kernel:
    """`jax.jit` for a function of (problem, lanes, a solver or a setting, ...)."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.variants: dict[tuple[str, ...], Callable[..., Any]] = {}

    def __call__(self, problem: Problem, lanes: Any, *arguments: Any) -> Any:
        options = _options(problem, len(lanes), getattr(arguments[0], "_step_cost", 1))
        names = tuple(name for name in options if name not in _refused)
        if names not in self.variants:
            chosen = {name: options[name] for name in names}
            self.variants[names] = jax.jit(self.function, compiler_options=chosen)
        try:
            return self.variants[names](problem, lanes, *arguments)
        except jax.errors.JaxRuntimeError as error:
            # XLA's options come and go between releases. They are only hints, so do without.
            unknown = {name for name in names if name in str(error)}
            if not unknown:
                raise
            _refused.update(unknown)
            return self(problem, lanes, *arguments)
