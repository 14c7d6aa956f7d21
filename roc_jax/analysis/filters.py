"""Filter functions: how much of the noise at each frequency a pulse lets through."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ..engines import legendre
from ..problem import checks
from ..problem.noise import ControlGain, Coupling
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ..problem.size import check_memory
from ..problem.spectra.covariance import legendre_transform
from .budget import known_amplitudes
from .montecarlo.simulate import felt_amplitudes, simulate, wave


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
    """
    full, inside = filter_functions(problem, pulse, noise, omega)
    return inside if projected else full


def filter_functions(problem: Problem, pulse: Any, noise: str, omega: Any) -> np.ndarray:
    """Return the full and the projected filter function together."""
    amplitudes, coupling = known_amplitudes(problem, pulse), _coupling_of(problem, noise)
    omega, inputs = checks.as_real(omega, "omega"), problem.target.inputs(problem.system.subspace)
    k, step = inputs.shape[1], problem.step
    moments = _toggled(problem, amplitudes, coupling, inputs)
    moments -= np.einsum("mpij,ij->mp", moments, inputs.conj())[..., None, None] * inputs / k
    steps, count = moments.shape[:2]
    values = []
    for part in np.array_split(omega.ravel(), 1 + omega.size * steps * count // 2_000_000):
        waves = np.exp(1j * np.outer(part, step * np.arange(steps)))[..., None]
        waves = waves * legendre_transform(part * step, count)[:, None]
        sums = np.tensordot([waves.real, waves.imag], moments, 2)
        values.append([np.sum(abs(x) ** 2, axis=(0, 2, 3)) for x in (sums, inputs.conj().T @ sums)])
    return (step * omega) ** 2 * np.concatenate(values, axis=1).reshape(2, *omega.shape) / k


def _toggled(
    problem: Problem, amplitudes: np.ndarray, coupling: Coupling, inputs: np.ndarray
) -> Complex[np.ndarray, "steps moments d k"]:
    """Return the Legendre moments of Ẽ(t) S in each step, from U(t) at its Gauss nodes."""
    system, felt = problem.system, felt_amplitudes(problem, amplitudes)
    matrices = np.array([control.operator for control in system.controls])
    carriers = [control.carrier for control in system.controls]
    fastest = max(abs(each.frequency) if each else 0 for each in (*carriers, coupling.carrier))
    swing = abs(felt).max(0) @ [np.linalg.norm(matrix, 2) for matrix in matrices]
    energies, basis = np.linalg.eigh(system.drift)
    spread = np.ptp(energies)
    if system.dimension > 32:  # Only levels that an operator links take part.
        others = [] if isinstance(coupling.operator, ControlGain) else [coupling.operator]
        links = [abs(basis.conj().T @ matrix @ basis) for matrix in (*matrices, *others)]
        gaps = abs(energies[:, None] - energies)
        spread = min(spread, 2 * max(gaps[each >= 1e-6 * each.max()].max() for each in links))
    count = legendre.moments_for((spread + 2 * swing + 2 * fastest) * problem.step, 1e-10) + 1
    check_memory(64.0 * len(felt) * count * inputs.size, "a filter function", "Use fewer slices.")
    nodes, weights = legendre.gauss(count)
    rule, moments = legendre.polynomials(nodes, count).T * weights, []

    def record(index: int, frames: np.ndarray) -> None:
        times, operator = (index + nodes) * problem.step, coupling.operator
        if isinstance(operator, ControlGain):
            named = np.isin(system.names, operator.controls or system.names)
            factors = np.transpose([wave(carrier, times) for carrier in carriers])
            acted = np.tensordot(factors * felt[index] * named, matrices, 1) @ (frames @ inputs)
        else:
            acted = wave(coupling.carrier, times)[:, None, None] * (operator @ (frames @ inputs))
        moments.append(np.tensordot(rule, frames.conj().swapaxes(1, 2) @ acted, 1))

    whole = np.eye(system.dimension)[..., None]
    simulate(problem, amplitudes, whole, tolerance=1e-5, nodes=nodes, after_step=record)
    return np.array(moments)
