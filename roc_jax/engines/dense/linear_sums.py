"""Operators that are linear in the angles, laid out for products in each step's eigenbasis."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..task import Angles, Source


class LinearSums(eqx.Module):
    """Some operators, each a constant matrix plus one for each of the angles in `controls`."""

    constant: Inexact[np.ndarray, "blocks n operators n"]
    linear: Inexact[np.ndarray, "controls blocks n operators n"]
    controls: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, sums: Sequence[Source]) -> None:
        everything = [each for one in sums for each in one]
        self.controls = tuple(sorted({each.control for each in everything} - {None}))  # type: ignore[type-var, arg-type]
        blocks, size, _ = everything[0].matrix.shape
        matrices = np.zeros((1 + len(self.controls), blocks, size, len(sums), size), complex)
        for index, one in enumerate(sums):
            for each in one:
                row = 0 if each.control is None else 1 + self.controls.index(each.control)
                matrices[row, :, :, index] += each.carrier(0) * each.matrix
        # A real symmetric matrix is diagonalised in about two thirds of the time.
        matrices = matrices if matrices.imag.any() else matrices.real
        self.constant, self.linear = matrices[0], matrices[1:]

    def __call__(self, angles: Angles) -> Inexact[Array, "steps blocks n operators n"]:
        if not self.controls:
            return jnp.broadcast_to(self.constant, (len(angles), *self.constant.shape))
        return self.constant + jnp.tensordot(angles[:, np.array(self.controls)], self.linear, 1)
