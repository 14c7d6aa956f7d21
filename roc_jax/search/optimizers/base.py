"""What every optimiser provides."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float

from ...problem.shapes import Parameters

Scalar = Float[Array, ""]


class AbstractOptimizer(eqx.Module):
    """Says where to evaluate next. Any Optax optimiser is wrapped into one automatically."""

    @abc.abstractmethod
    def init(self, parameters: Parameters) -> Any:
        """Return the state at a start."""

    @abc.abstractmethod
    def update(
        self, state: Any, trial: Parameters, value: Scalar, slope: Parameters, function: Callable
    ) -> tuple[Any, Parameters, Bool[Array, ""]]:
        """Take the value and the gradient at `trial`. Return the state, the next trial, and
        whether no further step is possible."""
