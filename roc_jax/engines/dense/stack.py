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
from jaxtyping import Array, Complex

from ..fusion import unfused

Stack = Complex[Array, "... _rows _columns blocks _steps"]
LARGEST_ELEMENTWISE = 12


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def contract(left: Stack, right: Stack, first: str, second: str, spread: int = 0) -> Stack:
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
        terms = (outer_sum(left[index], right[index], -4) for index in np.ndindex(shape[:spread]))
        return functools.reduce(jax.lax.add, terms)

    dtype = jnp.result_type(left, right)
    left, right = left.astype(dtype), right.astype(dtype)
    # A problem without noise has an empty stack of moments. The unrolled sum then has no first
    # term to start from, whereas the plain one gives zeros of the right shape.
    is_empty = left.size == 0 or right.size == 0
    if is_empty or _inner(left, first) > LARGEST_ELEMENTWISE:
        return plain(left, right)
    on_cpu = functools.partial(unfused, unrolled)
    return jax.lax.platform_dependent(left, right, cpu=on_cpu, default=plain)


def outer_sum(left: Array, right: Array, rows: int) -> Array:
    """Multiply matrices as a sum of outer products. `rows` counts their axis from the end."""
    terms = (
        jax.lax.mul(
            jax.lax.index_in_dim(left, k, left.ndim + rows + 1),
            jax.lax.index_in_dim(right, k, right.ndim + rows),
        )
        for k in range(right.shape[rows])
    )
    return functools.reduce(jax.lax.add, terms)


def _inner(left: Stack, view: str) -> int:
    return left.shape[-4 if view in "th" else -3]


def _viewed(stack: Stack, view: str) -> Stack:
    stack = stack.swapaxes(-3, -4) if view in "th" else stack
    return stack.conj() if view in "ch" else stack


def _toward(factor: Stack, left: Stack, right: Stack, first: str, second: str) -> Stack:
    """Return a product, summed over the axes along which `factor` was broadcast."""
    spread = max(left.ndim, right.ndim) - factor.ndim
    copies = math.prod(jnp.broadcast_shapes(left.shape[:-4], right.shape[:-4])[:spread])
    if copies * _inner(left, first) > 24:
        total = contract(left, right, first, second).sum(tuple(range(spread)))
    else:
        total = contract(left, right, first, second, spread)
    axes = tuple(axis for axis, size in enumerate(factor.shape) if size != total.shape[axis])
    return total.sum(axes, keepdims=True)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def product(left: Stack, right: Stack, adjoint: bool = False) -> Stack:
    """Return left · right, or left† · right."""
    return contract(left, right, "h" if adjoint else "n", "n")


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
