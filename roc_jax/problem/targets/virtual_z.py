"""Calibration of the Z phases that a lab corrects in software."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

_MAX_SWEEPS = 500


class _Ascent(NamedTuple):
    """The state of the coordinate ascent, for all starts at once."""

    phases: Complex[Array, "starts k"]
    sweeps: Int[Array, ""] | int
    overlap: Float[Array, " starts"]
    previous_overlap: Float[Array, " starts"]


def best_phases(diagonal: Complex[Array, " k"], free: tuple[int, ...]) -> Complex[Array, " k"]:
    """Return the product z of the free qubits' phase gates that maximises |Σ z̄ · diagonal|.

    With the other qubits held, the sum is s₀ + exp(−iθ) s₁, from the states in which one qubit is 0
    and 1. It is largest, |s₀| + |s₁|, at θ = arg(s₁ s₀*). So sweeps over the qubits never lower it.
    No derivative is needed: at a maximum the overlap does not change with the phases.
    """
    size = len(diagonal)
    qubits = size.bit_length() - 1
    shifts = qubits - 1 - np.array(free)  # The first qubit is the most significant bit.
    bits = (np.arange(size) >> shifts[:, None]) & 1

    # A poor gate has several maxima, so the ascent starts from a grid of phases. The first free
    # qubit needs none, as it is solved for first. The offset avoids symmetric points, which may be
    # saddles.
    others = len(free) - 1
    points = max(2, int(16 ** (1 / max(others, 1))))
    grid = np.array(list(itertools.product(range(points), repeat=others)))
    starts = np.exp(2j * np.pi * (grid + 0.1) / points @ bits[1:])
    precision = jnp.finfo(diagonal.dtype).eps

    def sweep(state: _Ascent) -> _Ascent:
        phases = state.phases
        for is_one in bits.astype(bool):
            terms = phases.conj() * diagonal
            sum_one = jnp.where(is_one, terms, 0).sum(1, keepdims=True)
            sum_zero = jnp.where(~is_one, terms, 0).sum(1, keepdims=True)
            relative = sum_one * sum_zero.conj()
            rotation = jnp.where(abs(relative) > 0, relative / abs(relative), 1)
            phases = jnp.where(is_one, phases * rotation, phases)
        overlap = (abs(sum_one) + abs(sum_zero))[:, 0]
        return _Ascent(phases, state.sweeps + 1, overlap, previous_overlap=state.overlap)

    def improving(state: _Ascent) -> Array:
        improvement = jnp.max(state.overlap - state.previous_overlap)
        return (state.sweeps < _MAX_SWEEPS) & (improvement > 8 * size * precision)

    zeros = jnp.zeros(len(starts), precision.dtype)
    first = _Ascent(jnp.asarray(starts, diagonal.dtype), 0, zeros, previous_overlap=zeros - 1)
    last = jax.lax.while_loop(improving, sweep, first)
    return last.phases[jnp.argmax(last.overlap)]
