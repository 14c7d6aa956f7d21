"""Double integrals over a noise's correlation: by its few modes, or as products in frequency."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float

from ..problem.spectra import AbstractSpectrum
from ..problem.spectra.covariance import lag_covariance, legendre_transform
from . import legendre
from .dense.stack import Stack, product

Lags = Float[np.ndarray, "steps rows rows"]
Transform = Complex[np.ndarray, "rows rows frequencies"]

# A pulse may cancel nearly all of a noise, so what the modes leave out must be far smaller still.
_TOLERANCE = 1e-11
_MOST_MODES = 48


class Modes(NamedTuple):
    """A covariance as `shapes` times their transpose.

    `square(transformed(X))` is ∬ C(t₁ − t₂) Tr X†(t₁) X(t₂), and `transformed` is linear.
    """

    shapes: Float[np.ndarray, "rows steps modes"]

    def transformed(self, moments: Stack) -> Stack:
        parts = (moments.real, moments.imag)
        return jax.lax.complex(*(jnp.tensordot(x, self.shapes, ((0, -1), (0, 1))) for x in parts))

    def square(self, shares: Stack) -> Float[Array, ""]:
        return jnp.sum(shares.real**2 + shares.imag**2)


class Frequencies(NamedTuple):
    """A covariance by its Fourier transform, padded to a circle. It is used as `Modes` are."""

    transform: Transform

    def transformed(self, moments: Stack) -> Stack:
        return jnp.fft.fft(moments, self.transform.shape[-1])

    def square(self, spectrum: Stack) -> Float[Array, ""]:
        filtered = _filtered(self.transform, spectrum)
        return jnp.sum((spectrum.conj() * filtered).real) / self.transform.shape[-1]


class Ordered(NamedTuple):
    """The Fourier transform of a covariance in which only pairs of times with t₁ > t₂ count."""

    transform: Transform

    def square(self, moments: Stack) -> Float[Array, ""]:
        """Return ‖2 ∬_{t₁ > t₂} C(t₁ − t₂) X†(t₁) X(t₂)‖²."""
        filtered = _filtered(self.transform, jnp.fft.fft(moments, self.transform.shape[-1]))
        earlier = jnp.fft.ifft(filtered)[..., : moments.shape[-1]]
        total = 2 * product(moments, earlier, adjoint=True).sum((0, -1))
        return jnp.sum(total.real**2 + total.imag**2)


Kernel = Modes | Frequencies | Ordered


def _filtered(transform: Transform, spectrum: Stack) -> Stack:
    return jnp.sum(transform[:, :, None, None, None] * spectrum, axis=1)


def kernel_of(
    spectrum: AbstractSpectrum, step: float, steps: int, moments: int
) -> Modes | Frequencies:
    """Return the covariance of a noise's moments in the form that is cheaper to apply."""
    lags = _lags(spectrum, step, steps, moments)
    return _modes(lags) or Frequencies(_transform(lags, lags[1:].mT))


def ordered_kernel_of(spectrum: AbstractSpectrum, step: float, steps: int, moments: int) -> Ordered:
    lags = _lags(spectrum, step, steps, moments)
    lags[0] = (lags[0] + _skew(spectrum, step, moments).reshape(lags[0].shape)) / 2
    return Ordered(_transform(lags, 0 * lags[1:]))


def _lags(spectrum: AbstractSpectrum, step: float, steps: int, moments: int) -> Lags:
    lags = lag_covariance(spectrum, step, steps, moments)
    return lags.reshape(steps, lags.shape[1] * moments, -1)


def _transform(lags: Lags, negative: np.ndarray) -> Transform:
    circle = np.zeros((scipy.fft.next_fast_len(2 * len(lags) - 1, real=True), *lags.shape[1:]))
    circle[: len(lags)], circle[: -len(lags) : -1] = lags, negative
    return np.fft.fft(circle, axis=0).transpose(1, 2, 0)


def _modes(lags: Lags) -> Modes | None:
    """Factor the covariance by Cholesky's method with pivots, if a few columns of it are enough.

    LAPACK's routine would need the whole matrix, which a long pulse has no room for.
    """
    steps, rows = lags.shape[:2]
    both = np.r_[lags[:0:-1].mT, lags]
    rest = np.outer(lags[0].diagonal(), np.ones(steps))
    allowed, shapes = _TOLERANCE * rest.sum(), np.zeros((_MOST_MODES, rows, steps))
    for count in range(_MOST_MODES if allowed > 0 else 0):
        row, step = np.unravel_index(rest.argmax(), rest.shape)
        column = both[steps - 1 - step :][:steps, :, row].T
        column = column - np.tensordot(shapes[:count, row, step], shapes[:count], 1)
        shapes[count] = column / np.sqrt(rest[row, step])
        rest -= shapes[count] ** 2
        if abs(rest).sum() <= allowed:
            return Modes(np.moveaxis(shapes[: count + 1], 0, -1).copy())
        if rest.max() <= 0:
            break
    return None


def _skew(spectrum: AbstractSpectrum, step: float, moments: int) -> Float[np.ndarray, "n p n p"]:
    """Return ∬ sign(s₁ − s₂) Cₐ_b(s₁ − s₂) Lₚ(s₁) L_q(s₂) within one step."""
    nodes, weights = legendre.gauss(2 * moments + 1)
    earlier = np.outer(1 - nodes, nodes)
    pair = (legendre.polynomials(at, moments) for at in (earlier + nodes[:, None], earlier))
    overlaps = np.einsum("t,s,tsp,tsq->tpq", (1 - nodes) * weights, weights, *pair)
    overlaps = np.tensordot(legendre.polynomials(nodes, len(nodes)).T, overlaps, 1)

    knots, top = spectrum.knots() * step, min(300.0, spectrum.cutoff * step)
    edges = np.union1d(np.linspace(0, top, 2 + int(top)), knots[knots < top])
    angles = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
    density = spectrum.profile(angles / step)
    density = density if density.ndim == 3 else density[:, None, None]
    power = (density.T * np.outer(np.diff(edges), weights).ravel()).T / (np.pi * step)
    tones, variances = spectrum.tones()
    if len(tones):
        angles, power = np.r_[angles, tones * step], np.r_[power, variances[:, None, None]]
    waves = legendre_transform(angles, len(nodes)) * np.exp(0.5j * angles)[:, None]
    later = np.einsum("wab,wr,rpq->apbq", power, waves, overlaps, optimize=True).real
    return later - later.transpose(2, 3, 0, 1)
