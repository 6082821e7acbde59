"""Compile a tiny job quickly, and any other well.

A single fit of a few dozen rows runs in well under a millisecond however it is compiled, so
optimising its code only delays the first answer.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxlik.core.problem import Problem

_TINY = 128
"""The most numbers that one evaluation of a tiny job touches."""

_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=10000000",
}


class Kernel:
    """`jax.jit` for a function of (problem, lanes, ...)."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.optimised = jax.jit(function)
        self.options = dict(_QUICK)
        self.quick = jax.jit(function, compiler_options=self.options)

    def __call__(self, problem: Problem, lanes: Any, *arguments: Any) -> Any:
        likelihood = problem._likelihood
        if len(lanes) > 1 or likelihood.groups > 1 or likelihood.work(problem._data) > _TINY:
            return self.optimised(problem, lanes, *arguments)
        try:
            return self.quick(problem, lanes, *arguments)
        except jax.errors.JaxRuntimeError as error:
            # XLA's options come and go between releases. They are only hints, so do without.
            kept = {name: value for name, value in self.options.items() if name not in str(error)}
            if kept == self.options:
                raise
            self.options, self.quick = kept, jax.jit(self.function, compiler_options=kept)
            return self(problem, lanes, *arguments)
