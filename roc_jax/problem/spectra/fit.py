"""Fits of any spectrum by exponentials, for the engines that need them."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize
from jaxtyping import Complex, Float

from . import AbstractSpectrum, White
from .covariance import lag_covariance

_TOLERANCE = 2e-3
_MAX_TERMS = 60
_MAX_CELLS = 4096


class Fit(NamedTuple):
    """C(τ) ≈ Re Σ weights · exp(−rates |τ|) + white · δ(τ), at unit power.

    `error` is the largest relative error in the noise that a sine or a cosine picks up over the
    pulse, at any frequency up to the highest that the system feels.
    """

    weights: Complex[np.ndarray, " n"]
    rates: Complex[np.ndarray, " n"]
    white: float
    error: float

    def conjugate_pairs(self) -> tuple[Complex[np.ndarray, " m"], Complex[np.ndarray, " m"]]:
        """Return weights and rates whose sum is real without taking the real part."""
        turning = self.rates.imag != 0
        weights = np.where(turning, self.weights / 2, self.weights.real)
        return np.r_[weights, weights[turning].conj()], np.r_[
            self.rates, self.rates[turning].conj()
        ]


def fit_exponentials(spectrum: AbstractSpectrum, duration: float, top: float) -> Fit:
    """Return a spectrum as exponentials, over a pulse and up to the angular frequency `top`.

    The terms are Lorentzians with positive weights, so the fitted spectrum is never negative. They
    are taken one by one from a dictionary, until the fit is good enough.
    """
    if isinstance(spectrum, White):
        return Fit(np.zeros(0, complex), np.zeros(0, complex), 1.0, 0.0)
    if (series := spectrum.series()) is not None:
        return Fit(*series, 0.0, 0.0)
    band = max(top * duration, 8 * np.pi)
    cells = int(min(_MAX_CELLS, 16 + band))
    peaks = _peaks(spectrum) * duration
    probes = _probes(cells, min(band, np.pi * cells), peaks)
    wanted = probes @ lag_covariance(spectrum, duration / cells, cells)[:, 0, 0, 0, 0]
    if not wanted.any():
        return Fit(np.zeros(0, complex), np.zeros(0, complex), 0.0, 0.0)
    rates = _dictionary(min(band, spectrum.cutoff * duration), band, peaks)
    atoms = np.c_[_cell_covariance(rates / cells, cells), np.eye(cells, 1) * cells / duration]
    atoms = probes @ atoms / np.maximum(wanted, 1e-9 * wanted.max())[:, None]
    goal = wanted / np.maximum(wanted, 1e-9 * wanted.max())
    norms = np.linalg.norm(atoms, axis=0)
    atoms /= norms

    chosen, weights, residual = np.zeros(0, int), np.zeros(0), goal
    for _ in range(10 * _MAX_TERMS):
        if abs(residual).max() < _TOLERANCE or len(chosen) == _MAX_TERMS:
            break
        basis = np.linalg.qr(atoms[:, chosen])[0]
        novelty = np.sqrt((1 - ((basis.T @ atoms) ** 2).sum(0)).clip(1e-9))
        gains = residual @ atoms / novelty
        if gains.max() < 1e-2 * _TOLERANCE:
            break
        chosen = np.append(chosen, gains.argmax())
        weights = scipy.optimize.nnls(atoms[:, chosen], goal, maxiter=10_000)[0]
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        residual = goal - atoms[:, chosen] @ weights
    weights, flat = weights / norms[chosen], chosen == len(rates)
    return Fit(
        weights[~flat] + 0j,
        rates[chosen[~flat]] / duration,
        float(weights[flat].sum()),
        float(abs(residual).max()),
    )


def _peaks(spectrum: AbstractSpectrum) -> Float[np.ndarray, " n"]:
    """Return the frequencies of the spectrum's strongest local maxima, and of its end."""
    knots = spectrum.knots()
    values = np.r_[0, spectrum.profile(knots), 0]
    local = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])
    strongest = knots[local][np.argsort(-(values[1:-1] * knots)[local])[:8]]
    return np.r_[strongest, knots[-1:]]


def _probes(cells: int, band: float, peaks: np.ndarray) -> Float[np.ndarray, "probes lags"]:
    """Return the autocorrelations of test waves, counting both signs of each lag."""
    near = (peaks[:, None] / np.pi + np.arange(-6, 7)).ravel()
    modes = np.unique(np.r_[0, np.geomspace(1, band / np.pi, 120), near].round())
    modes = modes[(modes >= 0) & (modes <= min(band / np.pi, cells - 1))]
    angles = np.pi * np.outer(modes, (np.arange(cells) + 0.5) / cells)
    spectra = scipy.fft.rfft(np.r_[np.cos(angles), np.sin(angles[1:])], 2 * cells)
    return scipy.fft.irfft(abs(spectra) ** 2)[:, :cells] * np.r_[1, np.full(cells - 1, 2)]


def _dictionary(cutoff: float, band: float, peaks: np.ndarray) -> Complex[np.ndarray, " n"]:
    """Return candidate rates, in units of the inverse duration."""
    centres = np.geomspace(0.05, cutoff + 1, 8 + int(4 * np.log(cutoff + 1)))
    broad = np.outer(centres, [1 + 1j, 0.5 + 1j, 0.2 + 1j]).ravel()
    near = (peaks[:, None] + np.linspace(-12, 1, 27)).ravel()
    tones = np.r_[np.linspace(0, min(cutoff, 150), 300), centres, near[near > 0]]
    lines = (1j * peaks[:, None] + np.geomspace(0.1, 100, 10)).ravel()
    return np.r_[np.geomspace(0.01, 4 * band, 48), broad, 1j * tones, lines]


def _cell_covariance(rates: Complex[np.ndarray, " n"], cells: int) -> Float[np.ndarray, "lags n"]:
    """Return the covariance of the means over unit cells, for each Re exp(−rate |τ|)."""
    small = abs(rates) < 1e-4
    safe = np.where(small, 1, rates)
    mean = np.where(small, 1 - rates / 2 + rates**2 / 6, -np.expm1(-safe) / safe)
    same = np.where(small, 1 - rates / 3 + rates**2 / 12, 2 * (1 - mean) / safe)
    return np.r_[[same], mean**2 * np.exp(-np.outer(np.arange(cells - 1), rates))].real
