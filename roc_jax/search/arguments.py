"""The arguments of a search, checked and with their defaults filled in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..problem import checks
from ..problem.problem import Problem, amplitudes_of
from ..problem.size import MAX_STARTS, check_memory, check_size
from .executors import AbstractExecutor, default_executor
from .optimizers import LBFGS
from .strategies import Halving, Rung, or_default


class Effort(NamedTuple):
    """The defaults that a proposal may change. The fields are the keys of its `effort`.

    Attributes:
        memory: The number of steps that L-BFGS remembers.
        first: The iterations before the first halving.
    """

    starts: int = 8
    iterations: int = 10_000
    memory: int = 30
    first: int = 60


def effort_of(problem: Problem) -> Effort:
    proposed = problem.proposal.effort if problem.proposal else {}
    return Effort(**{name: proposed[name] for name in Effort._fields if name in proposed})


class Arguments(NamedTuple):
    """How a search is run. What it minimises is in its `Job`, which also checks the optimiser."""

    seed: int
    initial: np.ndarray | None
    rungs: list[Rung]
    optimizer: Any
    executor: AbstractExecutor
    callbacks: tuple[Callable, ...]


def checked_arguments(
    problem: Problem,
    *,
    starts: Any,
    seed: Any,
    iterations: Any,
    initial: Any,
    optimizer: Any,
    halving: Any,
    executor: Any,
    callbacks: Any,
) -> Arguments:
    checks.as_instance(problem, Problem, "problem", "a Problem")
    effort = effort_of(problem)
    if initial is not None:
        initial = np.asarray(amplitudes_of(problem, initial, "initial"))
        effort = effort._replace(starts=1)
    starts = checks.as_count(effort.starts if starts is None else starts, "starts")
    iterations = effort.iterations if iterations is None else iterations
    iterations = checks.as_count(iterations, "iterations")
    seed = checks.as_count(seed, "seed", 0)
    _check_room(problem, starts, effort.memory)
    halving = or_default(halving, Halving(effort.first), "halving")
    executor = executor or default_executor()
    checks.as_instance(executor, AbstractExecutor, "executor", "an executor such as Threads()")
    return Arguments(
        seed=seed,
        initial=initial,
        rungs=halving.rungs(starts, iterations),
        executor=executor,
        callbacks=checks.as_tuple(callbacks, Callable, "callbacks", "a function of the progress"),
        optimizer=LBFGS(effort.memory) if optimizer is None else optimizer,
    )


def _check_room(problem: Problem, starts: int, memory: int) -> None:
    """Refuse more starts than the machine can hold the states of."""
    numbers_per_pulse = problem.slices * len(problem.system.controls)
    # L-BFGS keeps a step and a change of the gradient for each entry of its memory.
    pulses_per_start = 2 * memory + 8
    bytes_per_start = 8.0 * (numbers_per_pulse * pulses_per_start + 1e3)
    check_size(starts, MAX_STARTS, "starts", starts * bytes_per_start)
    check_memory(starts * bytes_per_start, f"a search of {starts:,} starts", "Use fewer starts.")
