"""A start at random."""

from dataclasses import dataclass

import numpy as np

from ..shaping import Shaping
from .base import AbstractStart


@dataclass(frozen=True)
class RandomStart(AbstractStart):
    """Leaves the draw to the shape, which knows the size of its own parameters."""

    shaping: Shaping

    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(self.shaping.shape.random(rng, self.shaping.grid), float)
