"""Double integrals over a noise's correlation, as products in frequency space."""

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float

from ..spec.covariance import lag_covariance, legendre_transform
from ..spec.spectra import AbstractSpectrum
from . import legendre
from .stack import Stack, product

Kernel = Complex[np.ndarray, "rows rows frequencies"]


def kernel_of(
    spectrum: AbstractSpectrum, step: float, steps: int, moments: int, ordered: bool
) -> Kernel:
    """Return the Fourier transform of the covariance of a noise's moments, padded to a circle.

    With `ordered`, only pairs of times with t₁ > t₂ count.
    """
    lags = lag_covariance(spectrum, step, steps, moments)
    size = lags.shape[1] * moments
    lags = lags.reshape(steps, size, size)
    circle = np.zeros((scipy.fft.next_fast_len(2 * steps - 1, real=True), size, size))
    circle[:steps] = lags
    if ordered:
        circle[0] = (lags[0] + _skew(spectrum, step, moments).reshape(size, size)) / 2
    else:
        circle[:-steps:-1] = lags[1:].swapaxes(1, 2)
    return np.fft.fft(circle, axis=0).transpose(1, 2, 0)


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


def _spectra(kernel: Kernel, moments: Stack) -> tuple[Array, Array]:
    spectrum = jnp.fft.fft(moments, kernel.shape[-1])
    return spectrum, jnp.sum(kernel[:, :, None, None, None] * spectrum, axis=1)


def mean_square(kernel: Kernel, moments: Stack) -> Float[Array, ""]:
    """Return ∬ C(t₁ − t₂) Tr X†(t₁) X(t₂)."""
    spectrum, filtered = _spectra(kernel, moments)
    return jnp.sum((spectrum.conj() * filtered).real) / kernel.shape[-1]


def ordered_square(kernel: Kernel, moments: Stack) -> Float[Array, ""]:
    """Return ‖2 ∬_{t₁ > t₂} C(t₁ − t₂) X†(t₁) X(t₂)‖²."""
    earlier = jnp.fft.ifft(_spectra(kernel, moments)[1])[..., : moments.shape[-1]]
    total = 2 * product(moments, earlier, adjoint=True).sum((0, -1))
    return jnp.sum(total.real**2 + total.imag**2)
