"""Errors of simulated states, against a goal that is calibrated once without noise."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...problem.problem import Problem
from ...problem.system import System
from ...problem.targets import Sensing
from .simulate import Drive, States, simulate


class Quiet(NamedTuple):
    """The noiseless run from the system's subspace, and then from each member of its mixture.

    `offset` is the part of the errors that the states do not show: a sensor's shortfall.
    """

    inputs: States
    goals: States
    weights: Float[np.ndarray, " members"]
    errors: Float[np.ndarray, " members"]
    leaks: Float[np.ndarray, " members"]
    offset: Float[np.ndarray, " members"]

    def changes(self, final: States, members: Int[np.ndarray, " n"]) -> Float[np.ndarray, "2 n"]:
        """Return what noise added to the infidelity and to the leakage of each sample."""
        base = np.array([self.errors, self.leaks]) - self.offset
        return _errors(final, self.goals[..., members]) - base[:, members]


def _errors(final: States, goals: States) -> Float[np.ndarray, "2 samples"]:
    """Return the infidelity and the leakage. A jump operator moves the norm away from one."""
    k = final.shape[1]
    block = np.einsum("dis,djs->sij", goals.conj(), final)
    fidelity = abs(np.trace(block, axis1=1, axis2=2)) ** 2 / k**2
    norm = np.sum(abs(final) ** 2, axis=(0, 1)) / k
    return np.array([norm - fidelity, norm - np.sum(abs(block) ** 2, axis=(1, 2)) / k]).clip(0)


def _lies_within(states: np.ndarray, subspace: np.ndarray) -> bool:
    return bool(abs(states - subspace @ (subspace.conj().T @ states)).max() < 1e-7)


def _carried_over(states: np.ndarray, system: System) -> list[np.ndarray]:
    """Return the same combinations of the computational states, in each member of the mixture."""
    coefficients = system.subspace.conj().T @ states
    return [member @ coefficients for _, member in system.mixture]


def member_inputs(problem: Problem) -> States:
    """Return the target's inputs in the system's subspace, and in each member of its mixture."""
    system = problem.system
    inputs = np.asarray(problem.target.inputs(system.subspace))
    if system.mixture and not _lies_within(inputs, system.subspace):
        raise ValueError(
            "the target starts outside of the subspace, so it has no counterpart in the system's "
            "mixture: put its initial state into the subspace"
        )
    return np.stack([inputs, *_carried_over(inputs, system)], axis=-1)


def quiet_run(problem: Problem, amplitudes: np.ndarray, mixture: bool) -> Quiet:
    system, target = problem.system, problem.target
    members = system.mixture if mixture else ()
    weights = np.array([float(not members), *(weight for weight, _ in members)])
    inputs = member_inputs(problem)[..., : len(weights)]
    final = simulate(problem, amplitudes, inputs)
    offset = np.zeros(len(weights))
    if isinstance(target, Sensing):
        goals, best = final, target.best_response(problem.steps * problem.step)
        signal = np.repeat([1e-4, -1e-4], len(weights))[None, None] / np.sqrt(best)
        both = simulate(
            problem, amplitudes, np.tile(inputs, 2), [Drive(target.signal, signal)], 1e-12
        )
        offset = 1 - _errors(np.subtract(*np.split(both, 2, axis=-1)) / 2e-4, final)[0]
    else:
        goal = np.asarray(target.goal(system.subspace, final[..., 0]))
        # A goal among the computational states moves with them. Any other is the same for all.
        moves = _lies_within(goal, system.subspace)
        others = _carried_over(goal, system) if moves else [goal] * len(members)
        goals = np.stack([goal, *others][: len(weights)], axis=-1)
    errors, leaks = _errors(final, goals) + offset
    return Quiet(inputs, goals, weights, errors, leaks, offset)


def simulated_changes(
    problem: Problem,
    amplitudes: np.ndarray,
    quiet: Quiet,
    members: Int[np.ndarray, " samples"],
    drives: Sequence[Drive],
    tolerance: float,
    progress: Callable[[int, int], Any] | None = None,
) -> Float[np.ndarray, "2 samples"]:
    """Simulate samples in groups that fit the cache, and return `Quiet.changes` of them all."""
    count, done = len(members), itertools.count(1)
    parts = np.array_split(
        np.arange(count), min(count, 1 + count * quiet.inputs[..., 0].size // 20_000)
    )

    def tick(*_: Any) -> None:
        if progress is not None:
            progress(next(done), len(parts) * problem.steps)

    def run(part: np.ndarray) -> np.ndarray:
        some = [Drive(drive.coupling, drive.moments[..., part]) for drive in drives]
        states = quiet.inputs[..., members[part]]
        final = simulate(problem, amplitudes, states, some, tolerance, after_step=tick)
        return quiet.changes(final, members[part])

    return np.concatenate([run(part) for part in parts], axis=1)
