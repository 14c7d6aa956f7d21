"""From a search's parameters to a pulse that keeps to every bound and limit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from ..spec.grid import Amplitudes, Grid
from ..spec.limits import AbstractLimit, Modulus
from ..spec.problem import Problem, grid_of
from ..spec.shapes import AbstractShape, Parameters

_MARGIN = 0.98
_STIFFNESS = 20.0
_ROUNDING = 1e-13


class Shaping(eqx.Module):
    """The problem's shape, followed by whatever makes its limits hold exactly.

    A pulse that overloads a limit is repaired and then scaled down. That is not smooth, so a
    penalty from just below each limit keeps the search where it is not needed.
    """

    grid: Grid
    shape: AbstractShape = eqx.field(static=True)
    limits: tuple[AbstractLimit, ...] = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.grid, self.shape, self.limits = grid_of(problem), problem.shape, problem.limits

    def __call__(self, parameters: Parameters) -> tuple[Amplitudes, Float[Array, ""]]:
        """Return the amplitudes and the penalty, which is infinite if a limit is still broken."""
        grid, amplitudes = self.grid, self.shape.amplitudes(parameters, self.grid)
        penalty = jnp.zeros((), amplitudes.dtype)
        if not self.shape.bounded:
            inside = amplitudes.clip(grid.lower, grid.upper)
            penalty += _STIFFNESS * jnp.sum(((amplitudes - inside) / grid.scale) ** 2)
            loads = [amplitudes / jnp.where(s * b > 0, b, s * jnp.inf) for s, b in self._sides]
            amplitudes = amplitudes / jnp.maximum(jnp.max(jnp.stack(loads)), 1)
            amplitudes = amplitudes.clip(grid.lower, grid.upper)
        for limit in self.limits:
            if not (self.shape.bounded and isinstance(limit, Modulus)):
                load = limit.load(amplitudes, grid)
                excess = jnp.where(jnp.isfinite(load), load - _MARGIN, 0).clip(0)
                penalty += _STIFFNESS * jnp.sum(jnp.log1p(excess) ** 2)
            amplitudes = limit.repair(amplitudes, grid)
        if self.limits:
            load = self.load(amplitudes) + _ROUNDING
            amplitudes = amplitudes / jnp.where(load > 1 + 1e-9, load, _held(load.clip(1)))
        amplitudes += _held(amplitudes.clip(grid.lower, grid.upper) - amplitudes)
        return amplitudes, jnp.where(self.load(amplitudes) <= 1 + 1e-6, penalty, jnp.inf)

    @property
    def _sides(self) -> tuple[tuple[int, Array | np.ndarray], ...]:
        return (-1, self.grid.lower), (1, self.grid.upper)

    def load(self, amplitudes: Amplitudes) -> Float[Array, ""]:
        """Return the highest load of any limit."""
        loads = [jnp.max(limit.load(amplitudes, self.grid)) for limit in self.limits]
        return jnp.max(jnp.array([0.0, *loads]))

    def amplitudes(self, parameters: Parameters) -> Float[np.ndarray, "slices controls"]:
        return np.asarray(_amplitudes(self, parameters)).clip(self.grid.lower, self.grid.upper)

    def closest(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the parameters whose shape comes closest to a given pulse."""
        guess = np.asarray(self.shape.guess(amplitudes, self.grid), float)

        def distance(flat: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = _distance(flat.reshape(guess.shape), self, amplitudes)
            return float(value), np.asarray(slope, float).ravel()

        if distance(guess.ravel())[0] < 1e-9 * amplitudes.size:
            return guess
        options = {"maxiter": 500, "ftol": 1e-13, "gtol": 1e-10}
        fit = scipy.optimize.minimize(
            distance, guess.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return fit.x.reshape(guess.shape)


_held = jax.lax.stop_gradient


@jax.jit
def _amplitudes(shaping: Shaping, parameters: Parameters) -> Amplitudes:
    return shaping(parameters)[0]


@jax.jit
@jax.value_and_grad
def _distance(parameters: Parameters, shaping: Shaping, goal: Amplitudes) -> Array:
    grid = shaping.grid
    return jnp.sum(((shaping.shape.amplitudes(parameters, grid) - goal) / grid.scale) ** 2)
