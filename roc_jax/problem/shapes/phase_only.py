"""A drive of constant modulus."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .. import checks
from ..grid import Amplitudes, Grid
from .base import AbstractBoundedShape, Parameters
from .bounds import squash, unsquash
from .constant import with_constants, with_guessed_constants


class PhaseOnly(AbstractBoundedShape):
    """An I/Q pair at the constant modulus `amplitude`, with a free phase in each slice.

    Any other control is free in each slice.

    Args:
        i: The name of the in-phase control.
        q: The name of the quadrature control.
        amplitude: The modulus A, so that i = A cos φ and q = A sin φ.

    Example:
        >>> problem = roc.models.qubit().replace(shape=roc.PhaseOnly("x", "y", 0.05))
        >>> problem.shape.amplitude
        0.05
    """

    follows_time: ClassVar[bool] = True
    i: str = eqx.field(static=True)
    q: str = eqx.field(static=True)
    amplitude: float = eqx.field(static=True)

    def __init__(self, i: str, q: str, amplitude: float) -> None:
        self.i, self.q = checks.as_name(i, "i"), checks.as_name(q, "q")
        checks.check_unique((i, q), "PhaseOnly")
        self.amplitude = checks.as_positive(amplitude, "the amplitude of PhaseOnly")

    def amplitudes(self, parameters: Parameters, grid: Grid) -> Amplitudes:
        pair = grid.columns((self.i, self.q), "PhaseOnly")
        phase = parameters[:, pair[0]]
        circle = self.amplitude * jnp.stack([jnp.cos(phase), jnp.sin(phase)], axis=1)
        others = with_constants(squash(parameters, grid), parameters, grid)
        if grid.zero_area:  # The search corrects nothing in this shape, so the shape does.
            others = grid.without_area(others, self.bump(grid))
            nearer_bound = jnp.where(others < 0, grid.lower, grid.upper)
            loads = jnp.max(others / jnp.where(grid.has_zero_area, nearer_bound, jnp.inf), axis=0)
            others = others / jnp.maximum(loads, 1)
        return jnp.asarray(others).at[:, pair].set(circle)

    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        i, q = pair = grid.columns((self.i, self.q), "PhaseOnly")
        room = min(-grid.lower[np.array(pair)].max(), grid.upper[np.array(pair)].min())
        if self.amplitude > room or grid.zero_ends:
            raise ValueError(
                f"PhaseOnly holds the modulus at {self.amplitude:g}, "
                "which the controls' bounds, a Modulus or ZeroEnds forbid"
            )
        parameters = np.array(unsquash(amplitudes, grid))
        parameters[:, i] = np.unwrap(np.arctan2(amplitudes[:, q], amplitudes[:, i]))
        return with_guessed_constants(parameters, amplitudes, grid)
