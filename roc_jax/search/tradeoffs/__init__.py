"""Series of searches: over the duration, and over the balance of two terms."""

from .durations import DurationScan, best_duration, shortest_duration
from .pareto import ParetoFront, pareto_front

__all__ = ["DurationScan", "ParetoFront", "best_duration", "pareto_front", "shortest_duration"]
