"""A cubic B-spline."""

from typing import ClassVar

import equinox as eqx
import numpy as np
import scipy.interpolate
from jaxtyping import Float

from .. import checks
from ..grid import Amplitudes, Grid
from .base import AbstractBoundedShape, Correction, Parameters
from .bounds import squash, unsquash
from .constant import with_constants, with_guessed_constants


class Spline(AbstractBoundedShape):
    """A cubic B-spline with `points` evenly spaced control points, each within the bounds.

    Args:
        points: The number of points of each control, at least 4.

    Example:
        >>> problem = roc.models.qubit().replace(shape=roc.Spline(12))
        >>> problem.shape.points
        12
    """

    follows_time: ClassVar[bool] = True
    correction: ClassVar[Correction] = Correction.SCALING
    points: int = eqx.field(static=True)

    def __init__(self, points: int) -> None:
        self.points = checks.as_count(points, "the number of spline points", minimum=4)

    def _basis(self, grid: Grid) -> Float[np.ndarray, "slices points"]:
        knots = np.r_[0, 0, 0, np.linspace(0, 1, self.points - 2), 1, 1, 1]
        times = np.linspace(0, 1, grid.slices)
        basis = scipy.interpolate.BSpline.design_matrix(times, knots, 3).toarray()
        return basis[:, 1:-1] if grid.zero_ends else basis

    def amplitudes(self, parameters: Parameters, grid: Grid) -> Amplitudes:
        splines = self._basis(grid).astype(parameters.dtype) @ squash(parameters, grid)
        return with_constants(splines, parameters, grid)

    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        points = np.linalg.lstsq(self._basis(grid), amplitudes)[0]
        return with_guessed_constants(unsquash(points, grid), amplitudes, grid)

    def bump(self, grid: Grid) -> Float[np.ndarray, " slices"]:
        return self._basis(grid).sum(axis=1)
