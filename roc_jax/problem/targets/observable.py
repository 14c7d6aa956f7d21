"""Filling some states, as in a reset or in optical pumping."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import checks
from ..checks import Fixed
from .base import AbstractTarget, as_ket, embedded

# Eigenvalues of a state or a projector that lie this close to 0 or 1 are taken for rounding error.
_ROUNDING = 1e-9


class Observable(AbstractTarget):
    """Make ⟨projector⟩ at the end as large as possible. The error is 1 − ⟨projector⟩.

    Args:
        initial: A state vector or a density matrix.
        projector: A projector, or any Hermitian matrix with eigenvalues between 0 and 1.

    Each is given over the subspace, or over the whole system.

    Example:
        >>> lowering, ground = np.array([[0, 1], [0, 0]]), np.diag([1, 0])
        >>> control = roc.Control("x", (lowering + lowering.T) / 2, bounds=(-1, 1))
        >>> system = roc.System(np.zeros((2, 2)), [control], jumps=[np.sqrt(0.1) * lowering])
        >>> target = roc.Observable(np.eye(2) / 2, ground)
        >>> reset = roc.Problem(system, target, duration=10, slices=4)
        >>> print(f"{roc.budget(reset, np.zeros(4)).total:.4f}")  # exp(−1)/2
        0.1839
    """

    _initial: Fixed = eqx.field(static=True)
    _projector: Fixed = eqx.field(static=True)

    def __init__(self, initial: Any, projector: Any) -> None:
        state = checks.as_array(initial, "initial")
        if state.ndim == 2 and state.shape[1] > 1:
            self._initial = Fixed(_as_density_matrix(initial))
        else:
            self._initial = as_ket(initial, "initial")
        matrix = checks.as_hermitian(projector, "projector")
        lowest, highest = np.linalg.eigvalsh(matrix)[[0, -1]]
        if lowest < -1e-6 or not 1e-6 < highest < 1 + 1e-6:
            raise ValueError(
                f"projector must have eigenvalues between 0 and 1, but they span {lowest:.3g} to "
                f"{highest:.3g}. For another observable O, give (O − lowest)/(highest − lowest)."
            )
        self._projector = Fixed(matrix)

    @property
    def initial(self) -> Complex[np.ndarray, "..."]:
        return self._initial.array

    @property
    def projector(self) -> Complex[np.ndarray, "n n"]:
        return self._projector.array

    def _pure_states(self) -> tuple[Float[np.ndarray, " k"], Complex[np.ndarray, "n k"]]:
        if self.initial.ndim == 1:
            return np.ones(1), self.initial[:, None]
        probabilities, states = np.linalg.eigh(self.initial)
        occupied = probabilities > 1e-14
        return probabilities[occupied], states[:, occupied]

    @property
    def probabilities(self) -> Float[np.ndarray, " k"]:
        """The probability of each of the `inputs`."""
        return self._pure_states()[0]

    @property
    def is_transfer(self) -> bool:
        """Whether this takes one pure state to another, as a `StateTransfer` does."""
        eigenvalues = np.linalg.eigvalsh(self.projector)
        onto_one_state = abs(eigenvalues - np.eye(len(eigenvalues))[-1]).max() < _ROUNDING
        return len(self.probabilities) == 1 and bool(onto_one_state)

    def operator(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d d"]:
        """Return the projector on the whole system."""
        if len(self.projector) == subspace.shape[1]:
            return subspace @ self.projector @ subspace.conj().T
        checks.check_shape(self.projector, len(subspace), "the target's projector")
        return self.projector

    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        """Return the eigenstates of the initial state."""
        self.operator(subspace)
        states = self._pure_states()[1].T
        return np.hstack(
            [embedded(each, subspace, "the target's initial state") for each in states]
        )

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        """Return the state that the projector favours most. It is the goal only of a transfer."""
        favoured = np.linalg.eigh(self.projector)[1][:, -1]
        return jnp.asarray(embedded(favoured, subspace, "the target's projector"), final.dtype)


def _as_density_matrix(value: Any) -> Complex[np.ndarray, "n n"]:
    matrix = checks.as_hermitian(value, "initial, as a density matrix,")
    trace, lowest = np.trace(matrix).real, np.linalg.eigvalsh(matrix)[0]
    if abs(trace - 1) > 1e-6:
        raise ValueError(f"initial, as a density matrix, must have the trace 1, got {trace:.6g}")
    if lowest < -1e-6:
        raise ValueError(f"initial, as a density matrix, has the negative eigenvalue {lowest:.3g}")
    return matrix
