"""The lengths of the steps of Dormand and Prince's method, from its own estimate of their error."""

from collections.abc import Callable

import numpy as np

_MOST_ATTEMPTS = 100_000
_LEAST_GROWTH, _MOST_GROWTH = 0.2, 5.0

# attempt(time, length, arrival) tries one step, keeps it if its error is at most one, and returns
# that error. Up to rounding, the arrival is the sum of the time and the length.
Attempt = Callable[[float, float, float], float]


class StepControl:
    """Cuts intervals into steps. It keeps its step's length from one interval to the next.

    Args:
        allowed: The rms error of the states' entries that one step may make.
    """

    def __init__(self, allowed: float) -> None:
        self.allowed, self.length = allowed, 1.0

    def error(self, length: float, fifth: float, third: float) -> float:
        """Return Hairer's estimate of a step's error, over the allowed one.

        `fifth` and `third` are the mean squares by which the slopes of those orders are off.
        """
        if not np.isfinite(fifth + third):
            return np.inf
        return length * fifth / np.sqrt(fifth + 0.01 * third + 1e-300) / self.allowed

    def cross(self, start: float, end: float, attempt: Attempt) -> None:
        """Attempt steps until those that are kept lead from `start` to `end`."""
        time = start
        for _ in range(_MOST_ATTEMPTS):
            pieces = np.ceil((end - time) / self.length - 1e-9).clip(1)
            length = (end - time) / pieces
            arrival = end if pieces == 1 else time + length
            error = attempt(time, length, arrival)
            growth = float(np.clip(0.9 * (error + 1e-30) ** (-1 / 8), _LEAST_GROWTH, _MOST_GROWTH))
            # A step that was cut short by the interval's end says little of longer ones.
            is_short = growth == _MOST_GROWTH and length < self.length
            self.length = max(self.length, growth * length) if is_short else growth * length
            if error > 1:
                continue
            if pieces == 1:
                return
            time = arrival
        raise ValueError("the simulation does not converge: check the problem's units")
