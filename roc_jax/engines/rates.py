"""How fast a task's states and noise operators turn, for amplitudes within reach."""

import itertools

import numpy as np
from jaxtyping import Float

from . import legendre
from .task import NoiseIntegral, Reach, Source, Task


def corners(task: Task, reach: Reach, count: int) -> Float[np.ndarray, "n controls"]:
    """Return up to `count` extreme amplitudes. A carrier gives its control both signs."""
    running = np.array([bool(control.frequency) for control in task.controls])
    ends = np.where(running, np.outer([-1, 1], reach.largest), reach)
    if 2 ** len(running) <= count:
        return np.array(list(itertools.product(*ends.T)))
    sides = np.random.default_rng(0).integers(2, size=(count, len(running)))
    return np.where(np.r_[[~running | running], sides[1:]], ends[1], ends[0])


def energy_range(task: Task, reach: Reach) -> tuple[float, float]:
    """Return bounds on the eigenvalues of the Hamiltonian."""
    matrices = np.array([control.matrix for control in task.controls])
    if len(matrices) <= 3:  # The extreme eigenvalues are convex in the amplitudes.
        scale = np.array([1.0 if c.frequency else np.cos(c.phase) for c in task.controls])
        points = corners(task, reach, 8) * scale
        energies = np.linalg.eigvalsh(task.drift + np.tensordot(points, matrices, 1))
        return energies.min(), energies.max()
    energies, swing = np.linalg.eigvalsh(task.drift), reach.largest.sum()
    return energies[0] - swing, energies[-1] + swing


def bohr_frequencies(task: Task, reach: Reach, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies at which a source turns in the toggling frame, and their weights."""
    matrices = np.array([control.matrix for control in task.controls])
    points = corners(task, reach, 16 if len(task.drift) <= 64 else 2)
    sidebands = 2 * max(abs(control.frequency) for control in task.controls)
    frequencies, weights = [], []
    for point in (*points, *(0.37 * points[:2])):
        energies, basis = np.linalg.eigh(task.drift + np.tensordot(point, matrices, 1))
        for term in source:
            elements = basis.conj().T @ term.matrix @ basis
            weights.append(abs(elements - np.eye(len(basis)) * elements.diagonal().mean()) ** 2)
            frequencies.append(abs(energies[:, None] - energies) + abs(term.frequency) + sidebands)
    weight = np.ravel(weights)
    kept = weight >= 1e-10 * weight.max()
    return np.ravel(frequencies)[kept], weight[kept] / (weight.sum() or 1.0)


def top_frequency(task: Task, reach: Reach, channel: NoiseIntegral) -> float:
    """Return the highest frequency at which a channel's noise is felt."""
    sources = (task.sources[index] for index in channel.sources)
    return max(bohr_frequencies(task, reach, source)[0].max() for source in sources)


def channel_moments(task: Task, reach: Reach, channel: NoiseIntegral) -> int:
    """Return the number of Legendre moments per step that give a channel to well within 1 %.

    What is lost is the product of what the moments miss of the operator and of the noise. So a slow
    noise needs few, and a noise with a peak above the operator's own frequencies needs many.
    """
    terms = tuple(term for index in channel.sources for term in task.sources[index])
    frequencies, weights = bohr_frequencies(task, reach, terms)
    order = np.argsort(frequencies)
    groups = np.array_split(order, min(len(order), 256))
    frequencies = np.array([frequencies[group[-1]] for group in groups])
    weights = np.array([weights[group].sum() for group in groups])

    spectrum, top = channel.spectrum, frequencies[-1]
    knots = np.r_[top / task.step, spectrum.knots()[spectrum.knots() * task.step > top]]
    density = abs(spectrum.profile(knots)).reshape(len(knots), -1).max(1)
    if density.max() > 2 * density[0] or (spectrum.tones()[0] * task.step > top).any():
        return legendre.moments_for(top, 1e-9)
    felt = min(top, spectrum.cutoff * task.step)
    moments = legendre.moments_for(felt, 2e-3)
    while True:
        missed = weights @ legendre.unresolved(frequencies, moments)
        if missed * (1e-2 if task.time_ordered else legendre.unresolved(felt, moments)) <= 1e-6:
            return moments
        moments += 1
