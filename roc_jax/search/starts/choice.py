"""Which strategy each start takes."""

import numpy as np

from ...problem.problem import Problem
from ...problem.shapes import CustomShape
from ..shaping import Shaping
from .base import AbstractStart, Starts
from .from_proposal import ProposedStart
from .from_pulse import PulseStart
from .random import RandomStart
from .varied import VariedStart


def starts_of(problem: Problem, shaping: Shaping, initial: np.ndarray | None, seed: int) -> Starts:
    """Return proposed starts, or else varied ones. An `initial` pulse replaces the first."""
    # A search with a single start is best served by a moderate and slow one.
    first: AbstractStart = RandomStart(shaping)
    others = first
    if problem.proposal is not None:
        first = others = ProposedStart(problem.proposal, problem, shaping)
    elif not isinstance(problem.shape, CustomShape):  # That has no guess from amplitudes.
        others = VariedStart(problem, shaping)
    first = first if initial is None else PulseStart(initial, shaping)
    return Starts(first, others, seed, problem.shape.follows_time)
