"""Splitting schemes, and the two moves that they are made of.

States are real arrays of shape (sectors, halves, sets, 2, columns, n), with the real and the
imaginary part on the axis of length two. The moves work in NumPy and in JAX alike.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .task import Task

States = Float[Any, "sectors halves ... 2 columns n"]
Matrices = tuple[Float[Any, "sectors halves n n"], ...]

# The first halves of the schemes S6 and S10 in Blanes and Moan, J. Comput. Appl. Math. 142, 313
# (2002), by their order. The two parts of the Hamiltonian take these weights in turn.
_WEIGHTS = {
    4: (0.0792036964311957, 0.209515106613362, 0.353172906049774, -0.143851773179818,
        -0.0420650803577195),
    6: (0.0502627644003922, 0.148816447901042, 0.413514300428344, -0.132385865767784,
        0.0450798897943977, 0.067307604692185, -0.188054853819569, 0.432666402578175,
        0.541960678450780),
}  # fmt: skip


class Scheme(NamedTuple):
    """A symmetric composition of a first-order map and its adjoint, `substeps` times per step.

    In each stage the noise acts, the drift runs for `before`, the controls act for `before` plus
    `after`, and the drift runs for `after`. Time passes with the drift alone.
    """

    order: int
    substeps: int

    @property
    def lengths(self) -> Float[np.ndarray, "stages 2"]:
        """The times `before` and `after` of each stage of one substep."""
        half = [0.0]
        for weight in _WEIGHTS[self.order]:
            half.append(weight - half[-1])
        half = [*half[1:], 0.5 - sum(half)]
        return np.reshape(half + half[::-1], (-1, 2)) / self.substeps

    @property
    def stages(self) -> int:
        return len(self.lengths) * self.substeps

    def times(self, steps: int) -> Float[np.ndarray, "stages 2"]:
        """The times at which the noise and the controls act, in every stage of a pulse."""
        lengths = self.lengths
        within = np.cumsum(lengths).reshape(-1, 2) - lengths
        return (np.arange(steps * self.substeps)[:, None, None] / self.substeps + within).reshape(
            -1, 2
        )

    def shares(self, groups: int) -> Float[np.ndarray, "stages visits"]:
        """How long each of the `visits(groups)` lasts, in each stage of one substep."""
        before, after = self.lengths.T
        return np.transpose([before] * (groups - 1) + [before + after] + [after] * (groups - 1))


def visits(groups: int) -> list[int]:
    """Return the order in which the groups of commuting controls act within a stage."""
    return [*range(groups), *range(groups - 2, -1, -1)]


def as_matrices(matrix: np.ndarray) -> Matrices:
    """Prepare a matrix to act on the last axis of states, without its imaginary part if it can."""
    matrix = matrix.swapaxes(-1, -2)
    parts = (matrix.real, matrix.imag) if abs(matrix.imag).max() > 1e-11 else (matrix.real,)
    return tuple(np.ascontiguousarray(part) for part in parts)


def times_i(states: States) -> States:
    return states[..., ::-1, :, :] * np.array([-1, 1], states.dtype)[:, None, None]


def scaled(states: States, real: Any, imag: Any) -> States:
    return real * states + imag * times_i(states)


def transformed(states: States, matrices: Matrices) -> States:
    rows = states.reshape(*matrices[0].shape[:-2], -1, states.shape[-1])
    real, *imag = ((rows @ part).reshape(states.shape) for part in matrices)
    return real + times_i(imag[0]) if imag else real


def rotated(states: States, cos: Any, sin: Any) -> States:
    """Apply exp(−i angle), where the angle is diagonal but for swapping the halves."""
    return cos * states - sin * times_i(states[:, ::-1])


def choose_scheme(
    task: Task,
    start: States,
    energies: np.ndarray,
    eigenvalues: list[np.ndarray],
    changes: tuple[Matrices, ...],
    probes: Float[np.ndarray, "probes controls"],
    tolerance: float,
    least: int,
) -> Scheme:
    """Return the cheapest scheme that keeps the error of the state within `tolerance`.

    The error is measured: each probe is held over the first steps, with two lengths of substep.
    """
    window = min(task.steps, 60)
    start = np.repeat(start, len(probes), axis=2)

    def run(scheme: Scheme) -> States:
        times = scheme.times(window)[:, 1]
        drive = np.transpose([c.carrier(times) for c in task.controls])[:, None] * probes
        phases = np.exp(-1j * scheme.lengths[..., None, None, None] * energies)[
            ..., None, None, None, :
        ]
        shares, states = scheme.shares(len(eigenvalues)), start
        for index, amplitudes in enumerate(drive):
            before, after = phases[index % len(phases)]
            states = transformed(scaled(states, before.real, before.imag), changes[0])
            moves = zip(visits(len(eigenvalues)), shares[index % len(phases)], strict=True)
            for (group, share), change in zip(moves, changes[1:], strict=True):
                angle = share * np.einsum("pc,csn->spn", amplitudes, eigenvalues[group])
                angle = angle[:, None, :, None, None]
                states = transformed(rotated(states, np.cos(angle), np.sin(angle)), change)
            states = scaled(states, after.real, after.imag)
        return states

    def error(states: States, finer: States) -> float:
        distance = np.sqrt(np.sum((states - finer) ** 2, axis=(0, 1, 3, 4, 5)).max())
        return float(distance * task.steps / window / np.sqrt(task.inputs.shape[1]))

    substeps, coarse = least, run(Scheme(6, least))
    while substeps <= 4096:
        fine = run(Scheme(6, 2 * substeps))
        excess = error(coarse, fine) / tolerance
        if excess <= 2**6 and (excess <= 1 or excess * tolerance * window < 1e-2 * task.steps):
            best = Scheme(6, int(np.ceil(substeps * max(excess, 1) ** (1 / 6))))
            cheaper = Scheme(4, best.substeps)
            return cheaper if error(run(cheaper), fine) <= tolerance else best
        substeps, coarse = 2 * substeps, fine
    raise ValueError("the slices are too long for the ColumnEngine: check the units, or add slices")
