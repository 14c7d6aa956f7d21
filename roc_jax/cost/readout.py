"""From an engine's outcome to the lines of the budget (docs/method.md, "The lines").

All lines here are for sources of unit size. The strengths multiply them later, outside of the
compiled code.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..engines.task import Outcome
from ..problem.content import is_users
from ..problem.problem import Problem
from ..problem.structure import Structure, has_traced_fields
from ..problem.targets import AbstractTarget
from .lowering import Lowered, Recipe

States = Complex[Array, "d k"]
Lines = Float[Array, " lines"]


def square(array: Complex[Array, "..."]) -> Float[Array, ""]:
    """Return ‖array‖². Unlike that of `norm`, its derivative is finite at zero."""
    return jnp.sum(array.real**2 + array.imag**2)


def variance(states: States, along: States) -> Float[Array, ""]:
    """Return ‖states‖²/k − |Tr(along† states)|²/k².

    That difference would lose all digits below 1e-16, so the part along `along` is taken out first.
    """
    count = along.shape[1]
    overlap = jnp.sum(along.conj() * states) / count
    return square(states - overlap * along) / count


def leakage(states: States, span: States) -> Float[Array, ""]:
    """Return ‖(1 − span span†) states‖²/k."""
    return square(states - span @ (span.conj().T @ states)) / span.shape[1]


class _UsersTarget(eqx.Module):
    """Keeps a user's target out of `jit`'s arguments, where its fields would be traced.

    `traced` is the target itself if they are traced already.
    """

    structure: Structure = eqx.field(static=True)
    traced: AbstractTarget | None

    def goal(self, _: np.ndarray, final: States) -> States:
        problem = self.structure.problem
        return (self.traced or problem.target).goal(problem.system.subspace, final)


class Readout(eqx.Module):
    """Reads the lines off an outcome: the noiseless one first, and then one for each noise."""

    target: AbstractTarget | _UsersTarget
    subspace: Complex[np.ndarray, "d n"]
    inputs: Complex[np.ndarray, "d k"]
    integral_weights: Float[np.ndarray, " integrals"]
    best_response: Float[np.ndarray, ""]
    recipes: tuple[Recipe, ...] = eqx.field(static=True)
    signal_order: int | None = eqx.field(static=True)

    def __init__(self, problem: Problem, lowered: Lowered) -> None:
        self.target = target = problem.target
        if is_users(target):
            traced = target if has_traced_fields(target) else None
            self.target = _UsersTarget(Structure(problem), traced)
        self.subspace = problem.system.subspace
        self.inputs = np.asarray(target.inputs(self.subspace), complex)
        self.integral_weights, self.recipes = lowered.integral_weights, lowered.recipes
        self.signal_order = lowered.signal.order if lowered.signal else None
        self.best_response = np.array(lowered.signal.best_response if lowered.signal else 1.0)

    def lines(self, outcome: Outcome) -> Lines:
        lines = [self._noiseless(outcome.final, outcome.taylor)]
        for recipe in self.recipes:
            if recipe.order is None:
                lines.append(self._summed(recipe, outcome.integrals))
            else:
                lines.append(variance(outcome.taylor[recipe.order], outcome.final))
        return jnp.stack(lines)

    def leaks(self, outcome: Outcome) -> Lines:
        """Return the part of each line that leaves the computational states.

        The outcome must be that of `View.BUDGET`, whose second half of integrals are those parts.
        """
        if self.signal_order is None:
            leaks = [leakage(outcome.final, self._goal(outcome.final))]
        else:
            leaks = [self._noiseless(outcome.final, outcome.taylor)]
        for recipe in self.recipes:
            if recipe.order is None:
                leaks.append(self._summed(recipe, outcome.integrals[len(self.integral_weights) :]))
            else:
                leaks.append(leakage(outcome.taylor[recipe.order], outcome.final))
        return jnp.stack(leaks)

    def papers_terms(self, outcome: Outcome) -> Lines:
        """Return the noiseless error and each ‖D‖², from the outcome of `View.PAPER`."""
        terms = [self._noiseless(outcome.final @ self.inputs, outcome.taylor @ self.inputs)]
        for recipe in self.recipes:
            if recipe.order is None:
                (index,) = recipe.integrals
                terms.append(self.integral_weights[index] ** 2 * outcome.integrals[index])
            else:
                terms.append(square(outcome.taylor[recipe.order]))
        return jnp.stack(terms)

    def _goal(self, final: States) -> States:
        # Free phases are set where the error is least, so it has no derivative by them.
        return self.target.goal(self.subspace, jax.lax.stop_gradient(final))

    def _noiseless(self, final: States, taylor: Complex[Array, "orders d k"]) -> Float[Array, ""]:
        """Return a gate's infidelity, or a sensor's shortfall."""
        if self.signal_order is not None:
            return 1 - variance(taylor[self.signal_order], final) / self.best_response
        return variance(final, self._goal(final))

    def _summed(self, recipe: Recipe, integrals: Float[Array, " _"]) -> Float[Array, ""]:
        total = sum(self.integral_weights[index] * integrals[index] for index in recipe.integrals)
        return jnp.maximum(total, 0)  # A noise that is cancelled may round to below zero.
