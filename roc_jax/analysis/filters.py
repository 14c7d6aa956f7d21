"""Filter functions: how much of the noise at each frequency a pulse lets through.

    F(ω) = ω² var(∫ exp(iωt) Ẽ(t) dt)        (docs/method.md, "The lines", defines var and Ẽ)

Within each step, Ẽ(t) S is expanded in Legendre polynomials, whose Fourier transforms are known.
So one simulation serves all frequencies, also those far faster than a step.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ..engines import legendre
from ..problem import checks
from ..problem.couplings import ControlGain, Coupling
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ..problem.size import check_memory
from ..problem.spectra.covariance import legendre_transform
from .budget import known_amplitudes
from .montecarlo.simulate import felt_amplitudes, simulate, wave

# Frequencies are taken in chunks, so that their table of waves has at most this many entries.
_WAVE_ENTRIES = 2_000_000


def _coupling_of(problem: Problem, noise: str) -> Coupling:
    known = {each.name: each.couplings for each in problem.noise}
    checks.check_known([noise], known, "noise", "noise")
    if len(known[noise]) != 1:
        raise ValueError(f"noise {noise!r} has no single operator, and so no filter function")
    return known[noise][0]


def filter_function(
    problem: Problem, pulse: Pulse | Any, noise: str, omega: Any, *, projected: bool = False
) -> Float[np.ndarray, "..."]:
    """Return F(ω) = ω² var(∫ exp(iωt) Ẽ(t) dt) of a named noise, at angular frequencies.

    The noise's line of the budget is ∫ S(ω) F(ω)/ω² dω/2π over the whole axis, with S two-sided.
    The two signs of ω, which classical noise weighs equally, are averaged. The `projected` form is
    that of arXiv:2403.00298: it keeps only S†ẼS, and so misses errors that leak.

    Args:
        problem: The problem.
        pulse: A `Pulse`, or its amplitudes.
        noise: The name of a noise with a single operator.
        omega: Angular frequencies, as an array of any shape.
        projected: Whether to leave out what leaks.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> omega = np.array([1e-6])
        >>> values = roc.filter_function(problem, pulse, "dephasing", omega)
        >>> (values / omega**2).round(1)  # Slow noise acts as a detuning: 1/rabi²
        array([253.3])
    """
    full, inside = filter_functions(problem, pulse, noise, omega)
    return inside if projected else full


def filter_functions(problem: Problem, pulse: Any, noise: str, omega: Any) -> np.ndarray:
    """Return the full and the projected filter function together."""
    amplitudes, coupling = known_amplitudes(problem, pulse), _coupling_of(problem, noise)
    omega, inputs = checks.as_real(omega, "omega"), problem.target.inputs(problem.system.subspace)
    k, step = inputs.shape[1], problem.step
    moments = _toggled_moments(problem, amplitudes, coupling, inputs)
    # With the global phase taken out first, var is a plain squared norm, and loses no digits.
    traces = np.einsum("mpij,ij->mp", moments, inputs.conj())
    moments -= traces[..., None, None] * inputs / k
    steps, count = moments.shape[:2]

    def squared_norms(integrals: Complex[np.ndarray, "2 w rows k"]) -> Float[np.ndarray, " w"]:
        return np.sum(abs(integrals) ** 2, axis=(0, 2, 3))

    full, projected = [], []
    chunks = 1 + omega.size * steps * count // _WAVE_ENTRIES
    for frequencies in np.array_split(omega.ravel(), chunks):
        phase_of_step = np.exp(1j * np.outer(frequencies, step * np.arange(steps)))
        waves = phase_of_step[..., None] * legendre_transform(frequencies * step, count)[:, None]
        # The mean over +ω and −ω is the sum over the cosine and the sine.
        integrals = np.tensordot([waves.real, waves.imag], moments, 2)
        full.append(squared_norms(integrals))
        projected.append(squared_norms(inputs.conj().T @ integrals))
    norms = np.array([np.concatenate(full), np.concatenate(projected)])
    return (step * omega) ** 2 * norms.reshape(2, *omega.shape) / k


def _moments_needed(problem: Problem, felt: np.ndarray, coupling: Coupling) -> int:
    """Return how many Legendre polynomials follow the fastest oscillation of Ẽ(t) over a step."""
    system = problem.system
    matrices = [control.operator for control in system.controls]
    carriers = [*(control.carrier for control in system.controls), coupling.carrier]
    fastest_carrier = max(abs(each.frequency) if each else 0 for each in carriers)
    largest_drive = abs(felt).max(0) @ [np.linalg.norm(matrix, 2) for matrix in matrices]

    energies, basis = np.linalg.eigh(system.drift)
    largest_gap = np.ptp(energies)
    if system.dimension > 32:
        # A long ladder spans a wide range, but only levels that an operator links take part.
        if not isinstance(coupling.operator, ControlGain):
            matrices.append(coupling.operator)
        links = [abs(basis.conj().T @ matrix @ basis) for matrix in matrices]
        gaps = abs(energies[:, None] - energies)
        linked_gap = max(gaps[each >= 1e-6 * each.max()].max() for each in links)
        largest_gap = min(largest_gap, 2 * linked_gap)
    fastest = largest_gap + 2 * largest_drive + 2 * fastest_carrier
    return legendre.moments_for(fastest * problem.step, 1e-10) + 1


def _toggled_moments(
    problem: Problem, amplitudes: np.ndarray, coupling: Coupling, inputs: np.ndarray
) -> Complex[np.ndarray, "steps moments d k"]:
    """Return the Legendre moments of Ẽ(t) S in each step, from U(t) at its Gauss nodes."""
    system, felt = problem.system, felt_amplitudes(problem, amplitudes)
    matrices = np.array([control.operator for control in system.controls])
    count = _moments_needed(problem, felt, coupling)
    check_memory(64.0 * len(felt) * count * inputs.size, "a filter function", "Use fewer slices.")
    nodes, weights = legendre.gauss(count)
    nodes_to_moments = legendre.polynomials(nodes, count).T * weights
    moments = []

    def record(index: int, propagators: Complex[np.ndarray, "nodes d d"]) -> None:
        times, operator = (index + nodes) * problem.step, coupling.operator
        states = propagators @ inputs
        if isinstance(operator, ControlGain):  # E(t) is the sum of the scaled controls' terms.
            is_scaled = np.isin(system.names, operator.controls or system.names)
            carriers = np.transpose([wave(control.carrier, times) for control in system.controls])
            perturbed = np.tensordot(carriers * felt[index] * is_scaled, matrices, 1) @ states
        else:
            perturbed = wave(coupling.carrier, times)[:, None, None] * (operator @ states)
        toggled = propagators.conj().swapaxes(1, 2) @ perturbed
        moments.append(np.tensordot(nodes_to_moments, toggled, 1))

    identity = np.eye(system.dimension)[..., None]  # U† needs all columns, not only those of S.
    simulate(problem, amplitudes, identity, tolerance=1e-5, nodes=nodes, after_step=record)
    return np.array(moments)
