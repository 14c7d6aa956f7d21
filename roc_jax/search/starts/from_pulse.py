"""A start from the user's initial pulse."""

import warnings

import numpy as np

from ..shaping import Shaping
from .base import AbstractStart


class PulseStart(AbstractStart):
    """Begins at the shape's nearest pulse to `initial`, and warns if that is far from it."""

    def __init__(self, initial: np.ndarray, shaping: Shaping) -> None:
        self._nearest = shaping.closest(initial)
        scale = shaping.grid.scale
        change = np.linalg.norm((shaping.amplitudes(self._nearest) - initial) / scale)
        size = np.linalg.norm(initial / scale)
        # The absolute part keeps a pulse of nearly zero from raising the warning.
        allowed = 0.02 * size + 1e-3 * np.sqrt(initial.size)
        if change > allowed:
            warnings.warn(
                "The initial pulse does not fit the problem's shape, bounds and limits. The search "
                f"starts from the nearest pulse that does, {change / (size or change):.0%} away.",
                stacklevel=6,  # The line that called `optimize`.
            )

    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        return self._nearest
