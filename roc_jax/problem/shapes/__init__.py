"""Pulse shapes, one to a file: how a search's free parameters become amplitudes."""

from .base import AbstractShape, Correction, Parameters
from .custom import CustomShape
from .fourier import Fourier
from .phase_only import PhaseOnly
from .smooth import Smooth
from .spline import Spline
from .steps import Steps

__all__ = [
    "AbstractShape",
    "Correction",
    "CustomShape",
    "Fourier",
    "Parameters",
    "PhaseOnly",
    "Smooth",
    "Spline",
    "Steps",
]
