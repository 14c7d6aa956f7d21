"""All that the starts of a search share, and how it is built from the user's strategies."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cost.lowering import Lowered, View
from ..cost.measuring import is_measured
from ..cost.objectives import AbstractObjective, Infidelity, is_guarded, layout_of
from ..cost.planning import Evolution, evolution_of, evolutions_for, lowered_of
from ..cost.residuals import LeastSquares, count_residuals, why_no_squares
from ..cost.terms import CostTerms, UsersCost, terms_of, users_cost
from ..engines.task import Purpose
from ..problem import checks
from ..problem.content import code_digest
from ..problem.problem import Problem, proposed_orders
from ..problem.size import check_memory
from .optimizers import AbstractOptimizer, LevenbergMarquardt, as_optimizer, default_optimizer
from .shaping import Shaping
from .strategies import LambdaSchedule, Stop, or_default


class Job(eqx.Module):
    """The objective Σ weights · factors · terms, and the strategies that minimise it.

    Weights and factors are array leaves, so that new values of them compile nothing again.

    Attributes:
        terms: The terms for sources of unit size: the noiseless error first, then each noise.
        least_squares: The residuals and their Jacobian, if the optimiser works on those.
        factors: What the noises' strengths multiply those terms by.
        weights: The weights before any schedule has changed them.
        is_scheduled: One for each weight that a schedule scales, and zero for the others.
    """

    terms: CostTerms
    names: tuple[str, ...] = eqx.field(static=True)
    shaping: Shaping
    optimizer: AbstractOptimizer | LevenbergMarquardt
    least_squares: LeastSquares | None
    factors: Float[np.ndarray, " terms"]
    weights: Float[np.ndarray, " terms"]
    is_scheduled: Float[np.ndarray, " terms"]
    stop: Stop
    schedule: LambdaSchedule | None

    @property
    def microseconds(self) -> float:
        """An estimate of an iteration's time."""
        return float(self.terms.evolutions[0].microseconds)

    def weights_at(self, scale: Any, xp: Any = jnp) -> Float[Array | np.ndarray, "... terms"]:
        """Return the weights under a schedule's `scale`, or a row for each of many scales."""
        return self.weights * xp.where(self.is_scheduled > 0, xp.asarray(scale)[..., None], 1)


def job_of(
    problem: Problem,
    objective: Any = None,
    optimizer: Any = None,
    schedule: Any = None,
    stop: Any = None,
    engine: Any = None,
    precision: str = "double",
    memory: int | None = None,
) -> Job:
    """Check a search's strategies, and plan its engine. `memory` asks for L-BFGS by default."""
    objective = Infidelity() if objective is None else objective
    checks.as_instance(
        objective, AbstractObjective, "objective", "Infidelity() or PaperObjective()"
    )
    checks.as_instance(schedule, LambdaSchedule | None, "schedule", "a LambdaSchedule")
    if precision not in ("double", "single"):
        raise ValueError(f"precision must be 'double' or 'single', got {precision!r}")
    if isinstance(objective, Infidelity) and (added := proposed_orders(problem)):
        problem = problem.replace(noise=[*problem.noise, *(order for order, _ in added)])
        proposed = {order.name: weight for order, weight in added}
        objective = Infidelity(
            proposed | objective.weights, dict(objective.terms), worst_case=objective.worst_case
        )
    shaping = Shaping(problem)
    view, layout = layout_of(objective, problem)

    def plan(problem: Problem, view: View) -> tuple[Evolution, ...]:
        evolutions: tuple[Evolution, ...]
        if np.isfinite([shaping.grid.lower, shaping.grid.upper]).all():
            # The shaping never leaves the bounds, so no spare plan has to be compiled.
            evolutions = (evolution_of(problem, view, engine, Purpose.SEARCH),)
        else:
            evolutions = evolutions_for(problem, None, view, engine, Purpose.SEARCH)
        if precision == "single":
            return tuple(evolution.in_single_precision() for evolution in evolutions)
        return evolutions

    terms = terms_of(problem, view, is_guarded(objective, problem), objective.worst_case, plan)
    zero_pulse = np.zeros((problem.slices, len(problem.system.controls)))
    custom = _users_costs(objective, zero_pulse)
    terms = dataclasses.replace(terms, custom=custom, never_negative=is_measured(problem))
    parameters = np.asarray(problem.shape.guess(zero_pulse, shaping.grid), float)
    noise_terms = 1 + np.arange(len(problem.noise_with_lines))
    lowered, least_squares = lowered_of(problem, view), None
    if optimizer is None:
        follows_time = problem.shape.follows_time
        optimizer = default_optimizer(terms, lowered, parameters.size, follows_time, memory)
    if isinstance(optimizer, LevenbergMarquardt):
        least_squares = _least_squares(terms, lowered, parameters.size)
    else:
        optimizer = as_optimizer(optimizer, parameters)
    return Job(
        terms=terms,
        names=tuple(term.name for term in layout),
        shaping=shaping,
        optimizer=optimizer,
        least_squares=least_squares,
        factors=np.array([term.factor for term in layout], float),
        weights=np.array([term.weight for term in layout], float),
        is_scheduled=np.isin(np.arange(len(layout)), noise_terms).astype(float),
        stop=or_default(stop, Stop(), "stop"),
        schedule=schedule,
    )


def _least_squares(terms: CostTerms, lowered: Lowered, parameters: int) -> LeastSquares:
    if obstacle := why_no_squares(terms, lowered):
        raise ValueError(f"LevenbergMarquardt does not work with {obstacle}: use LBFGS")
    task = lowered.task
    angles = task.members * task.steps * len(task.controls)
    needed = 32.0 * count_residuals(lowered) * max(angles, parameters)
    check_memory(needed, "the Jacobian of LevenbergMarquardt", "Use LBFGS.")
    return LeastSquares(terms, lowered)


def _users_costs(objective: AbstractObjective, pulse: np.ndarray) -> tuple[UsersCost, ...]:
    """Trace the user's terms on a pulse, so that a change of what they read compiles anew."""
    return tuple(
        UsersCost(name, function, code_digest(partial(users_cost, name, function), pulse))
        for name, function in objective.terms
    )
