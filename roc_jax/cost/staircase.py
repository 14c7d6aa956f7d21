"""Following coefficients that change within a step (docs/method.md, "Terms and ensembles").

On a substep of length h, let a coefficient have the mean m₀ and the first Legendre moment m₁. Two
stairs of length h/2 and of heights m₀ ∓ 2 m₁/√3 have the same two moments, and give the propagator
to fourth order in h. So the engines need nothing new, only more steps. How many is measured here.
"""

import dataclasses
import math
import warnings

import numpy as np
from jaxtyping import Complex, Float

from ..engines import legendre
from ..engines.task import DrivenOperator, Purpose, Task
from ..problem.size import MAX_SLICES, require_dense
from .drive import Drive, Points, Staircase

# Errors of the final state, summed over the steps as if none cancelled. In a search the error
# enters squared.
_TOLERANCES = {Purpose.SCORE: 2e-8, Purpose.SPARE: 2e-8, Purpose.SEARCH: 1e-5}
# A line needs its noise's operator only to this share.
_TOLERANCE_OF_SOURCES = 1e-4
_MOST_SUBSTEPS = 64
_NODES = 3
_SAMPLES_PER_STEP = 16


def _extreme_points(drive: Drive, probes: Points) -> Points:
    """Return the few probes, without their times, at which the angles are largest."""
    sizes = np.nan_to_num(abs(drive.at(probes, np)), nan=0, posinf=0)
    totals = (sizes / (sizes.max(0) + 1e-300)).sum(1)
    chosen = [totals.argmax(), sizes.sum(1).argmax(), len(sizes) // 2]
    return Points(probes.amplitudes[chosen], np.zeros(()), probes.ensemble_values[chosen])


def _angles_at(drive: Drive, held: Points, times: np.ndarray) -> Float[np.ndarray, "probes ... c"]:
    """Return the angles at some times, while the amplitudes are held at each of some points."""
    spread = (slice(None), *[None] * times.ndim)
    points = Points(held.amplitudes[spread], times, held.ensemble_values[spread])
    return np.nan_to_num(drive.at(points, np), nan=0, posinf=0, neginf=0)


def _jumps_in_time(
    drive: Drive, held: Points, steps: int, step: float
) -> Float[np.ndarray, " steps"] | None:
    """Return where in each step, as a share of it, a coefficient jumps, or NaN if none does.

    Return `None` if no coefficient changes within any step.
    """
    # Just inside the edges, so that a jump at an edge does not count.
    shares = np.linspace(1e-9, 1 - 1e-9, _SAMPLES_PER_STEP + 1)
    shares[1:-1] += 0.013 * np.sin(np.arange(1, _SAMPLES_PER_STEP))  # Uneven, against aliasing.
    starts = np.arange(steps)
    samples = _angles_at(drive, held, (starts[:, None] + shares) * step)
    largest = abs(samples).max(axis=(0, 1, 2)) + 1e-300
    changes = (abs(np.diff(samples, axis=2)) / largest).max(axis=(0, 3))
    if changes.max() <= 1e-14:
        return None

    # Halve the interval of the largest change. A smooth change shrinks with it, and a jump stays.
    left, right = shares[changes.argmax(1)], shares[changes.argmax(1) + 1]
    for _ in range(36):
        middle = (left + right) / 2
        three = _angles_at(drive, held, (starts[:, None] + np.c_[left, middle, right]) * step)
        first, second = (abs(np.diff(three, axis=2)) / largest).max(axis=(0, 3)).T
        left, right = np.where(first >= second, [left, middle], [middle, right])
    return np.where(np.maximum(first, second) > 1e-6, left, np.nan)


def _staircase(jumps: Float[np.ndarray, " steps"], step: float, substeps: int) -> Staircase:
    """Return Gauss's rule for the stairs. With jumps, each substep has a panel on either side."""
    nodes, weights = legendre.gauss(_NODES)
    shape = (len(jumps), substeps, 1)
    if np.isnan(jumps).all():
        shares, weights = nodes * np.ones(shape), weights * np.ones(shape)
    else:
        cut = (jumps[:, None] * substeps - np.arange(substeps))[..., None]
        cut = np.where((cut > 1e-6) & (cut < 1 - 1e-6), cut, 0.5)
        shares = np.concatenate([cut * nodes, cut + (1 - cut) * nodes], axis=-1)
        weights = np.concatenate([cut * weights, (1 - cut) * weights], axis=-1)
    within_step = (np.arange(substeps)[:, None] + shares) / substeps
    slope = 2 * (2 * shares - 1)
    return Staircase(
        times=(np.arange(len(jumps))[:, None, None] + within_step) * step,
        weights=np.stack([weights * (1 - slope), weights * (1 + slope)], axis=2),
    )


def _heights(drive: Drive, held: Points, stairs: Staircase) -> Float[np.ndarray, "p steps n c"]:
    heights = np.einsum("psunc,suhn->psuhc", _angles_at(drive, held, stairs.times), stairs.weights)
    return heights.reshape(*heights.shape[:2], -1, heights.shape[-1])


def _probed_operators(task: Task, strength: float) -> list[DrivenOperator]:
    """Return a Hamiltonian that feels every column: the task's, its jumps and a little noise."""
    operators = [DrivenOperator(task.drift), *task.controls]
    operators += [jump._replace(matrix=jump.matrix.conj().T @ jump.matrix) for jump in task.jumps]
    for each in (each for source in task.sources for each in source):
        lower = np.tril(each.matrix) + np.triu(each.matrix, 1).conj().T  # Also of a jump operator.
        operators.append(each._replace(matrix=strength * (lower + lower.conj().T) / 2))
    return operators


def _propagators(
    operators: list[DrivenOperator], heights: Float[np.ndarray, "p steps n c"], steps: np.ndarray
) -> Complex[np.ndarray, "p steps d d"]:
    count, total = heights.shape[2], np.eye(len(operators[0].matrix))
    for index in range(count):
        hamiltonian = np.zeros((*heights.shape[:2], *total.shape[-2:]), complex)
        for each in operators:
            angle = 1.0 if each.control is None else heights[:, :, index, each.control]
            factor = angle * each.carrier(steps + (index + 0.5) / count)
            hamiltonian += factor[..., None, None] * each.matrix
        energies, basis = np.linalg.eigh(hamiltonian / count)
        total = basis * np.exp(-1j * energies)[..., None, :] @ basis.conj().mT @ total
    return total


def _error(
    task: Task, coarse: np.ndarray, fine: np.ndarray, operators: list[DrivenOperator]
) -> float:
    """Estimate the error of the coarse stairs over the pulse, from those that are half as long."""
    dimension = len(task.drift)
    count = int(np.clip(4e5 / dimension**3, 1, 8))
    # The roughest steps count once each. Some evenly spread ones stand for all the others.
    roughness = abs(np.diff(fine, axis=2)).max(axis=(0, 2, 3))
    roughest = np.argsort(-roughness)[:count]
    others = np.setdiff1d(np.arange(task.steps), roughest)
    spread = others[np.linspace(0, len(others) - 1, min(2 * count, len(others))).astype(int)]
    steps = np.r_[roughest, spread]
    weights = np.r_[np.ones(len(roughest)), np.full(len(spread), len(others) / max(len(spread), 1))]

    # Both run on one grid, which also resolves the carriers that are left to the engine.
    repeats = 1 + int(task.fastest_carrier / (0.3 * fine.shape[2]))
    with_coarse = _propagators(operators, np.repeat(coarse[:, steps], 2 * repeats, 2), steps)
    with_fine = _propagators(operators, np.repeat(fine[:, steps], repeats, 2), steps)
    errors = np.linalg.norm(with_coarse - with_fine, axis=(2, 3)) / math.sqrt(dimension)
    return float((errors @ weights).max())


def resolved(task: Task, drive: Drive, probes: Points, purpose: Purpose, wider: float) -> Drive:
    """Return the drive with as many stairs as its coefficients need, which may be one per step."""
    if drive.carriers is None and not any(each.function for each in drive.coefficients):
        return drive
    held = _extreme_points(drive, probes)
    jumps = _jumps_in_time(drive, held, task.steps, task.step)
    if jumps is None:
        return drive
    require_dense(
        task.drift.shape[0],
        "a Term that changes within a slice",
        "Let its function depend on the controls alone, or change only at the slices' edges.",
    )

    def heights(substeps: int) -> np.ndarray:
        return _heights(drive, held, _staircase(jumps, task.step, substeps))

    tolerance = _TOLERANCES[purpose]
    operators = _probed_operators(task, tolerance / _TOLERANCE_OF_SOURCES)
    most = max(1, min(_MOST_SUBSTEPS, 2 * MAX_SLICES // task.steps))
    substeps = 1
    while (error := _error(task, heights(substeps), heights(2 * substeps), operators)) > tolerance:
        if substeps == most:
            _complain(error)
            break
        growth = min(4, 1.05 * (error / tolerance) ** 0.25)
        substeps = min(most, math.ceil(substeps * growth))
    substeps = min(most, math.ceil(substeps * wider**0.75))
    return dataclasses.replace(drive, staircase=_staircase(jumps, task.step, substeps))


def _complain(error: float) -> None:
    cause = (
        "a term or a carrier changes too quickly within a slice: use more slices, put its jumps on "
        "their edges, or move to a rotating frame"
    )
    if error > 1e-2:
        raise ValueError(cause)
    if error > 1e-6:
        warnings.warn(f"The final state may be off by {error:.0e}, since {cause}.", stacklevel=2)


def subdivided(task: Task, parts: int) -> Task:
    """Return the task with each step cut into parts. Its angles must shrink by as much."""
    if parts == 1:
        return task

    def per_part(operator: DrivenOperator, divisor: float = parts) -> DrivenOperator:
        matrix = operator.matrix / divisor if operator.control is None else operator.matrix
        return operator._replace(matrix=matrix, frequency=operator.frequency / parts)

    return dataclasses.replace(
        task,
        drift=task.drift / parts,
        controls=tuple(map(per_part, task.controls)),
        steps=task.steps * parts,
        step=task.step / parts,
        sources=tuple(tuple(map(per_part, source)) for source in task.sources),
        jumps=tuple(per_part(jump, math.sqrt(parts)) for jump in task.jumps),
    )
