"""The arguments of a search, checked and with their defaults filled in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..problem import checks
from ..problem.problem import Problem, amplitudes_of
from ..problem.size import MAX_STARTS, check_memory, check_size
from .executors import AbstractExecutor, default_executor
from .strategies import Halving, Rung, or_default


class Effort(NamedTuple):
    """The defaults of a fixed race, which a proposal may change.

    The fields are the keys of a proposal's `effort`.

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
    """How a search is run. What it minimises is in its `Job`, which also checks the optimiser.

    Attributes:
        is_tournament: Whether the search plans its own starts. If not, it runs the `rungs`.
        halving, most_starts, most_iterations: What the user has fixed of a tournament.
        polish: `None` leaves it to the search.
        memory: That of L-BFGS, if the problem proposes one.
    """

    seed: int
    seconds: float | None
    initial: np.ndarray | None
    is_tournament: bool
    rungs: list[Rung]
    halving: Halving | None
    most_starts: int | None
    most_iterations: int | None
    may_coarsen: bool
    polish: bool | None
    memory: int | None
    optimizer: Any
    engine: Any
    executor: AbstractExecutor
    callbacks: tuple[Callable, ...]

    @property
    def leaves_effort_open(self) -> bool:
        return (self.most_starts, self.most_iterations, self.halving) == (None, None, None)


def checked_arguments(problem: Problem, given: dict[str, Any]) -> Arguments:
    """Check what was `given` to `optimize`, by the names of its arguments."""
    checks.as_instance(problem, Problem, "problem", "a Problem")
    starts, iterations, seconds = given["starts"], given["iterations"], given["seconds"]
    starts = None if starts is None else checks.as_count(starts, "starts")
    iterations = None if iterations is None else checks.as_count(iterations, "iterations")
    seconds = None if seconds is None else checks.as_positive(seconds, "seconds")
    effort, initial = effort_of(problem), given["initial"]
    if initial is not None:
        initial = np.asarray(amplitudes_of(problem, initial, "initial"))
        effort = effort._replace(starts=1)
    _check_room(problem, starts or effort.starts, effort.memory)
    halving = or_default(given["halving"], Halving(effort.first), "halving")
    executor = given["executor"] or default_executor()
    checks.as_instance(executor, AbstractExecutor, "executor", "an executor such as Threads()")

    proposed = problem.proposal.effort if problem.proposal else {}
    is_fixed = bool(proposed) or _any_of(given, "starts", "iterations", "halving", "initial")
    # A term of the user's own may depend on the number of slices.
    has_own_terms = bool(getattr(given["objective"], "terms", ()))
    return Arguments(
        seed=checks.as_count(given["seed"], "seed", 0),
        seconds=seconds,
        initial=initial,
        is_tournament=seconds is not None or not is_fixed,
        rungs=halving.rungs(starts or effort.starts, iterations or effort.iterations),
        halving=given["halving"],
        most_starts=starts,
        most_iterations=iterations,
        may_coarsen=initial is None and not has_own_terms and iterations is None,
        polish=_polishes(given, is_short=seconds is None and "iterations" in proposed),
        memory=effort.memory if "memory" in proposed else None,
        optimizer=given["optimizer"],
        engine=given["engine"],
        executor=executor,
        callbacks=checks.as_tuple(
            given["callbacks"], Callable, "callbacks", "a function of the progress"
        ),
    )


def _any_of(given: dict[str, Any], *names: str) -> bool:
    return any(given[name] is not None for name in names)


def _polishes(given: dict[str, Any], is_short: bool) -> bool | None:
    """By default, do not polish if the user, or a proposal that `is_short`, has set the end."""
    polish = checks.as_instance(given["polish"], bool | None, "polish", "True, False or None")
    if polish is None:
        is_fixed = is_short or _any_of(given, "objective", "schedule", "stop", "iterations")
        return False if is_fixed else None
    for name in ("objective", "schedule"):
        if polish and given[name] is not None:
            raise ValueError(
                f"polish=True minimises the true infidelity, which has no weights, so it does not "
                f"work with the argument {name}"
            )
    return polish


def _check_room(problem: Problem, starts: int, memory: int) -> None:
    """Refuse more starts than the machine can hold the states of."""
    numbers_per_pulse = problem.slices * len(problem.system.controls)
    # L-BFGS keeps a step and a change of the gradient for each entry of its memory.
    pulses_per_start = 2 * memory + 8
    bytes_per_start = 8.0 * (numbers_per_pulse * pulses_per_start + 1e3)
    check_size(starts, MAX_STARTS, "starts", starts * bytes_per_start)
    check_memory(starts * bytes_per_start, f"a search of {starts:,} starts", "Use fewer starts.")
