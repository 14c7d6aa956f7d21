"""A gate's virtual Z phases, as changes of the frames on which later pulses are played."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...analysis.montecarlo.phases import virtual_z_phases
from ...problem.problem import Problem
from ...problem.refine import refined
from ...problem.targets import BesideSpectators, Gate
from ...problem.term import evaluate
from ..channels import Channel, idle_frequencies, in_subspace, sizes_of

# A term that is wrong by this angle over the gate adds an infidelity of about 1e-6.
_HARMLESS_ANGLE = 1e-3


class FrameChange(NamedTuple):
    """The rotation diag(1, exp(i · angle)) that a qubit needs after the pulse.

    `angle` holds in the problem's own frame. `idle_angle` is the part of it that a frame at the
    qubit's idle frequency gathers unaided during the gate: for a problem in the lab frame, that is
    hundreds of turns. Both are given modulo 2π. So a frame that plays the pulse is turned by
    `angle`, and any other by `angle - idle_angle`.
    """

    qubit: int
    angle: float
    idle_angle: float


def frame_changes(
    problem: Problem, amplitudes: Float[np.ndarray, "slices controls"], channels: list[Channel]
) -> list[FrameChange]:
    """Return the change for each free qubit, and warn if frames cannot carry them."""
    _refuse_free_qudits(problem)
    phases = virtual_z_phases(problem, amplitudes)
    if not phases:
        return []
    # A spectator of more levels has a tuple of phases, which its own frames absorb.
    angles = {site: angle for site, angle in phases.items() if not isinstance(angle, tuple)}
    fine = refined(problem)
    idle_angles = np.angle(np.exp(1j * np.array(idle_frequencies(fine)) * fine.steps * fine.step))
    if stranded := _terms_left_behind(problem, amplitudes, channels, phases, angles):
        warnings.warn(
            f"the virtual Z phases cannot be carried by frames alone, since {', '.join(stranded)} "
            "will not turn with them. Played again, the program is another gate. If a drive with "
            "a carrier is written in a rotating frame, state that frame's frequency. Otherwise "
            "search with a target whose Z phases are not free.",
            stacklevel=4,
        )
    return [FrameChange(qubit, angle, float(idle_angles[qubit])) for qubit, angle in angles.items()]


def _refuse_free_qudits(problem: Problem) -> None:
    target = problem.target
    gate = target.gate if isinstance(target, BesideSpectators) else target
    if isinstance(gate, Gate) and gate.virtual_z and max(gate.sizes) > 2:
        raise ValueError(
            f"an export cannot carry the virtual Z phases of qudits with the levels {gate.sizes}, "
            "since a frame has one phase: search without virtual_z, or take the pulse from "
            "write_pulse and the phases from verify"
        )


def _terms_left_behind(
    problem: Problem,
    amplitudes: Float[np.ndarray, "slices controls"],
    channels: list[Channel],
    phases: Mapping[int, float | tuple[float, ...]],
    angles: dict[int, float],
) -> list[str]:
    """Name the terms that make the gate depend on the virtual rotation D before it.

    D is never applied, so the next pulse must play D† H D in place of H. A shifted frame does that
    for the drive of one qubit. It cannot for an exchange of two, or for a drive that flips both.
    `phases` are all those of D, and `angles` the ones by which frames are shifted.
    """
    system = problem.system
    states = np.arange(system.subspace.shape[1])
    excitations = np.transpose(np.unravel_index(states, sizes_of(problem)))
    state_angles = np.zeros(len(states))
    for site, of_excited_levels in phases.items():
        state_angles += np.append(0, of_excited_levels)[excitations[:, site]]
    needed_turn = np.exp(-1j * np.subtract.outer(state_angles, state_angles))

    # A diagonal gate commutes with D as a whole, whatever its terms do on the way.
    goal = system.subspace.conj().T @ np.asarray(
        problem.target.goal(system.subspace, system.subspace)
    )
    shifts_a_drive = any(channel.qubit in angles for channel in channels)
    if not shifts_a_drive and abs(goal * (needed_turn - 1)).max() < _HARMLESS_ANGLE:
        return []

    def is_left_behind(
        operator: Complex[np.ndarray, "d d"], area: float, frame_angle: float
    ) -> bool:
        quanta = excitations.sum(axis=1)
        played_turn = np.exp(-1j * frame_angle * np.subtract.outer(quanta, quanta))
        mismatch = in_subspace(problem, operator) * (needed_turn - played_turn)
        return bool(area * abs(mismatch).max() > _HARMLESS_ANGLE)

    names = ["the drift"] if is_left_behind(system.drift, problem.duration, 0.0) else []
    areas = abs(amplitudes).mean(axis=0) * problem.duration
    for channel in channels:
        frame_angle = 0.0 if channel.qubit is None else angles.get(channel.qubit, 0.0)
        for column in channel.columns:
            control = system.controls[column]
            operator = control.operator
            if operator is not None and is_left_behind(operator, areas[column], frame_angle):
                names.append(f"control {control.name!r}")
    middles = (np.arange(problem.slices) + 0.5) * problem.duration / problem.slices
    for number, term in enumerate(system.terms):  # No frame is known to turn a `Term`.
        coefficients = evaluate(term.function, system.names, amplitudes, middles)
        if is_left_behind(term.operator, float(abs(coefficients).mean()) * problem.duration, 0.0):
            names.append(f"term {number} of the system")
    return names
