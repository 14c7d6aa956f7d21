"""Algebra on stacks of small matrices, of shape (..., rows, columns, blocks, steps).

With the steps last, a product is elementwise work that vectorises over them. That is several times
faster than a batch of tiny complex matrix products. The backward passes are written out, because
automatic ones would copy and transpose the stacks.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .task import differentiable_once

Stack = Complex[Array, "... _rows _columns blocks _steps"]
_LARGEST_ELEMENTWISE = 12


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _contract(left: Stack, right: Stack, first: str, second: str, spread: int = 0) -> Stack:
    """Multiply two factors, each as it is ("n"), transposed ("t"), conjugated ("c") or both ("h").

    The first `spread` axes of the product are summed.
    """

    def plain(left: Stack, right: Stack) -> Stack:
        factors = _viewed(left, first), _viewed(right, second)
        return jnp.einsum("...ijbm,...jkbm->...ikbm", *factors).sum(tuple(range(spread)))

    def unrolled(left: Stack, right: Stack) -> Stack:
        left, right = _viewed(left, first), _viewed(right, second)
        shape = jnp.broadcast_shapes(left.shape[:-4], right.shape[:-4])
        left, right = (jnp.broadcast_to(x, shape + x.shape[-4:]) for x in (left, right))
        terms = (
            jax.lax.mul(
                jax.lax.index_in_dim(a, k, a.ndim - 3), jax.lax.index_in_dim(b, k, b.ndim - 4)
            )
            for a, b in ((left[index], right[index]) for index in np.ndindex(shape[:spread]))
            for k in range(left.shape[-3])
        )
        return functools.reduce(jax.lax.add, terms)

    def apart(left: Stack, right: Stack) -> Stack:
        """XLA would fuse neighbours into the sum, and redo them for each term, at a tenth of the
        speed. It cannot fuse across a condition whose value it does not know."""
        always = jax.lax.optimization_barrier(np.bool_(True))
        shape = jax.eval_shape(plain, left, right)
        return jax.lax.cond(always, unrolled, lambda *_: jnp.zeros_like(shape), left, right)

    dtype = jnp.result_type(left, right)
    left, right = left.astype(dtype), right.astype(dtype)
    if left.shape[-4 if first in "th" else -3] > _LARGEST_ELEMENTWISE:
        return plain(left, right)
    return jax.lax.platform_dependent(left, right, cpu=apart, default=plain)


def _viewed(stack: Stack, view: str) -> Stack:
    stack = stack.swapaxes(-3, -4) if view in "th" else stack
    return stack.conj() if view in "ch" else stack


def _toward(factor: Stack, left: Stack, right: Stack, first: str, second: str) -> Stack:
    """Return a product, summed over the axes along which `factor` was broadcast."""
    spread, terms = (
        max(left.ndim, right.ndim) - factor.ndim,
        left.shape[-4 if first in "th" else -3],
    )
    if math.prod(jnp.broadcast_shapes(left.shape[:-4], right.shape[:-4])[:spread]) * terms > 16:
        total = _contract(left, right, first, second).sum(tuple(range(spread)))
    else:
        total = _contract(left, right, first, second, spread)
    axes = tuple(axis for axis, size in enumerate(factor.shape) if size < total.shape[axis])
    return total.sum(axes, keepdims=True)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def product(left: Stack, right: Stack, adjoint: bool = False) -> Stack:
    """Return left · right, or left† · right."""
    return _contract(left, right, "h" if adjoint else "n", "n")


def _product_backward(adjoint: bool, factors: tuple, slope: Stack) -> tuple[Stack, Stack]:
    left, right = factors
    if adjoint:
        return _toward(left, right, slope, "c", "h"), _toward(right, left, slope, "c", "n")
    return _toward(left, slope, right, "n", "t"), _toward(right, left, slope, "t", "n")


product.defvjp(
    lambda left, right, adjoint: (product.fun(left, right, adjoint), (left, right)),
    _product_backward,
)


def identity(like: Stack) -> Stack:
    eye = np.eye(like.shape[-3], dtype=like.dtype)[:, :, None, None]
    return jnp.broadcast_to(eye, like.shape)


def _in_sequence(steps: Stack) -> tuple[Stack, Stack]:
    """Run along several stretches of the pulse at once, and then join the stretches."""
    count = steps.shape[-1]
    length = max(n for n in range(1, int(count**0.5) + 1) if count % n == 0)

    def scan(factors: Stack) -> tuple[Stack, Stack]:
        def advance(total: Stack, factor: Stack) -> tuple[Stack, Stack]:
            return product(factor, total), total

        return jax.lax.scan(advance, identity(factors[0]), factors)[::-1]

    local, stretches = scan(jnp.moveaxis(steps.reshape(*steps.shape[:3], -1, length), -1, 0))
    starts, total = scan(jnp.moveaxis(stretches, -1, 0)[..., None])
    totals = product(local, starts[..., 0].transpose(1, 2, 3, 0))
    return jnp.moveaxis(totals, 0, -1).reshape(steps.shape), total


def _in_parallel(steps: Stack) -> tuple[Stack, Stack]:
    def double(level: Array, totals: Stack) -> Stack:
        """Each step holds the product of the last 2^level steps, and then of twice as many."""
        earlier = jnp.roll(totals, 2**level, axis=-1)
        joined = jnp.einsum("ijbm,jkbm->ikbm", totals, earlier)
        return jnp.where(np.arange(count) >= 2**level, joined, totals)

    count = steps.shape[-1]
    totals = jax.lax.fori_loop(0, (count - 1).bit_length(), double, steps)
    return jnp.concatenate([identity(steps)[..., :1], totals[..., :-1]], axis=-1), totals[..., -1:]


@jax.custom_vjp
def accumulate(steps: Stack) -> tuple[Stack, Stack]:
    """Return the product of the unitary steps before each step, and that of all."""
    return jax.lax.platform_dependent(steps, cpu=_in_sequence, default=_in_parallel)


def _accumulate_forward(steps: Stack) -> tuple[tuple[Stack, Stack], tuple]:
    totals = accumulate.fun(differentiable_once(steps))
    return totals, (steps, *totals)


def _accumulate_backward(saved: tuple, slopes: tuple[Stack, Stack]) -> tuple[Stack]:
    """δUₘ = Uₘ Σ_{j<m} U†ⱼ P†ⱼ δPⱼ Uⱼ is a sum, so the backward pass has no sequential products."""
    steps, before, total = saved
    turns = _contract(before, slopes[0], "t", "n")
    later = _contract(total, slopes[1], "t", "n") + earlier_sum(turns[..., ::-1])[..., ::-1]
    after = jnp.concatenate([before[..., 1:], total], axis=-1)
    return (_contract(_contract(after, later, "c", "n"), before, "n", "t"),)


accumulate.defvjp(_accumulate_forward, _accumulate_backward)


def earlier_sum(stack: Stack) -> Stack:
    """Return the sum of the steps before each step."""
    return jnp.cumsum(stack, axis=-1) - stack


@jax.custom_vjp
def constant_product(matrix: Array, transpose: Array, values: Float[Array, "n m"]) -> Array:
    """Multiply by a constant matrix. Its stored transpose spares transposing the larger factor."""
    return matrix @ values


constant_product.defvjp(
    lambda matrix, transpose, values: (matrix @ values, transpose),
    lambda transpose, slope: (None, None, transpose @ slope),
)
