"""The Z phases that a lab applies in software after a pulse."""

from typing import Any

import numpy as np
from jaxtyping import Complex

from ...problem.problem import Problem
from ...problem.pulse import Pulse
from ...problem.refine import refined
from ...problem.targets import AbstractTarget, BesideSpectators, Gate
from ..budget import known_amplitudes
from .simulate import simulate


def free_qubits(target: AbstractTarget) -> tuple[int, ...]:
    """Return the qubits whose Z phase the target leaves free. Qubit 0 is the highest bit."""
    if isinstance(target, BesideSpectators):
        first_spectator = _qubit_count(target.gate.matrix)
        spectators = range(first_spectator, first_spectator + target.spectators)
        return (*free_qubits(target.gate), *spectators)
    if isinstance(target, Gate) and target.virtual_z:
        return tuple(range(_qubit_count(target.matrix)))
    return ()


def virtual_z_phases(problem: Problem, pulse: Pulse | Any) -> dict[int, float]:
    """Return the angle θ in (−π, π] of each qubit whose Z phase is free.

    The pulse, followed by diag(1, exp(iθ)) on each of these qubits, is the target gate. This is
    the calibration that `verify` scores: that of the noiseless run on the finer model.
    """
    amplitudes = known_amplitudes(problem, pulse)
    if not free_qubits(problem.target):
        return {}
    fine = refined(problem)
    inputs = fine.target.inputs(fine.system.subspace)
    final = simulate(fine, amplitudes, inputs[..., None])
    return phases_of(fine, final[..., 0])


def phases_of(problem: Problem, final: Complex[np.ndarray, "d k"]) -> dict[int, float]:
    """Return `virtual_z_phases`, given the noiseless final states on this problem's system."""
    target, subspace = problem.target, problem.system.subspace
    if not isinstance(target, Gate | BesideSpectators) or not free_qubits(target):
        return {}
    if isinstance(target, BesideSpectators):
        ideal = np.kron(target.gate.matrix, np.eye(2**target.spectators))
    else:
        ideal = target.matrix

    # The target's goal is D · ideal, where the diagonal D holds the phases that the pulse leaves.
    # Reading D from the goal keeps these angles the very ones that were scored.
    goal = subspace.conj().T @ np.asarray(target.goal(subspace, final))
    left_by_pulse = np.diagonal(goal @ ideal.conj().T)

    phases = {}
    for qubit in free_qubits(target):
        only_this_excited = 1 << (_qubit_count(ideal) - 1 - qubit)
        correction = float(np.angle(left_by_pulse[0] / left_by_pulse[only_this_excited]))
        phases[qubit] = np.pi if correction <= -np.pi else correction + 0.0
    return phases


def _qubit_count(gate: Complex[np.ndarray, "k k"]) -> int:
    return len(gate).bit_length() - 1
