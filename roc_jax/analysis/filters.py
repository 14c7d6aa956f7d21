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
from ..problem.couplings import Coupling
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ..problem.size import check_memory, require_dense, stays_sparse
from ..problem.spectra.covariance import legendre_transform
from ..problem.targets import Observable
from .budget import known_amplitudes
from .montecarlo.equation import Equation, Points, Shots, Signal
from .montecarlo.frames import applied
from .montecarlo.noises import matrices_of
from .montecarlo.resolution import Spectroscopy
from .montecarlo.scoring import member_inputs, possible_members
from .montecarlo.simulate import Observer, evolve

# Members are taken in groups, so that their moments have at most this many entries.
_MOMENT_ENTRIES = 4_000_000
# Frequencies are taken in chunks, so that their table of waves has at most this many entries.
_WAVE_ENTRIES = 2_000_000


def _obstacle(problem: Problem) -> str | None:
    if problem.system.jumps:
        return "a system with jumps"
    if isinstance(problem.target, Observable) and not problem.target.is_transfer:
        return "an Observable, unless it takes one pure state to another,"
    return None


def has_filter_function(problem: Problem) -> bool:
    """Tell whether the problem's noises have filter functions: they need pure states, and U(t)."""
    return _obstacle(problem) is None and not stays_sparse(problem.system.dimension)


def _coupling_of(problem: Problem, noise: str) -> Coupling:
    require_dense(problem.system.dimension, "filter_function", "See the budget's lines.")
    if obstacle := _obstacle(problem):
        raise ValueError(
            f"{obstacle} has no filter function, since its error is not that of a pure state: see "
            "the budget's lines, or a sweep"
        )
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

    Like a line, it is the mean over the ensembles, and over a mixture that counts. Jumps and a
    mixed `Observable` are refused.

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
    omega, members, system = (
        checks.as_real(omega, "omega"),
        possible_members(problem),
        problem.system,
    )
    if problem.count_mixture:
        starts = np.moveaxis(member_inputs(problem)[..., 1:], -1, 0)
        start_weights = np.array([weight for weight, _ in system.mixture])
    else:
        starts, start_weights = np.asarray(problem.target.inputs(system.subspace))[None], np.ones(1)

    probe = Signal(coupling, np.ones((1, 1, len(members.weights))), linearised=True)
    probed = Equation(problem, amplitudes, Shots(members.values, [probe]))
    fastest = Spectroscopy(probed).frequencies(matrices_of(probed, coupling)).angles[-1]
    count = legendre.moments_for(fastest, 1e-10) + 1
    entries = problem.steps * count * starts.size
    check_memory(64.0 * entries, "a filter function", "Use fewer slices.")

    total = np.zeros((2, *omega.shape))
    groups = min(probed.count, 1 + probed.count * entries // _MOMENT_ENTRIES)
    for some in np.array_split(np.arange(probed.count), groups):
        group = Equation(problem, amplitudes, probed.shots.take(some))
        moments = _toggled_moments(group, np.hstack(list(starts)), count)
        of_starts = np.split(moments, len(starts), axis=-1)
        for inputs, weight, own in zip(starts, start_weights, of_starts, strict=True):
            total += weight * _of_members(own, inputs, omega, problem.step) @ members.weights[some]
    return total


def _of_members(
    moments: Complex[np.ndarray, "steps moments members d k"],
    inputs: Complex[np.ndarray, "d k"],
    omega: Float[np.ndarray, "..."],
    step: float,
) -> Float[np.ndarray, "2 ... members"]:
    """Return the full and the projected filter function of each member."""
    k = inputs.shape[1]
    # With the global phase taken out first, var is a plain squared norm, and loses no digits.
    traces = np.einsum("...ij,ij->...", moments, inputs.conj())
    moments = moments - traces[..., None, None] * inputs / k
    steps, count = moments.shape[:2]

    def squared_norms(integrals: Complex[np.ndarray, "2 w members rows k"]) -> np.ndarray:
        return np.sum(abs(integrals) ** 2, axis=(0, 3, 4))

    full, projected = [], []
    chunks = 1 + omega.size * max(steps * count, moments[0, 0].size) // _WAVE_ENTRIES
    for frequencies in np.array_split(omega.ravel(), chunks):
        phase_of_step = np.exp(1j * np.outer(frequencies, step * np.arange(steps)))
        waves = phase_of_step[..., None] * legendre_transform(frequencies * step, count)[:, None]
        # The mean over +ω and −ω is the sum over the cosine and the sine.
        integrals = np.tensordot([waves.real, waves.imag], moments, 2)
        full.append(squared_norms(integrals))
        projected.append(squared_norms(inputs.conj().T @ integrals))
    norms = np.array([np.concatenate(full), np.concatenate(projected)])
    return (step * omega[..., None]) ** 2 * norms.reshape(2, *omega.shape, moments.shape[2]) / k


def _toggled_moments(
    probed: Equation, inputs: Complex[np.ndarray, "d k"], count: int
) -> Complex[np.ndarray, "steps moments members d k"]:
    """Return the Legendre moments of Ẽ(t) S in each step, from U(t) at its Gauss nodes.

    The equation's one signal is linearised and of size one, so what it adds is E(t) = ∂H/∂ε.
    """
    problem = probed.problem
    nodes, weights = legendre.gauss(count)
    nodes_to_moments = legendre.polynomials(nodes, count).T * weights
    moments = []

    def record(step: int, at_nodes: Complex[np.ndarray, "nodes d d members"]) -> None:
        propagators = np.ascontiguousarray(np.moveaxis(at_nodes, -1, 1))
        states = np.moveaxis(propagators @ inputs, 2, 0)
        slopes = probed.linearised(Points.within(step, nodes)) / problem.step
        perturbed = np.zeros(states.shape, complex)
        for part, slope in zip(probed.parts, slopes.swapaxes(0, 1), strict=True):
            if slope.any():
                perturbed += slope[..., None] * applied(part.matrix, states)
        toggled = propagators.conj().mT @ np.moveaxis(perturbed, 0, 2)
        moments.append(np.tensordot(nodes_to_moments, toggled, 1))

    # U† needs all columns, not only those of S.
    identities = np.repeat(np.eye(problem.system.dimension)[..., None], probed.count, axis=-1)
    quiet = Equation(problem, probed.amplitudes, Shots(probed.shots.members))
    evolve(quiet, identities, tolerance=1e-6, observer=Observer(nodes, record))
    return np.array(moments)
