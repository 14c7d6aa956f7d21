"""Free slices, smoothed by a Gaussian."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .. import checks
from ..grid import Amplitudes, Grid
from .base import AbstractBoundedShape, Correction, Parameters
from .bounds import squash, unsquash


class Smooth(AbstractBoundedShape):
    """Free slices within the bounds, convolved with a Gaussian of standard deviation `width`.

    The pulse is mirrored at its ends; with `ZeroEnds` it is mirrored with a change of sign, so that
    it runs smoothly into zero.
    """

    correction: ClassVar[Correction] = Correction.ANY
    width: float = eqx.field(static=True)

    def __init__(self, width: float) -> None:
        self.width = checks.as_positive(width, "the smoothing width")

    def _filter(self, signal: Any, grid: Grid, gain: Callable[[Any], Any], xp: Any) -> Any:
        mirrored = xp.concatenate([signal, signal[::-1]])
        if grid.zero_ends:
            inner, end = signal[1:-1], 0 * signal[:1]
            mirrored = xp.concatenate([end, inner, end, -inner[::-1]])
        period = len(mirrored)
        lag = np.minimum(np.arange(period), period - np.arange(period)).astype(signal.dtype)
        kernel = xp.exp(-0.5 * (lag * (grid.duration / grid.slices / self.width)) ** 2)
        response = gain(xp.fft.rfft(kernel / kernel.sum()).real)[:, None]
        return xp.fft.irfft(response * xp.fft.rfft(mirrored, axis=0), period, axis=0)[: grid.slices]

    def amplitudes(self, parameters: Parameters, grid: Grid) -> Amplitudes:
        return self._filter(squash(parameters, grid), grid, lambda gain: gain, jnp)

    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        sharp = self._filter(np.asarray(amplitudes), grid, lambda g: 1.01 * g / (g**2 + 0.01), np)
        return unsquash(sharp, grid)
