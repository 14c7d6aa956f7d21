"""A user's own target, as a result file keeps it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .. import checks
from ..checks import Fixed
from .base import AbstractTarget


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
