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

from ...problem.couplings import ControlGain, Coupling
from ...problem.line import filtered
from ...problem.problem import Problem
from ...problem.system import Carrier, System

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


def wave(carrier: Carrier | None, time: Any) -> Any:
    return np.cos(carrier.frequency * time + carrier.phase if carrier else 0 * time)


class _DrivenOperator(NamedTuple):
    """A matrix and its carrier, scaled by a control's amplitude and by `own` plus the drives."""

    matrix: Any
    carrier: Carrier | None
    control: int | None
    own: float
    drives: list[Drive]

    def factor(self, amplitude: np.ndarray, step: float, index: int, s: float) -> Any:
        size = 1.0 if self.control is None else amplitude[self.control]
        signal = self.own + sum(_signal(drive, index, s) for drive in self.drives)
        return signal * size * wave(self.carrier, (index + s) * step)


def _signal(drive: Drive, index: int, s: float) -> Inexact[np.ndarray, " samples"]:
    moments = drive.moments[index if len(drive.moments) > 1 else 0]
    values = [1.0, 2 * s - 1]
    for n in range(1, len(moments) - 1):
        values.append(((2 * n + 1) * values[1] * values[n] - n * values[n - 1]) / (n + 1))
    return (np.sqrt(2 * np.arange(len(moments)) + 1) * values[: len(moments)]) @ moments


def _terms(system: System, drives: Sequence[Drive], running: bool) -> list[_DrivenOperator]:
    """Return what is integrated: the noises, and the controls if they have `running` carriers."""
    terms = []
    for index, control in enumerate(system.controls):
        gains = [
            drive
            for drive in drives
            if isinstance(gain := drive.coupling.operator, ControlGain)
            and control.name in (gain.controls or system.names)
        ]
        if running or gains:
            terms.append(
                _DrivenOperator(control.operator, control.carrier, index, float(running), gains)
            )
    others = (drive for drive in drives if not isinstance(drive.coupling.operator, ControlGain))
    return terms + [
        _DrivenOperator(d.coupling.operator, d.coupling.carrier, None, 0.0, [d]) for d in others
    ]


def _sparse(matrix: np.ndarray) -> Any:
    """Return a diagonal matrix as its diagonal, and any other as a sparse one."""
    diagonal = matrix.diagonal()
    return scipy.sparse.csr_array(matrix) if (matrix - np.diag(diagonal)).any() else diagonal


def simulate(
    problem: Problem,
    amplitudes: np.ndarray,
    states: States,
    drives: Sequence[Drive] = (),
    tolerance: float = 1e-9,
    nodes: Sequence[float] | np.ndarray = (),
    after_step: Callable[[int, np.ndarray], Any] | None = None,
) -> States:
    """Return the final states. `tolerance` is the error allowed in one state over the pulse.

    `after_step` is given each step's index, and the states at the `nodes` within it.
    """
    system, step, shape = problem.system, problem.step, states.shape
    running = any(control.carrier for control in system.controls)
    terms = _terms(system, drives, running)
    if running and not (system.drift - np.diag(system.drift.diagonal())).any():
        energies, basis = system.drift.diagonal().real, None
        matrices = [_sparse(term.matrix) for term in terms]
    else:
        energies, basis = np.linalg.eigh(system.drift)
        matrices = [basis.conj().T @ term.matrix @ basis for term in terms]

    def slope(s: float, y: np.ndarray) -> np.ndarray:
        phases = np.exp(-1j * step * s * energies)[:, None]
        inner, total, diagonal = phases * y.reshape(shape[0], -1), None, np.zeros(())
        for matrix, term in zip(matrices, terms, strict=True):
            factor = term.factor(amplitude, step, index, s)
            if matrix.ndim == 1:
                diagonal = diagonal + matrix[:, None, None] * factor
                continue
            part = (matrix @ inner).reshape(shape)
            part *= factor
            total = part if total is None else np.add(total, part, out=total)
        if np.ndim(diagonal):
            part = diagonal * inner.reshape(shape)
            total = part if total is None else np.add(total, part, out=total)
        total *= -1j * step * phases.conj()[:, :, None]
        return total.ravel()  # type: ignore[union-attr]

    def outer(s: float, inner: np.ndarray) -> np.ndarray:
        turned = np.exp(-1j * step * s * energies)[:, None] * inner.reshape(shape[0], -1)
        return turned if basis is None else basis @ turned

    states, pieces = states.reshape(shape[0], -1).astype(complex), 1
    allowed = tolerance / np.sqrt(problem.steps * shape[0])
    operators = np.array([control.operator for control in system.controls])
    for index, amplitude in enumerate(felt_amplitudes(problem, amplitudes)):
        if not running:
            energies, basis = np.linalg.eigh(system.drift + np.tensordot(amplitude, operators, 1))
            matrices = [basis.conj().T @ term.matrix @ basis for term in terms]
        inner = (states if basis is None else basis.conj().T @ states).ravel()
        within = [inner] * len(nodes)
        if terms:
            pieces = pieces - 1 if pieces > 1 and index % 8 == 0 else pieces
            inner, within, pieces = _integrate(slope, inner, allowed, pieces, nodes)
        states = outer(1.0, inner)
        if after_step is not None:
            after_step(index, np.array(list(map(outer, nodes, within))))
    return states.reshape(shape)


def _integrate(
    slope: Callable, start: np.ndarray, allowed: float, pieces: int, nodes: Any
) -> tuple[np.ndarray, list[np.ndarray], int]:
    """Return the solution at 1 and at the nodes, and the number of steps that it took."""
    first = min(1.0, 1.0001 / pieces)
    solver = scipy.integrate.DOP853(
        slope, 0.0, start, 1.0, rtol=1e-13, atol=allowed, first_step=first
    )
    within: list[np.ndarray] = []
    for count in range(1, 100_000):  # noqa: B007
        solver.step()
        if passed := [node for node in nodes[len(within) :] if node <= solver.t]:
            within.extend(map(solver.dense_output(), passed))
        if solver.status != "running":
            break
    if solver.status != "finished":
        raise ValueError("the simulation does not converge: check the problem's units")
    end = solver.y
    solver.__dict__.clear()  # It refers to itself, and would keep its large arrays.
    return end, within, count
