"""Complex matrices as a real and an imaginary array.

XLA's product of small real matrices runs at over twice the rate of its complex one, and its loops
over complex numbers use no vector instructions. A real matrix also saves half of each product.

Arrays have the steps first, as LAPACK gives them. Several matrices of one step are held as (rows,
matrices, columns). A product from either side is then one product after a reshape.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def _sum(first: Any, second: Any, sign: int = 1) -> Any:
    """Return first ± second, where `None` stands for zero."""
    if second is None:
        return first
    if first is None:
        return second if sign > 0 else jax.lax.neg(second)
    return first + second if sign > 0 else first - second


class Split(NamedTuple):
    """real + i · imag. Where `imag` is `None` the array is known to be real."""

    real: Any
    imag: Any = None

    @staticmethod
    def of(array: Any) -> "Split":
        return Split(array.real, array.imag) if np.iscomplexobj(array) else Split(array)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    def filled(self) -> "Split":
        """Return the same with both parts, as a loop needs for a value that may turn complex."""
        return Split(self.real, jnp.zeros_like(self.real) if self.imag is None else self.imag)

    def joined(self) -> Array:
        return self.real if self.imag is None else jax.lax.complex(self.real, self.imag)

    def map(self, linear: Callable[[Any], Any]) -> "Split":
        """Apply a real linear function, such as a reshape."""
        return Split(linear(self.real), None if self.imag is None else linear(self.imag))

    def at(self, index: Any) -> "Split":
        return self.map(lambda part: part[index])

    def reshape(self, *shape: int) -> "Split":
        return self.map(lambda part: part.reshape(shape))

    def swapped(self, first: int = -2, second: int = -1) -> "Split":
        return self.map(lambda part: part.swapaxes(first, second))

    def conj(self) -> "Split":
        return Split(self.real, _sum(None, self.imag, -1))

    def adjoint(self) -> "Split":
        return self.swapped().conj()

    def times_i(self) -> "Split":
        return Split(-self.filled().imag, self.real)

    def taken(self, indices: Sequence[int]) -> "Split":
        """Return some of several matrices, perhaps more than once."""
        if list(indices) == list(range(indices[0], indices[0] + len(indices))):
            return self.at(np.s_[:, :, :, indices[0] : indices[-1] + 1])
        wanted = np.s_[:, :, :, np.array(indices)]
        return self.map(lambda x: x.at[wanted].get(mode="promise_in_bounds"))

    def __add__(self, other: "Split") -> "Split":  # type: ignore[override]
        return Split(self.real + other.real, _sum(self.imag, other.imag))

    def __sub__(self, other: "Split") -> "Split":
        return Split(self.real - other.real, _sum(self.imag, other.imag, -1))

    def __mul__(self, other: "Split") -> "Split":  # type: ignore[override]
        return _bilinear(jax.lax.mul, self, other)

    def __matmul__(self, other: "Split") -> "Split":
        if self.imag is None or other.imag is None:
            return _bilinear(_matmul, self, other)
        # The smaller factor becomes a real matrix of twice its size. One real product then does
        # the work of four, and XLA compiles nothing to combine them.
        if self.real.size <= other.real.size:
            both = _matmul(self.embedded(), jnp.concatenate(other, axis=-2))
            return Split(*jnp.split(both, 2, axis=-2))
        both = _matmul(jnp.concatenate(self, axis=-1), other.conj().embedded())
        return Split(*jnp.split(both, 2, axis=-1))

    def embedded(self) -> Array:
        """Return the real matrices [[real, −imag], [imag, real]]."""
        left = jax.lax.concatenate([self.real, self.imag], self.real.ndim - 2)
        right = jax.lax.concatenate([-self.imag, self.real], self.real.ndim - 2)
        return jax.lax.concatenate([left, right], left.ndim - 1)


def _matmul(left: Array, right: Array) -> Array:
    batch = tuple(range(left.ndim - 2))
    return jax.lax.dot_general(left, right, (((left.ndim - 1,), (left.ndim - 2,)), (batch, batch)))


def _bilinear(product: Callable, left: Split, right: Split) -> Split:
    def term(first: Any, second: Any) -> Any:
        return None if first is None or second is None else product(first, second)

    return Split(
        _sum(term(left.real, right.real), term(left.imag, right.imag), -1),
        _sum(term(left.real, right.imag), term(left.imag, right.real)),
    )


def side_by_side(parts: Sequence[Split]) -> Split:
    """Join lists of several matrices."""
    if any(part.imag is not None for part in parts):
        parts = [part.filled() for part in parts]
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=3), *parts)


def from_left(matrices: Split, several: Split) -> Split:
    """Multiply each of several matrices, of shape (steps, blocks, rows, ..., columns)."""
    flat = matrices @ several.reshape(*several.shape[:3], -1)
    return flat.reshape(*flat.shape[:3], *several.shape[3:])


def from_right(several: Split, matrices: Split) -> Split:
    flat = several.reshape(*several.shape[:2], -1, several.shape[-1]) @ matrices
    return flat.reshape(*several.shape[:-1], -1)


def sum_of_products(left: Split, right: Split) -> Split:
    """Return Σⱼ Aⱼ Bⱼ of several matrices A and B, as one product with a long inner index."""
    steps, blocks, size = left.shape[:3]
    stacked = right.map(lambda part: jnp.moveaxis(part, 2, -2)).reshape(steps, blocks, -1, size)
    return left.reshape(steps, blocks, size, -1) @ stacked
