"""Symmetries, found from the operators alone."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse.csgraph
from jaxtyping import Complex, Inexact

NEGLIGIBLE = 1e-10
Matrix = Inexact[np.ndarray, "d d"]
Basis = Inexact[np.ndarray, "d n"]


def adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().swapaxes(-1, -2)


def unit(matrix: np.ndarray) -> np.ndarray:
    return matrix / (np.linalg.norm(matrix) or 1.0)


def unless_negligible(block: np.ndarray) -> np.ndarray:
    """Return a block of a matrix of norm one, or zero if it is only rounding error."""
    return block * (abs(block).max() > NEGLIGIBLE)


def commute(first: Matrix, second: Matrix) -> bool:
    first, second = unit(first), unit(second)
    return bool(np.linalg.norm(first @ second - second @ first) < 1e-13)


def blend(operators: Sequence[Matrix], seed: int = 0) -> Matrix:
    """Return a generic Hermitian combination. It is degenerate only where a symmetry demands it."""
    weights = np.random.default_rng(seed).uniform(1, 2, (len(operators), 2)) @ [1, 1j]
    if not any(np.iscomplexobj(operator) for operator in operators):
        weights = weights.real
    total = np.tensordot(weights, [unit(operator) for operator in operators], 1)
    return total + adjoint(total)


def _links(operators: Sequence[Matrix], basis: Basis) -> np.ndarray:
    return np.array([unless_negligible(adjoint(basis) @ unit(each) @ basis) for each in operators])


def sectors(operators: Sequence[Matrix]) -> list[Basis]:
    """Return the bases of subspaces that no operator connects, the largest first."""
    basis = np.linalg.eigh(blend(operators))[1]
    linked = abs(_links(operators, basis)).max(0) > NEGLIGIBLE
    count, labels = scipy.sparse.csgraph.connected_components(linked, directed=False)
    return sorted((basis[:, labels == label] for label in range(count)), key=lambda b: -b.shape[1])


def packed(bases: list[Basis]) -> list[Basis]:
    """Join small sectors up to the size of the largest, since all are padded to that size."""
    bins: list[Basis] = []
    for basis in bases:
        room = bases[0].shape[1] - basis.shape[1]
        fits = [index for index, each in enumerate(bins) if each.shape[1] <= room]
        if fits:
            bins[fits[0]] = np.hstack([bins[fits[0]], basis])
        else:
            bins.append(basis)
    return bins


def real_gauge(operators: Sequence[Matrix], basis: Basis) -> Basis | None:
    """Return a basis of the same sector in which all operators are real, if one is found."""
    local = list(_links(operators, basis))
    basis = basis @ np.linalg.eigh(blend(local))[1]
    links = _links(operators, basis)
    strongest = np.take_along_axis(links, abs(links).argmax(0)[None], 0)[0]
    tree = scipy.sparse.csgraph.minimum_spanning_tree(2 - abs(strongest))
    order, before = scipy.sparse.csgraph.breadth_first_order(tree, 0, directed=False)
    angles = np.zeros(len(order))
    for node in order[1:]:
        angles[node] = angles[before[node]] - np.angle(strongest[before[node], node])
    basis = basis * np.exp(1j * angles)
    return basis if abs(_links(operators, basis).imag).max() < NEGLIGIBLE else None


def bipartition(drift: Matrix, controls: Sequence[Matrix]) -> tuple[Basis, Basis] | None:
    """Return two halves of the space that the drift keeps and every control swaps, if any."""
    one, other = blend(controls, 1), blend(controls, 2)
    even = [one @ other, one @ unit(drift) @ other, other @ unit(drift @ drift) @ one]
    pieces = sectors([drift, *(each for each in even if np.linalg.norm(each) > NEGLIGIBLE)])
    basis = np.hstack(pieces)
    member = np.repeat(np.eye(len(pieces)), [piece.shape[1] for piece in pieces], axis=0)
    linked = member.T @ (abs(_links(controls, basis)).max(0) > NEGLIGIBLE) @ member > 0
    distance = scipy.sparse.csgraph.shortest_path(linked, unweighted=True)
    odd = distance[np.isfinite(distance).argmax(0), np.arange(len(pieces))] % 2 == 1
    if (linked & (odd[:, None] == odd)).any() or not odd.any():
        return None
    side = member @ odd > 0
    return basis[:, ~side], basis[:, side]


def padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays of different sizes, filled up with zeros."""
    shape = np.max([array.shape for array in arrays], axis=0)
    fill = (zip(0 * shape, shape - array.shape, strict=True) for array in arrays)
    return np.array([np.pad(a, list(f)) for a, f in zip(arrays, fill, strict=True)])


def share_of(
    inputs: Complex[np.ndarray, "d k"], basis: Basis
) -> tuple[Complex[np.ndarray, "d n"], Complex[np.ndarray, "held k"]]:
    """Return a sector's basis with its share of the inputs first, and what they are made of."""
    left, values, right = np.linalg.svd(adjoint(basis) @ inputs)
    return basis @ left, right[: int((values > 0.5).sum())]
