"""The covariance of a noise over equal steps, for any spectrum.

Within step m, of length h, a noise is described by its Legendre moments
xₚ[m] = ∫₀¹ Lₚ(s) ε((m + s) h) ds. With θ = ωh, and L̂ₚ the `legendre_transform`,

    ⟨xₚ[m + lag] x_q[m]⟩ = Re ∫₀^∞ S(ω) L̂ₚ(θ) L̂_q(θ)* exp(iθ · lag) dω/π.

`folded_spectrum` turns this integral into a sum of waves, and `wave_sum` adds them for all lags.
The result discretises the C of the correlated line (docs/method.md, "The lines").
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.special
from jaxtyping import Complex, Float, Inexact

from . import AbstractSpectrum

# Above this multiple of the sampling rate, a spectrum is taken as flat.
_ALIASES = 48
# Gauss–Legendre nodes in each panel of the integral over frequency.
_NODES = 6


class FoldedSpectrum(NamedTuple):
    """The moments' covariance as Re Σ power · exp(i angles · lag), plus `white` at lag zero.

    `size` counts the pairs (noise, moment). `white` is the same for each moment.
    """

    angles: Float[np.ndarray, " w"]
    power: Complex[np.ndarray, "w size size"]
    white: Float[np.ndarray, "n n"]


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
    folded = folded_spectrum(spectrum, step, steps, moments)
    covariance = wave_sum(folded.angles, folded.power, steps).real
    # White noise links neither two steps nor two orthogonal polynomials.
    covariance[0] += np.kron(folded.white, np.eye(moments))
    noises = len(folded.white)
    return covariance.reshape(steps, noises, moments, noises, moments)


def folded_spectrum(
    spectrum: AbstractSpectrum, step: float, steps: int, moments: int
) -> FoldedSpectrum:
    """Return a quadrature of the moments' spectrum, over angles per step from 0 to 2π.

    Frequencies that differ by a multiple of the sampling rate share exp(iθ · lag), so these aliases
    are summed. Past the last of them the spectrum is taken as flat. That level is subtracted
    everywhere and returned as white noise, whose covariance is known exactly.
    """
    highest_angle = 2 * np.pi * _ALIASES
    aliases = int(min(_ALIASES, spectrum.cutoff * step // (2 * np.pi) + 1))

    # A panel spans at most half a period of the longest lag's wave, and no knot of any alias.
    end = min(2 * np.pi, spectrum.cutoff * step)
    even_edges = np.linspace(0, end, 2 + int(end * max(steps, 8) / np.pi))
    knots = spectrum.knots() * step
    edges = np.union1d(even_edges, knots[knots < highest_angle] % (2 * np.pi))
    widths = np.diff(edges)
    nodes, node_weights = np.polynomial.legendre.leggauss(_NODES)
    angles = (edges[:-1, None] + np.outer(widths, (nodes + 1) / 2)).ravel()
    weights = np.outer(widths, node_weights / 2).ravel() / (np.pi * step)  # dω/π

    def density(at: np.ndarray) -> np.ndarray:
        values = spectrum.profile(at / step)
        return values if values.ndim == 3 else values[:, None, None]

    white_level = density(np.array([highest_angle]))[0].real
    size = len(white_level) * moments
    power = np.zeros((len(angles), size, size), complex)
    for alias in range(aliases):
        unfolded = angles + 2 * np.pi * alias
        noise_power = weights[:, None, None] * (density(unfolded) - white_level)
        if noise_power.any():
            power += _moment_power(unfolded, noise_power, moments)

    # A quadrature would miss a pure tone, so each is a wave of its own.
    tones, variances = spectrum.tones()
    if len(tones):
        power = np.r_[power, _moment_power(tones * step, variances[:, None, None], moments)]
        angles = np.r_[angles, tones * step]
    used = power.any(axis=(1, 2))
    return FoldedSpectrum(angles[used], power[used], white_level / step)


def _moment_power(
    angles: Float[np.ndarray, " w"], noise_power: Inexact[np.ndarray, "w n n"], moments: int
) -> Complex[np.ndarray, "w size size"]:
    """Return Sₐ_b L̂ₚ L̂_q* at each angle, as a matrix with rows (a, p) and columns (b, q)."""
    transforms = legendre_transform(angles, moments)
    products = transforms[:, :, None] * transforms.conj()[:, None]
    kronecker = noise_power[:, :, None, :, None] * products[:, None, :, None, :]
    size = noise_power.shape[1] * moments
    return kronecker.reshape(-1, size, size)


def wave_sum(
    angles: Float[np.ndarray, " w"], values: np.ndarray, steps: int, tolerance: float = 1e-15
) -> Complex[np.ndarray, "steps ..."]:
    """Return Σ values · exp(i angles · m) for m = 0, 1, …: a non-uniform Fourier transform.

    There are more angles than steps, so the plain sum would be quadratic in the steps. Instead each
    angle is split into the nearest of an FFT's grid and an offset δ. Around the middle step c,

        exp(iδm) = exp(iδc) Σₙ δⁿ (i(m − c))ⁿ/n!,

    and each term of that series is one FFT. The grid has twice as many points as there are steps,
    so that |δ (m − c)| ≤ π/4 and the series converges fast.
    """
    size, middle = scipy.fft.next_fast_len(2 * steps), (steps - 1) / 2
    bins = np.round(angles * size / (2 * np.pi)).astype(int)
    offsets = angles - bins * 2 * np.pi / size
    columns = values.reshape(len(angles), math.prod(values.shape[1:]))
    entries = (bins % size, np.arange(len(angles)))

    # A term is the product of these two. Powers of `size` are moved from one to the other, so that
    # the first is at most πⁿ.
    angle_factors = np.exp(1j * offsets * middle)
    step_factors = np.ones(steps, complex)
    total = np.zeros((steps, columns.shape[1]), complex)
    for order in itertools.count(1):
        into_bins = scipy.sparse.csr_array((angle_factors, entries), (size, len(angles)))
        waves = scipy.fft.ifft(into_bins @ columns, axis=0, norm="forward")[:steps]
        total += step_factors[:, None] * waves
        angle_factors = angle_factors * offsets * size
        step_factors = step_factors * 1j * (np.arange(steps) - middle) / (size * order)
        next_term_bound = abs(step_factors[0]) * np.pi**order
        if next_term_bound < tolerance:
            break
    return total.reshape(steps, *values.shape[1:])


def covariance_matrix(lags: Float[np.ndarray, "steps n p n p"]) -> Float[np.ndarray, "size size"]:
    """Return the full covariance matrix, indexed by (noise, moment, step) in that order."""
    steps, size = len(lags), lags.shape[1] * lags.shape[2]
    blocks = lags.reshape(steps, size, size)
    negative_lags = blocks[:0:-1].swapaxes(1, 2)  # C(−τ) is the transpose of C(τ).
    all_lags = np.r_[negative_lags, blocks]
    lag = np.arange(steps)[:, None] - np.arange(steps) + steps - 1
    return all_lags[lag].transpose(2, 0, 3, 1).reshape(size * steps, -1)
