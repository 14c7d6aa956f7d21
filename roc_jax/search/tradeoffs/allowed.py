"""The durations that a scan may try."""

import numpy as np

from ...problem.problem import Problem
from ...problem.shapes import CustomShape
from ..shaping import Shaping


class AllowedDurations:
    """The durations between two ends that a problem can have.

    Without a sample rate that is any, with as many slices. With one, the slices keep their length
    and their number follows. A user's shape may rely on their number, so each then grows by whole
    samples instead.
    """

    def __init__(self, problem: Problem, low: float, high: float) -> None:
        self.problem, self.low, self.high, self.quantum = problem, low, high, 0.0
        rate = problem.instrument.sample_rate if problem.instrument else None
        self.keeps_slices = not rate or isinstance(problem.shape, CustomShape)
        if not rate:
            return
        self.quantum = problem.duration / problem.slices
        if self.keeps_slices:
            self.quantum = problem.slices / rate
        self.low = self.quantum * np.ceil(low / self.quantum - 1e-9)
        self.high = self.quantum * np.floor(high / self.quantum + 1e-9)
        if self.low > self.high:
            raise ValueError(
                f"under the instrument's sample rate a duration is a multiple of {self.quantum:g}, "
                f"and none lies between low = {low:g} and high = {high:g}"
            )
        for end in (self.low, self.high):  # Refuse now what would fail midway.
            shaping = Shaping(self.problem_at(end))
            problem.shape.random(np.random.default_rng(0), shaping.grid)

    def nearest(self, duration: float) -> float:
        return float(self.quantum * round(duration / self.quantum) if self.quantum else duration)

    def problem_at(self, duration: float) -> Problem:
        slices = self.problem.slices if self.keeps_slices else round(duration / self.quantum)
        return self.problem.replace(duration=duration, slices=slices)
