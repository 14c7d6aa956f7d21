"""Splitting schemes, and the choice between them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..task import Task

# The first halves of the schemes S6 and S10 in Blanes and Moan, J. Comput. Appl. Math. 142, 313
# (2002), by their order. The two parts of the Hamiltonian take these weights in turn.
_WEIGHTS = {
    4: (0.0792036964311957, 0.209515106613362, 0.353172906049774, -0.143851773179818,
        -0.0420650803577195),
    6: (0.0502627644003922, 0.148816447901042, 0.413514300428344, -0.132385865767784,
        0.0450798897943977, 0.067307604692185, -0.188054853819569, 0.432666402578175,
        0.541960678450780),
}  # fmt: skip
_MOST_SUBSTEPS = 4096
_TOO_LONG = "the slices are too long for the ColumnEngine: check the units, or add slices"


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

    def quadrature_error(self, frequencies: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The error of the mean of exp(iωt) over a substep, from the times at which noises act."""
        before, after = self.lengths.T
        stage_lengths = before + after
        edges = np.r_[0, np.cumsum(stage_lengths)]
        weights = (np.r_[before, 0] + np.r_[0, after]) * self.substeps
        # The rule is symmetric about the middle of the substep, so only the cosine is left.
        sampled = np.cos(np.outer(frequencies, edges - edges[-1] / 2)) @ weights
        return abs(sampled - np.sinc(frequencies * edges[-1] / (2 * np.pi)))


class Oscillations(NamedTuple):
    """The frequencies at which a noise operator turns in the toggling frame, in rad per step.

    `weights` add up to one or less. `tolerance` is the error allowed in the operator's mean over
    time, as a share of its size.
    """

    frequencies: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    tolerance: float

    def are_resolved_by(self, scheme: Scheme) -> bool:
        errors = scheme.quadrature_error(self.frequencies)
        return bool(self.weights @ errors**2 <= self.tolerance**2)


def visits(groups: int) -> list[int]:
    """Return the order in which the groups of commuting controls act within a stage."""
    return [*range(groups), *range(groups - 2, -1, -1)]


def choose_scheme(
    task: Task,
    start: Complex[np.ndarray, "sectors halves n columns"],
    energies: Float[np.ndarray, "sectors halves n"],
    eigenvalues: list[Float[np.ndarray, "controls sectors n"]],
    changes: list[np.ndarray],
    probes: Float[np.ndarray, "probes controls"],
    tolerance: float,
    least: int,
    oscillations: list[Oscillations],
) -> Scheme:
    """Return the cheapest scheme that keeps the overlap of the final states within `tolerance`.

    The error is measured, with two lengths of substep, while each probe is held for a window of
    steps. Its part along the states grows in proportion to the time, and the rest as the root.

    The scheme must also resolve the noises' `oscillations`. The states do not show whether it does:
    where the drift and the controls commute, they come out exactly with any scheme.
    """
    window = min(task.steps, 40)
    route = visits(len(eigenvalues))

    def changed(states: np.ndarray, change: np.ndarray) -> np.ndarray:
        return (change @ states.reshape(*energies.shape, -1)).reshape(states.shape)

    def run(scheme: Scheme) -> np.ndarray:
        times = scheme.times(window)[:, 1]
        drive = np.transpose([c.carrier(times) for c in task.controls])[:, None] * probes
        phases = np.exp(-1j * np.multiply.outer(scheme.lengths, energies))[..., None, None]
        shares, states = (
            scheme.shares(len(eigenvalues)),
            np.repeat(start[..., None], len(probes), -1),
        )
        for index, amplitudes in enumerate(drive):
            stage = index % len(phases)
            states = changed(phases[stage, 0] * states, changes[0])
            for group, share, change in zip(route, shares[stage], changes[1:], strict=True):
                angle = share * np.einsum("csn,pc->snp", eigenvalues[group], amplitudes)
                angle = angle[:, None, :, None]
                states = changed(
                    np.cos(angle) * states - 1j * np.sin(angle) * states[:, ::-1], change
                )
            states = phases[stage, 1] * states
        return states.reshape(-1, len(probes)) / np.sqrt(task.inputs.shape[1])

    def error(states: np.ndarray, finer: np.ndarray) -> float:
        along = abs(np.sum(finer.conj() * (states - finer), axis=0)).max()
        windows = task.steps / window
        return max(along * windows, np.linalg.norm(states - finer, axis=0).max() * windows**0.5)

    def resolves_noises(scheme: Scheme) -> bool:
        return all(each.are_resolved_by(scheme) for each in oscillations)

    while not resolves_noises(Scheme(6, least)):
        least += 1 + least // 8
        if least > _MOST_SUBSTEPS:
            raise ValueError(_TOO_LONG)
    substeps, coarse = least, run(Scheme(6, least))
    while substeps <= _MOST_SUBSTEPS:
        fine = run(Scheme(6, 2 * substeps))
        excess = error(coarse, fine) / tolerance
        if excess <= 2**6 and abs(coarse - fine).max() < 1e-2:
            best = Scheme(6, int(np.ceil(substeps * max(excess, 1) ** (1 / 6))))
            cheaper = Scheme(4, best.substeps)
            is_enough = resolves_noises(cheaper) and error(run(cheaper), fine) <= tolerance
            return cheaper if is_enough else best
        substeps, coarse = 2 * substeps, fine
    raise ValueError(_TOO_LONG)
