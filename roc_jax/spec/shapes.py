"""Pulse shapes: how a search's free parameters become amplitudes."""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.interpolate
from jaxtyping import Array, Float

from . import checks
from .checks import Fixed
from .grid import Amplitudes, Grid

Parameters = Float[Array | np.ndarray, "..."]


class Correction(enum.Enum):
    """What a search may do to a pulse that breaks a limit, without leaving its shape."""

    ANY = "any change, since every slice is free"
    SCALING = "scaling it down as a whole"
    NONE = "nothing, so the search must find parameters that keep to the limits"


class AbstractShape(eqx.Module):
    """A map from unconstrained parameters, of order one, to amplitudes.

    A shape need not respect bounds or limits: the search sees to them.
    """

    correction: ClassVar[Correction] = Correction.NONE

    @abc.abstractmethod
    def amplitudes(self, parameters: Parameters, grid: Grid) -> Amplitudes:
        """Return the amplitudes, as a JAX function of the parameters."""

    @abc.abstractmethod
    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        """Return parameters that give roughly these amplitudes."""

    def random(self, rng: np.random.Generator, grid: Grid) -> Parameters:
        """Return parameters for a random start: by default, a few slow oscillations."""
        times = (np.arange(grid.slices) + 0.5) / grid.slices
        modes = np.cos(np.pi * np.outer(times, np.arange(rng.integers(2, 13))))
        waves = modes @ rng.normal(size=(modes.shape[1], len(grid.names)))
        waves *= rng.uniform(0.3, 1.0) / abs(waves).max()
        lower, upper = np.asarray(grid.lower), np.asarray(grid.upper)
        centre = np.clip(0, lower + grid.scale, upper - grid.scale)
        return self.guess(centre + waves * grid.scale, grid)

    @property
    def bounded(self) -> bool:
        """Whether the amplitudes keep to the bounds by construction."""
        return False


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


class _AbstractBoundedShape(AbstractShape):
    @property
    def bounded(self) -> bool:
        return True


class Steps(_AbstractBoundedShape):
    """Every slice is free. This is the default."""

    correction: ClassVar[Correction] = Correction.ANY

    def amplitudes(self, parameters: Parameters, grid: Grid) -> Amplitudes:
        return squash(parameters, grid)

    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        return unsquash(amplitudes, grid)


class Smooth(_AbstractBoundedShape):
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


class Spline(_AbstractBoundedShape):
    """A cubic B-spline with `points` evenly spaced control points, each within the bounds."""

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
        return self._basis(grid).astype(parameters.dtype) @ squash(parameters, grid)

    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        return unsquash(np.linalg.lstsq(self._basis(grid), amplitudes)[0], grid)


class Fourier(AbstractShape):
    """A sum of `modes` harmonics: cos(nπt/T) from n = 0, or with `ZeroEnds` sin(nπt/T) from n = 1.

    The highest has the ordinary frequency modes/2T.
    """

    correction: ClassVar[Correction] = Correction.SCALING
    modes: int = eqx.field(static=True)

    def __init__(self, modes: int) -> None:
        self.modes = checks.as_count(modes, "the number of Fourier modes")

    def _basis(self, grid: Grid) -> Float[np.ndarray, "slices modes"]:
        if self.modes > grid.slices - 2 * grid.zero_ends:
            raise ValueError(f"Fourier has {self.modes} modes, too many for {grid.slices} slices")
        index, modes = np.arange(grid.slices)[:, None], np.arange(self.modes)
        if grid.zero_ends:
            basis = np.sin(np.pi * (modes + 1) * index / (grid.slices - 1))
        else:
            basis = np.cos(np.pi * modes * (index + 0.5) / grid.slices)
        return basis / np.linalg.norm(basis, axis=0)

    def amplitudes(self, parameters: Parameters, grid: Grid) -> Amplitudes:
        return self._basis(grid).astype(parameters.dtype) @ parameters * grid.scale

    def guess(self, amplitudes: Amplitudes, grid: Grid) -> Parameters:
        return self._basis(grid).T @ amplitudes / grid.scale


class PhaseOnly(_AbstractBoundedShape):
    """An I/Q pair at the constant modulus `amplitude`, with a free phase in each slice.

    Any other control is free in each slice.
    """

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
        return jnp.asarray(squash(parameters, grid)).at[:, pair].set(circle)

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
        return parameters


class CustomShape(AbstractShape):
    """The user's own shape: `function(parameters, times)` returns (slices, controls) amplitudes.

    The function is written in `jax.numpy`, and `times` are the middles of the slices. Random starts
    are normally distributed around `initial`, with the standard deviation `spread`, which is one
    number or one for each parameter and also sets the parameters' scale for the optimiser.

    A search returns what the function gave, and looks for parameters at which that keeps to the
    bounds and limits. The one exception is `ZeroEnds`, which sets the first and last slice to zero.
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
