"""The bases in which the drift, and each group of commuting controls, are diagonal.

The space is cut into sectors that the Hamiltonian keeps. Where the controls only swap two halves
of each sector, as a drive on a ladder does, a change of basis works on each half alone, and a
control is diagonal up to that swap. Where a real basis exists, the changes of basis are real.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .. import symmetry
from ..symmetry import NEGLIGIBLE, adjoint, padded
from ..task import Source, Task


class Frame(NamedTuple):
    """A task's sectors and bases.

    Attributes:
        bases: The drift's eigenvectors, padded with zeros.
        rotations: How the columns that a sector holds make up the task's inputs.
        groups: The controls of each commuting group.
        turns: Each group's eigenvectors, in terms of the drift's.
        origins: For each source, the sector from which it leads into each sector.
    """

    bases: Complex[np.ndarray, "sectors halves d n"]
    rotations: Complex[np.ndarray, "sectors columns k"]
    groups: list[list[int]]
    turns: list[Inexact[np.ndarray, "sectors halves n n"]]
    origins: list[tuple[int, ...]]

    def diagonal(self, matrix: np.ndarray, group: int) -> Float[np.ndarray, "sectors n"]:
        """Return the eigenvalues of a matrix that the group's basis makes diagonal."""
        bases = self.bases @ self.turns[group]
        return np.sum(bases[:, 0].conj() * (matrix @ bases[:, -1]), axis=1).real

    def blocks(self, matrix: np.ndarray, origins: tuple[int, ...]) -> np.ndarray:
        """Return a matrix in the drift's basis, as one block into each sector."""
        bases = self.bases.swapaxes(1, 2).reshape(len(self.bases), len(matrix), -1)
        return adjoint(bases) @ matrix @ bases[list(origins)]


def frame_of(task: Task) -> Frame:
    controls = [control.matrix for control in task.controls]
    groups: list[list[int]] = []
    for index, matrix in enumerate(controls):
        fitting = (g for g in groups if all(symmetry.commute(matrix, controls[i]) for i in g))
        if group := next(fitting, None):
            group.append(index)
        else:
            groups.append([index])

    found, origins = _sectors(task)
    real = [symmetry.real_gauge([task.drift, *controls], basis) for basis in found]
    is_real = all(basis is not None for basis in real)
    if is_real:
        found = [basis for basis in real if basis is not None]

    def local(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        block = adjoint(left) @ symmetry.unit(matrix) @ right
        return symmetry.unless_negligible(block.real if is_real else block)

    splits = [
        symmetry.bipartition(local(task.drift, b, b), [local(each, b, b) for each in controls])
        for b in found
    ]
    halves = [[basis] for basis in found]
    if all(splits):
        halves = [
            [b @ half for half in split or ()] for b, split in zip(found, splits, strict=True)
        ]

    # Within degenerate levels, prefer the basis in which the noises are diagonal too.
    others = [term.matrix for source in task.sources for term in source if term.control is None]
    others += task.averaged
    kept = [task.drift, *(m for m in others if symmetry.commute(m, task.drift))]
    for sector in halves:
        for side, half in enumerate(sector):
            blend = symmetry.blend([local(matrix, half, half) for matrix in kept])
            sector[side] = half @ np.linalg.eigh(blend)[1]
    bases = padded([padded(sector) for sector in halves])

    def eigenvectors(group: list[int], sector: np.ndarray) -> np.ndarray:
        block = local(symmetry.blend([controls[index] for index in group]), sector[0], sector[-1])
        if len(sector) == 1:
            return np.linalg.eigh(block)[1][None]
        left, _, right = np.linalg.svd(block)
        return np.array([left, adjoint(right)])

    return Frame(
        bases=bases,
        rotations=padded([symmetry.share_of(task.inputs, basis)[1] for basis in found]),
        groups=groups,
        turns=[np.array([eigenvectors(group, sector) for sector in bases]) for group in groups],
        origins=origins,
    )


def _sectors(task: Task) -> tuple[list[np.ndarray], list[tuple[int, ...]]]:
    """Return sectors that each source either keeps or permutes without a fixed point."""
    kept = [task.drift, task.inputs @ adjoint(task.inputs), *(c.matrix for c in task.controls)]
    deep = {source for order in task.orders if len(order) > 1 for source in order}
    kept += [term.matrix for index in deep for term in task.sources[index]]
    for _ in range(len(task.sources) + 1):
        found = symmetry.packed(symmetry.sectors(kept))
        origins = [_origins(source, found) for source in task.sources]
        if all(origins):
            break
        kept += [term.matrix for term in task.sources[origins.index(())]]
    else:
        found, origins = [np.eye(len(task.drift), dtype=complex)], [(0,)] * len(task.sources)
    used = [basis for basis in found if np.linalg.norm(adjoint(basis) @ task.inputs) > 0.5]
    if all(each == tuple(range(len(found))) for each in origins):
        return used, [tuple(range(len(used)))] * len(origins)
    return found, origins


def _origins(source: Source, found: list[np.ndarray]) -> tuple[int, ...]:
    basis, count = np.hstack(found), len(found)
    member = np.repeat(np.eye(count), [each.shape[1] for each in found], axis=0)
    links = sum(abs(adjoint(basis) @ symmetry.unit(term.matrix) @ basis) for term in source)
    linked = member.T @ (links > NEGLIGIBLE) @ member > 0
    if not (linked & ~np.eye(count, dtype=bool)).any():
        return tuple(range(count))
    permutes = (linked.sum(0) == 1).all() and (linked.sum(1) == 1).all()
    return tuple(map(int, linked.argmax(1))) if permutes and not linked.diagonal().any() else ()
