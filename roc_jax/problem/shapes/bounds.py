"""Building the bounds into a shape, so that its parameters are free."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..grid import Amplitudes, Grid
from .base import Parameters


def _box(grid: Grid, xp: Any) -> tuple[Any, Any, Any]:
    """Return whether each control has a lower and an upper bound, and the origin of its map."""
    below, above = xp.isfinite(grid.lower), xp.isfinite(grid.upper)
    lower, upper = xp.where(below, grid.lower, 0), xp.where(above, grid.upper, 0)
    return below, above, xp.where(below & above, (lower + upper) / 2, lower + upper)


def squash(parameters: Parameters, grid: Grid) -> Amplitudes:
    """Fold the real line into each control's range, and the plane into each disc.

    A sine reaches the bound at a finite parameter, which tanh does not: optimal pulses sit there.
    """
    below, above, origin = _box(grid, jnp)
    side = jnp.where(below, 1, -1) * (jnp.sqrt(1 + parameters**2) - 1)
    free = jnp.where(below | above, side, parameters)
    amplitudes = origin + grid.scale * jnp.where(below & above, jnp.sin(parameters), free)
    for pair, radius in zip(grid.discs, grid.radii, strict=True):
        plane = parameters[:, list(pair)]
        length = jnp.sqrt(jnp.sum(plane**2, axis=1, keepdims=True) + 1e-20)
        amplitudes = amplitudes.at[:, list(pair)].set(radius * plane * jnp.sin(length) / length)
    return amplitudes


def unsquash(amplitudes: Amplitudes, grid: Grid) -> Parameters:
    """Invert `squash`, staying just off the bounds, where its gradient vanishes."""
    inside = 1 - 1e-5
    below, above, origin = _box(grid, np)
    unit = (np.clip(amplitudes, grid.lower, grid.upper) - origin) / grid.scale
    free = np.where(below | above, np.sqrt((abs(unit) + 2 - inside) ** 2 - 1), unit)
    parameters = np.where(below & above, np.arcsin(unit.clip(-inside, inside)), free)
    for pair, radius in zip(grid.discs, grid.radii, strict=True):
        plane = np.asarray(amplitudes)[:, list(pair)] / radius
        length = np.linalg.norm(plane, axis=1, keepdims=True) + 1e-30
        parameters[:, list(pair)] = plane * np.arcsin(length.clip(0, inside)) / length
    return parameters
