"""Taking one state to another."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..checks import Fixed
from .base import AbstractTarget, as_ket, embedded


class StateTransfer(AbstractTarget):
    """Take one state to another. Each is a vector over the subspace, or over the whole system.

    The infidelity is 1 − |⟨final|U(T)|initial⟩|².

    Args:
        initial: The state at the start, of norm 1.
        final: The state to reach, up to its phase.

    Example:
        >>> roc.StateTransfer([1, 0], [0, 1]).final.real
        array([0., 1.])
    """

    _initial: Fixed = eqx.field(static=True)
    _final: Fixed = eqx.field(static=True)

    def __init__(self, initial: Any, final: Any) -> None:
        self._initial, self._final = as_ket(initial, "initial"), as_ket(final, "final")

    @property
    def initial(self) -> Complex[np.ndarray, " n"]:
        return self._initial.array

    @property
    def final(self) -> Complex[np.ndarray, " n"]:
        return self._final.array

    def inputs(self, subspace: Complex[np.ndarray, "d n"]) -> Complex[np.ndarray, "d k"]:
        embedded(self.final, subspace, "the target's final state")
        return embedded(self.initial, subspace, "the target's initial state")

    def goal(self, subspace: Any, final: Any) -> Complex[Array, "d k"]:
        return jnp.asarray(embedded(self.final, subspace, "the final state"), final.dtype)
