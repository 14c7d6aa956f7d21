"""What a pulse is meant to do."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from . import checks
from .checks import Fixed
from .noise import Coupling, as_coupling
from .system import Carrier
from .virtual_z import best_phases


class AbstractTarget(eqx.Module):
    """States to start from, and where they should end.

    The error is 1 − |Tr(goal† final)|²/k², so a global phase is free and leakage is not.
    """

    @abc.abstractmethod
    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        """Return the initial states, or raise if this target does not fit the subspace."""

    @abc.abstractmethod
    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        """Return the ideal final states. What is free is calibrated on the noiseless `final`."""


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
    """Keep every computational state as it is: the target of dynamical decoupling."""

    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        return subspace

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        return jnp.asarray(subspace, final.dtype)


def _as_ket(value: Any, what: str) -> Fixed:
    array = checks.as_array(value, what)
    if array.shape[1:] not in ((), (1,)) or not array.ndim:
        raise ValueError(f"{what} must be a state vector, got shape {array.shape}")
    return Fixed(checks.as_isometry(array.reshape(-1, 1), what, "have norm 1")[:, 0])


def _embedded(ket: np.ndarray, subspace: Any, what: str) -> Any:
    """Return a state as a column of the whole space."""
    if len(ket) == subspace.shape[1]:
        return subspace @ ket[:, None]
    if len(ket) != len(subspace):
        raise ValueError(
            f"{what} has {len(ket)} entries, but the subspace has {subspace.shape[1]} states "
            f"and the system {len(subspace)}"
        )
    return ket[:, None]


class StateTransfer(AbstractTarget):
    """Take one state to another. Each is a vector over the subspace, or over the whole system."""

    _initial: Fixed = eqx.field(static=True)
    _final: Fixed = eqx.field(static=True)

    def __init__(self, initial: Any, final: Any) -> None:
        self._initial, self._final = _as_ket(initial, "initial"), _as_ket(final, "final")

    @property
    def initial(self) -> Complex[np.ndarray, " n"]:
        return self._initial.array

    @property
    def final(self) -> Complex[np.ndarray, " n"]:
        return self._final.array

    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        _embedded(self.final, subspace, "the target's final state")
        return _embedded(self.initial, subspace, "the target's initial state")

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        return jnp.asarray(_embedded(self.final, subspace, "the final state"), final.dtype)


class Sensing(AbstractTarget):
    """Respond as strongly as possible to a weak signal s · cos(ωt + φ) · operator.

    The response R = var(∫ cos(ωt + φ) Ẽ dt) in the state `initial` is a quarter of the quantum
    Fisher information on s. No control exceeds R_max = (½ Δ ∫|cos(ωt + φ)| dt)², with Δ the spread
    of the operator's eigenvalues. The budget's noiseless line is the shortfall 1 − R/R_max, and
    each noise's line is the infidelity that it causes in the final state.
    """

    _initial: Fixed = eqx.field(static=True)
    signal: Coupling

    def __init__(self, initial: Any, operator: Any, carrier: Carrier | None = None) -> None:
        self._initial = _as_ket(initial, "initial")
        matrix = checks.as_hermitian(operator, "the operator of the signal")
        if np.ptp(np.linalg.eigvalsh(matrix)) <= 1e-12 * abs(matrix).max():
            raise ValueError("the operator of the signal is a multiple of 1, so nothing senses it")
        self.signal = as_coupling(matrix, carrier, "the signal")

    @property
    def initial(self) -> Complex[np.ndarray, " n"]:
        return self._initial.array

    @property
    def operator(self) -> Complex[np.ndarray, "d d"]:
        return np.asarray(self.signal.operator)

    @property
    def carrier(self) -> Carrier | None:
        return self.signal.carrier

    def best_response(self, duration: float) -> float:
        """Return R_max."""
        carrier = self.carrier or Carrier(0.0)
        area = duration * abs(np.cos(carrier.phase))
        if carrier.frequency:
            angles = carrier.phase + np.array([0, carrier.frequency * duration])
            lobes = np.round(angles / np.pi)
            area = np.ptp(2 * lobes + np.sin(angles - np.pi * lobes)) / abs(carrier.frequency)
        return float((area * np.ptp(np.linalg.eigvalsh(self.operator)) / 2) ** 2)

    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        checks.check_shape(self.operator, len(subspace), "the operator of the signal")
        return _embedded(self.initial, subspace, "the target's initial state")

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        return jnp.asarray(final)


class SampledTarget(AbstractTarget):
    """A user's own target as a result file keeps it: its inputs, and its goal for that pulse."""

    _initial: Fixed = eqx.field(static=True)
    _final: Fixed = eqx.field(static=True)

    def __init__(self, initial: Any, final: Any) -> None:
        self._initial = Fixed(checks.as_isometry(initial, "initial", "have orthonormal columns"))
        self._final = Fixed(checks.as_isometry(final, "final", "have orthonormal columns"))

    @property
    def initial(self) -> Complex[np.ndarray, "d k"]:
        return self._initial.array

    @property
    def final(self) -> Complex[np.ndarray, "d k"]:
        return self._final.array

    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        if len(self.initial) != len(subspace):
            raise ValueError(f"the target has {len(self.initial)} levels, not {len(subspace)}")
        return self.initial

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        return jnp.asarray(self.final, final.dtype)
