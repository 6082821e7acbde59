"""Keep batched factorisations off XLA's thread pool, where they can deadlock.

In jaxlib 0.10, a LAPACK call on a large batch of matrices hands pieces of the batch to XLA's pool
and blocks until they are done. The call itself often runs on a thread of that pool. Once every
thread is in such a call, none is left to do the pieces. A call on one matrix, or on a cheap batch,
does its own work. So each larger call becomes a loop over slices of that size, whoever wrote it:
a user's likelihood, its derivatives or a solver.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxlik.core.arrays import Tree
from jaxlik.core.tracing.jaxprs import all_equations, opened, rewritten

_CAN_DEADLOCK = jax.__version_info__ < (0, 12)
_INLINE_OPERATIONS = 200_000
"""jaxlib runs a batch on the calling thread if it expects fewer operations than this."""
_CUBES = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), 2),
    **dict.fromkeys(("eigh", "qr", "geqrf", "geqp3", "householder_product", "ormqr"), 8),
    **dict.fromkeys(("eig", "svd", "schur", "hessenberg", "tridiagonal", "tridiagonal_solve"), 32),
}
"""For each primitive, more than jaxlib's estimate for one n by n matrix, in units of n^3."""


def uses_lapack(program: ClosedJaxpr) -> bool:
    return any(equation.primitive.name in _CUBES for equation in all_equations(program))


@functools.cache
def load_lapack() -> None:
    """JAX loads LAPACK when it first lowers a call. A program from the disk skips that step."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))


def _batch_and_limit(equation: JaxprEqn) -> tuple[tuple[int, ...], int]:
    """The shape of a LAPACK call's batch, and how many of its matrices one call may take."""
    shapes = [jnp.shape(variable.aval) for variable in equation.invars]  # type: ignore[arg-type]
    rank = len(shapes[0]) - (1 if equation.primitive.name == "tridiagonal_solve" else 2)
    longest = max(side for shape in shapes for side in shape[rank:])
    cost = _CUBES[equation.primitive.name] * math.prod(shapes[0][rank:]) * longest
    return shapes[0][:rank], max(_INLINE_OPERATIONS // max(cost, 1), 1)


def _call_of(equation: JaxprEqn) -> Callable[..., Tree]:
    return functools.partial(equation.primitive.bind, **equation.params)


def _in_slices(equation: JaxprEqn) -> Callable[..., Tree] | None:
    if equation.primitive.name not in _CUBES:
        return None
    batch, limit = _batch_and_limit(equation)
    count = math.prod(batch)
    if count <= limit:
        return None
    slices = -(-count // limit)
    length = -(-count // slices)

    def cut(operand: Tree) -> Tree:
        flat = operand.reshape(count, *operand.shape[len(batch) :])
        spare = [(0, slices * length - count)] + [(0, 0)] * (flat.ndim - 1)
        return jnp.pad(flat, spare, mode="edge").reshape(slices, length, *flat.shape[1:])

    def join(result: Tree) -> Tree:
        own = result.shape[2:]
        return result.reshape(slices * length, *own)[:count].reshape(*batch, *own)

    def looped(*operands: Tree) -> Tree:
        results = jax.lax.map(lambda each: _call_of(equation)(*each), tuple(map(cut, operands)))
        return jax.tree.map(join, results)

    return looped


def without_deadlock(program: ClosedJaxpr) -> ClosedJaxpr:
    """A traced program that computes the same, and never waits for XLA's pool."""
    return rewritten(program, _in_slices) if _CAN_DEADLOCK else program


def safe_under_vmap(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same care for a function inside a user's own `jit` and `vmap`, but not for its derivative."""

    def careful(*arguments: Tree) -> Tree:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        plain, safe = opened(program), opened(rewritten(program, _at_any_batch))
        run: Tree = functools.partial(jax.core.eval_jaxpr, safe)
        if safe is not plain:
            run = jax.custom_jvp(
                lambda constants, *inputs: jax.core.eval_jaxpr(safe, constants, *inputs)
            )
            run.defjvp(functools.partial(jax.jvp, functools.partial(jax.core.eval_jaxpr, plain)))
        results = run(program.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return careful if _CAN_DEADLOCK else function


def _at_any_batch(equation: JaxprEqn) -> Callable[..., Tree] | None:
    if equation.primitive.name not in _CUBES:
        return None
    call = jax.custom_batching.custom_vmap(_in_slices(equation) or _call_of(equation))

    @call.def_vmap
    def _(size: int, batched: list[bool], *operands: Tree) -> tuple[Tree, Tree]:
        whole = [
            operand if has_axis else jnp.broadcast_to(operand, (size, *operand.shape))
            for operand, has_axis in zip(operands, batched, strict=True)
        ]
        results = safe_under_vmap(_call_of(equation))(*whole)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *operands: call(*operands)
