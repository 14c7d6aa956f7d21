"""The cost as a sum of squares, with its Jacobian (docs/method.md, "Least squares").

The noiseless error and each static line are the squared norms of states, whose entries are the
residuals. The other lines are sums of too many squares. Together they are the *remainder*, whose
root is one more residual.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..engines.jacobian import Jacobian, plan_jacobian
from ..engines.task import Outcome
from ..problem.grid import Amplitudes
from .lowering import Lowered, View
from .planning import Evolution
from .readout import StateReadout
from .spare import on_first_that_covers
from .staircase import subdivided
from .terms import CostTerms, Vector

# The Jacobian diagonalises each step, and holds a number for each residual and each angle.
MAX_DIMENSION = 64

Residuals = Float[Array, " residuals"]
# The final states, and then the Taylor coefficients.
Jets = Complex[Array, "tasks members orders d k"]


class Squares(NamedTuple):
    """An objective's terms, the residuals of its states, and those states."""

    terms: Vector
    residuals: Residuals
    jets: Jets


def why_no_squares(terms: CostTerms, lowered: Lowered) -> str | None:
    """Name what keeps an objective from being taken as least squares, if anything does."""
    obstacles = {
        "jumps, or an Observable of mixed states": not isinstance(terms.readout, StateReadout),
        "the PaperObjective": terms.view is View.PAPER,
        "worst_case": terms.worst_case,
        "terms of your own": bool(terms.custom),
        "a Sensing target": lowered.signal is not None,
        "carriers": bool(lowered.task.fastest_carrier),
        f"more than {MAX_DIMENSION} levels": len(lowered.task.inputs) > MAX_DIMENSION,
    }
    return next((name for name, is_met in obstacles.items() if is_met), None)


def count_residuals(lowered: Lowered) -> int:
    lines = 1 + sum(bool(recipe.orders) for recipe in lowered.recipes)
    return 2 * lines * lowered.weights.size * lowered.task.inputs.size


class LeastSquares(eqx.Module):
    """Gives the residuals of some `CostTerms`, and their Jacobian.

    Attributes:
        jacobians: One for each task.
        in_remainder: One for each term that has no residuals, and zero for the others.
        count: The number of residuals, with the remainder's.
    """

    jacobians: tuple[Jacobian, ...]
    in_remainder: Float[np.ndarray, " terms"]
    has_remainder: bool = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def __init__(self, terms: CostTerms, lowered: Lowered) -> None:
        stairs = terms.evolutions[0].drive.staircase.stairs_per_step
        self.jacobians = tuple(plan_jacobian(subdivided(task, stairs)) for task in lowered.tasks)
        others = [not recipe.orders for recipe in lowered.recipes]
        self.in_remainder = np.array(
            [False, *others, *[True] * (terms.view is View.GUARDED)], float
        )
        self.has_remainder = bool(self.in_remainder.any())
        self.count = count_residuals(lowered) + 1

    def squares(self, terms: CostTerms, amplitudes: Amplitudes, weights: Vector) -> Squares:
        def on(evolution: Evolution) -> Squares:
            outcome = evolution.evolve(amplitudes)
            assert isinstance(outcome, Outcome)
            jets = jnp.concatenate([outcome.final[:, :, None], outcome.taylor], axis=2)
            values = jnp.ravel(terms.readout.weights) @ terms.lines_of(outcome)
            return Squares(values, _residuals(terms, jets, weights), jets)

        found = on_first_that_covers(on, terms.evolutions, amplitudes)
        return found._replace(terms=jnp.where(terms.covers(amplitudes), found.terms, jnp.inf))

    def jacobian(
        self,
        terms: CostTerms,
        amplitudes_of: Callable[[Array], Amplitudes],
        parameters: Array,
        jets: Jets,
        weights: Vector,
    ) -> Float[Array, "residuals parameters"]:
        """Return the derivative of the residuals, by the chain states ← angles ← parameters."""
        drive = terms.evolutions[0].drive
        angles, to_parameters = jax.vjp(lambda each: drive.angles(amplitudes_of(each)), parameters)
        by_angles = jnp.stack([jax.lax.map(each, angles) for each in self.jacobians])
        tasks, members, steps, columns = by_angles.shape[:4]
        rows = by_angles.reshape(tasks, members, steps, columns, -1).transpose(0, 1, 4, 2, 3)
        # A member's states depend on its own angles alone.
        own = np.eye(members, dtype=angles.dtype)[:, None, :, None, None]
        rows = jnp.stack([rows.real, rows.imag])[..., None, :, :] * own
        (by_parameters,) = jax.vmap(to_parameters)(rows.reshape(-1, *angles.shape))
        changes = jax.lax.complex(*by_parameters.reshape(2, *jets.shape, parameters.size))

        _, linearised = jax.linearize(lambda each: _residuals(terms, each, weights), jets)
        return jax.vmap(linearised, in_axes=-1, out_axes=-1)(changes)


def _residuals(terms: CostTerms, jets: Jets, weights: Vector) -> Residuals:
    readout: Any = terms.readout
    errors = readout.error_states(jets[:, :, 0], jets[:, :, 1:])
    shares = jnp.asarray(readout.weights)[:, :, None, None] / jets.shape[-1]
    weighted = jnp.stack([jnp.sqrt(weights[line] * shares) * each for line, each in errors.items()])
    return jnp.concatenate([weighted.real.ravel(), weighted.imag.ravel()])
