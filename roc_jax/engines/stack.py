"""Algebra on stacks of small matrices, of shape (..., rows, columns, blocks, steps).

With the steps last, a product is elementwise work that vectorises over them. That is several times
faster than a batch of tiny complex matrix products. The backward passes are written out, because
automatic ones would copy and transpose the stacks.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

Stack = Complex[Array, "... rows columns blocks steps"]
_LARGEST_ELEMENTWISE = 12


def _contract(left: Array, right: Array, axes: tuple[int, ...]) -> Stack:
    """Sum a broadcast product, with real and imaginary parts in separate arrays."""
    real = left.real * right.real - left.imag * right.imag
    imag = left.real * right.imag + left.imag * right.real
    zero, axes = np.zeros((), real.dtype), tuple(axis % real.ndim for axis in axes)
    sums = jax.lax.reduce((real, imag), (zero, zero), _add_pairs, axes)
    return jax.lax.complex(*sums)


def _add_pairs(first: tuple, second: tuple) -> tuple[Array, Array]:
    return first[0] + second[0], first[1] + second[1]


@jax.custom_vjp
def _elementwise(left: Stack, right: Stack) -> Stack:
    return _contract(left[..., :, :, None, :, :], right[..., None, :, :, :, :], (-4,))


def _elementwise_backward(factors: tuple[Stack, Stack], slope: Stack) -> tuple[Stack, Stack]:
    slope = slope[..., :, None, :, :, :]
    left, right = factors[0][..., :, :, None, :, :], factors[1][..., None, :, :, :, :]

    def toward(factor: Stack, other: Array, axis: int) -> Stack:
        shape = jnp.broadcast_shapes(left.shape, right.shape)
        own = (1,) * (len(shape) - 1 - factor.ndim) + factor.shape
        axes = [a for a in range(-len(shape), 0) if a != axis]
        spread = [a for a, size in zip(axes, own, strict=True) if size < shape[a]]
        return _contract(slope, other, (*spread, axis)).reshape(factor.shape)

    return toward(factors[0], right, -3), toward(factors[1], left, -5)


_elementwise.defvjp(lambda *factors: (_elementwise.fun(*factors), factors), _elementwise_backward)


def product(left: Stack, right: Stack) -> Stack:
    if left.shape[-3] > _LARGEST_ELEMENTWISE:
        return jnp.einsum("...ijbm,...jkbm->...ikbm", left, right)
    return _elementwise(left, right)


def dagger(stack: Stack) -> Stack:
    return jax.lax.complex(stack.real.swapaxes(-3, -4), -stack.imag.swapaxes(-3, -4))


def identity(like: Stack) -> Stack:
    eye = np.eye(like.shape[-3], dtype=like.dtype)[:, :, None, None]
    return jnp.broadcast_to(eye, like.shape)


def _in_sequence(steps: Stack) -> tuple[Stack, Stack]:
    """Run along several stretches of the pulse at once, and then join the stretches."""
    count = steps.shape[-1]
    length = max(n for n in range(1, int(count**0.5) + 1) if count % n == 0)

    def scan(factors: Stack) -> tuple[Stack, Stack]:
        def advance(total: tuple, factor: tuple) -> tuple[tuple, tuple]:
            later = product(jax.lax.complex(*factor), jax.lax.complex(*total))
            return (later.real, later.imag), total

        one = identity(factors[0])
        total, before = jax.lax.scan(advance, (one.real, one.imag), (factors.real, factors.imag))
        return jax.lax.complex(*before), jax.lax.complex(*total)

    local, stretches = scan(jnp.moveaxis(steps.reshape(*steps.shape[:3], -1, length), -1, 0))
    starts, total = scan(jnp.moveaxis(stretches, -1, 0)[..., None])
    totals = product(local, starts[..., 0].transpose(1, 2, 3, 0))
    return jnp.moveaxis(totals, 0, -1).reshape(steps.shape), total


def _in_parallel(steps: Stack) -> tuple[Stack, Stack]:
    totals = jax.lax.associative_scan(lambda first, then: product(then, first), steps, axis=3)
    return jnp.concatenate([identity(steps)[..., :1], totals[..., :-1]], axis=-1), totals[..., -1:]


@jax.custom_vjp
def accumulate(steps: Stack) -> tuple[Stack, Stack]:
    """Return the product of the unitary steps before each step, and that of all."""
    return jax.lax.platform_dependent(steps, cpu=_in_sequence, default=_in_parallel)


def _accumulate_forward(steps: Stack) -> tuple[tuple[Stack, Stack], tuple]:
    totals = accumulate.fun(steps)
    return totals, (steps, *totals)


def _accumulate_backward(saved: tuple, slopes: tuple[Stack, Stack]) -> tuple[Stack]:
    """δUₘ = Uₘ Σ_{j<m} U†ⱼ P†ⱼ δPⱼ Uⱼ is a sum, so the backward pass has no sequential products."""
    steps, before, total = saved
    turns = product(before.swapaxes(0, 1), slopes[0])
    later = product(total.swapaxes(0, 1), slopes[1]) + earlier_sum(turns[..., ::-1])[..., ::-1]
    after = jnp.concatenate([before[..., 1:], total], axis=-1)
    return (product(product(after.conj(), later), before.swapaxes(0, 1)),)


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
