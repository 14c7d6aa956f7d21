"""Algebra on stacks of small matrices, of shape (..., rows, columns, blocks, steps).

With the steps last, a product is elementwise work that vectorises over them. That is several times
faster than a batch of tiny matrix products.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

Stack = Complex[Array, "... rows columns blocks steps"]
_LARGEST_ELEMENTWISE = 12


def product(left: Stack, right: Stack) -> Stack:
    if left.shape[-3] > _LARGEST_ELEMENTWISE:
        return jnp.einsum("...ijbm,...jkbm->...ikbm", left, right, precision="highest")
    return jnp.sum(left[..., :, :, None, :, :] * right[..., None, :, :, :, :], axis=-4)


def dagger(stack: Stack) -> Stack:
    return stack.conj().swapaxes(-3, -4)


def identity(like: Stack) -> Stack:
    eye = jnp.eye(like.shape[-3], dtype=like.dtype)[:, :, None, None]
    return jnp.broadcast_to(eye, like.shape)


def _in_sequence(steps: Stack) -> Stack:
    def advance(total: Array, step: Array) -> tuple[Array, Array]:
        total = product(step[..., None], total[..., None])[..., 0]
        return total, total

    totals = jax.lax.scan(advance, identity(steps)[..., 0], jnp.moveaxis(steps, -1, 0))[1]
    return jnp.moveaxis(totals, 0, -1)


def _in_parallel(steps: Stack) -> Stack:
    return jax.lax.associative_scan(lambda first, then: product(then, first), steps, axis=3)


@jax.custom_jvp
def accumulate(steps: Stack) -> Stack:
    """Return the products of the first 0, 1, …, all unitary steps."""
    totals = jax.lax.platform_dependent(steps, cpu=_in_sequence, default=_in_parallel)
    return jnp.concatenate([identity(steps)[..., :1], totals], axis=-1)


@accumulate.defjvp
def _accumulate_jvp(primals: tuple[Stack], tangents: tuple[Stack]) -> tuple[Stack, Stack]:
    """δUₘ = Uₘ Σ_{j<m} U†ⱼ₊₁ δPⱼ Uⱼ: a sum, so the backward pass needs no sequential products."""
    totals = accumulate(*primals)
    turns = product(dagger(totals[..., 1:]), product(tangents[0], totals[..., :-1]))
    return totals, product(totals, running_sum(turns))


def running_sum(stack: Stack) -> Stack:
    """Return the sums of the first 0, 1, …, all steps."""
    return jnp.pad(jnp.cumsum(stack, axis=-1), [(0, 0)] * (stack.ndim - 1) + [(1, 0)])
