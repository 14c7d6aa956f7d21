"""A Chebyshev table of each step's propagator and moments, as functions of the amplitudes."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Float

from ..spec.covariance import legendre_transform
from .stack import Stack
from .symmetry import adjoint
from .task import Angles, Reach, Source

_TOLERANCE = 1e-12
_MAX_ENTRIES = 4e6


class Table(eqx.Module):
    """Turns all steps into one real matrix product.

    `coefficients` hold the real and the imaginary part of the propagator and of each moment.
    """

    coefficients: Float[np.ndarray, "2 rows n n blocks terms"]
    centre: Float[np.ndarray, " controls"]
    radius: Float[np.ndarray, " controls"]
    degrees: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __call__(self, angles: Angles) -> tuple[Stack, Stack]:
        basis = jnp.ones((), angles.dtype)
        for x, degrees in zip(((angles - self.centre) / self.radius).T, self.degrees, strict=True):
            basis = basis * _chebyshev(x, max(degrees) + 1)[np.array(degrees)]
        real, imag = jnp.tensordot(self.coefficients, basis, 1, precision="highest")
        values = jax.lax.complex(real, imag)
        return values[0], values[1:]


def _chebyshev(x: Float[jax.Array, " m"], count: int) -> Float[jax.Array, "count m"]:
    """Return T₀ to T_count−1, doubling their number with T_{n+j} = 2 Tₙ Tⱼ − T_{n−j}."""
    values = jnp.stack([jnp.ones_like(x), x])
    while len(values) < count:
        values = jnp.concatenate([values, 2 * values[-1] * values[1:] - values[-2::-1]])
    return values[:count]


def tabulate(
    drift: np.ndarray, controls: Source, rows: Sequence[tuple[Source, int]], reach: Reach
) -> Table | None:
    """Return the table for block-diagonal operators without carriers, unless it is too large.

    `rows` pairs each source with the number of its moments.
    """
    centre, radius = reach.mean(0), np.ptp(reach, axis=0) / 2
    orders = np.arange(2, 400)
    sizes = [2 + (abs(scipy.special.jv(orders, 2 * r)) > _TOLERANCE / 10).sum() + 1 for r in radius]
    entries = drift.size * (1 + sum(moments for _, moments in rows))
    if max(sizes) > 120 or np.prod(sizes, dtype=float) * entries > _MAX_ENTRIES:
        return None
    axes = (np.cos(np.pi * (np.arange(size) + 0.5) / size) for size in sizes)
    points = centre + radius * np.array(list(itertools.product(*axes)))

    def total(terms: Source) -> np.ndarray:
        ones = np.ones(len(points))
        factors = [(ones if t.control is None else points[:, t.control]) for t in terms]
        matrices = [term.carrier(0) * term.matrix for term in terms]
        return np.tensordot(np.transpose(factors), matrices, 1)

    energies, basis = np.linalg.eigh(drift + total(controls))
    gaps = energies[..., :, None] - energies[..., None, :]
    values = [(basis * np.exp(-1j * energies)[..., None, :]) @ adjoint(basis)]
    for source, moments in rows:
        elements = adjoint(basis) @ total(source) @ basis * np.exp(0.5j * gaps)
        shapes = np.moveaxis(legendre_transform(gaps, moments), -1, 0)
        values.extend(basis @ (elements * shapes) @ adjoint(basis))

    series = np.moveaxis(values, 1, 0).reshape(*sizes, -1)
    for axis, size in enumerate(sizes):
        series = scipy.fft.dct(series, axis=axis) / size
        np.moveaxis(series, axis, 0)[0] /= 2
    series = series.reshape(len(points), len(values), *drift.shape)
    kept = np.flatnonzero(abs(series).reshape(len(points), -1).max(1) > _TOLERANCE)
    if len(kept) > 100 + 20 * drift.shape[-1]:  # The series is then cheaper.
        return None
    series = series[kept].transpose(1, 3, 4, 2, 0)
    degrees = tuple(tuple(map(int, each)) for each in np.unravel_index(kept, sizes))
    return Table(np.array([series.real, series.imag]), centre, radius, degrees)
