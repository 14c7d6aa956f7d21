"""L-BFGS with a line search that never climbs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from ...problem import checks
from ...problem.shapes import Parameters
from .base import AbstractOptimizer, Scalar


class _Line(NamedTuple):
    origin: Array
    value: Scalar
    slope: Array
    direction: Array
    length: Scalar
    longest: Scalar
    tries: Array
    memory: Any


class LBFGS(AbstractOptimizer):
    """Optax's L-BFGS direction from the last `memory` steps, with a line search that never climbs.

    A step is taken once it lowers the value enough and shows positive curvature (Nocedal and
    Wright, Numerical Optimization, chapters 3 and 7). That is nearly always the first trial. When
    a line search fails, the memory is cleared once before the run gives up.
    """

    memory: int = eqx.field(static=True)

    def __init__(self, memory: int = 30) -> None:
        self.memory = checks.as_count(memory, "memory")

    def init(self, parameters: Parameters) -> _Line:
        origin = jnp.asarray(parameters)
        zero, infinite = jnp.zeros_like(origin), jnp.full((), jnp.inf, origin.dtype)
        memory = optax.scale_by_lbfgs(self.memory).init(origin)
        length, tries = jnp.zeros_like(infinite), jnp.zeros((), int)
        return _Line(origin, infinite, zero, zero, length, infinite, tries, memory)

    def update(
        self, state: _Line, trial: Parameters, value: Scalar, slope: Parameters, function: Callable
    ) -> tuple[_Line, Parameters, Bool[Array, ""]]:
        descent = jnp.vdot(state.slope, state.direction)
        lower = jnp.isfinite(value) & (value <= state.value + 1e-4 * state.length * descent)
        bends = jnp.vdot(slope, state.direction) >= 0.99 * descent
        exhausted = state.tries >= 15

        def advance() -> _Line:
            fresh = self.init(trial)
            memory = jax.tree.map(lambda a, b: jnp.where(bends, a, b), state.memory, fresh.memory)
            return self._aim(fresh._replace(value=value, slope=jnp.asarray(slope)), memory)

        def retry() -> _Line:
            bend = 2 * (value - state.value - descent * state.length)
            shorter = jnp.nan_to_num(-descent * state.length / bend, nan=0).clip(0.1, 0.5)
            longer = jnp.minimum(3 * state.length, (state.length + state.longest) / 2)
            return state._replace(
                length=jnp.where(lower, longer, shorter * state.length),
                longest=jnp.where(lower, state.longest, state.length),
                tries=state.tries + 1,
            )

        def forget() -> _Line:
            fresh = self.init(state.origin)
            return self._aim(fresh._replace(value=state.value, slope=state.slope), fresh.memory)

        accept = lower & (bends | (state.tries >= 8))
        stuck = ~accept & exhausted & (state.memory.count <= 1)
        choice = jnp.where(accept, 0, jnp.where(exhausted, 2, 1))
        state = jax.lax.switch(choice, [advance, retry, forget])
        return state, state.origin + state.length * state.direction, stuck

    def _aim(self, state: _Line, memory: Any) -> _Line:
        first = memory.count == 0
        step, memory = optax.scale_by_lbfgs(self.memory).update(state.slope, memory, state.origin)
        # Without curvature to go by, start with a small change of the parameters.
        cautious = 0.02 / (jnp.max(abs(step)) + 1e-30)
        length = jnp.where(first, cautious, jnp.minimum(1.0, 100 * cautious))
        return state._replace(direction=-step, length=length, memory=memory)
