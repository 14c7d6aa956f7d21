"""Spectra whose correlation is a sum of damped oscillations."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from .. import checks
from ..checks import Fixed
from .base import AbstractSpectrum, ExponentialSum, Series


def series_density(series: Series, omega: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Return the Fourier transform of Re Σ a exp(−b|τ|)."""
    total = np.zeros(omega.shape)
    for weight, rate in zip(*series, strict=True):
        total += (weight / (rate + 1j * omega) + weight / (rate - 1j * omega)).real
    return total


class _AbstractSeries(AbstractSpectrum):
    """A spectrum whose correlation is a finite sum of damped oscillations."""

    rms: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def series(self) -> Series: ...

    @property
    def power(self) -> Any:
        return self.rms**2

    def _terms(self, *, damped: bool) -> ExponentialSum:
        """Return the damped terms, or those that are pure tones to working precision."""
        weights, rates = self.series()
        chosen = (rates.real > 1e-11 * abs(rates.imag)) == damped
        return ExponentialSum(weights[chosen], rates[chosen])

    def profile(self, omega: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return series_density(self._terms(damped=True), omega)

    def tones(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        weights, rates = self._terms(damped=False)
        return abs(rates.imag), weights.real

    def knots(self) -> Float[np.ndarray, " n"]:
        rates = self._terms(damped=True).rates
        # A Lorentzian changes on the scale of the distance from its centre, so the gaps double.
        half_widths = 2.0 ** np.arange(-1, 50)
        offsets = np.outer(rates.real, np.r_[-half_widths, 0, half_widths])
        return np.unique((abs(rates.imag)[:, None] + offsets).clip(0))


class Lorentzian(_AbstractSeries):
    """The correlation C(τ) = rms² exp(−width |τ|) cos(center τ), with angular frequencies.

    A width of zero gives Gaussian noise that is constant over a pulse, or a tone at `center`.

    Args:
        rms: The noise's root mean square.
        width: The half width at half maximum, which is the inverse of the correlation time.
        center: The angular frequency of the peak.

    Example:
        >>> roc.Lorentzian(rms=1.0, width=2.0).density([0.0, 2.0])  # 2 width/(width² + ω²)
        array([1. , 0.5])
    """

    rms: Any
    width: float = eqx.field(static=True)
    center: float = eqx.field(static=True)

    def __init__(self, rms: float, width: float, center: float = 0.0) -> None:
        self.rms = checks.as_strength(rms, "rms")
        self.width = checks.as_number(width, "width", minimum=0)
        self.center = checks.as_number(center, "center")

    def series(self) -> Series:
        return np.ones(1, complex), np.array([self.width + 1j * self.center])


class Exponentials(_AbstractSeries):
    """The correlation C(τ) = rms² Re Σ wᵢ exp(−rateᵢ |τ|) / Re Σ wᵢ.

    Weights and rates may be complex, and weights negative, as long as the spectrum is not.

    Args:
        rms: The noise's root mean square.
        weights: The relative weights w.
        rates: For each weight, the rate of decay plus i times an angular frequency.

    Example:
        >>> roc.Exponentials(1.0, weights=[1, 1], rates=[1, 4]).density([0.0])  # 1/1 + 1/4
        array([1.25])
    """

    rms: Any
    _weights: Fixed = eqx.field(static=True)
    _rates: Fixed = eqx.field(static=True)

    def __init__(self, rms: float, weights: Any, rates: Any) -> None:
        self.rms = checks.as_strength(rms, "rms")
        weights, rates = checks.as_array(weights, "weights"), checks.as_array(rates, "rates")
        if weights.ndim != 1 or weights.shape != rates.shape or not weights.size:
            raise ValueError(
                "weights and rates must be lists of one length, "
                f"got shapes {weights.shape} and {rates.shape}"
            )
        if (rates.real < 0).any():
            raise ValueError(f"rates must not have a negative real part, got {rates.real.min():g}")
        if weights.real.sum() <= 0:
            raise ValueError(f"weights must have a positive sum, got {weights.real.sum():g}")
        self._weights, self._rates = Fixed(weights), Fixed(rates)

    def __check_init__(self) -> None:
        knots = self.knots()
        omega = np.r_[knots, (knots[1:] + knots[:-1]) / 2]
        density, tones = self.profile(omega), self._terms(damped=False).weights
        if (density < -1e-9 * density.max(initial=0)).any() or (tones != abs(tones)).any():
            raise ValueError("weights and rates give a spectrum that is negative somewhere")

    @property
    def weights(self) -> Complex[np.ndarray, " n"]:
        return self._weights.array

    @property
    def rates(self) -> Complex[np.ndarray, " n"]:
        return self._rates.array

    def series(self) -> Series:
        return self.weights / self.weights.real.sum(), self.rates
