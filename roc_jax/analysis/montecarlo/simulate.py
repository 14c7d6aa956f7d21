"""Schrödinger's and Lindblad's equations for many shots at once, independently of the engines.

A small equation that is constant within each step is solved by matrix exponentials. Any other is
integrated by an adaptive Runge–Kutta method, in the interaction picture of each step's mean
Hamiltonian or, if that is large, of its diagonal. All of it is NumPy and SciPy, except that the
method's steps are compiled for many kets of a large system.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...problem.ensemble import members_of
from ...problem.problem import Problem
from . import exponentials, many_kets
from .equation import Equation, Shots
from .equation import felt_amplitudes as felt_amplitudes
from .frames import AbstractFrame, AtNodes, applied, frame_for
from .resolution import Stretch, roughness_of
from .runge_kutta import RungeKutta

States = Complex[np.ndarray, "d k shots"]
# Hermitian matrices. They differ from kets by their number of axes.
Matrices = Complex[np.ndarray, "d d n shots"]

# No step is asked for a smaller error than rounding leaves.
_SMALLEST_ERROR = 1e-14


class Observer(NamedTuple):
    """`record` is given each step's index, and the states at these shares of the step."""

    shares: Float[np.ndarray, " nodes"]
    record: Callable[[int, np.ndarray], Any]


def simulate(problem: Problem, amplitudes: np.ndarray, states: States) -> States:
    """Return the final kets of the ensembles' likeliest member, without any noise.

    Of the system's jumps they feel only the loss.
    """
    members = members_of(problem.noise)
    likeliest = np.full(states.shape[-1], members.weights.argmax())
    return evolve(Equation(problem, amplitudes, Shots(members.values[likeliest])), states)


def evolve(
    equation: Equation,
    states: States | Matrices,
    tolerance: float = 1e-9,
    observer: Observer | None = None,
    after_step: Callable[[], Any] = lambda: None,
) -> np.ndarray:
    """Return the final states. `tolerance` is the error allowed in one state over the pulse."""
    states, are_densities = np.ascontiguousarray(states, complex), states.ndim == 4
    size = len(states) ** 2 if are_densities else len(states)
    if observer is None and exponentials.are_cheaper(equation, states, size):
        return exponentials.evolved(equation, states, are_densities, after_step)

    steps = equation.problem.steps
    allowed = tolerance / np.sqrt(steps * size) + _SMALLEST_ERROR
    if observer is None and not are_densities and many_kets.is_faster(equation, states.size):
        return many_kets.evolved(equation, states, allowed, after_step)

    frame, cuts = frame_for(equation), roughness_of(equation).cuts
    solver = RungeKutta(states.shape, allowed)
    wanted = observer.shares if observer else np.zeros(0)
    for step in range(steps):
        frame.follow(equation.mean_coefficients(step))
        if frame.basis is not None:
            states = _transformed(functools.partial(applied, frame.basis.conj().T), states)
        seen: list[np.ndarray] = []
        for start, end in itertools.pairwise([0.0, *cuts.get(step, ()), 1.0]):
            stretch = Stretch(equation, step, start, end)
            slopes = functools.partial(_slopes, stretch, frame, are_densities)
            inside = wanted[(wanted > start) & (wanted <= end)]
            states, found = solver.advance(slopes, states, start, end, inside)
            seen += found
        states = _out_of_frame(frame, 1.0, states)
        if observer:
            pairs = zip(wanted, seen, strict=True)
            observer.record(step, np.array([_out_of_frame(frame, *pair) for pair in pairs]))
        after_step()
    return states


def _slopes(
    stretch: Stretch, frame: AbstractFrame, are_densities: bool, shares: Float[np.ndarray, " nodes"]
) -> AtNodes | None:
    equation, points = stretch.equation, stretch.points(shares)
    generator = frame.generator(equation.coefficients(points), shares)
    if generator is None or not are_densities:
        return generator
    half_rates = abs(equation.jump_coefficients(points)) ** 2 / 2
    jumps = [frame.jump(index, shares) for index in range(half_rates.shape[1])]

    def lindblad(node: int, matrices: Matrices) -> Matrices:
        # For a Hermitian ρ the slope is X + X†, with X = −iHρ + Σ L (Lρ)†/2.
        half = generator(node, matrices)
        for jump, half_rate in zip(jumps, half_rates[node], strict=True):
            half += half_rate * jump(node, _adjoint(jump(node, matrices)))
        return half + _adjoint(half)

    return lindblad


def _adjoint(matrices: Matrices) -> Matrices:
    return np.conjugate(matrices.swapaxes(0, 1), order="C")


def _transformed(unitary: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    """Return U ψ, or U ρ U†."""
    return unitary(_adjoint(unitary(states))) if states.ndim == 4 else unitary(states)


def _out_of_frame(frame: AbstractFrame, share: float, states: np.ndarray) -> np.ndarray:
    phases = np.exp(-1j * share * frame.energies)
    if frame.basis is not None:
        return _transformed(functools.partial(applied, frame.basis * phases), states)
    along_levels = phases.reshape(-1, *[1] * (states.ndim - 1))
    return _transformed(functools.partial(np.multiply, along_levels), states)
