"""Interaction pictures for one step, in which an integrator follows only what is left of H.

A frame has energies E, and perhaps a basis. At the share s of the step, an operator M appears in it
as exp(iEs) M exp(−iEs). States have the levels on their first axis, and the shots on their last.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Complex, Float

from ...problem.size import stays_sparse
from .equation import Equation

# Applies an operator, as it is at one of some nodes, to states.
AtNodes = Callable[[int, np.ndarray], np.ndarray]
Coefficients = Complex[np.ndarray, "nodes parts shots"]
Shares = Float[np.ndarray, " nodes"]

# Above these dimensions, sparse operators in the bare basis are cheaper than dense ones in the
# eigenbasis. A carrier leaves most of its control outside of any constant frame.
_LARGEST_DIAGONALISED, _LARGEST_WITH_CARRIERS = 64, 16
# An angle per step below which a part is only the rounding error of its mean.
_NEGLIGIBLE = 1e-14


class AbstractFrame(abc.ABC):
    means: Float[np.ndarray, " parts"]
    energies: Float[np.ndarray, " d"]
    basis: Complex[np.ndarray, "d d"] | None = None

    def __init__(self, equation: Equation) -> None:
        self.is_hermitian = np.array([not part.dissipative for part in equation.parts])

    @abc.abstractmethod
    def follow(self, means: Float[np.ndarray, " parts"]) -> None:
        """Become the frame of the Hamiltonian with these coefficients."""

    @abc.abstractmethod
    def generator(self, coefficients: Coefficients, shares: Shares) -> AtNodes | None:
        """Return −i times the rest of the Hamiltonian, or `None` if there is no rest."""

    @abc.abstractmethod
    def jump(self, index: int, shares: Shares) -> AtNodes:
        """Return the matrix of a jump operator."""

    def turns(self, shares: Shares) -> Complex[np.ndarray, "nodes d"]:
        return np.exp(1j * shares[:, None] * self.energies)


def is_diagonalised(equation: Equation) -> bool:
    largest = _LARGEST_WITH_CARRIERS if equation.has_carriers else _LARGEST_DIAGONALISED
    return equation.problem.system.dimension <= largest


def frame_for(equation: Equation) -> AbstractFrame:
    return EigenFrame(equation) if is_diagonalised(equation) else DiagonalFrame(equation)


def applied(matrix: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return a dense or sparse matrix times the first axis of some states."""
    return (matrix @ states.reshape(len(states), -1)).reshape(-1, *states.shape[1:])


class EigenFrame(AbstractFrame):
    """Takes out all of the step's mean Hamiltonian, by diagonalising it."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self._bare = np.array([part.matrix.toarray() for part in equation.parts])
        self._bare_jumps = [jump.matrix.toarray() for jump in equation.jumps]

    def follow(self, means: Float[np.ndarray, " parts"]) -> None:
        self.means = means * self.is_hermitian
        self.energies, basis = np.linalg.eigh(np.tensordot(self.means, self._bare, 1))
        self.basis, self._rotated = basis, basis.conj().T @ self._bare @ basis
        self._jumps = [basis.conj().T @ jump @ basis for jump in self._bare_jumps]

    def _waves(self, shares: Shares) -> Complex[np.ndarray, "nodes d d"]:
        turns = self.turns(shares)
        return turns[:, :, None] * turns[:, None].conj()

    def generator(self, coefficients: Coefficients, shares: Shares) -> AtNodes | None:
        rest = coefficients - self.means[:, None]
        matters = abs(rest).max(axis=(0, 2)) > _NEGLIGIBLE * (1 + abs(self.means))
        if not matters.any():
            return None
        rest, matrices, waves = -1j * rest[:, matters], self._rotated[matters], self._waves(shares)
        is_shared = (rest == rest[..., :1]).all(axis=(0, 2))
        # The parts that all shots share become one. All stand side by side, for one large product.
        blocks = np.broadcast_to(matrices[~is_shared], (len(shares), *matrices[~is_shared].shape))
        factors = rest[:, ~is_shared]
        if is_shared.any():
            shared = np.tensordot(rest[:, is_shared, 0], matrices[is_shared], 1)
            blocks = np.concatenate([blocks, shared[:, None]], axis=1)
            factors = np.concatenate([factors, np.ones_like(rest[:, :1])], axis=1)
        wide = (blocks * waves[:, None]).swapaxes(1, 2).reshape(*waves.shape[:2], -1)

        def apply(node: int, states: np.ndarray) -> np.ndarray:
            scaled = factors[node, :, None] * states.reshape(-1, states.shape[-1])
            return (wide[node] @ scaled.reshape(wide.shape[2], -1)).reshape(states.shape)

        return apply

    def jump(self, index: int, shares: Shares) -> AtNodes:
        matrices = self._jumps[index] * self._waves(shares)
        return lambda node, states: applied(matrices[node], states)


class _SparseSum:
    """Some sparse matrices on the union of their patterns, so that a sum of them is one product."""

    def __init__(self, matrices: list[scipy.sparse.csr_array]) -> None:
        pattern = scipy.sparse.csr_array(sum(abs(each) for each in matrices), dtype=complex)
        self._matrix = pattern
        self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._entries = np.zeros((len(matrices), pattern.nnz), complex)
        if pattern.nnz:
            self._entries[:] = [each[self._rows, pattern.indices] for each in matrices]

    def in_frame(
        self, weights: Complex[np.ndarray, "nodes matrices"], turns: Complex[np.ndarray, "nodes d"]
    ) -> AtNodes:
        if stays_sparse(self._matrix.shape[0]):
            return self._turning_the_states(weights, turns)
        entries = weights @ self._entries
        entries *= turns[:, self._rows]
        entries *= turns.conj()[:, self._matrix.indices]

        def apply(node: int, states: np.ndarray) -> np.ndarray:
            self._matrix.data = entries[node]
            return applied(self._matrix, states)

        return apply

    def _turning_the_states(
        self, weights: Complex[np.ndarray, "nodes matrices"], turns: Complex[np.ndarray, "nodes d"]
    ) -> AtNodes:
        """Put the phases on the states, of which a large system has fewer entries than its sum."""
        is_held = (weights == weights[0]).all()
        held = weights[0] @ self._entries

        def apply(node: int, states: np.ndarray) -> np.ndarray:
            self._matrix.data = held if is_held else weights[node] @ self._entries
            phases = turns[node].reshape(-1, *[1] * (states.ndim - 1))
            return phases * applied(self._matrix, phases.conj() * states)

        return apply


class _Group(NamedTuple):
    """Parts whose coefficients are weights[node] · profile[node, shot], with one profile."""

    parts: list[int]
    weights: list[Complex[np.ndarray, " nodes"]]
    profile: Complex[np.ndarray, "nodes shots"]


def _grouped(coefficients: Coefficients, parts: list[int]) -> list[_Group]:
    """Gather the parts that differ between the shots in the same way, as under a common gain."""
    groups: list[_Group] = []
    for part in parts:
        own = coefficients[:, part]
        largest = own[np.arange(len(own)), abs(own).argmax(1)]
        if not largest.any():
            continue
        profile = np.divide(
            own, largest[:, None], out=np.ones_like(own), where=largest[:, None] != 0
        )
        group = next((each for each in groups if abs(each.profile - profile).max() < 1e-14), None)
        if group is None:
            groups.append(group := _Group([], [], profile))
        group.parts.append(part)
        group.weights.append(largest)
    return groups


class DiagonalFrame(AbstractFrame):
    """Takes out only the diagonal of the step's mean Hamiltonian, so that operators stay sparse."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        matrices = [part.matrix for part in equation.parts]
        self._diagonals = np.array([matrix.diagonal() for matrix in matrices])
        self._has_diagonal = self._diagonals.any(axis=1)
        self._off_diagonals = [
            scipy.sparse.csr_array(matrix - scipy.sparse.diags_array(diagonal))
            for matrix, diagonal in zip(matrices, self._diagonals, strict=True)
        ]
        self._coupling = [n for n, each in enumerate(self._off_diagonals) if each.count_nonzero()]
        self._sums: dict[tuple[int, ...], _SparseSum] = {}
        self._jumps = [_SparseSum([jump.matrix]) for jump in equation.jumps]

    def follow(self, means: Float[np.ndarray, " parts"]) -> None:
        self.means = means * self.is_hermitian
        self.energies = self.means @ self._diagonals.real

    def _sum_of(self, parts: tuple[int, ...]) -> _SparseSum:
        if parts not in self._sums:
            self._sums[parts] = _SparseSum([self._off_diagonals[part] for part in parts])
        return self._sums[parts]

    def generator(self, coefficients: Coefficients, shares: Shares) -> AtNodes | None:
        rest = (coefficients - self.means[:, None])[:, self._has_diagonal]
        diagonals = -1j * self._diagonals[self._has_diagonal].T
        turns, groups = self.turns(shares), _grouped(coefficients, self._coupling)
        products = [
            self._sum_of(tuple(group.parts)).in_frame(-1j * np.transpose(group.weights), turns)
            for group in groups
        ]

        def apply(node: int, states: np.ndarray) -> np.ndarray:
            # NumPy is slow along a short last axis, so the shots' factors are repeated to fill it.
            columns = states.reshape(len(states), -1)
            shot_of = np.arange(columns.shape[1]) % states.shape[-1]
            total = diagonals @ rest[node][:, shot_of]
            total *= columns
            for group, product in zip(groups, products, strict=True):
                added = product(node, columns)
                added *= group.profile[node, shot_of]
                total += added
            return total.reshape(states.shape)

        return apply

    def jump(self, index: int, shares: Shares) -> AtNodes:
        return self._jumps[index].in_frame(np.ones((len(shares), 1)), self.turns(shares))
