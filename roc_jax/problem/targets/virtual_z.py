"""Calibration of the Z phases that a lab corrects in software."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

_MAX_SWEEPS = 500


def best_phases(diagonal: Complex[Array, " k"], free: tuple[int, ...]) -> Complex[Array, " k"]:
    """Return the product z of the free qubits' phase gates that maximises |Σ z̄ · diagonal|.

    The best phase of one qubit has a closed form when the others are held, so sweeps over the
    qubits climb monotonically. They start from a grid, because a poor gate has several maxima.
    No derivative is needed: at a maximum the overlap does not change with the phases.
    """
    size = len(diagonal)
    bits = (np.arange(size) >> (size.bit_length() - 2 - np.array(free))[:, None]) & 1
    points = max(2, int(16 ** (1 / max(len(free) - 1, 1))))
    grid = np.array(list(itertools.product(range(points), repeat=len(free) - 1)))
    starts = np.exp(2j * np.pi * (grid + 0.1) / points @ bits[1:])
    precision = jnp.finfo(diagonal.dtype).eps

    def sweep(state: tuple) -> tuple:
        phases, count, overlap, _ = state
        for bit in bits.astype(bool):
            terms = phases.conj() * diagonal
            on, off = (jnp.where(side, terms, 0).sum(1, keepdims=True) for side in (bit, ~bit))
            turn = on * off.conj()
            turn = jnp.where(abs(turn) > 0, turn / abs(turn), 1)
            phases = jnp.where(bit, phases * turn, phases)
        return phases, count + 1, (abs(on) + abs(off))[:, 0], overlap

    def climbing(state: tuple) -> Array:
        _, count, overlap, before = state
        return (count < _MAX_SWEEPS) & (jnp.max(overlap - before) > 8 * size * precision)

    zeros = jnp.zeros(len(starts), precision.dtype)
    state = (jnp.asarray(starts, diagonal.dtype), 0, zeros, zeros - 1)
    phases, _, overlap, _ = jax.lax.while_loop(climbing, sweep, state)
    return phases[jnp.argmax(overlap)]
