"""What a search minimises: named terms and their weights."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engines.task import AbstractEngine, Outcome
from ..spec import checks
from ..spec.grid import Amplitudes
from ..spec.noise import HigherOrder, Static
from ..spec.problem import Problem, amplitudes_of
from . import lowering
from .model import Model, lowered_of, models_for, on_first_that_covers

Term = Callable[[Array], Array]
Vector = Float[Array | np.ndarray, " terms"]


class AbstractObjective(eqx.Module):
    """A weighted sum of named terms: "noiseless", each noise, "truncation" and the user's own.

    `objective(problem, amplitudes)` returns the sum, and works under `jit`, `grad` and `vmap`.
    """

    weights: dict[str, Any]
    terms: tuple[tuple[str, Term], ...] = eqx.field(static=True)
    _view: ClassVar[str]

    def __init__(
        self, weights: Mapping[str, float] | None = None, terms: Mapping[str, Term] | None = None
    ) -> None:
        weights = checks.as_instance(weights or {}, Mapping, "weights", "a dictionary by name")
        terms = checks.as_instance(terms or {}, Mapping, "terms", "a dictionary of functions")
        self.weights = {
            name: checks.as_strength(weight, f"the weight of {name!r}")
            for name, weight in weights.items()  # type: ignore[union-attr]
        }
        self.terms = tuple(
            (
                checks.as_name(name, "a term's name"),
                checks.as_instance(term, Callable, f"the term {name!r}", "a function"),
            )
            for name, term in terms.items()  # type: ignore[union-attr]
        )

    @abc.abstractmethod
    def _unit_terms(self, problem: Problem, outcome: Outcome) -> list[Array]:
        """Return the noiseless error, each noise's term for unit sources, and the watched mean."""

    @abc.abstractmethod
    def _noise_factors(self, problem: Problem) -> list[tuple[Any, Any]]:
        """Return, for each noise, the factor from its unit term to its term, and its weight."""

    def names(self, problem: Problem) -> tuple[str, ...]:
        """Return the names of the terms, in their order."""
        guard = ["truncation"] if lowered_of(problem, self._view).task.watch is not None else []
        names = ["noiseless", *(noise.name for noise in problem.noise), *guard]
        names += [name for name, _ in self.terms]
        checks.check_unique(names, "the terms of the objective")
        checks.check_known(self.weights, names, "weights", "term")
        return tuple(names)

    def __call__(
        self, problem: Problem, amplitudes: Any, engine: AbstractEngine | None = None
    ) -> Float[Array, ""]:
        return weighted_sum(self, problem, amplitudes, engine, {})


class Infidelity(AbstractObjective):
    """The expected infidelity: the lines of the budget, by default each with the weight one.

    `weights` multiply lines by name. `terms` adds functions of the amplitudes, written in
    `jax.numpy`. A problem's truncation adds its top population, at the weight of its penalty.
    """

    _view: ClassVar[str] = "cost"

    def _unit_terms(self, problem: Problem, outcome: Outcome) -> list[Array]:
        lowered = lowered_of(problem, self._view)
        error = lowering.noiseless_error(problem, lowered.signal, outcome.final, outcome.jets)
        watch = [outcome.watch] if problem.truncation else []
        return [error, *lowering.unit_lines(lowered.recipes, outcome), *watch]

    def _noise_factors(self, problem: Problem) -> list[tuple[Any, Any]]:
        sizes = lowering.unit_sizes(problem, lowered_of(problem, self._view))
        return [(s**2 * p, 1.0) for s, p in zip(sizes, lowering.powers(problem), strict=True)]


class PaperObjective(AbstractObjective):
    """1 − Φ = 1 − Φ₀ + Σ λ ‖D‖², the fitness of arXiv:2403.00298, with full Frobenius norms.

    D is the directional derivative of U(T) for a static noise. For a correlated one it is
    −2 U ∬_{t₁ > t₂} C(t₁ − t₂) Ẽ(t₁) Ẽ(t₂), at unit power. `weights` are the λ. A noise that is not
    named gets the λ that makes its term the mean square change of U(T) over all d states.
    """

    _view: ClassVar[str] = "paper"

    def _unit_terms(self, problem: Problem, outcome: Outcome) -> list[Array]:
        lowered = lowered_of(problem, self._view)
        inputs = problem.target.inputs(problem.system.subspace)
        states = outcome.final @ inputs, outcome.jets @ inputs
        terms = [lowering.noiseless_error(problem, lowered.signal, *states)]
        for noise, (jet, channels, shares) in zip(problem.noise, lowered.recipes, strict=True):
            if len(channels) > 1:
                raise ValueError(f"the paper's objective has no term for the Joint {noise.name!r}")
            terms.append(
                shares[0] ** 2 * outcome.channels[channels[0]]
                if jet is None
                else lowering.square(outcome.jets[jet])
            )
        return terms

    def _noise_factors(self, problem: Problem) -> list[tuple[Any, Any]]:
        sizes = lowering.unit_sizes(problem, lowered_of(problem, self._view))
        factors, dimension = [], problem.system.dimension
        for noise, size, power in zip(problem.noise, sizes, lowering.powers(problem), strict=True):
            if isinstance(noise, Static | HigherOrder):
                count = repeats(getattr(noise, "noises", ()))
                factors.append(((count * size) ** 2, power / (count**2 * dimension)))
            else:
                factors.append((size**4, power**2 / (4 * dimension)))
        return factors


def repeats(names: tuple[str, ...]) -> int:
    """Return α!, the factor from a Taylor coefficient to the derivative."""
    return math.prod(math.factorial(names.count(name)) for name in set(names))


def factors_of(objective: AbstractObjective, problem: Problem) -> tuple[list[Any], list[Any]]:
    """Return the factor from each unit term to its term, and each term's weight."""
    names = objective.names(problem)
    pairs = [(1.0, 1.0), *objective._noise_factors(problem)]
    if len(names) > len(pairs) + len(objective.terms):
        pairs.append((1.0, problem.truncation and problem.truncation.penalty))
    pairs += [(1.0, 1.0)] * len(objective.terms)
    weights = [objective.weights.get(n, pair[1]) for n, pair in zip(names, pairs, strict=True)]
    return [pair[0] for pair in pairs], weights


def unit_terms(
    objective: AbstractObjective, problem: Problem, model: Model, amplitudes: Amplitudes
) -> Vector:
    terms = objective._unit_terms(problem, model.evolve(amplitudes))
    for name, function in objective.terms:
        terms.append(jnp.asarray(function(jnp.asarray(amplitudes))))
        if terms[-1].shape or jnp.iscomplexobj(terms[-1]):
            raise ValueError(f"the term {name!r} must return one real number")
    return jnp.stack(terms)


def terms_and_gradient(
    objective: AbstractObjective,
    problem: Problem,
    models: tuple[Model, ...],
    amplitudes: Amplitudes,
    weights: Vector,
) -> tuple[Vector, Amplitudes]:
    """Return the unit terms, infinite past the models' reach, and their weighted gradient."""

    def run(model: Model) -> tuple[Vector, Amplitudes]:
        terms, back = jax.vjp(lambda a: unit_terms(objective, problem, model, a), amplitudes)
        return terms, back(jnp.asarray(weights, terms.dtype))[0]

    terms, gradient = on_first_that_covers(run, models, amplitudes)
    covered = models[-1].covers(amplitudes)
    return jnp.where(covered, terms, jnp.inf), jnp.where(covered, gradient, 0)


def _total(terms: Vector, weights: Vector) -> Array:
    return jnp.where(jnp.isinf(terms[0]), jnp.inf, jnp.sum(terms * weights))


@jax.custom_jvp
def _sum(amplitudes: Amplitudes, weights: Vector, context: tuple) -> Array:
    objective, problem, models = context
    terms = on_first_that_covers(
        lambda model: unit_terms(objective, problem, model, amplitudes), models, amplitudes
    )
    return _total(jnp.where(models[-1].covers(amplitudes), terms, jnp.inf), weights)


@_sum.defjvp
def _sum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate inside each branch, so that the spare model costs nothing unless it runs."""
    amplitudes, weights, context = primals
    terms, gradient = terms_and_gradient(*context, amplitudes, weights)
    slope = jnp.sum(gradient * tangents[0]) + jnp.sum(jnp.nan_to_num(terms, posinf=0) * tangents[1])
    return _total(terms, weights), slope


_compiled_sum = jax.jit(_sum)


def weighted_sum(
    objective: AbstractObjective, problem: Problem, amplitudes: Any, engine: Any, fixed: dict
) -> Float[Array, ""]:
    """Return an objective's value, with the `fixed` weights in place of its own."""
    amplitudes = amplitudes_of(problem, amplitudes, "amplitudes")
    models = models_for(problem, amplitudes, objective._view, engine)
    rows = zip(objective.names(problem), *factors_of(objective, problem), strict=True)
    weights = [factor * fixed.get(name, weight) for name, factor, weight in rows]
    xp: Any = jnp if any(map(checks.is_traced, weights)) else np
    bare = type(objective)(terms=dict(objective.terms))
    return _compiled_sum(amplitudes.astype(float), xp.array(weights), (bare, problem, models))


def cost(problem: Problem, amplitudes: Any, engine: AbstractEngine | None = None) -> Array:
    """Return the budget's total as a pure function, for `jit`, `grad` and `vmap`.

    The amplitudes, of shape (slices, controls), are scored as they are, even if they break a limit.
    Where they are traced, their size is not known in advance: the cost is then right up to eight
    times the bounds, and infinite beyond.
    """
    return weighted_sum(Infidelity(), problem, amplitudes, engine, {"truncation": 0.0})
