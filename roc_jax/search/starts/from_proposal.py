"""A start from a pulse that the problem proposes."""

from dataclasses import dataclass

import numpy as np

from ...problem.problem import AbstractProposal, Problem, amplitudes_of
from ...problem.shapes import CustomShape
from ..shaping import Shaping
from .base import AbstractStart


@dataclass(frozen=True)
class ProposedStart(AbstractStart):
    """Draws amplitudes from a proposal, and turns them into the shape's parameters."""

    proposal: AbstractProposal
    problem: Problem
    shaping: Shaping

    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        problem, shaping = self.problem, self.shaping
        proposed = amplitudes_of(problem, self.proposal(rng, problem), "the proposed start")
        if isinstance(problem.shape, CustomShape):  # Only a fit can invert a user's function.
            return shaping.closest(proposed)
        return np.asarray(problem.shape.guess(proposed, shaping.grid), float)
