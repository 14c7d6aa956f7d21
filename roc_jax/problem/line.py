"""The control line: what the device feels when the instrument plays a pulse."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Float

from . import checks
from .checks import Fixed

Times = Float[np.ndarray, " n"]


class AbstractResponse(eqx.Module):
    """A linear, time-invariant filter on a control's amplitude."""

    @abc.abstractmethod
    def ramp(self, times: Times) -> Times:
        """Return the integral, up to each time, of the response to a unit step at time zero."""


class LowPass(AbstractResponse):
    """A single pole: a step rises as 1 − exp(−t/time_constant)."""

    time_constant: float = eqx.field(static=True)

    def __init__(self, time_constant: float) -> None:
        self.time_constant = checks.as_positive(time_constant, "time_constant")

    def ramp(self, times: Times) -> Times:
        after = times.clip(0)
        return after + self.time_constant * np.expm1(-after / self.time_constant)


class GaussianResponse(AbstractResponse):
    """An impulse spreads to a Gaussian of standard deviation `width`, and arrives 4 widths late."""

    width: float = eqx.field(static=True)

    def __init__(self, width: float) -> None:
        self.width = checks.as_positive(width, "the width of GaussianResponse")

    def ramp(self, times: Times) -> Times:
        x = times / self.width - 4
        return self.width * (x * scipy.special.ndtr(x) + np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi))


class StepResponse(AbstractResponse):
    """A measured response to a unit step at time zero, joined by straight lines.

    It is zero before the first time, and keeps its last value.
    """

    _times: Fixed = eqx.field(static=True)
    _values: Fixed = eqx.field(static=True)

    def __init__(self, times: Any, values: Any) -> None:
        times, values = checks.as_real(times, "times"), checks.as_real(values, "values")
        if times.ndim != 1 or len(times) < 2 or times[0] < 0 or (np.diff(times) <= 0).any():
            raise ValueError("times must be two or more, strictly increasing and not negative")
        if values.shape != times.shape:
            raise ValueError(f"values must have the shape {times.shape} of times: {values.shape}")
        self._times, self._values = Fixed(times), Fixed(values)

    @property
    def times(self) -> Times:
        return self._times.array

    @property
    def values(self) -> Times:
        return self._values.array

    def ramp(self, times: Times) -> Times:
        areas = np.r_[0, np.cumsum(np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2)]
        at = times.clip(self.times[0])
        index = np.searchsorted(self.times, at, side="right") - 1
        mean = (self.values[index] + np.interp(at, self.times, self.values)) / 2
        return areas[index] + (at - self.times[index]) * mean


class Line(eqx.Module):
    """The response between the instrument and the device. Cost, budget and `verify` include it.

    `response` is one response for all controls, or a dictionary by control name. It acts on the
    amplitude, before any carrier. The device feels the filtered signal averaged over `oversample`
    steps per slice; `verify` uses more. The gate ends `settle` after the pulse, rounded up to whole
    slices, so that the line can ring down.
    """

    _responses: tuple[tuple[str | None, AbstractResponse], ...] = eqx.field(static=True)
    oversample: int = eqx.field(static=True)
    settle: float = eqx.field(static=True)

    def __init__(
        self,
        response: AbstractResponse | Mapping[str, AbstractResponse],
        oversample: int = 4,
        settle: float = 0.0,
    ) -> None:
        pairs = list(response.items()) if isinstance(response, Mapping) else [(None, response)]
        for _, each in pairs:
            checks.as_instance(each, AbstractResponse, "response", "a response such as LowPass")
        self._responses = tuple(pairs)
        self.oversample = checks.as_count(oversample, "oversample")
        self.settle = checks.as_number(settle, "settle", minimum=0)

    @property
    def response(self) -> Any:
        """The one response, or the dictionary of them."""
        responses = dict(self._responses)
        return responses.get(None, responses)

    @property
    def responses(self) -> tuple[AbstractResponse, ...]:
        return tuple(response for _, response in self._responses)

    def steps(self, slices: int, duration: float) -> int:
        """Return the number of steps up to the end of the gate."""
        return self.oversample * (slices + int(np.ceil(self.settle / duration * slices - 1e-9)))

    def kernel(
        self, names: tuple[str, ...], steps: int, step: float
    ) -> Float[np.ndarray, "steps controls"]:
        """Return the mean output in each step, for a unit input during the first."""
        responses = dict(self._responses)
        checks.check_known(
            (name for name in responses if name is not None), names, "line", "control"
        )
        edges = np.arange(-1, steps + 1) * step
        filters = [responses.get(name, responses.get(None)) for name in names]
        ramps = [edges.clip(0) if each is None else each.ramp(edges) for each in filters]
        return np.diff(np.transpose(ramps), 2, axis=0) / step


def filtered(amplitudes: Any, kernel: Any, oversample: int, xp: Any) -> Any:
    """Convolve held amplitudes with a line's kernel, in NumPy or `jax.numpy`."""
    steps = len(kernel)
    held = xp.fft.rfft(xp.repeat(amplitudes, oversample, axis=0), 2 * steps, axis=0)
    return xp.fft.irfft(held * xp.fft.rfft(kernel, 2 * steps, axis=0), axis=0)[:steps]
