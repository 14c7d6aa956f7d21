"""Unitaries on the computational states."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .. import checks
from ..checks import Fixed
from .base import AbstractTarget
from .virtual_z import best_phases


def _qubits(size: int, what: str) -> int:
    if size < 2 or size & (size - 1):
        raise ValueError(f"{what} needs whole qubits, but the target has {size} states")
    return size.bit_length() - 1


def _check_fit(size: int, subspace: np.ndarray) -> None:
    if size != subspace.shape[1]:
        raise ValueError(
            f"target has shape {(size, size)}, but the subspace has {subspace.shape[1]} states"
        )


def _calibrated(matrix: Any, free: tuple[int, ...], subspace: Any, final: Any) -> Array:
    """Follow a gate by the Z rotations of the free qubits that bring it closest to `final`."""
    matrix, subspace = (jnp.asarray(array, final.dtype) for array in (matrix, subspace))
    if free:
        diagonal = jnp.sum((subspace.conj().T @ final) * matrix.conj(), axis=1)
        matrix = best_phases(jax.lax.stop_gradient(diagonal), free)[:, None] * matrix
    return subspace @ matrix


class Gate(AbstractTarget):
    """A k×k unitary on the computational states.

    With `virtual_z`, each qubit's Z phase after the gate is free. It is calibrated once without
    noise and then held. The first qubit is the most significant bit of a state's index.

    The infidelity is 1 − |Tr(W† M)|²/k², with M the propagator's block on those states.

    Args:
        matrix: The unitary W.
        virtual_z: Whether the Z phases are free.

    Example:
        >>> cz = roc.Gate(np.diag([1, 1, 1, -1]), virtual_z=True)
        >>> cz.matrix.shape
        (4, 4)
    """

    _matrix: Fixed = eqx.field(static=True)
    virtual_z: bool = eqx.field(static=True)

    def __init__(self, matrix: Any, virtual_z: bool = False) -> None:
        size = len(checks.as_square(matrix, "the target gate's matrix"))
        self._matrix = Fixed(checks.as_isometry(matrix, "the target gate's matrix", "be unitary"))
        self.virtual_z = checks.as_instance(virtual_z, bool, "virtual_z", "True or False")
        if virtual_z:
            _qubits(size, "virtual_z")

    @property
    def matrix(self) -> Complex[np.ndarray, "k k"]:
        return self._matrix.array

    @property
    def _free(self) -> tuple[int, ...]:
        return tuple(range(_qubits(len(self.matrix), "virtual_z"))) if self.virtual_z else ()

    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        _check_fit(len(self.matrix), subspace)
        return subspace

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        return _calibrated(self.matrix, self._free, subspace, final)


class BesideSpectators(AbstractTarget):
    """A gate on the first qubits, while `spectators` further qubits stay as they are.

    Each spectator's own Z phase is free, as its frame absorbs it. A phase that depends on the
    state of another qubit, which is what crosstalk leaves, counts as error.

    Args:
        gate: The `Gate` on the first qubits.
        spectators: The number of qubits after them.

    Example:
        >>> target = roc.BesideSpectators(roc.Gate([[0, 1], [1, 0]]), spectators=1)  # X ⊗ 1
        >>> target.inputs(np.eye(4)).shape
        (4, 4)
    """

    gate: Gate
    spectators: int = eqx.field(static=True)

    def __init__(self, gate: Gate, spectators: int = 1) -> None:
        self.gate = checks.as_instance(gate, Gate, "gate", "a Gate")
        self.spectators = checks.as_count(spectators, "spectators")
        _qubits(len(gate.matrix), "BesideSpectators")

    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        _check_fit(len(self.gate.matrix) << self.spectators, subspace)
        return subspace

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        first = _qubits(len(self.gate.matrix), "BesideSpectators")
        free = (*self.gate._free, *range(first, first + self.spectators))
        matrix = np.kron(self.gate.matrix, np.eye(2**self.spectators))
        return _calibrated(matrix, free, subspace, final)


class Memory(AbstractTarget):
    """Keep every computational state as it is: the target of dynamical decoupling.

    The infidelity is 1 − |Tr M|²/k², with M the propagator's block on those states.

    Example:
        >>> roc.models.qubit().replace(target=roc.Memory()).target
        Memory()
    """

    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        return subspace

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        return jnp.asarray(subspace, final.dtype)
