"""Schrödinger's equation for many noise trajectories at once, independently of the engines.

It is written in NumPy and SciPy, straight from the problem. The part of each step's Hamiltonian
that is constant and free of noise is exponentiated by diagonalising it. The rest is integrated in
its interaction picture by an adaptive Runge–Kutta method of order eight.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.integrate
import scipy.sparse
from jaxtyping import Complex, Float, Inexact
from numpy.polynomial import legendre

from ..spec.line import filtered
from ..spec.noise import ControlGain, Coupling
from ..spec.problem import Problem
from ..spec.system import Carrier

States = Complex[np.ndarray, "d k samples"]


class Drive(NamedTuple):
    """A coupling times a signal, given by its orthonormal Legendre moments within each step."""

    coupling: Coupling
    moments: Inexact[np.ndarray, "steps moments samples"]


def felt_amplitudes(problem: Problem, amplitudes: np.ndarray) -> Float[np.ndarray, "steps c"]:
    """Return the amplitudes in each step, after the control line."""
    if problem.line is None:
        return amplitudes
    kernel = problem.line.kernel(problem.system.names, problem.steps, problem.step)
    return filtered(amplitudes, kernel, problem.line.oversample, np)


def _wave(carrier: Carrier | None, time: float) -> float:
    return 1.0 if carrier is None else np.cos(carrier.frequency * time + carrier.phase)


def simulate(
    problem: Problem,
    amplitudes: np.ndarray,
    states: States,
    drives: Sequence[Drive] = (),
    tolerance: float = 1e-9,
    after_step: Callable[[States], Any] | None = None,
) -> States:
    """Return the final states. `tolerance` is the error allowed in one state over the pulse."""
    system, step = problem.system, problem.step
    controls, names = system.controls, system.names
    running = any(control.carrier for control in controls)
    plain = [] if running else [control.operator for control in controls]
    sparse = running and not (system.drift - np.diag(system.drift.diagonal())).any()

    # Each term is a matrix, its carrier, the control that scales it and the drives that do.
    terms: list[tuple[np.ndarray, Carrier | None, int | None, list[Drive]]] = []
    for index, control in enumerate(controls):
        gains = [
            drive
            for drive in drives
            if isinstance(gain := drive.coupling.operator, ControlGain)
            and control.name in (gain.controls or names)
        ]
        if running or gains:
            terms.append((control.operator, control.carrier, index, gains))
    for drive in drives:
        if not isinstance(drive.coupling.operator, ControlGain):
            terms.append((drive.coupling.operator, drive.coupling.carrier, None, [drive]))

    def diagonalised(amplitude: np.ndarray) -> tuple[np.ndarray, Any, list[Any]]:
        if sparse:
            matrices = [scipy.sparse.csr_array(term[0]) for term in terms]
            return system.drift.diagonal().real, scipy.sparse.eye_array(system.dimension), matrices
        fixed = system.drift + sum(a * matrix for a, matrix in zip(amplitude, plain, strict=False))
        energies, basis = np.linalg.eigh(fixed)
        return energies, basis, [basis.conj().T @ term[0] @ basis for term in terms]

    shape, states = states.shape, states.reshape(len(states), -1).astype(complex)
    allowed = tolerance / np.sqrt(problem.steps * len(states))
    frame, first = None, 1.0
    for index, amplitude in enumerate(felt_amplitudes(problem, amplitudes)):
        if frame is None or not running:
            frame = diagonalised(amplitude)
        energies, basis, matrices = frame

        def slope(
            s: float, y: np.ndarray, index: int = index, a: Any = amplitude, frame: Any = frame
        ) -> np.ndarray:
            phases = np.exp(-1j * step * s * frame[0])[:, None]
            inner, total = phases * y.reshape(shape[0], -1), None
            for matrix, (_, carrier, control, signals) in zip(frame[2], terms, strict=True):
                factor = float(running and control is not None)
                factor = factor + sum(_signal(drive, index, s) for drive in signals)
                factor *= _wave(carrier, (index + s) * step) * (
                    1 if control is None else a[control]
                )
                part = (matrix @ inner).reshape(shape)
                part *= factor
                total = part if total is None else np.add(total, part, out=total)
            total *= -1j * step * phases.conj()[:, :, None]
            return total.ravel()

        states = basis.conj().T @ states
        if terms:
            solver = scipy.integrate.DOP853(
                slope, 0.0, states.ravel(), 1.0, rtol=1e-13, atol=allowed, first_step=first
            )
            count = 0
            while solver.status == "running":
                solver.step()
                count += 1
            if solver.status != "finished":
                raise ValueError("the simulation does not converge: check the problem's units")
            states, first = solver.y.reshape(states.shape), 1.0001 / count if count > 1 else 1.0
            first = 1.0 if index % 16 == 0 else first
            solver.__dict__.clear()  # It refers to itself, and would keep its large arrays.
        states = basis @ (np.exp(-1j * step * energies)[:, None] * states)
        if after_step is not None:
            after_step(states.reshape(shape))
    return states.reshape(shape)


def _signal(drive: Drive, index: int, s: float) -> Inexact[np.ndarray, " samples"]:
    moments = drive.moments[index if len(drive.moments) > 1 else 0]
    if len(moments) == 1:
        return moments[0]
    return legendre.legval(2 * s - 1, (moments.T * np.sqrt(2 * np.arange(len(moments)) + 1)).T)
