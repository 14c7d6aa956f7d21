"""Noise spectra, one kind to a file.

All are two-sided in angular frequency: C(τ) = ∫ S(ω) exp(iωτ) dω/2π over the whole axis.
"""

from .base import AbstractSpectrum
from .exponentials import Exponentials, Lorentzian
from .power_law import PowerLaw
from .white import White

__all__ = ["AbstractSpectrum", "Exponentials", "Lorentzian", "PowerLaw", "White"]
