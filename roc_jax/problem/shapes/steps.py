"""A free amplitude in every slice."""

from typing import ClassVar

from ..grid import Amplitudes, Grid
from .base import AbstractBoundedShape, Correction, Parameters
from .bounds import squash, unsquash


class Steps(AbstractBoundedShape):
    """Every slice is free. This is the default."""

    correction: ClassVar[Correction] = Correction.ANY

    def amplitudes(self, parameters: Parameters, grid: Grid) -> Amplitudes:
        return squash(parameters, grid)

    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        return unsquash(amplitudes, grid)
