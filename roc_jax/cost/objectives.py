"""What a search minimises: named terms and their weights."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engines.task import AbstractEngine
from ..problem import checks
from ..problem.noise import HigherOrder, Static
from ..problem.problem import Problem, amplitudes_of
from . import lowering
from .planning import Model, lowered_of, models_for
from .terms import Term, own_value, terms_of, weighted_sum


class Row(NamedTuple):
    """A term is `factor` times the same term for unit sources."""

    name: str
    factor: Any = 1.0
    weight: Any = 1.0


class AbstractObjective(eqx.Module):
    """A weighted sum of named terms: "noiseless", each noise, "truncation" and the user's own.

    `objective(problem, amplitudes)` returns the sum, and works under `jit`, `grad` and `vmap`.
    """

    weights: dict[str, Any]
    terms: tuple[tuple[str, Term], ...] = eqx.field(static=True)

    def __init__(
        self, weights: Mapping[str, float] | None = None, terms: Mapping[str, Term] | None = None
    ) -> None:
        named = checks.as_instance(weights or {}, Mapping, "weights", "a dictionary by name")
        self.weights = {
            name: checks.as_strength(weight, f"the weight of {name!r}")
            for name, weight in named.items()
        }
        named = checks.as_instance(terms or {}, Mapping, "terms", "a dictionary of functions")
        self.terms = tuple(
            (
                checks.as_name(name, "a term's name"),
                checks.as_instance(term, Callable, f"the term {name!r}", "a function"),
            )
            for name, term in named.items()
        )

    @abc.abstractmethod
    def _layout(self, problem: Problem) -> tuple[str, list[Row]]:
        """Return the view of the problem that it needs, and a row for each noise."""

    def __call__(
        self, problem: Problem, amplitudes: Any, engine: AbstractEngine | None = None
    ) -> Float[Array, ""]:
        amplitudes = amplitudes_of(problem, amplitudes, "amplitudes").astype(float)
        view, rows = layout_of(self, problem)
        built_in = rows[: len(rows) - len(self.terms)]
        weights = [row.factor * row.weight for row in built_in]
        xp: Any = jnp if any(map(checks.is_traced, weights)) else np

        def plan(problem: Problem, view: str) -> tuple[Model, ...]:
            return models_for(problem, amplitudes, view, engine)

        terms = terms_of(problem, view, is_guarded(self, problem), plan)
        total = weighted_sum(amplitudes, xp.array(weights), terms)
        # The user's terms stay outside of the compiled code, which would freeze what they read.
        for (name, function), row in zip(self.terms, rows[len(built_in) :], strict=True):
            total += row.weight * own_value(name, function, amplitudes)
        return total


def _truncation_weight(objective: AbstractObjective, problem: Problem) -> Any:
    truncation = problem.truncation
    return objective.weights.get("truncation", truncation.penalty) if truncation else 0


def is_guarded(objective: AbstractObjective, problem: Problem) -> bool:
    """Tell whether the objective has a term for the population of the top levels."""
    weight = _truncation_weight(objective, problem)
    return bool(checks.is_traced(weight) or weight > 0)


def layout_of(objective: AbstractObjective, problem: Problem) -> tuple[str, list[Row]]:
    """Return an objective's view of a problem, and all of its rows with the user's weights."""
    view, rows = objective._layout(problem)
    if is_guarded(objective, problem):
        rows.append(Row("truncation", 1.0, _truncation_weight(objective, problem)))
    rows = [Row("noiseless"), *rows, *(Row(name) for name, _ in objective.terms)]
    names = [row.name for row in rows]
    checks.check_unique(names, "the terms of the objective")
    guard = ["truncation"] if problem.truncation else []
    checks.check_known(objective.weights, dict.fromkeys(names + guard), "weights", "term")
    return view, [row._replace(weight=objective.weights.get(row.name, row.weight)) for row in rows]


def _sizes_and_powers(problem: Problem, view: str) -> list[tuple[Any, float, Any]]:
    sizes = lowering.unit_sizes(problem, lowered_of(problem, view))
    return list(zip(problem.noise, sizes, lowering.powers(problem), strict=True))


class Infidelity(AbstractObjective):
    """The expected infidelity: the lines of the budget, by default each with the weight one.

    `weights` multiply lines by name. `terms` adds functions of the amplitudes, written in
    `jax.numpy`. A problem's truncation adds its top population, at the weight of its penalty.
    """

    def __init__(
        self, weights: Mapping[str, float] | None = None, terms: Mapping[str, Term] | None = None
    ) -> None:
        super().__init__(weights, terms)

    def _layout(self, problem: Problem) -> tuple[str, list[Row]]:
        view = "guarded" if is_guarded(self, problem) else "cost"
        rows = [Row(n.name, size**2 * power) for n, size, power in _sizes_and_powers(problem, view)]
        return view, rows


class PaperObjective(AbstractObjective):
    """1 − Φ = 1 − Φ₀ + Σ λ ‖D‖², the fitness of arXiv:2403.00298, with full Frobenius norms.

    D is the directional derivative of U(T) for a static noise. For a correlated one it is
    −2 U ∬_{t₁ > t₂} C(t₁ − t₂) Ẽ(t₁) Ẽ(t₂), at unit power. `weights` are the λ. A noise that is not
    named gets the λ that makes its term the mean square change of U(T) over all d states.

    A problem's truncation adds its top population, as it does to `Infidelity`. The weight
    `{"truncation": 0}` leaves the paper's formula alone.
    """

    def _layout(self, problem: Problem) -> tuple[str, list[Row]]:
        rows, dimension = [], problem.system.dimension
        for noise, size, power in _sizes_and_powers(problem, "paper"):
            if isinstance(noise, Static | HigherOrder):
                count = repeats(getattr(noise, "noises", ()))
                rows.append(Row(noise.name, (count * size) ** 2, power / (count**2 * dimension)))
            else:
                rows.append(Row(noise.name, size**4, power**2 / (4 * dimension)))
        return "paper", rows


def repeats(names: tuple[str, ...]) -> int:
    """Return α!, the factor from a Taylor coefficient to the derivative."""
    return math.prod(math.factorial(names.count(name)) for name in set(names))


def cost(problem: Problem, amplitudes: Any, engine: AbstractEngine | None = None) -> Array:
    """Return the budget's total as a pure function, for `jit`, `grad` and `vmap`.

    The amplitudes, of shape (slices, controls), are scored as they are, even if they break a limit.
    Where they are traced, their size is not known in advance: the cost is then right up to eight
    times the bounds, and infinite beyond.
    """
    checks.as_instance(problem, Problem, "problem", "a Problem")
    return Infidelity({"truncation": 0.0} if problem.truncation else {})(
        problem, amplitudes, engine
    )
