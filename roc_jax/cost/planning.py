"""A problem made ready to run: planned once, and then a pure function of the amplitudes."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engines.choice import FastEngine
from ..engines.task import AbstractEngine, AbstractPlan, Outcome, Purpose, Reach
from ..problem import checks
from ..problem.grid import Amplitudes
from ..problem.line import filtered
from ..problem.problem import Problem, grid_of
from ..problem.structure import Structure
from .lowering import Lowered, View, lower

# How many times the usual reach a spare plan covers.
_SPARE_REACH = 8
# Past this angle per step, double precision leaves a phase fewer than nine digits.
_LARGEST_ANGLE = 1e7


class Evolution(eqx.Module):
    """An engine's plan, with the way from a pulse to the angles that the plan takes."""

    plan: AbstractPlan
    reach: Reach
    angle_per_amplitude: Float[np.ndarray, " controls"]
    line_kernel: Float[np.ndarray, "steps controls"] | None
    oversample: int = eqx.field(static=True)
    single_precision: bool = eqx.field(static=True, default=False)

    def angles(self, amplitudes: Amplitudes, xp: Any = jnp) -> Float[Array, "steps controls"]:
        """Return the angles. With `xp=np` they stay known even while a function is traced."""
        if self.line_kernel is not None:
            amplitudes = filtered(amplitudes, self.line_kernel, self.oversample, xp)
        return xp.asarray(amplitudes * self.angle_per_amplitude)

    def covers(self, amplitudes: Amplitudes) -> Array:
        return self.reach.covers(self.angles(amplitudes))

    def evolve(self, amplitudes: Amplitudes) -> Outcome:
        angles = self.angles(amplitudes)
        with jax.default_matmul_precision("highest"):
            if not self.single_precision:
                return self.plan.evolve(angles)
            outcome = self.plan.evolve(angles.astype(np.float32))

        def widened(array: Array) -> Array:
            return array.astype(jnp.promote_types(array.dtype, angles.dtype))

        return jax.tree.map(widened, outcome)

    def in_single_precision(self) -> "Evolution":
        def narrowed(array: Any) -> Any:
            if np.issubdtype(array.dtype, np.integer):
                return array
            return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)

        plan = jax.tree.map(narrowed, self.plan)
        return dataclasses.replace(self, plan=plan, single_precision=True)


@functools.lru_cache(maxsize=32)
def _lowered(structure: Structure, view: View) -> Lowered:
    return lower(structure.problem, view)


def lowered_of(problem: Problem, view: View) -> Lowered:
    return _lowered(Structure(problem), view)


def _usual_reach(
    problem: Problem, angle_per_amplitude: np.ndarray, line_kernel: np.ndarray | None
) -> Reach:
    """Return the angles that the bounds allow, or generous ones where there are no bounds."""
    grid = grid_of(problem)
    bounds = np.array([grid.lower, grid.upper]) * angle_per_amplitude
    # Without a bound, allow eight turns over the pulse, but at most half a turn in a step.
    generous = np.clip(16 * np.pi / problem.steps, 0.25, np.pi)
    other_bound = np.where(np.isfinite(bounds), abs(bounds), 0).max(0)
    generous = np.maximum(generous, 2 * other_bound)
    lower, upper = np.where(np.isfinite(bounds), bounds, np.outer([-1, 1], generous))
    lower, upper = lower.clip(None, 0), upper.clip(0)
    if line_kernel is not None:  # A line that rings can overshoot the bounds.
        same, opposite = line_kernel.clip(0).sum(0), line_kernel.clip(None, 0).sum(0)
        lower, upper = same * lower + opposite * upper, same * upper + opposite * lower
    slack = 1e-3 * (upper - lower) + 1e-300
    return Reach(lower - slack, upper + slack)


@functools.lru_cache(maxsize=32)
def _evolution(
    structure: Structure, view: View, engine: AbstractEngine, purpose: Purpose, wider: float
) -> Evolution:
    problem, lowered = structure.problem, _lowered(structure, view)
    line = problem.line
    line_kernel = line.kernel(problem.system.names, problem.steps, problem.step) if line else None
    reach = _usual_reach(problem, lowered.angle_per_amplitude, line_kernel)
    if wider > 1:
        reach = Reach(-wider * reach.largest, wider * reach.largest)
    return Evolution(
        plan=engine.plan(lowered.task, reach, purpose),
        reach=reach,
        angle_per_amplitude=lowered.angle_per_amplitude,
        line_kernel=line_kernel,
        oversample=line.oversample if line else 1,
    )


def evolution_of(
    problem: Problem, view: View, engine: Any, purpose: Purpose = Purpose.SCORE, wider: float = 1
) -> Evolution:
    """Return the evolution for the usual amplitudes, or for `wider` times as large ones."""
    engine = FastEngine() if engine is None else engine
    checks.as_instance(engine, AbstractEngine, "engine", "an engine such as ReferenceEngine()")
    return _evolution(Structure(problem), view, engine, purpose, wider)


def evolutions_for(
    problem: Problem, amplitudes: Any, view: View, engine: Any, purpose: Purpose = Purpose.SCORE
) -> tuple[Evolution, ...]:
    """Return one evolution that covers known amplitudes, or for unknown ones also a spare."""
    usual = evolution_of(problem, view, engine, purpose)
    if amplitudes is None or checks.is_traced(amplitudes):
        return usual, evolution_of(problem, view, engine, Purpose.SPARE, _SPARE_REACH)
    angles = usual.angles(amplitudes, np)
    if usual.reach.covers(angles):
        return (usual,)
    if abs(angles).max() > _LARGEST_ANGLE:
        raise ValueError(
            f"the amplitudes turn the state by {abs(angles).max():.3g} rad in one slice, which "
            "double precision cannot follow: check their unit"
        )
    # Powers of two keep the number of plans small.
    excess = np.max(abs(angles) / usual.reach.largest, initial=1)
    return (evolution_of(problem, view, engine, purpose, 2 ** np.ceil(np.log2(excess + 1e-6))),)
