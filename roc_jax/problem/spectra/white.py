"""White noise."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .. import checks
from .base import AbstractSpectrum


class White(AbstractSpectrum):
    """A flat spectrum S(ω) = level, that is C(τ) = level · δ(τ).

    On the operator σz/2 it shortens T₂ by the rate level/2.

    Args:
        level: The two-sided density, which on an operator is the inverse of a time.

    Example:
        >>> roc.White(0.5).density([0.0, 100.0])
        array([0.5, 0.5])
    """

    level: Any

    def __init__(self, level: float) -> None:
        self.level = checks.as_strength(level, "level")

    @property
    def power(self) -> Any:
        return self.level

    def profile(self, omega: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.ones(omega.shape)

    def knots(self) -> Float[np.ndarray, " n"]:
        return np.zeros(0)
