"""Carrying a target over to the members of a system's mixture."""

import numpy as np
from jaxtyping import Complex

from .system import System

States = Complex[np.ndarray, "d k"]


def lies_within(states: States, subspace: Complex[np.ndarray, "d n"]) -> bool:
    return bool(abs(states - subspace @ (subspace.conj().T @ states)).max() < 1e-7)


def _carried_over(states: States, system: System) -> list[States]:
    """Return the same combinations of the computational states, in each member of the mixture."""
    coefficients = system.subspace.conj().T @ states
    return [member @ coefficients for _, member in system.mixture]


def mixture_inputs(inputs: States, system: System) -> list[States]:
    """Return a target's inputs in each member of the mixture."""
    if system.mixture and not lies_within(inputs, system.subspace):
        raise ValueError(
            "the target starts outside of the subspace, so it has no counterpart in the system's "
            "mixture: put its initial state into the subspace"
        )
    return _carried_over(inputs, system)


def mixture_goals(goal: States, system: System) -> list[States]:
    """Return each member's goal. One among the computational states moves with them."""
    if lies_within(goal, system.subspace):
        return _carried_over(goal, system)
    return [goal] * len(system.mixture)
