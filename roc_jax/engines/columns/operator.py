"""A noise's operator on the column engine's rows, in the cheapest form that fits it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .rows import Factor, Matrices, Rows, as_factor, as_matrices, times


class Operator(eqx.Module):
    """A matrix in the drift's basis, which leads from sector `origins[s]` into sector s.

    In each stage it acts as it would after the drift has run for that stage's `delays`.
    """

    diagonal: Factor | None
    matrices: Matrices
    clock: Factor | None
    origins: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        blocks: Complex[np.ndarray, "sectors size size"],
        origins: tuple[int, ...],
        energies: Float[np.ndarray, "sectors halves n"],
        delays: Float[np.ndarray, " stages"],
    ) -> None:
        count, halves, size = energies.shape
        self.diagonal, self.matrices, self.clock, self.origins = None, (), None, origins

        def vanishes(part: np.ndarray) -> bool:
            return bool(abs(part).max() <= 1e-9 * abs(blocks).max())

        flat = energies.reshape(count, -1)
        if not vanishes(blocks * (flat[:, :, None] - flat[list(origins), None])):
            self.clock = as_factor(np.exp(-1j * np.multiply.outer(delays, energies[:, :, None])))
        if vanishes(blocks * (1 - np.eye(halves * size))):
            self.diagonal = as_factor(blocks.diagonal(0, 1, 2).reshape(count, halves, 1, size))
        elif vanishes(blocks * np.kron(1 - np.eye(halves), np.ones((size, size)))):
            blocks = blocks.reshape(count, halves, size, halves, size)
            self.matrices = as_matrices(np.einsum("shihj->shij", blocks))
        else:
            self.matrices = as_matrices(blocks[:, None])

    def __call__(self, rows: Rows, stage: Array | int) -> Rows:
        if self.clock is None:
            return self._applied(rows)
        clock = self.clock.at(stage)
        return clock.conjugate()(self._applied(clock(rows)))

    def _applied(self, rows: Rows) -> Rows:
        order = tuple(range(len(self.origins)))
        if self.origins != order:
            rows = rows[::-1] if self.origins == order[::-1] else rows[np.array(self.origins)]
        if self.diagonal is not None:
            return self.diagonal(rows)
        if self.matrices[0][0].shape[1] == rows.shape[1]:
            return times(rows, self.matrices)
        whole = times(jnp.concatenate(jnp.split(rows, 2, axis=1), axis=-1), self.matrices)
        return jnp.concatenate(jnp.split(whole, 2, axis=-1), axis=1)
