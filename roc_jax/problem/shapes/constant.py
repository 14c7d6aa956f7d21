"""One value for the whole pulse, in a shape that has a column of parameters for each control.

A constant control's value comes from the mean of its column. A step of given length then changes
the pulse by as much as it would for a free control, so an optimiser sees like curvatures for both.
A single parameter would move all slices at once, and be stiffer by the number of slices. The
gradient is the same in every row, so a search never moves along the unused directions.
"""

import jax.numpy as jnp
import numpy as np

from ..grid import Amplitudes, Grid
from .base import Parameters
from .bounds import squash, unsquash


def with_constants(waveforms: Amplitudes, parameters: Parameters, grid: Grid) -> Amplitudes:
    """Replace the column of each constant control by one value within its bounds."""
    if not grid.constant:
        return waveforms
    values = squash(jnp.mean(parameters, axis=0, keepdims=True), grid)
    return jnp.where(grid.is_constant, values, waveforms)


def with_guessed_constants(guess: Parameters, amplitudes: Amplitudes, grid: Grid) -> Parameters:
    """Replace the parameters of each constant control by those of its mean amplitude."""
    if not grid.constant:
        return guess
    means = np.mean(amplitudes, axis=0, keepdims=True)
    return np.where(grid.is_constant, unsquash(means, grid), guess)
