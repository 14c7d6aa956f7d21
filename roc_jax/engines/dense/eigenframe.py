"""Each step's eigenbasis, with a derivative that holds on a degenerate spectrum too.

A change δH of H = V e V† turns the eigenvectors by δĤᵢⱼ / (eⱼ − eᵢ), where δĤ = V† δH V. That fails
where two levels coincide, as they do at zero drive or for identical qubits. There the eigenvectors
stay as they are, and the matrix of energies takes up the change instead:

    H + δH = V′ (e + N) V′†,    N = the part of δĤ within each set of coinciding levels.

N is zero, and exists only to carry that derivative (docs/method.md, "One step").

Several matrices of one step are held as (rows, matrices, columns). A product from either side is
then one product after a reshape, and needs no transposed copy, which takes XLA longer.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ..fusion import unfused
from ..task import differentiable_once

Matrices = Inexact[Array, "steps blocks n n"]
Several = Inexact[Array, "steps blocks n several _columns"]


class Eigenframe(NamedTuple):
    """V and V†, and the energies e with exp(−ie/2), which carry no derivative.

    `change` and `splitting` are zero, with the derivatives δĤ and N.
    """

    vectors: Matrices
    adjoint: Matrices
    energies: Float[Array, "steps blocks n"]
    half_phases: Complex[Array, "steps blocks n"]
    change: Matrices
    splitting: Matrices


def from_left(matrices: Matrices, several: Several) -> Several:
    flat = matrices @ several.reshape(*several.shape[:3], -1)
    return flat.reshape(*flat.shape[:3], *several.shape[3:])


def from_right(several: Several, matrices: Inexact[Array, "steps blocks n _"]) -> Several:
    flat = several.reshape(*several.shape[:2], -1, several.shape[-1]) @ matrices
    return flat.reshape(*several.shape[:-1], -1)


def gaps(energies: Float[Array, "steps blocks n"]) -> Float[Array, "steps blocks n n"]:
    """Return eᵢ − eⱼ."""
    return energies[..., :, None] - energies[..., None, :]


@jax.custom_jvp
def _diagonalised(hamiltonians: Matrices) -> Eigenframe:
    vectors, energies = jax.lax.linalg.eigh(hamiltonians, symmetrize_input=False)
    vectors, adjoint, phases = unfused(
        lambda v, e: (v, v.conj().mT, jnp.exp(-0.5j * e)), vectors, energies
    )
    zero = jnp.zeros_like(vectors)
    return Eigenframe(vectors, adjoint, energies, phases, zero, zero)


@_diagonalised.defjvp
def _diagonalised_jvp(primals: tuple, tangents: tuple) -> tuple[Eigenframe, Eigenframe]:
    frame = _diagonalised.fun(differentiable_once(primals[0]))
    change = frame.adjoint @ tangents[0] @ frame.vectors
    # Dividing by a gap g loses eps/g, and taking it for zero is off by g. Both are least at √eps.
    differences = gaps(frame.energies)
    coincide = abs(differences) < jnp.sqrt(jnp.finfo(differences.dtype).eps)
    rotation = change * jnp.where(coincide, 0, -1 / jnp.where(coincide, 1, differences))
    return frame, Eigenframe(
        vectors=frame.vectors @ rotation,
        adjoint=-rotation @ frame.adjoint,
        energies=jnp.zeros_like(frame.energies),
        half_phases=jnp.zeros_like(frame.half_phases),
        change=change,
        splitting=jnp.where(coincide, change, 0),
    )


def diagonalised(hamiltonians: Matrices) -> Eigenframe:
    frame = _diagonalised(hamiltonians)
    energies, half_phases = jax.lax.stop_gradient((frame.energies, frame.half_phases))
    return frame._replace(energies=energies, half_phases=half_phases)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(
    linear: Callable[..., Array], value: Array, carrier: Matrices, held: tuple[Array, ...]
) -> Array:
    """Return `value`, but add `linear(δcarrier, *held)` to its derivative. It is free forwards."""
    return value


@with_derivative.defjvp
def _with_derivative_jvp(linear: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, _, held = primals
    value_change, carrier_change, _ = tangents
    return value, value_change + linear(carrier_change, *held)


class Means(NamedTuple):
    """Fₚ = ∫₀¹ Lₚ(s) exp(iΔs) ds for each gap Δ, and its derivative by Δ."""

    values: Complex[Array, "steps blocks n moments n"]
    slopes: Complex[Array, "steps blocks n moments n"]


def mean_phases(frame: Eigenframe) -> Means:
    """Return F₀ in closed form. It is exp(ix) sin(x)/x with x = Δ/2.

    All n² sines and cosines are products of the n half phases.
    """

    def means(energies: Array, real: Array, imag: Array) -> Means:
        x = gaps(energies) / 2
        cosine = real[..., :, None] * real[..., None, :] + imag[..., :, None] * imag[..., None, :]
        sine = real[..., :, None] * imag[..., None, :] - imag[..., :, None] * real[..., None, :]
        small = abs(x) < 0.05
        inverse = 1 / jnp.where(small, 1, x)
        sinc = jnp.where(small, 1 - x**2 / 6 * (1 - x**2 / 20), sine * inverse)
        slope = jnp.where(small, -x / 3 * (1 - x**2 / 10), (cosine - sinc) * inverse)
        values = jax.lax.complex(cosine * sinc, sine * sinc)
        slopes = jax.lax.complex(cosine * slope - sine * sinc, sine * slope + cosine * sinc) / 2
        return Means(values[..., None, :], slopes[..., None, :])

    return unfused(means, frame.energies, frame.half_phases.real, frame.half_phases.imag)
