"""Plots. Each takes Matplotlib axes, or makes new ones, and returns them.

Axes show ordinary frequencies, in the inverse of the problem's time unit.
"""

from .ensembles import profile
from .pulses import budget, filter_function, sweep, waveform
from .searches import convergence, durations, pareto

__all__ = [
    "budget",
    "convergence",
    "durations",
    "filter_function",
    "pareto",
    "profile",
    "sweep",
    "waveform",
]
