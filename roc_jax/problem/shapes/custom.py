"""The user's own function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import checks
from ..checks import Fixed
from ..grid import Amplitudes, Grid
from .base import AbstractShape, Parameters


class CustomShape(AbstractShape):
    """The user's own shape: `function(parameters, times)` returns (slices, controls) amplitudes.

    The function is written in `jax.numpy`, and `times` are the middles of the slices. Random starts
    are normally distributed around `initial`, with the standard deviation `spread`, which is one
    number or one for each parameter and also sets the parameters' scale for the optimiser.

    A search returns what the function gave, and looks for parameters at which that keeps to the
    bounds and limits. The one exception is `ZeroEnds`, which sets the first and last slice to zero.
    So the function itself should hold a constant control, and give no area under a `ZeroArea`.

    Args:
        function: The map from parameters and times to amplitudes.
        initial: Typical parameters, as an array of any shape.
        spread: How far they may be expected to move.

    Example:
        >>> def arch(heights, times):
        ...     return jnp.outer(jnp.sin(np.pi * times / 250), heights)
        >>> roc.CustomShape(arch, initial=[0.02, 0.0], spread=0.01).initial
        array([0.02, 0.  ])
    """

    function: Callable[[Array, Array], Array] = eqx.field(static=True)
    _initial: Fixed = eqx.field(static=True)
    _spread: Fixed = eqx.field(static=True)

    def __init__(
        self, function: Callable[[Array, Array], Array], initial: Any, spread: Any = 1.0
    ) -> None:
        self.function = checks.as_instance(function, Callable, "function", "callable")
        initial, spread = checks.as_real(initial, "initial"), checks.as_real(spread, "spread")
        if spread.shape not in ((), initial.shape) or (spread <= 0).any():
            raise ValueError(f"spread must be positive, and one number or of shape {initial.shape}")
        self._initial, self._spread = Fixed(initial), Fixed(spread)

    @property
    def initial(self) -> Float[np.ndarray, "..."]:
        return self._initial.array

    @property
    def spread(self) -> Float[np.ndarray, "..."]:
        return self._spread.array

    def amplitudes(self, parameters: Parameters, grid: Grid) -> Amplitudes:
        times = (jnp.arange(grid.slices) + 0.5) * grid.duration / grid.slices
        values = jnp.asarray(self.function(self.initial + self.spread * parameters, times))
        expected = (grid.slices, len(grid.names))
        if values.shape != expected and (*values.shape, 1) != expected:
            raise ValueError(f"the shape's function must return {expected}, got {values.shape}")
        return values.reshape(expected).astype(parameters.dtype)

    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        return np.zeros(self.initial.shape)

    def random(self, rng: np.random.Generator, grid: Grid) -> Parameters:
        return rng.normal(size=self.initial.shape)
