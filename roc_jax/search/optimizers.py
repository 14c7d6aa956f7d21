"""Optimisers as pure `init` and `update` pairs, with one evaluation for each update."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from ..spec import checks
from ..spec.content import code_digest
from ..spec.shapes import Parameters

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


class _Optax(AbstractOptimizer):
    """The state holds random keys as plain integers, which NumPy can stack and a file can store."""

    transformation: Any = eqx.field(static=True)
    digest: str = eqx.field(static=True, default="")

    def init(self, parameters: Parameters) -> Any:
        state = _with_plain_keys(self.transformation.init(jnp.asarray(parameters)))
        return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), state)

    def update(
        self, state: Any, trial: Parameters, value: Scalar, slope: Parameters, function: Callable
    ) -> tuple[Any, Parameters, Bool[Array, ""]]:
        def as_optax_has_it(leaf: Array, original: Any) -> Array:
            if not _is_key(original):
                return leaf
            return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(original))

        given = jax.tree.map(as_optax_has_it, state, self.transformation.init(trial))
        update = optax.with_extra_args_support(self.transformation).update
        step, later = update(slope, given, trial, value=value, grad=slope, value_fn=function)
        if jnp.shape(step) != trial.shape:
            raise ValueError("it takes a batch of gradients")
        later = _with_plain_keys(later)
        later = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), later, state)
        return later, trial + step, ~jnp.isfinite(value)


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _with_plain_keys(state: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)


def _one_step(optimizer: AbstractOptimizer, parameters: Parameters) -> Any:
    """Take a step on a parabola, as a loop would. Its code holds all of an optimiser's settings."""

    def parabola(at: Parameters) -> Scalar:
        return jnp.sum(at**2)

    def iterate(_: int, carried: tuple[Any, Parameters]) -> tuple[Any, Parameters]:
        state, trial = carried
        return optimizer.update(state, trial, parabola(trial), 2 * trial, parabola)[:2]

    return jax.lax.fori_loop(0, 2, iterate, (optimizer.init(parameters), parameters))


def as_optimizer(optimizer: Any, parameters: Parameters) -> AbstractOptimizer:
    """Check an optimiser, on parameters of the shape that it will meet."""
    if not isinstance(optimizer, optax.GradientTransformation):
        expected = "LBFGS() or an Optax optimiser such as optax.adam(0.01)"
        return checks.as_instance(optimizer, AbstractOptimizer, "optimizer", expected)
    try:
        # The digest changes with the variables that a user's schedule reads.
        digest = code_digest(functools.partial(_one_step, _Optax(optimizer)), parameters)
    except Exception as error:
        cause = str(error).strip().split("\n")[0][:200]
        raise ValueError(
            "this Optax optimiser cannot run a search, which offers it one array of parameters, "
            f"one gradient, and the arguments value, grad and value_fn: {cause}"
        ) from error
    return _Optax(optimizer, digest)
