"""A problem made ready to run: planned once, and then a pure function of the amplitudes."""

import contextlib
import dataclasses
import functools
import itertools
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engines.choice import FastEngine
from ..engines.measurement import Figures, Measurement, figures_of_states
from ..engines.sparse.engine import SparseEngine
from ..engines.task import AbstractEngine, AbstractPlan, Order, Outcome, Purpose, Reach
from ..problem import checks
from ..problem.grid import Amplitudes
from ..problem.problem import Problem
from ..problem.size import require_dense
from ..problem.structure import Structure
from .drive import Drive
from .lowering import Lowered, View, lower
from .staircase import resolved, subdivided

# How many times the usual reach a spare plan covers.
_SPARE_REACH = 8
# Past this angle per step, double precision leaves a phase fewer than nine digits.
_LARGEST_ANGLE = 1e7
_QUICK_MICROSECONDS = 2e4
# What the shaping and the optimiser add to each iteration of a search.
_OVERHEAD_MICROSECONDS = 100


class Evolution(eqx.Module):
    """The engine's plan for each task, with the way from a pulse to the angles that they take.

    Attributes:
        measurements: Turn the plans' pure states into figures, if those are wanted of such plans.
        microseconds: An estimate of a gradient's time.
        is_quick: Whether a gradient is so fast that compiling it weighs more than running it.
    """

    drive: Drive
    plans: tuple[AbstractPlan, ...]
    reach: Reach
    measurements: tuple[Measurement, ...]
    microseconds: Float[np.ndarray, ""]
    orders: tuple[Order, ...] = eqx.field(static=True)
    is_quick: bool = eqx.field(static=True)
    single_precision: bool = eqx.field(static=True, default=False)

    @property
    def plan(self) -> AbstractPlan:
        return self.plans[0]

    def covers(self, amplitudes: Amplitudes) -> Array:
        return self.reach.covers(self.drive.angles(amplitudes))

    def evolve(self, amplitudes: Amplitudes) -> Outcome | Figures:
        """Return the outcome, with a leading axis for the tasks and one for the members."""
        with jax.default_matmul_precision("highest"):
            angles = self.drive.angles(amplitudes)
            outcome = self._of_all_tasks(
                angles.astype(np.float32) if self.single_precision else angles
            )

            def widened(array: Array) -> Array:
                return array.astype(jnp.promote_types(array.dtype, angles.dtype))

            outcome = jax.tree.map(widened, outcome)
            return self._measured(outcome) if self.measurements else outcome

    def _of_all_tasks(self, angles: Array) -> Any:
        outcomes = []
        # The members of a mixture mostly have plans of one form, which then compile only once.
        for _, alike in itertools.groupby(self.plans, _form):
            plans = list(alike)
            if len(plans) == 1:
                outcomes.append(_stacked([plans[0].evolve_members(angles)]))
            else:
                outcomes.append(jax.lax.map(lambda p: p.evolve_members(angles), _stacked(plans)))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *outcomes)

    def _measured(self, outcome: Outcome) -> Figures:
        def measure(measurement: Measurement, one: Outcome) -> Figures:
            states = jnp.concatenate([one.final[None], one.taylor])
            return figures_of_states(measurement, self.orders, states, one.averages)

        return jax.vmap(jax.vmap(measure, (None, 0)))(_stacked(list(self.measurements)), outcome)

    def in_single_precision(self) -> "Evolution":
        def narrowed(array: Any) -> Any:
            if not np.issubdtype(array.dtype, np.inexact):
                return array
            return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)

        plans = jax.tree.map(narrowed, self.plans)
        return dataclasses.replace(self, plans=plans, single_precision=True)


def _form(plan: AbstractPlan) -> Any:
    leaves, structure = jax.tree.flatten(plan)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@functools.lru_cache(maxsize=32)
def _lowered(structure: Structure, view: View) -> Lowered:
    return lower(structure.problem, view)


def lowered_of(problem: Problem, view: View) -> Lowered:
    return _lowered(Structure(problem), view)


@functools.lru_cache(maxsize=32)
def _evolution(
    structure: Structure, view: View, engine: AbstractEngine, purpose: Purpose, wider: float
) -> Evolution:
    lowered = _lowered(structure, view)
    is_open = lowered.task.is_open
    if is_open and not isinstance(engine, FastEngine):
        raise ValueError(
            f"the {type(engine).__name__} takes no jumps, and no Observable under noise that "
            "changes in time: leave the engine at its default"
        )
    drive = resolved(lowered.task, lowered.drive, lowered.probes, purpose, wider)
    stairs = drive.staircase.stairs_per_step
    reach = Reach(lowered.reach.lower / stairs, lowered.reach.upper / stairs)
    if wider > 1:
        reach = Reach(-wider * reach.largest, wider * reach.largest)
    measurements = [task.measurement for task in lowered.tasks if task.measurement and not is_open]
    plans = tuple(engine.plan(subdivided(each, stairs), reach, purpose) for each in lowered.tasks)
    microseconds = _microseconds_of(lowered, plans)
    return Evolution(
        drive=drive,
        plans=plans,
        reach=reach,
        measurements=tuple(measurements),
        orders=lowered.task.orders,
        microseconds=np.array(microseconds),
        is_quick=microseconds < _QUICK_MICROSECONDS,
    )


def _microseconds_of(lowered: Lowered, plans: tuple[AbstractPlan, ...]) -> float:
    """Estimate a gradient's time. It follows from counts, so it is the same on every machine."""
    task = lowered.task
    # For a plan that does not know its time: some products of matrices, or of superoperators.
    size = len(task.inputs)
    guess = task.steps * (size**4 / 50 if task.is_open else size**3 / 200)
    return _OVERHEAD_MICROSECONDS + task.members * sum(
        float(getattr(plan, "microseconds", guess)) for plan in plans
    )


def evolution_of(
    problem: Problem, view: View, engine: Any, purpose: Purpose = Purpose.SCORE, wider: float = 1
) -> Evolution:
    """Return the evolution for the usual amplitudes, or for `wider` times as large ones."""
    engine = FastEngine() if engine is None else engine
    checks.as_instance(engine, AbstractEngine, "engine", "an engine such as ReferenceEngine()")
    if not isinstance(engine, FastEngine | SparseEngine):
        what = f"the {type(engine).__name__}"
        require_dense(problem.system.dimension, what, "Leave the engine at its default.")
    return _evolution(Structure(problem), view, engine, purpose, wider)


def evolutions_for(
    problem: Problem, amplitudes: Any, view: View, engine: Any, purpose: Purpose = Purpose.SCORE
) -> tuple[Evolution, ...]:
    """Return one evolution that covers known amplitudes, or for unknown ones also a spare."""
    usual = evolution_of(problem, view, engine, purpose)
    if amplitudes is None or checks.is_traced(amplitudes):
        return _with_spare(problem, view, engine, usual)
    angles = usual.drive.angles(amplitudes, np)
    if usual.reach.covers(angles):
        return (usual,)
    if not np.isfinite(angles).all():
        _refuse_not_finite(usual.drive, angles)
    if abs(angles).max() > _LARGEST_ANGLE:
        raise ValueError(
            f"the amplitudes turn the state by {abs(angles).max():.3g} rad in one slice, which "
            "double precision cannot follow: check their unit"
        )
    # Powers of two keep the number of plans small.
    excess = np.max(abs(angles) / usual.reach.largest, initial=1)
    return (evolution_of(problem, view, engine, purpose, 2 ** np.ceil(np.log2(excess + 1e-6))),)


def _with_spare(
    problem: Problem, view: View, engine: Any, usual: Evolution
) -> tuple[Evolution, ...]:
    is_held = usual.drive.staircase.stairs_per_step == 1
    if is_held and all(plan.takes_any_angle for plan in usual.plans):
        wide = _SPARE_REACH * usual.reach.largest
        return (dataclasses.replace(usual, reach=Reach(-wide, wide)),)
    for wider in (_SPARE_REACH, _SPARE_REACH // 2, _SPARE_REACH // 4):
        with contextlib.suppress(ValueError):  # A stiff problem may not allow the widest.
            return usual, evolution_of(problem, view, engine, Purpose.SPARE, wider)
    return (usual,)


def _refuse_not_finite(drive: Drive, angles: np.ndarray) -> NoReturn:
    _, stair, column = np.argwhere(~np.isfinite(angles))[0]
    coefficient = drive.coefficients[column]
    owner = coefficient.function.owner if coefficient.function else "a control"
    what = "a derivative of the function" if coefficient.expanded else "the function"
    raise ValueError(
        f"{what} of {owner} is not finite for this pulse, in step "
        f"{stair // drive.staircase.stairs_per_step}. A rate must not be negative either."
    )
