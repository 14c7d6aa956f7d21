"""Complex algebra on the columns, in real numbers (docs/method.md, "Real arithmetic").

    (P + iQ)(x + iy) = (Px − Qy) + i (Py + Qx)

XLA vectorises real arithmetic well and complex arithmetic badly. And where Q = 0, one real product
acts on x and y of all columns at once.

The backward passes here are written by hand. The automatic ones pad, concatenate and reduce, each
of which takes longer on a CPU than that product. In their formulas, x̄ is the cotangent of x: the
derivative of the cost by x.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

# All sets of columns. The axis of length 2 holds the real and the imaginary part. A state's n
# components come last, so that all states of a half make one matrix for a product from the right.
Columns = Float[Array, "sectors _halves _sets 2 columns _n"]
Shape = tuple[int, ...]

_SET_AXIS = 2
# A sum of up to this many slices is written out as additions. A longer one is left as a reduction.
_MOST_UNROLLED = 96


def as_real(states: Complex[np.ndarray, "... columns n"]) -> Float[np.ndarray, "... 2 columns n"]:
    return np.stack([states.real, states.imag], axis=-3)


def as_complex(columns: Columns) -> Complex[Array, "sectors halves sets columns n"]:
    return jax.lax.complex(columns[..., 0, :, :], columns[..., 1, :, :])


def times_minus_i(columns: Columns, scale: Any = 1) -> Columns:
    """Return −i · scale · columns for a real scale, by −i (x + iy) = y − ix."""
    signs = np.array([[[1]], [[-1]]], columns.dtype)
    return (scale * signs) * columns[..., ::-1, :, :]


def swap_halves(columns: Columns) -> Columns:
    """Exchange the two halves of each sector. A sector in one piece stays as it is."""
    return columns[:, ::-1]


def _is_real(values: np.ndarray) -> bool:
    return bool(abs(values.imag).max(initial=0) <= 1e-13 * abs(values).max(initial=0))


class DiagonalMatrix(NamedTuple):
    """Complex numbers that multiply the columns element by element. `imag` is None for zero."""

    real: Float[np.ndarray, "... 1 1 _n"]
    imag: Float[np.ndarray, "... 1 1 _n"] | None

    def __call__(self, columns: Columns) -> Columns:
        if self.imag is None:
            return self.real * columns
        return self.real * columns - times_minus_i(columns, self.imag)

    def at(self, stage: Array | int) -> "DiagonalMatrix":
        """Return the matrix of one stage, where the first axis runs over the stages."""
        return jax.tree.map(lambda part: jnp.asarray(part)[stage], self)

    def conjugate(self) -> "DiagonalMatrix":
        return DiagonalMatrix(self.real, None if self.imag is None else -self.imag)


def diagonal_matrix(values: Complex[np.ndarray, "... _sets _n"]) -> DiagonalMatrix:
    def shaped(part: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(part[..., None, None, :])

    return DiagonalMatrix(shaped(values.real), None if _is_real(values) else shaped(values.imag))


class _RealMatrix(NamedTuple):
    """A real matrix P for each half of each sector, stored in both layouts."""

    transposed: Float[np.ndarray, "sectors halves n n"]
    plain: Float[np.ndarray, "sectors halves n n"]


class FullMatrix(NamedTuple):
    """A constant complex matrix for each half of each sector. `imag` is None for zero."""

    real: _RealMatrix
    imag: _RealMatrix | None

    @property
    def halves(self) -> int:
        return self.real.plain.shape[1]

    def __call__(self, columns: Columns) -> Columns:
        from_real = _product(columns, self.real)
        if self.imag is None:
            return from_real
        return from_real - times_minus_i(_product(columns, self.imag))


def full_matrix(values: np.ndarray) -> FullMatrix:
    def stored(part: np.ndarray) -> _RealMatrix:
        return _RealMatrix(np.ascontiguousarray(part.mT), np.ascontiguousarray(part))

    return FullMatrix(stored(values.real), None if _is_real(values) else stored(values.imag))


def _from_the_right(columns: Columns, matrix: Any) -> Columns:
    sectors, halves, *_, size = columns.shape
    return (columns.reshape(sectors, halves, -1, size) @ matrix).reshape(columns.shape)


@jax.custom_vjp
def _product(columns: Columns, matrix: _RealMatrix) -> Columns:
    """Return y = P x, for a constant P.

    The backward pass is x̄ = Pᵀ ȳ. It is written by hand to use the layout that is stored for it,
    which halves the time of that product.
    """
    return _from_the_right(columns, matrix.transposed)


def _product_forward(columns: Columns, matrix: _RealMatrix) -> tuple[Columns, Any]:
    return _from_the_right(columns, matrix.transposed), matrix.plain


def _product_backward(plain: Any, cotangent: Columns) -> tuple[Columns, None]:
    return _from_the_right(cotangent, plain), None


_product.defvjp(_product_forward, _product_backward)


def _read(sets: tuple[range, ...], columns: Columns) -> tuple[Columns, list[Columns]]:
    return columns, [columns[:, :, each.start : each.stop] for each in sets]


def _add(sets: tuple[range, ...], columns: Columns, pieces: list[Columns]) -> Columns:
    for each, piece in zip(sets, pieces, strict=True):
        total = piece + columns[:, :, each.start : each.stop]
        columns = jax.lax.dynamic_update_slice_in_dim(columns, total, each.start, _SET_AXIS)
    return columns


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def read_sets(sets: tuple[range, ...], columns: Columns) -> tuple[Columns, list[Columns]]:
    """Return the columns x, and the piece p = x[r] for each range r of their sets.

    The backward pass is x̄[r] += p̄, in place. The automatic one would pad each p̄ with zeros to the
    size of x. Go on with the returned columns: that gives the backward pass an x̄ to add to.
    """
    return _read(sets, columns)


def _read_forward(sets: tuple[range, ...], columns: Columns) -> tuple:
    return _read(sets, columns), None


def _read_backward(sets: tuple[range, ...], _: None, cotangents: tuple) -> tuple[Columns]:
    of_columns, of_pieces = cotangents
    return (_add(sets, of_columns, of_pieces),)


read_sets.defvjp(_read_forward, _read_backward)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def add_to_sets(sets: tuple[range, ...], columns: Columns, pieces: list[Columns]) -> Columns:
    """Return the columns after x[r] += p in place, for each range r of sets and its piece p.

    The backward pass is p̄ = x̄[r], and leaves x̄ as it is. The automatic one would first clear x̄[r],
    and then add it back, padded to the size of x.
    """
    return _add(sets, columns, pieces)


def _add_forward(sets: tuple[range, ...], columns: Columns, pieces: list[Columns]) -> tuple:
    return _add(sets, columns, pieces), None


def _add_backward(sets: tuple[range, ...], _: None, cotangent: Columns) -> tuple:
    return _read(sets, cotangent)


add_to_sets.defvjp(_add_forward, _add_backward)


def broadcast_or_sum(values: Array, shape: Shape) -> Array:
    """Broadcast to a shape, or sum over the axes that are of length one in it.

    Each of the two is the other's backward pass: y = (x, x, …) has x̄ = Σᵢ ȳᵢ. The automatic pass
    would make that sum a reduction. Here a short one is additions of slices, which XLA can fuse.
    """
    return values if values.shape == shape else _resize_with_transpose(values.shape, shape, values)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _resize(old: Shape, new: Shape, values: Array) -> Array:
    summed_axes = tuple(axis for axis in range(len(old)) if new[axis] < old[axis])
    if math.prod(old[axis] for axis in summed_axes) > _MOST_UNROLLED:
        return values.sum(summed_axes, keepdims=True)
    for axis in summed_axes:
        slices = jax.lax.split(values, [1] * old[axis], axis)
        values = functools.reduce(jax.lax.add, slices)
    return jnp.broadcast_to(values, new)


def _resize_forward(old: Shape, new: Shape, values: Array) -> tuple[Array, None]:
    return _resize(old, new, values), None


def _resize_backward(old: Shape, new: Shape, _: None, cotangent: Array) -> tuple[Array]:
    return (_resize(new, old, cotangent),)


_resize_with_transpose = jax.custom_vjp(_resize, nondiff_argnums=(0, 1))
_resize_with_transpose.defvjp(_resize_forward, _resize_backward)
