"""The covariance of a noise over equal steps, for any spectrum."""

import itertools
import math

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.special
from jaxtyping import Complex, Float

from . import AbstractSpectrum

_ALIASES = 48
_NODES = 6


def legendre_transform(angle: Float[np.ndarray, "..."], moments: int) -> Complex[np.ndarray, "..."]:
    """Return ∫ Lₚ(s) exp(i angle (s − ½)) ds for the orthonormal Legendre polynomials on [0, 1]."""
    p = np.arange(moments)
    return np.sqrt(2 * p + 1) * 1j**p * scipy.special.spherical_jn(p, angle[..., None] / 2)


def lag_covariance(
    spectrum: AbstractSpectrum, step: float, steps: int, moments: int = 1
) -> Float[np.ndarray, "steps n moments n moments"]:
    """Return the covariance, at unit power, of a noise's Legendre moments in two steps.

    With xₐₚ[m] = ∫₀¹ Lₚ(s) εₐ((m + s) step) ds, entry [lag, a, p, b, q] is ⟨xₐₚ[m + lag] x_bq[m]⟩.
    Moment zero is the mean over the step. n is 1 unless the spectrum holds cross-spectra.
    """
    angles, power, flat = folded_spectrum(spectrum, step, steps, moments)
    covariance = wave_sum(angles, power, steps).real
    covariance[0] += np.kron(flat, np.eye(moments))
    return covariance.reshape(steps, len(flat), moments, len(flat), moments)


def folded_spectrum(
    spectrum: AbstractSpectrum, step: float, steps: int, moments: int
) -> tuple[Float[np.ndarray, " w"], Complex[np.ndarray, "w size size"], Float[np.ndarray, "n n"]]:
    """Return a quadrature of the moments' spectrum: angles per step, their power, and a flat rest.

    Frequencies that differ by a multiple of the sampling rate share their phases, so they are
    summed. Past the last such zone the spectrum is taken as flat, which makes white noise exact.
    """
    top = 2 * np.pi * _ALIASES
    knots = spectrum.knots() * step
    zones = int(min(_ALIASES, spectrum.cutoff * step // (2 * np.pi) + 1))
    end = min(2 * np.pi, spectrum.cutoff * step)
    panels = np.linspace(0, end, 2 + int(end * max(steps, 8) / np.pi))
    edges = np.union1d(panels, knots[knots < top] % (2 * np.pi))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    angles = (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
    weights = np.outer(np.diff(edges), weights / 2).ravel() / (np.pi * step)

    def density(at: np.ndarray) -> np.ndarray:
        values = spectrum.profile(at / step)
        return values if values.ndim == 3 else values[:, None, None]

    flat = density(np.array([top]))[0].real
    size = len(flat) * moments
    folded = np.zeros((len(angles), size, size), complex)
    for zone in range(zones):
        at = angles + 2 * np.pi * zone
        power = weights[:, None, None] * (density(at) - flat)
        if power.any():
            folded += _outer(at, power, moments)
    tones, variances = spectrum.tones()
    if len(tones):
        folded = np.r_[folded, _outer(tones * step, variances[:, None, None], moments)]
        angles = np.r_[angles, tones * step]
    used = folded.any(axis=(1, 2))
    return angles[used], folded[used], flat / step


def _outer(angles: np.ndarray, power: np.ndarray, moments: int) -> np.ndarray:
    shapes = legendre_transform(angles, moments)
    products = shapes[:, :, None] * shapes.conj()[:, None]
    size = power.shape[1] * moments
    return (power[:, :, None, :, None] * products[:, None, :, None, :]).reshape(-1, size, size)


def wave_sum(
    angles: Float[np.ndarray, " w"], values: np.ndarray, steps: int, tolerance: float = 1e-15
) -> Complex[np.ndarray, "steps ..."]:
    """Return Σ values · exp(i angles · m) for m = 0, 1, …, by FFTs and a series off their grid."""
    size, middle = scipy.fft.next_fast_len(2 * steps), (steps - 1) / 2
    bins = np.round(angles * size / (2 * np.pi)).astype(int)
    offsets = angles - bins * 2 * np.pi / size
    flat = values.reshape(len(angles), math.prod(values.shape[1:]))
    weights, factors = np.exp(1j * offsets * middle), np.ones(steps, complex)
    total = np.zeros((steps, flat.shape[1]), complex)
    for order in itertools.count(1):
        places = (bins % size, np.arange(len(angles)))
        grid = scipy.sparse.csr_array((weights, places), (size, len(angles))) @ flat
        total += factors[:, None] * scipy.fft.ifft(grid, axis=0, norm="forward")[:steps]
        weights = weights * offsets * size
        factors = factors * 1j * (np.arange(steps) - middle) / (size * order)
        if abs(factors[0]) * np.pi**order < tolerance:
            break
    return total.reshape(steps, *values.shape[1:])


def covariance_matrix(lags: Float[np.ndarray, "steps n p n p"]) -> Float[np.ndarray, "size size"]:
    """Return the full covariance matrix, indexed by (noise, moment, step) in that order."""
    steps, size = len(lags), lags.shape[1] * lags.shape[2]
    blocks = lags.reshape(steps, size, size)
    both = np.r_[blocks[:0:-1].swapaxes(1, 2), blocks]
    lag = np.arange(steps)[:, None] - np.arange(steps) + steps - 1
    return both[lag].transpose(2, 0, 3, 1).reshape(size * steps, -1)
