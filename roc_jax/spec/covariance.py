"""The covariance of a noise over equal steps, for any spectrum."""

import numpy as np
import scipy.special
from jaxtyping import Complex, Float

from .spectra import AbstractSpectrum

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

    The integral runs over frequency, where all spectra are known. Frequencies that differ by a
    multiple of the sampling rate share their phases, so they are summed first. Past the last such
    zone the spectrum is taken as flat, which makes white noise exact.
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
    size = len(flat)
    folded = np.zeros((len(angles), size, moments, size, moments), complex)
    for zone in range(zones):
        at = angles + 2 * np.pi * zone
        if (excess := density(at) - flat).any():
            folded += _outer(at, weights[:, None, None] * excess, moments)
    tones, variances = spectrum.tones()
    if len(tones):
        folded = np.r_[folded, _outer(tones * step, variances[:, None, None], moments)]
        angles = np.r_[angles, tones * step]
    covariance = _at_lags(angles, folded.reshape(len(angles), -1), steps)
    covariance = covariance.reshape(steps, *folded.shape[1:])
    covariance[0] += np.einsum("ab,pq->apbq", flat / step, np.eye(moments))
    return covariance


def _outer(angles: np.ndarray, power: np.ndarray, moments: int) -> np.ndarray:
    shapes = legendre_transform(angles, moments)
    products = shapes[:, :, None] * shapes.conj()[:, None]
    return power[:, :, None, :, None] * products[:, None, :, None, :]


def _at_lags(angles: np.ndarray, values: np.ndarray, steps: int) -> np.ndarray:
    """Return Re Σ values · exp(i angles · lag) for every lag, in blocks of lags."""
    used = values.any(axis=1)
    angles, values = angles[used], values[used]
    block = int(np.sqrt(steps)) + 1
    near = np.exp(1j * np.outer(np.arange(block), angles))
    far = (np.exp(1j * lag * angles)[:, None] for lag in range(0, steps, block))
    return np.concatenate([(near @ (phases * values)).real for phases in far])[:steps]


def covariance_matrix(lags: Float[np.ndarray, "steps n p n p"]) -> Float[np.ndarray, "size size"]:
    """Return the full covariance matrix, indexed by (noise, moment, step) in that order."""
    steps, size = len(lags), lags.shape[1] * lags.shape[2]
    blocks = lags.reshape(steps, size, size)
    both = np.r_[blocks[:0:-1].swapaxes(1, 2), blocks]
    lag = np.arange(steps)[:, None] - np.arange(steps) + steps - 1
    return both[lag].transpose(2, 0, 3, 1).reshape(size * steps, -1)
