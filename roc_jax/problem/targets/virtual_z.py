"""Calibration of the phases that a lab corrects in software.

After the gate W, each free phase θₙ multiplies the states that its mask marks. So the goal is
diag(z) · W, with z = exp(i Σₙ θₙ maskₙ). With the amplitudes aᵢ = (M W†)ᵢᵢ / k of the propagator's
block M, the fidelity is |Σ z̄ᵢ aᵢ|² = z† Q z, where Q = a a†. Over an ensemble, or under
dissipation, Q is the mean of a a†, and one set of phases has to serve for all.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

_MOST_SWEEPS = 500
_MOST_STARTS = 64


class _Climb(NamedTuple):
    """The state of all starts, with their fidelity after this sweep and after the one before."""

    phases: Complex[Array, "starts k"]
    sweeps: Int[Array, ""] | int
    fidelity: Float[Array, " starts"]
    previous: Float[Array, " starts"]


def _starting_phases(masks: Bool[np.ndarray, "free k"]) -> Complex[np.ndarray, "starts k"]:
    """Return a grid over all phases but the first, which the first sweep sets anyway.

    It is shifted a little, so that no start sits on a saddle of a symmetric gate.
    """
    others = len(masks) - 1
    points = max(2, int(16 ** (1 / max(others, 1))))
    if points**others <= _MOST_STARTS:
        grid = np.array(list(itertools.product(range(points), repeat=others)))
    else:
        grid = np.random.default_rng(0).integers(points, size=(_MOST_STARTS, others))
    return np.exp(2j * np.pi * (grid + 0.1) / points @ masks[1:])


def best_phases(
    overlaps: Complex[Array, "k k"], masks: Bool[np.ndarray, "free k"]
) -> Complex[Array, " k"]:
    """Return the z that maximises z† Q z, for Q = `overlaps`. It carries no derivative.

    The best value of one phase has a closed form when the others are held, so sweeps over the
    phases climb monotonically. They start from a grid, because a poor gate has several maxima.
    """
    overlaps = jax.lax.stop_gradient(overlaps)
    resolution = 8 * len(overlaps) * jnp.finfo(overlaps.dtype).eps

    def rotated(phases: Array) -> Array:
        return phases.conj()[:, :, None] * overlaps * phases[:, None, :]

    def sweep(climb: _Climb) -> _Climb:
        phases = climb.phases
        for mask in masks:
            # Only the block between the marked states and the others depends on this phase.
            between = jnp.sum(rotated(phases) * np.outer(mask, ~mask), axis=(1, 2))[:, None]
            turn = jnp.where(abs(between) > 0, between / abs(between), 1)
            phases = jnp.where(mask, phases * turn, phases)
        fidelity = jnp.sum(rotated(phases), axis=(1, 2)).real
        return _Climb(phases, climb.sweeps + 1, fidelity, climb.fidelity)

    def still_climbing(climb: _Climb) -> Array:
        gain = jnp.max(climb.fidelity - climb.previous)
        return (climb.sweeps < _MOST_SWEEPS) & (gain > resolution)

    starts = jnp.asarray(_starting_phases(masks), overlaps.dtype)
    zeros = jnp.zeros(len(starts), resolution.dtype)
    top = jax.lax.while_loop(still_climbing, sweep, _Climb(starts, 0, zeros, zeros - 1))
    return top.phases[jnp.argmax(top.fidelity)]


def with_derivative(
    phases: Complex[Array, " k"], overlaps: Complex[Array, "k k"], masks: Bool[np.ndarray, "free k"]
) -> Complex[Array, " k"]:
    """Return the best phases again, but now as a differentiable function of Q.

    The fidelity that they maximise needs no such derivative. Any other figure does, such as that of
    an ensemble's worst member. A step of Newton's method from the maximum goes nowhere, and its
    derivative is that of the maximum itself.
    """
    rotated = phases.conj()[:, None] * overlaps * phases
    differences = masks[:, :, None].astype(float) - masks[:, None, :]
    slope = jnp.einsum("nij,ij->n", differences, rotated.imag)
    curvature = jnp.einsum("nij,mij,ij->nm", differences, differences, rotated.real)
    # The pseudo-inverse leaves a phase alone if the fidelity does not depend on it.
    step = jnp.linalg.pinv(jax.lax.stop_gradient(curvature), rtol=1e-9, hermitian=True) @ slope
    return phases * jnp.exp(1j * (step - jax.lax.stop_gradient(step)) @ masks)
