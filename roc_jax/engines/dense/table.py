"""A Chebyshev table of each step's propagator and moments, as functions of the amplitudes."""

import functools
import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ...problem.spectra.covariance import legendre_transform
from ..symmetry import adjoint
from ..task import Angles, Reach, Source
from .stack import Stack

_TOLERANCE = 1e-12
_MOMENT_TOLERANCE = 1e-8
_MAX_ENTRIES = 4e6


class ChebyshevTable(eqx.Module):
    """Turns all steps into one real matrix product.

    `coefficients` hold the real and the imaginary part of the propagator and then of the moments,
    each with its transpose. Hermitian moments take one part: the mean of those two. The terms are
    sorted by size, and the moments need only the first.
    """

    coefficients: tuple[tuple[Float[np.ndarray, "entries terms"], np.ndarray], ...]
    centre: Float[np.ndarray, " controls"]
    radius: Float[np.ndarray, " controls"]
    degrees: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, angles: Angles) -> tuple[Stack, Stack]:
        basis = _basis(self.degrees, ((angles - self.centre) / self.radius).T)
        parts = [
            _product(*pair, basis[: len(pair[1])]).reshape(
                len(pair[0]) // np.prod(self.shape), *self.shape, len(angles)
            )
            for pair in self.coefficients
        ]
        if len(parts) == 3:
            mirror = parts[2].swapaxes(1, 2)
            parts[2:] = parts[2] + mirror, parts[2] - mirror
        return jax.lax.complex(parts[0][0], parts[1][0]), jax.lax.complex(*parts[2:])


@jax.custom_vjp
def _product(matrix: Array, transpose: Array, values: Float[Array, "n m"]) -> Array:
    """Multiply by a constant matrix. Its stored transpose spares transposing the larger factor."""
    return matrix @ values


_product.defvjp(
    lambda matrix, transpose, values: (matrix @ values, transpose),
    lambda transpose, slope: (None, None, transpose @ slope),
)


def _chebyshev(
    points: Float[Array, "controls m"], count: int
) -> Float[Array, "2 count controls m"]:
    """Return the first Chebyshev polynomials and their derivatives, without a loop.

    They are combinations of the products of T₁, T₂, T₄, …, each of which follows from the last.
    """
    products, series = jnp.ones((count, *points.shape), points.dtype), [np.ones(1)]
    for bit in range((count - 1).bit_length()):
        products *= jnp.where(np.arange(count)[:, None, None] >> bit & 1, points, 1)
        series += [chebyshev.chebmul(each, np.eye(2**bit + 1)[-1]) for each in series]
        points = 2 * points**2 - 1
    values = np.linalg.inv([np.pad(each, (0, count - len(each))) for each in series[:count]])
    slopes = chebyshev.chebder(np.eye(count + 1)).T[:count] @ values
    return jnp.tensordot(np.array([values, slopes], points.dtype), products, 1)


def _factors(degrees: tuple, polynomials: Array) -> list[Array]:
    """Return each control's polynomial in each term."""
    return [polynomials[np.array(rows), control] for control, rows in enumerate(degrees)]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _basis(degrees: tuple, points: Float[Array, "controls m"]) -> Float[Array, "terms m"]:
    return _basis_forward(degrees, points)[0]


def _basis_forward(degrees: tuple, points: Array) -> tuple[Array, Array]:
    polynomials = _chebyshev(points, max(2, int(np.max(degrees)) + 1))
    return functools.reduce(jnp.multiply, _factors(degrees, polynomials[0])), polynomials


def _basis_backward(degrees: tuple, polynomials: Array, cotangent: Array) -> tuple[Array]:
    values, slopes = (_factors(degrees, each) for each in polynomials)
    others = (math.prod(values[:c] + values[c + 1 :]) for c in range(len(values)))
    terms = [rest * slope * cotangent for rest, slope in zip(others, slopes, strict=True)]
    # At this size XLA multiplies by ones faster than it sums.
    ones = np.kron(np.eye(len(terms)), np.ones(len(cotangent))).astype(cotangent.dtype)
    return (ones @ jnp.concatenate(terms),)


_basis.defvjp(_basis_forward, _basis_backward)


def tabulate(
    drift: np.ndarray, controls: Source, rows: Sequence[tuple[Source, int]], reach: Reach
) -> ChebyshevTable | None:
    """Return the table for block-diagonal operators without carriers, unless it is too large.

    `rows` pairs each source with the number of its moments.
    """
    centre, radius = (reach.lower + reach.upper) / 2, (reach.upper - reach.lower) / 2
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

    series = np.moveaxis(np.array(values), 1, 0).reshape(*sizes, -1)
    for axis, size in enumerate(sizes):
        series = scipy.fft.dct(series, axis=axis) / size
        np.moveaxis(series, axis, 0)[0] /= 2
    series = series.reshape(len(points), len(values), *drift.shape)
    magnitudes = abs(series).reshape(len(points), len(values), -1).max(2)
    magnitudes = (magnitudes / (magnitudes.max(0) + 1e-300)).max(1)
    kept = np.argsort(-magnitudes)[: (magnitudes > _TOLERANCE).sum()]
    if len(kept) > 100 + 20 * drift.shape[-1]:  # The series is then cheaper.
        return None
    series = series[kept].transpose(0, 1, 3, 4, 2)
    matrices = series[:, 0], series[: (magnitudes > _MOMENT_TOLERANCE).sum(), 1:]
    flat = [part.reshape(len(part), -1) for m in matrices for part in (m.real, m.imag)]
    if all(
        np.allclose(term.matrix, adjoint(term.matrix), 0, 1e-12 * abs(term.matrix).max())
        for source, _ in rows
        for term in source
    ):
        flat[2:] = [(flat[2] + flat[3]) / 2]
    return ChebyshevTable(
        coefficients=tuple((each.T.copy(), each.copy()) for each in flat),
        centre=centre,
        radius=radius,
        degrees=tuple(tuple(map(int, each)) for each in np.unravel_index(kept, sizes)),
        shape=series.shape[2:],
    )
