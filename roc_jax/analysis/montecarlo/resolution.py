"""How quickly things change within a step: where a function jumps, and how fast operators turn."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...engines import legendre
from ...problem.spectra import AbstractSpectrum, White
from .equation import Equation, Points

# Points are kept this share of a step away from its edges, and from a jump, so that rounding cannot
# put them on the other side.
MARGIN = 1e-10
_CELLS = 64
_STEPS_AT_ONCE = 256
_LARGEST_DIAGONALISED = 400
# A function that jumps has no highest frequency. It counts as turning by this angle in a step.
_ANGLE_OF_A_JUMP = 48.0


class Roughness(NamedTuple):
    """How the user's functions depend on time.

    Attributes:
        cuts: For each step that has any, the shares at which a function jumps or is steepest.
        angle: Their largest change in a step, at their steepest slope, relative to their size.
    """

    cuts: dict[int, list[float]]
    angle: float


def roughness_of(equation: Equation) -> Roughness:
    """Scan the functions on a fine grid. An adaptive step alone could pass over a short burst."""
    if not equation.has_functions_of_time:
        return Roughness({}, 0.0)
    few, steps = equation.of_few_shots(), equation.problem.steps
    timed = [bool(part.function and part.function.reads_time) for part in few.parts]

    def values(points: Points) -> Float[np.ndarray, "points columns"]:
        coefficients = few.coefficients(points)[:, timed].reshape(len(points.steps), -1)
        return coefficients.real + coefficients.imag  # Each is either real or imaginary.

    edges = np.linspace(MARGIN, 1 - MARGIN, _CELLS + 1)
    chunks = np.array_split(np.arange(steps), 1 + steps // _STEPS_AT_ONCE)
    grids = (Points(np.repeat(each, len(edges)), np.tile(edges, len(each))) for each in chunks)
    scan = np.concatenate([values(grid) for grid in grids]).reshape(steps, len(edges), -1)
    sizes = abs(scan).max(axis=(0, 1)) + 1e-300
    slopes = np.diff(scan, axis=1) / sizes
    angle = min(_CELLS * abs(slopes).max(), _ANGLE_OF_A_JUMP)

    # A jump stands out from the mean of the neighbouring cells by its whole height, and a smooth
    # function only by its third derivative, which changes little from cell to cell.
    excess = abs(np.diff(slopes, 2, axis=1))
    excess = np.pad(excess, ((0, 0), (1, 1), (0, 0)), mode="edge")
    usual = np.median(excess, axis=1, keepdims=True)
    rough_steps, cells = np.nonzero((excess > 10 * usual + 1e-9).any(axis=2))
    if not len(cells):
        return Roughness({}, angle)

    left, right = edges[cells], edges[cells + 1]
    for _ in range(36):
        middle = (left + right) / 2
        three = [values(Points(rough_steps, each)) / sizes for each in (left, middle, right)]
        first, second = abs(np.diff(three, axis=0)).max(axis=2)
        left, right = np.where(first >= second, [left, middle], [middle, right])
    # Beside a jump the halving finds nothing. A steep but smooth stretch is cut all the same.
    is_jump = np.maximum(first, second) > 1e-9
    is_steep = abs(slopes[rough_steps, cells]).max(axis=1) > 0.05
    cuts: dict[int, list[float]] = {}
    for step, share in zip(rough_steps[is_jump | is_steep], left[is_jump | is_steep], strict=True):
        cuts.setdefault(int(step), []).append(float(share))
    return Roughness(cuts, angle)


class Stretch(NamedTuple):
    """A part of a step, from one share to another, within which no function jumps."""

    equation: Equation
    step: int
    start: float
    end: float

    def points(self, shares: Float[np.ndarray, " nodes"]) -> Points:
        """Return where to take the coefficients for these shares: never beyond a jump."""
        if self.equation.has_functions_of_time:
            shares = shares.clip(self.start + MARGIN, self.end - MARGIN)
        return Points.within(self.step, shares)


class Frequencies(NamedTuple):
    """The angles per step at which an operator turns in the toggling frame, and their weights."""

    angles: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]


class Spectroscopy:
    """The Bohr frequencies of an equation's Hamiltonian, in the steps where it is most extreme."""

    def __init__(self, equation: Equation) -> None:
        few, steps = equation.of_few_shots(), equation.problem.steps
        self.dimension = equation.problem.system.dimension
        self.envelope_angle = roughness_of(equation).angle
        carriers = [abs(part.carrier.frequency) for part in few.parts if part.carrier]
        self.carrier_angle = 2 * max(carriers, default=0) * equation.problem.step

        shares = legendre.gauss(3)[0]
        points = Points(np.repeat(np.arange(steps), 3), np.tile(shares, steps))
        is_own = [part.signal is None and not part.dissipative for part in few.parts]
        matrices = [part.matrix for part, own in zip(few.parts, is_own, strict=True) if own]
        rows = few.coefficients(points).real[:, is_own].swapaxes(1, 2).reshape(-1, len(matrices))
        extremes = [abs(rows).sum(1).argmax(), len(rows) // 2]
        if self.dimension <= 64:
            extremes += [*rows.argmax(0), *rows.argmin(0)]
        self.hamiltonians: list[Any] = [
            sum(angle * matrix for angle, matrix in zip(rows[row], matrices, strict=True))
            for row in set(extremes)
        ]
        self.eigensystems = []
        if self.dimension <= _LARGEST_DIAGONALISED:
            self.eigensystems = [np.linalg.eigh(each.toarray()) for each in self.hamiltonians]

    def frequencies(self, matrices: list) -> Frequencies:
        """Return the frequencies of some sparse operators together, in bins of rising angle."""
        gaps, powers = [np.zeros(1)], [np.full(1, 1e-300)]
        for matrix in matrices:
            for energies, basis in self.eigensystems:
                elements = basis.conj().T @ (matrix @ basis)
                # A multiple of the identity is only a global phase.
                elements -= np.eye(self.dimension) * elements.diagonal().mean()
                gaps.append(abs(energies[:, None] - energies).ravel())
                powers.append(abs(elements).ravel() ** 2)
            if not self.eigensystems:
                gaps.append(np.array([_largest_gap(each, matrix) for each in self.hamiltonians]))
                powers.append(np.ones(len(self.hamiltonians)))
        gap, power = np.concatenate(gaps), np.concatenate(powers)
        significant = power >= 1e-10 * power.max()
        weights, edges = np.histogram(
            gap[significant], 128, (0, gap[significant].max() + 1e-9), weights=power[significant]
        )
        angles = edges[1:] + self.carrier_angle + self.envelope_angle
        return Frequencies(angles, weights / weights.sum())


def _largest_gap(hamiltonian: np.ndarray, operator: np.ndarray) -> float:
    """Bound the frequencies without diagonalising: by the levels that are linked, and the drive."""
    energies = hamiltonian.diagonal().real
    rows, columns = (abs(operator) + abs(hamiltonian)).nonzero()
    off_diagonal = abs(hamiltonian).sum(axis=1) - abs(energies)
    return 2 * abs(energies[rows] - energies[columns]).max(initial=0) + 2 * off_diagonal.max()


def moments_needed(frequencies: Frequencies, spectrum: AbstractSpectrum, step: float) -> int:
    """Return the number of Legendre moments in each step with which to draw a noise.

    What is lost is the product of what the moments miss of the operator and of the noise. So a slow
    noise needs few, and a noise with a peak above the operator's own frequencies needs many.
    """
    top = frequencies.angles[-1]
    knots = np.r_[top / step, spectrum.knots()[spectrum.knots() * step > top]]
    density = abs(spectrum.profile(knots)).reshape(len(knots), -1).max(1)
    if density.max() > 2 * density[0] or (spectrum.tones()[0] * step > top).any():
        return legendre.moments_for(top, 1e-9)

    # A pulse may cancel nearly all of a coloured noise, and what is missed must be small beside the
    # rest. No pulse cancels white noise.
    is_white = isinstance(spectrum, White)
    noise_top = min(top, spectrum.cutoff * step)
    moments = 1 if is_white else legendre.moments_for(noise_top, 2e-3)
    while True:
        missed = frequencies.weights @ legendre.unresolved(frequencies.angles, moments)
        if missed <= 1e-4 if is_white else missed * legendre.unresolved(noise_top, moments) <= 1e-6:
            return moments
        moments += 1
