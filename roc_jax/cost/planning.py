"""A problem made ready to run: planned once, and then a pure function of the amplitudes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engines.choice import FastEngine
from ..engines.spare import either, within
from ..engines.task import AbstractEngine, AbstractPlan, Outcome
from ..problem import checks
from ..problem.grid import Amplitudes
from ..problem.line import filtered
from ..problem.problem import Problem, grid_of
from ..problem.structure import Structure
from .lowering import Lowered, lower

_SPARE = 8


class Model(eqx.Module):
    """A plan, with the way from a pulse to the angles that it takes, and their allowed range."""

    plan: AbstractPlan
    gains: Float[np.ndarray, " controls"]
    kernel: Float[np.ndarray, "steps controls"] | None
    reach: Float[np.ndarray, "2 controls"]
    oversample: int = eqx.field(static=True)
    single: bool = eqx.field(static=True, default=False)

    def angles(self, amplitudes: Amplitudes) -> Float[Array, "steps controls"]:
        if self.kernel is not None:
            amplitudes = filtered(amplitudes, self.kernel, self.oversample, jnp)
        return jnp.asarray(amplitudes * self.gains)

    def covers(self, amplitudes: Amplitudes) -> Array:
        return within(self.angles(amplitudes), self.reach)

    def evolve(self, amplitudes: Amplitudes) -> Outcome:
        angles = self.angles(amplitudes)
        with jax.default_matmul_precision("highest"):
            if not self.single:
                return self.plan.evolve(angles)
            outcome = self.plan.evolve(angles.astype(np.float32))
        return jax.tree.map(lambda x: x.astype(jnp.promote_types(x.dtype, angles.dtype)), outcome)

    def in_single_precision(self) -> "Model":
        def cast(array: Any) -> Any:
            return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)

        plan = jax.tree.map(cast, self.plan)
        return Model(plan, self.gains, self.kernel, self.reach, self.oversample, single=True)


@functools.lru_cache(maxsize=32)
def lowered_structure(structure: Structure, view: str) -> Lowered:
    return lower(structure.problem, view)


def lowered_of(problem: Problem, view: str) -> Lowered:
    return lowered_structure(Structure(problem), view)


def _usual_reach(problem: Problem, gains: np.ndarray, kernel: np.ndarray | None) -> np.ndarray:
    """Return the angles that the bounds allow, or generous ones where there are no bounds."""
    grid = grid_of(problem)
    reach = np.array([grid.lower, grid.upper]) * gains
    finite = np.where(np.isfinite(reach), abs(reach), 0).max(0)
    free = np.maximum(np.clip(16 * np.pi / problem.steps, 0.25, np.pi), 2 * finite)
    reach = np.where(np.isfinite(reach), reach, np.outer([-1, 1], free))
    lower, upper = reach[0].clip(None, 0), reach[1].clip(0)
    if kernel is not None:
        same, opposite = kernel.clip(0).sum(0), kernel.clip(None, 0).sum(0)
        lower, upper = same * lower + opposite * upper, same * upper + opposite * lower
    slack = 1e-3 * (upper - lower) + 1e-300
    return np.array([lower - slack, upper + slack])


@functools.lru_cache(maxsize=32)
def _model(
    structure: Structure, view: str, engine: AbstractEngine, purpose: str, wider: float
) -> Model:
    problem, lowered = structure.problem, lowered_structure(structure, view)
    line = problem.line
    kernel = line.kernel(problem.system.names, problem.steps, problem.step) if line else None
    reach = _usual_reach(problem, lowered.gains, kernel)
    if wider > 1:
        reach = np.outer([-wider, wider], abs(reach).max(0))
    plan = engine.plan(lowered.task, reach, purpose)
    return Model(plan, lowered.gains, kernel, reach, line.oversample if line else 1)


def model_of(
    problem: Problem, view: str, engine: Any, purpose: str = "score", wider: float = 1
) -> Model:
    """Return the model for the usual amplitudes, or for `wider` times as large ones."""
    engine = FastEngine() if engine is None else engine
    checks.as_instance(engine, AbstractEngine, "engine", "an engine such as ReferenceEngine()")
    return _model(Structure(problem), view, engine, purpose, wider)


def models_for(
    problem: Problem, amplitudes: Any, view: str, engine: Any, purpose: str = "score"
) -> tuple[Model, ...]:
    """Return a model that covers known amplitudes, or for unknown ones also a spare."""
    usual = model_of(problem, view, engine, purpose)
    if amplitudes is None or checks.is_traced(amplitudes):
        spare = model_of(problem, view, engine, "spare", _SPARE)
        both = usual.plan.with_spare(spare.plan, usual.reach)
        return (usual, spare) if both is None else (dataclasses.replace(spare, plan=both),)
    if usual.kernel is not None:
        amplitudes = filtered(amplitudes, usual.kernel, usual.oversample, np)
    angles = amplitudes * usual.gains
    if within(angles, usual.reach):
        return (usual,)
    excess = (abs(angles).max(0) / abs(usual.reach).max(0)).max()
    if abs(angles).max() > 1e7:
        raise ValueError(
            f"the amplitudes turn the state by {abs(angles).max():.3g} rad in one slice, which "
            "double precision cannot follow: check their unit"
        )
    return (model_of(problem, view, engine, purpose, 2 ** np.ceil(np.log2(max(excess, 1) + 1e-6))),)


def on_first_that_covers(
    function: Callable[[Model], Any], models: tuple[Model, ...], amplitudes: Amplitudes
) -> Any:
    """Run a function on the usual model or, if the amplitudes lie outside of it, on the spare."""
    if len(models) == 1:
        return function(models[0])
    usual = models[0].covers(jax.lax.stop_gradient(amplitudes))
    return either(usual, lambda: function(models[0]), lambda: function(models[1]))
