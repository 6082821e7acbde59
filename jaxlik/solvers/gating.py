"""Work that few steps need. Under `vmap`, a plain `cond` would do it at every step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import Array
from jaxlik.core.tracing.jaxprs import opened


def only_if(needed: Array, function: Callable[[], Array]) -> Array:
    """`function()` where `needed`, else zeros. A block in which no lane needs it skips the work."""
    # JAX's caches can keep the rule below, so it holds a trace, and no part of the model.
    program, result = jax.make_jaxpr(function, return_shape=True)()
    body = opened(program)

    def run(*captured: Array) -> Array:
        return jax.core.eval_jaxpr(body, captured)[0]

    @jax.custom_batching.custom_vmap
    def gated(needed: Array, *captured: Array) -> Array:
        return jax.lax.cond(needed, lambda: run(*captured), lambda: jnp.zeros(result.shape))

    @gated.def_vmap
    def _(lanes: int, batched: list[bool], needed: Array, *captured: Array) -> tuple[Array, bool]:
        each = jax.vmap(run, tuple(0 if flag else None for flag in batched[1:]), axis_size=lanes)
        nothing = jnp.zeros((lanes, *result.shape))
        return jax.lax.cond(needed.any(), lambda: each(*captured), lambda: nothing), True

    return gated(needed, *program.consts)
