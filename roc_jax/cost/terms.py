"""An objective's terms for unit sources, and the gradient of their weighted sum."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..problem.grid import Amplitudes
from ..problem.problem import Problem
from . import lowering
from .planning import Model, lowered_structure, on_first_that_covers

Term = Callable[[Array], Array]
Vector = Float[Array | np.ndarray, " terms"]


class OwnTerm(NamedTuple):
    """A user's function of the amplitudes. `digest` changes with the variables that it reads."""

    name: str
    function: Term
    digest: str


def own_value(name: str, function: Term, amplitudes: Amplitudes) -> Float[Array, ""]:
    value = jnp.asarray(function(jnp.asarray(amplitudes)))
    if value.shape or jnp.iscomplexobj(value):
        raise ValueError(f"the term {name!r} must return one real number")
    return value


class Terms(eqx.Module):
    """All of an objective that compiled code depends on. It holds no weight and no strength.

    The paper's objective follows all states, so the population of the top levels, which counts the
    computational ones alone, comes from the further models `guard`.
    """

    aim: lowering.Aim
    models: tuple[Model, ...]
    guard: tuple[Model, ...]
    view: str = eqx.field(static=True)
    custom: tuple[OwnTerm, ...] = eqx.field(static=True, default=())

    @property
    def problem(self) -> Problem:
        """The problem at unit strengths."""
        return self.aim.structure.problem

    def values(self, amplitudes: Amplitudes) -> Vector:
        """Return the terms. They are infinite past the models' reach."""
        parts = [
            on_first_that_covers(functools.partial(read, amplitudes), models, amplitudes)
            for read, models in self._parts()
        ]
        terms = jnp.concatenate([*parts, self._own(amplitudes)])
        return jnp.where(self.models[-1].covers(amplitudes), terms, jnp.inf)

    def with_gradient(self, amplitudes: Amplitudes, weights: Vector) -> tuple[Vector, Amplitudes]:
        """Return the terms, and the gradient of their weighted sum."""
        parts: list[Array] = []

        def differentiated(read: Callable, *model: Model) -> tuple[Array, Array]:
            terms, pull_back = jax.vjp(lambda each: read(each, *model), amplitudes)
            first = sum(map(len, parts))
            return terms, pull_back(jnp.asarray(weights[first:][: len(terms)], terms.dtype))[0]

        # Backward passes are traced when they are called, so the context must enclose them too.
        # Without it a GPU multiplies single precision as TF32, which keeps three digits.
        with jax.default_matmul_precision("highest"):
            gradient = jnp.zeros_like(amplitudes)
            for read, models in self._parts():
                # Differentiate inside each branch, so that a spare costs nothing unless it runs.
                run = functools.partial(differentiated, read)
                terms, slope = on_first_that_covers(run, models, amplitudes)
                parts.append(terms)
                gradient += slope
            terms, slope = differentiated(self._own)
        terms, gradient = jnp.concatenate([*parts, terms]), gradient + slope
        covered = self.models[-1].covers(amplitudes)
        return jnp.where(covered, terms, jnp.inf), jnp.where(covered, gradient, 0)

    def _parts(self) -> list[tuple[Callable, tuple[Model, ...]]]:
        """Return each way to read terms, with the models that it runs on."""
        main = self._paper if self.view == "paper" else self._lines, self.models
        return [main, (self._top_population, self.guard)] if self.guard else [main]

    def _own(self, amplitudes: Amplitudes) -> Vector:
        values = [own_value(term.name, term.function, amplitudes) for term in self.custom]
        return jnp.array(values, amplitudes.dtype)

    def _top_population(self, amplitudes: Amplitudes, model: Model) -> Vector:
        return model.evolve(amplitudes).watch[None]

    def _lines(self, amplitudes: Amplitudes, model: Model) -> Vector:
        lowered = lowered_structure(self.aim.structure, self.view)
        outcome = model.evolve(amplitudes)
        error = self.aim.error(lowered.signal, outcome.final, outcome.jets)
        watch = [outcome.watch] if self.view == "guarded" else []
        return jnp.stack([error, *lowering.unit_lines(lowered.recipes, outcome), *watch])

    def _paper(self, amplitudes: Amplitudes, model: Model) -> Vector:
        lowered = lowered_structure(self.aim.structure, self.view)
        outcome = model.evolve(amplitudes)
        inputs = self.problem.target.inputs(self.problem.system.subspace)
        terms = [self.aim.error(lowered.signal, outcome.final @ inputs, outcome.jets @ inputs)]
        for noise, (jet, channels, shares) in zip(self.problem.noise, lowered.recipes, strict=True):
            if len(channels) > 1:
                raise ValueError(f"the paper's objective has no term for the Joint {noise.name!r}")
            if jet is None:
                terms.append(shares[0] ** 2 * outcome.channels[channels[0]])
            else:
                terms.append(lowering.square(outcome.jets[jet]))
        return jnp.stack(terms)


def terms_of(
    problem: Problem, view: str, guarded: bool, plan: Callable[[Problem, str], tuple[Model, ...]]
) -> Terms:
    """Return the built-in terms. `plan(problem, view)` gives the models for a view of a problem."""
    guard = plan(problem.replace(noise=[]), "guarded") if guarded and view == "paper" else ()
    return Terms(lowering.Aim(problem), plan(problem, view), guard, view)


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
