"""1/f noise, and other power laws."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .. import checks
from .base import AbstractSpectrum, octaves


class PowerLaw(AbstractSpectrum):
    """S(ω) ∝ 1/|ω|^exponent between the angular frequencies `low` and `high`, and zero outside.

    `rms` is the noise's root mean square over that band. The default exponent gives 1/f noise.

    Args:
        rms: The noise's root mean square.
        low: The low end of the band, above zero.
        high: The high end of the band.
        exponent: The power by which the density falls.

    Example:
        >>> roc.PowerLaw(1.0, low=1.0, high=np.exp(np.pi)).density([1.0, 2.0, 30.0]).round(6)
        array([1. , 0.5, 0. ])
    """

    rms: Any
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    exponent: float = eqx.field(static=True)

    def __init__(self, rms: float, low: float, high: float, exponent: float = 1.0) -> None:
        self.rms = checks.as_strength(rms, "rms")
        self.low = checks.as_positive(low, "low")
        self.high = checks.as_number(high, "high", minimum=self.low, strict=True)
        self.exponent = checks.as_number(exponent, "exponent")

    @property
    def power(self) -> Any:
        return self.rms**2

    @property
    def cutoff(self) -> float:
        return self.high

    def profile(self, omega: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        span, slope = np.log(self.high / self.low), 1 - self.exponent
        area = self.low * (np.expm1(slope * span) / slope if slope else span)
        values = (omega.clip(self.low, self.high) / self.low) ** -self.exponent
        return np.where((omega >= self.low) & (omega <= self.high), np.pi * values / area, 0.0)

    def knots(self) -> Float[np.ndarray, " n"]:
        return octaves(self.low, self.high, 1)
