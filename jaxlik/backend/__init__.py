"""Evaluate a likelihood, run solvers on it, and examine their ends, in compiled code.

The rest of jaxlik uses only the names here. `protocol` says what a backend must do. `plain` does it
in the simplest way, and `tuned`, the default, does the same faster.
"""

from jaxlik.backend.blas import blas_threads_for, one_blas_thread
from jaxlik.backend.environment import cores, current_device, processor, software
from jaxlik.backend.lanes import solver_code
from jaxlik.backend.lapack import safe_under_vmap
from jaxlik.backend.mixed_precision import traced_run
from jaxlik.backend.protocol import Plan, Program, Watch
from jaxlik.backend.selection import (
    block_width,
    derivatives_at,
    evaluate,
    examiner,
    prepare,
    values_at,
)
from jaxlik.backend.stages import through_stages

__all__ = [
    "Plan",
    "Program",
    "Watch",
    "blas_threads_for",
    "block_width",
    "cores",
    "current_device",
    "derivatives_at",
    "evaluate",
    "examiner",
    "one_blas_thread",
    "prepare",
    "processor",
    "safe_under_vmap",
    "software",
    "solver_code",
    "through_stages",
    "traced_run",
    "values_at",
]
