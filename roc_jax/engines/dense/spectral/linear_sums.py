"""Operators that are linear in the angles, laid out for products in each step's eigenbasis."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...split import Split
from ...task import Angles, Source


class LinearSums(eqx.Module):
    """Some Hermitian operators, each a constant matrix plus one for each angle in `controls`.

    Attributes:
        constant: Of shape (blocks, n, operators, n).
        linear: The same, with an axis for the controls in front.
    """

    constant: Split
    linear: Split
    controls: tuple[int, ...] = eqx.field(static=True)
    is_driven: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, sums: Sequence[Source]) -> None:
        everything = [each for one in sums for each in one]
        self.controls = tuple(sorted({each.control for each in everything} - {None}))  # type: ignore[type-var, arg-type]
        self.is_driven = tuple(any(each.control is not None for each in one) for one in sums)
        blocks, size, _ = everything[0].matrix.shape
        matrices = np.zeros((1 + len(self.controls), blocks, size, len(sums), size), complex)
        for index, one in enumerate(sums):
            for each in one:
                row = 0 if each.control is None else 1 + self.controls.index(each.control)
                matrices[row, :, :, index] += each.carrier(0) * each.matrix
        # A real symmetric matrix is diagonalised in about two thirds of the time.
        parts = Split.of(matrices if matrices.imag.any() else matrices.real).map(np.copy)
        self.constant, self.linear = parts.at(0), parts.at(np.s_[1:])

    def __call__(self, angles: Angles) -> Split:
        """Return the operators, of shape (steps, blocks, n, operators, n)."""
        if not self.controls:
            return self.constant.map(lambda x: jnp.broadcast_to(x, (len(angles), *x.shape)))
        own = angles @ self._selection(angles)
        return self.constant.at(None) + self.linear.map(lambda part: jnp.tensordot(own, part, 1))

    def by_angles(self, angles: Angles, cotangent: Split, owners: Sequence[int]) -> Angles:
        """Return the derivative of Σⱼ Re Tr(cotangentⱼ† E), where E is the operator `owners[j]`."""

        def overlaps(matrices: Array, others: Array) -> Array:
            return others.reshape(len(angles), -1) @ matrices.reshape(len(self.controls), -1).T

        linear = self.linear.map(jnp.asarray).taken(owners)
        own = overlaps(linear.real, cotangent.real)
        if linear.imag is not None:
            own += overlaps(linear.imag, cotangent.imag)
        return own @ self._selection(angles).T

    def _selection(self, angles: Angles) -> np.ndarray:
        return np.eye(angles.shape[1], dtype=angles.dtype)[:, list(self.controls)]
