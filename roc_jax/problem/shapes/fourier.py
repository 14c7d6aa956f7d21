"""A sum of harmonics."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .. import checks
from ..grid import Amplitudes, Grid
from .base import AbstractShape, Correction, Parameters
from .constant import with_constants, with_guessed_constants


class Fourier(AbstractShape):
    """A sum of `modes` harmonics: cos(nπt/T) from n = 0, or with `ZeroEnds` sin(nπt/T) from n = 1.

    The highest has the ordinary frequency modes/2T.

    Args:
        modes: The number of harmonics of each control.

    Example:
        >>> problem = roc.models.qubit().replace(shape=roc.Fourier(8))
        >>> problem.shape.modes
        8
    """

    correction: ClassVar[Correction] = Correction.SCALING
    modes: int = eqx.field(static=True)

    def __init__(self, modes: int) -> None:
        self.modes = checks.as_count(modes, "the number of Fourier modes")

    def _basis(self, grid: Grid) -> Float[np.ndarray, "slices modes"]:
        if self.modes > grid.slices - 2 * grid.zero_ends:
            raise ValueError(f"Fourier has {self.modes} modes, too many for {grid.slices} slices")
        index, modes = np.arange(grid.slices)[:, None], np.arange(self.modes)
        if grid.zero_ends:
            basis = np.sin(np.pi * (modes + 1) * index / (grid.slices - 1))
        else:
            basis = np.cos(np.pi * modes * (index + 0.5) / grid.slices)
        return basis / np.linalg.norm(basis, axis=0)

    def amplitudes(self, parameters: Parameters, grid: Grid) -> Amplitudes:
        sums = self._basis(grid).astype(parameters.dtype) @ parameters * grid.scale
        return with_constants(sums, parameters * self._weight_of_constants(grid), grid)

    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        coefficients = self._basis(grid).T @ amplitudes / grid.scale
        constants = with_guessed_constants(coefficients, amplitudes, grid)
        return np.where(grid.is_constant, constants / self._weight_of_constants(grid), coefficients)

    def _weight_of_constants(self, grid: Grid) -> float:
        """Return the factor by which a constant's parameters move the pulse as a harmonic's do."""
        return (self.modes / grid.slices) ** 0.5
