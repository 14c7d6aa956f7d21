"""An objective's terms for unit sources, and the gradient of their weighted sum."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engines.task import Outcome
from ..spec.grid import Amplitudes
from ..spec.problem import Problem
from . import lowering
from .model import Model, lowered_of, on_first_that_covers

Term = Callable[[Array], Array]
Vector = Float[Array | np.ndarray, " terms"]


class Terms(eqx.Module):
    """All of an objective that compiled code depends on. It holds no weight and no strength."""

    problem: Problem
    models: tuple[Model, ...]
    view: str = eqx.field(static=True)
    custom: tuple[tuple[str, Term], ...] = eqx.field(static=True)

    def values(self, amplitudes: Amplitudes) -> Vector:
        """Return the terms. They are infinite past the models' reach."""
        terms = on_first_that_covers(lambda m: self._on(m, amplitudes), self.models, amplitudes)
        return jnp.where(self.models[-1].covers(amplitudes), terms, jnp.inf)

    def with_gradient(self, amplitudes: Amplitudes, weights: Vector) -> tuple[Vector, Amplitudes]:
        """Differentiate inside each branch, so that a spare model costs nothing unless it runs."""

        def run(model: Model) -> tuple[Vector, Amplitudes]:
            terms, back = jax.vjp(lambda each: self._on(model, each), amplitudes)
            return terms, back(jnp.asarray(weights, terms.dtype))[0]

        terms, gradient = on_first_that_covers(run, self.models, amplitudes)
        covered = self.models[-1].covers(amplitudes)
        return jnp.where(covered, terms, jnp.inf), jnp.where(covered, gradient, 0)

    def _on(self, model: Model, amplitudes: Amplitudes) -> Vector:
        read = self._paper if self.view == "paper" else self._lines
        terms = read(lowered_of(self.problem, self.view), model.evolve(amplitudes))
        for name, function in self.custom:
            terms.append(jnp.asarray(function(jnp.asarray(amplitudes))))
            if terms[-1].shape or jnp.iscomplexobj(terms[-1]):
                raise ValueError(f"the term {name!r} must return one real number")
        return jnp.stack(terms)

    def _lines(self, lowered: lowering.Lowered, outcome: Outcome) -> list[Array]:
        error = lowering.noiseless_error(self.problem, lowered.signal, outcome.final, outcome.jets)
        watch = [outcome.watch] if self.view == "guarded" else []
        return [error, *lowering.unit_lines(lowered.recipes, outcome), *watch]

    def _paper(self, lowered: lowering.Lowered, outcome: Outcome) -> list[Array]:
        inputs = self.problem.target.inputs(self.problem.system.subspace)
        states = outcome.final @ inputs, outcome.jets @ inputs
        terms = [lowering.noiseless_error(self.problem, lowered.signal, *states)]
        for noise, (jet, channels, shares) in zip(self.problem.noise, lowered.recipes, strict=True):
            if len(channels) > 1:
                raise ValueError(f"the paper's objective has no term for the Joint {noise.name!r}")
            if jet is None:
                terms.append(shares[0] ** 2 * outcome.channels[channels[0]])
            else:
                terms.append(lowering.square(outcome.jets[jet]))
        return terms


def _total(values: Vector, weights: Vector) -> Array:
    return jnp.where(jnp.isinf(values[0]), jnp.inf, jnp.sum(values * weights))


@jax.jit
def _value(amplitudes: Amplitudes, weights: Vector, terms: Terms) -> Array:
    return _total(terms.values(amplitudes), weights)


@jax.jit
def _value_and_slopes(amplitudes: Amplitudes, weights: Vector, terms: Terms) -> tuple:
    values, gradient = terms.with_gradient(amplitudes, weights)
    return _total(values, weights), gradient, jnp.where(jnp.isinf(values), 0, values)


@jax.custom_jvp
def weighted_sum(amplitudes: Amplitudes, weights: Vector, terms: Terms) -> Array:
    return _value(amplitudes, weights, terms)


@weighted_sum.defjvp
def _weighted_sum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient, values = _value_and_slopes(*primals)
    return value, jnp.sum(gradient * tangents[0]) + jnp.sum(values * tangents[1])
