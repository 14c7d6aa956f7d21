"""Complex algebra on sets of state vectors, which are held as the rows of one real array.

XLA vectorises real arithmetic well and complex arithmetic badly, and a real matrix acts on the real
and the imaginary parts of all states in one product. The backward passes are written out: automatic
ones pad, concatenate and reduce, each of which takes longer on a CPU than that product.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

Rows = Float[Array, "sectors _halves _sets 2 columns _n"]
Matrices = tuple[tuple[np.ndarray, np.ndarray], ...]
Shape = tuple[int, ...]

_MOST_UNROLLED = 96


def as_rows(states: Complex[np.ndarray, "... columns n"]) -> Float[np.ndarray, "... 2 columns n"]:
    return np.stack([states.real, states.imag], axis=-3)


def as_states(rows: Rows) -> Complex[Array, "sectors halves sets columns n"]:
    return jax.lax.complex(rows[..., 0, :, :], rows[..., 1, :, :])


def turned(rows: Rows, factor: Any) -> Rows:
    """Return −i · factor · rows, for a real factor."""
    return (factor * np.array([[[1]], [[-1]]], rows.dtype)) * rows[..., ::-1, :, :]


class Factor(NamedTuple):
    """Complex numbers that multiply the elements of the states. `at` takes a row of a table."""

    real: Float[np.ndarray, "... 1 1 _n"]
    imag: Float[np.ndarray, "... 1 1 _n"] | None

    def __call__(self, rows: Rows) -> Rows:
        return self.real * rows if self.imag is None else self.real * rows - turned(rows, self.imag)

    def at(self, index: Array | int) -> "Factor":
        return jax.tree.map(lambda table: jnp.asarray(table)[index], self)

    def conjugate(self) -> "Factor":
        return Factor(self.real, None if self.imag is None else -self.imag)


def _parts(values: np.ndarray) -> tuple[np.ndarray, ...]:
    real = abs(values.imag).max(initial=0) <= 1e-13 * abs(values).max(initial=0)
    return (values.real, values.imag)[: 2 - real]


def as_factor(values: Complex[np.ndarray, "... _sets _n"]) -> Factor:
    real, *imag = (np.ascontiguousarray(part[..., None, None, :]) for part in _parts(values))
    return Factor(real, imag[0] if imag else None)


def as_matrices(matrix: np.ndarray) -> Matrices:
    """Prepare a matrix to act on the last axis, without its imaginary part if it has none."""
    return tuple((np.ascontiguousarray(p.mT), np.ascontiguousarray(p)) for p in _parts(matrix))


@jax.custom_vjp
def _product(rows: Rows, matrix: Array, transpose: Array) -> Rows:
    """Multiply by a constant. Its stored transpose halves the time of the backward product."""
    return (rows.reshape(*rows.shape[:2], -1, rows.shape[-1]) @ matrix).reshape(rows.shape)


_product.defvjp(
    lambda rows, matrix, transpose: (_product.fun(rows, matrix, transpose), transpose),
    lambda transpose, slope: (_product.fun(slope, transpose, transpose), None, None),
)


def times(rows: Rows, matrices: Matrices) -> Rows:
    real, *imag = (_product(rows, *pair) for pair in matrices)
    return real - turned(imag[0], 1) if imag else real


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def tapped(sets: tuple[range, ...], rows: Rows) -> tuple[Rows, list[Rows]]:
    """Return the rows, and these ranges of their sets."""
    return rows, [rows[:, :, each.start : each.stop] for each in sets]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def added(sets: tuple[range, ...], rows: Rows, pieces: list[Rows]) -> Rows:
    """Add pieces to these ranges of the sets, in place."""
    for each, piece in zip(sets, pieces, strict=True):
        piece += rows[:, :, each.start : each.stop]
        rows = jax.lax.dynamic_update_slice_in_dim(rows, piece, each.start, 2)
    return rows


tapped.defvjp(lambda *given: (tapped.fun(*given), ()), lambda sets, _, s: (added.fun(sets, *s),))
added.defvjp(lambda *given: (added.fun(*given), ()), lambda sets, _, s: tapped.fun(sets, s))


def resized(values: Array, shape: Shape) -> Array:
    """Broadcast to a shape, or sum over the axes that are of length one in it."""
    return values if values.shape == shape else _resized(values.shape, shape, values)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
@functools.partial(jax.jit, static_argnums=(0, 1))
def _resized(old: Shape, new: Shape, values: Array) -> Array:
    axes = tuple(axis for axis in range(len(old)) if new[axis] < old[axis])
    if math.prod(old[axis] for axis in axes) > _MOST_UNROLLED:
        return values.sum(axes, keepdims=True)
    for axis in axes:
        values = functools.reduce(jax.lax.add, jax.lax.split(values, [1] * old[axis], axis))
    return jnp.broadcast_to(values, new)


_resized.defvjp(
    lambda *given: (_resized.fun(*given), ()), lambda old, new, _, s: (_resized.fun(new, old, s),)
)
