"""Which strategy each start takes."""

import numpy as np

from ...problem.problem import Problem
from ..shaping import Shaping
from .base import AbstractStart, Starts
from .from_proposal import ProposedStart
from .from_pulse import PulseStart
from .random import RandomStart


def starts_of(problem: Problem, shaping: Shaping, initial: np.ndarray | None, seed: int) -> Starts:
    """Return proposed starts, or else random ones. An `initial` pulse replaces the first."""
    others: AbstractStart = RandomStart(shaping)
    if problem.proposal is not None:
        others = ProposedStart(problem.proposal, problem, shaping)
    first = others if initial is None else PulseStart(initial, shaping)
    return Starts(first, others, seed)
