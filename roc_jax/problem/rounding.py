"""Rounding a pulse to an instrument's levels."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .problem import Problem, amplitudes_of, grid_of
from .pulse import Pulse


def full_scales(problem: Problem) -> Float[np.ndarray, " controls"]:
    """Return the amplitude of each control's highest level, which is infinite if there is none."""
    grid, instrument = grid_of(problem), problem.instrument
    if instrument is not None and instrument.full_scale is not None:
        return np.full(len(grid.names), instrument.full_scale)
    return np.maximum(abs(np.asarray(grid.lower)), abs(np.asarray(grid.upper)))


def rounded(problem: Problem, pulse: Pulse | Any) -> Pulse:
    """Return a pulse on the levels of the problem's instrument.

    Each amplitude goes to the nearest level within its bounds. If that breaks a limit which the
    pulse kept, the pulse is first scaled down by as little as it takes.
    """
    amplitudes = np.asarray(amplitudes_of(problem, pulse))
    if problem.instrument is None or problem.instrument.bits is None:
        raise ValueError("the problem needs an instrument with bits, to round a pulse to")
    grid, top = grid_of(problem), 2 ** (problem.instrument.bits - 1) - 1
    level = full_scales(problem) / top
    lowest = np.ceil(grid.lower / level - 1e-9).clip(-top)
    highest = np.floor(grid.upper / level + 1e-9).clip(None, top)
    if (lowest > highest).any():
        raise ValueError("the instrument has no level within a control's bounds: give it more bits")
    if (abs(amplitudes) > level * (top + 0.5)).any():
        raise ValueError("the pulse exceeds the instrument's full_scale")

    def load(values: np.ndarray) -> float:
        return max((float(limit.load(values, grid).max()) for limit in problem.limits), default=0)

    allowed = load(amplitudes) if load(amplitudes) > 1 + 1e-9 else 1 + 1e-12
    for loss in (0, *np.geomspace(0.1 / top, min(0.5, 200 / top), 40)):
        codes = np.round((1 - loss) * amplitudes / level).clip(lowest, highest)
        values = (codes * level).clip(grid.lower, grid.upper) + 0.0
        if load(values) <= allowed or allowed > 1 + 1e-9:
            return Pulse(values, problem.duration)
    raise ValueError(
        f"with {problem.instrument.bits} bits, rounding breaks the problem's limits: "
        "give the instrument more bits or a smaller full_scale"
    )
