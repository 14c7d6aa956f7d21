"""Fits of any spectrum by exponentials, for the engines that need them.

Van Loan's blocks take a correlation C(τ) = Σ a exp(−b|τ|), at a cost for each term
(docs/method.md, "Van Loan's blocks"). A pulse of finite length cannot resolve S(ω) point by point,
so that is not what is fitted. The fit matches the variance

    ∬ f(t₁) C(t₁ − t₂) f(t₂) dt₁ dt₂

that each test wave f, a sine or a cosine over the pulse, picks up. Here time counts in durations
of the pulse, which is cut into equal cells for the integral.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize
from jaxtyping import Complex, Float, Int

from . import AbstractSpectrum, White
from .base import ExponentialSum
from .covariance import lag_covariance

# The relative error at which a fit stops: a fifth of what a correlated line is allowed.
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

    def conjugate_pairs(self) -> ExponentialSum:
        """Return weights and rates whose sum is real without taking the real part."""
        oscillating = self.rates.imag != 0
        weights = np.where(oscillating, self.weights / 2, self.weights.real)
        return ExponentialSum(
            weights=np.r_[weights, weights[oscillating].conj()],
            rates=np.r_[self.rates, self.rates[oscillating].conj()],
        )


def fit_exponentials(spectrum: AbstractSpectrum, duration: float, top: float) -> Fit:
    """Return a spectrum as exponentials, over a pulse and up to the angular frequency `top`.

    The terms are Lorentzians with positive weights, so the fitted spectrum is never negative. They
    are taken one by one from a list of candidates, until the fit is good enough.
    """
    if isinstance(spectrum, White):
        return Fit(np.zeros(0, complex), np.zeros(0, complex), 1.0, 0.0)
    if (series := spectrum.series()) is not None:
        return Fit(*series, 0.0, 0.0)
    band = max(top * duration, 8 * np.pi)
    cells = int(min(_MAX_CELLS, 16 + band))
    peaks = _peaks(spectrum) * duration
    test_waves = _test_waves(cells, min(band, np.pi * cells), peaks)
    covariance = lag_covariance(spectrum, duration / cells, cells)[:, 0, 0, 0, 0]
    variances = test_waves @ covariance
    if not variances.any():
        return Fit(np.zeros(0, complex), np.zeros(0, complex), 0.0, 0.0)

    # One column for each candidate rate, and a last one for white noise.
    rates = _candidate_rates(min(band, spectrum.cutoff * duration), band, peaks)
    white_covariance = np.eye(cells, 1) * cells / duration
    covariances = np.c_[_cell_covariance(rates / cells, cells), white_covariance]

    # Errors count relative to each wave's own variance. A robust pulse moves its sensitivity to
    # where the noise is weak, so the fit must be as good there as at the peak.
    row_scales = np.maximum(variances, 1e-9 * variances.max())
    candidates = test_waves @ covariances / row_scales[:, None]
    norms = np.linalg.norm(candidates, axis=0)
    selection = _select_greedily(candidates / norms, variances / row_scales)

    weights = selection.weights / norms[selection.columns]
    is_white = selection.columns == len(rates)
    return Fit(
        weights=weights[~is_white] + 0j,
        rates=rates[selection.columns[~is_white]] / duration,
        white=float(weights[is_white].sum()),
        error=selection.error,
    )


class _Selection(NamedTuple):
    columns: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    error: float


def _select_greedily(
    candidates: Float[np.ndarray, "waves candidates"], goal: Float[np.ndarray, " waves"]
) -> _Selection:
    """Approximate `goal` by few columns of norm one, with positive weights.

    This is orthogonal least squares: add the column that lowers the residual most, and fit all
    weights again. A weight that falls to zero drops its column, so rounds may outnumber terms.
    """
    chosen, weights, residual = np.zeros(0, int), np.zeros(0), goal
    for _ in range(10 * _MAX_TERMS):
        if abs(residual).max() < _TOLERANCE or len(chosen) == _MAX_TERMS:
            break
        # Neighbouring candidates are nearly parallel. Only a column's part outside of the span of
        # those chosen can lower the residual, so its overlap is measured against that part.
        span = np.linalg.qr(candidates[:, chosen]).Q
        squared_norms_inside = ((span.T @ candidates) ** 2).sum(0)
        norms_outside = np.sqrt((1 - squared_norms_inside).clip(1e-9))
        improvements = residual @ candidates / norms_outside
        if improvements.max() < 1e-2 * _TOLERANCE:
            break
        chosen = np.append(chosen, improvements.argmax())
        weights, _ = scipy.optimize.nnls(candidates[:, chosen], goal, maxiter=10_000)
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        residual = goal - candidates[:, chosen] @ weights
    return _Selection(chosen, weights, float(abs(residual).max()))


def _peaks(spectrum: AbstractSpectrum) -> Float[np.ndarray, " n"]:
    """Return the frequencies of the spectrum's strongest local maxima, and of its end."""
    knots = spectrum.knots()
    padded = np.r_[0, spectrum.profile(knots), 0]
    left, density, right = padded[:-2], padded[1:-1], padded[2:]
    is_maximum = (density > left) & (density >= right)
    power_per_octave = (density * knots)[is_maximum]
    strongest = knots[is_maximum][np.argsort(-power_per_octave)[:8]]
    return np.r_[strongest, knots[-1:]]


def _test_waves(cells: int, band: float, peaks: np.ndarray) -> Float[np.ndarray, "waves lags"]:
    """Return the test waves' autocorrelations, which turn a covariance by lag into variances.

    The waves have whole numbers of half periods: spread over the band, and all those near a peak.
    """
    near_peaks = (peaks[:, None] / np.pi + np.arange(-6, 7)).ravel()
    modes = np.unique(np.r_[0, np.geomspace(1, band / np.pi, 120), near_peaks].round())
    modes = modes[(modes >= 0) & (modes <= min(band / np.pi, cells - 1))]
    angles = np.pi * np.outer(modes, (np.arange(cells) + 0.5) / cells)
    waves = np.r_[np.cos(angles), np.sin(angles[1:])]  # The sine of mode zero vanishes.
    spectra = scipy.fft.rfft(waves, 2 * cells)  # Padded, so that no lag wraps around.
    autocorrelations = scipy.fft.irfft(abs(spectra) ** 2)[:, :cells]
    signs_of_lag = np.r_[1, np.full(cells - 1, 2)]
    return autocorrelations * signs_of_lag


def _candidate_rates(cutoff: float, band: float, peaks: np.ndarray) -> Complex[np.ndarray, " n"]:
    """Return the rates, width + i · centre, from which a fit chooses.

    A Lorentzian's tail falls only as 1/ω², so a spectrum that ends sharply needs undamped tones.
    """
    decays = np.geomspace(0.01, 4 * band, 48)
    centres = np.geomspace(0.05, cutoff + 1, 8 + int(4 * np.log(cutoff + 1)))
    broad_lines = np.outer(centres, [1 + 1j, 0.5 + 1j, 0.2 + 1j]).ravel()
    near_peaks = (peaks[:, None] + np.linspace(-12, 1, 27)).ravel()
    tones = np.r_[np.linspace(0, min(cutoff, 150), 300), centres, near_peaks[near_peaks > 0]]
    lines_at_peaks = (1j * peaks[:, None] + np.geomspace(0.1, 100, 10)).ravel()
    return np.r_[decays, broad_lines, 1j * tones, lines_at_peaks]


def _cell_covariance(rates: Complex[np.ndarray, " n"], cells: int) -> Float[np.ndarray, "lags n"]:
    """Return the covariance of the means over unit cells, for each Re exp(−b|τ|).

    With μ = (1 − exp(−b))/b it is 2(1 − μ)/b within a cell, and μ² exp(−b (lag − 1)) between two.
    """
    small = abs(rates) < 1e-4  # There 1 − μ loses its digits, so a Taylor series stands in.
    safe = np.where(small, 1, rates)
    mean = np.where(small, 1 - rates / 2 + rates**2 / 6, -np.expm1(-safe) / safe)
    within_cell = np.where(small, 1 - rates / 3 + rates**2 / 12, 2 * (1 - mean) / safe)
    between_cells = mean**2 * np.exp(-np.outer(np.arange(cells - 1), rates))
    return np.r_[[within_cell], between_cells].real
