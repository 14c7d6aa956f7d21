"""The response to a weak signal."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .. import checks
from ..checks import Fixed
from ..couplings import Coupling, as_coupling
from ..system import Carrier
from .base import AbstractTarget, as_ket, embedded


class Sensing(AbstractTarget):
    """Respond as strongly as possible to a weak signal s · cos(ωt + φ) · operator.

    The response R = var(∫ cos(ωt + φ) Ẽ dt) in the state `initial` is a quarter of the quantum
    Fisher information on s. No control exceeds R_max = (½ Δ ∫|cos(ωt + φ)| dt)², with Δ the spread
    of the operator's eigenvalues. The budget's noiseless line is the shortfall 1 − R/R_max, and
    each noise's line is the infidelity that it causes in the final state.

    Args:
        initial: The sensor's state at the start.
        operator: The Hermitian d×d matrix through which the signal acts.
        carrier: The signal's `Carrier`. Without one the signal is constant.

    Example:
        >>> target = roc.Sensing(np.array([1, 1]) / np.sqrt(2), np.diag([0.5, -0.5]))
        >>> target.best_response(10.0)  # Ramsey's (T/2)²
        25.0
    """

    _initial: Fixed = eqx.field(static=True)
    signal: Coupling

    def __init__(self, initial: Any, operator: Any, carrier: Carrier | None = None) -> None:
        self._initial = as_ket(initial, "initial")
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
        return embedded(self.initial, subspace, "the target's initial state")

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        return jnp.asarray(final)
