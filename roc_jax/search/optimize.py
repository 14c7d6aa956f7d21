"""The search, from its arguments to its result."""

import contextlib
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from ..analysis.montecarlo.verification import DisagreementWarning
from ..cost.objectives import AbstractObjective
from ..engines.task import AbstractEngine
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from .arguments import checked_arguments
from .callbacks import AbstractCallback, Progress
from .check import final_check, refuse_uncheckable
from .conclusion import as_played, result_of
from .executors import AbstractExecutor
from .interrupts import held_signals
from .job import job_of
from .race import Race
from .result import Result
from .resume import identity_of, resume
from .starts import starts_of
from .stores import AbstractStore
from .strategies import Halving, LambdaSchedule, Stop

# Many starts can end their chunks at nearly the same time, and one call will do for them all.
_SECONDS_BETWEEN_CALLBACKS = 0.2


def optimize(
    problem: Problem,
    *,
    starts: int | None = None,
    seed: int = 0,
    iterations: int | None = None,
    initial: Pulse | Any = None,
    objective: AbstractObjective | None = None,
    optimizer: Any = None,
    schedule: LambdaSchedule | None = None,
    stop: Stop | None = None,
    halving: Halving | None = None,
    engine: AbstractEngine | None = None,
    precision: Literal["double", "single"] = "double",
    executor: AbstractExecutor | None = None,
    callbacks: Sequence[Callable[[Progress], Any]] = (),
) -> Result:
    """Search for the pulse of least expected infidelity that keeps to the problem's limits.

    Args:
        problem: The system, its target, its noises and its limits.
        starts: The number of starts: 8, or what the problem proposes, or 1 with `initial`.
        seed: The same seed gives the same pulse.
        iterations: The most gradients for one start: 10 000, or what the problem proposes.
        initial: A pulse, or its amplitudes, for the first start.
        objective: `Infidelity(weights, terms)` or `PaperObjective(weights)`.
        optimizer: `LBFGS(memory)`, or any Optax optimiser. It sees the objective's logarithm, as a
            function of parameters of order one.
        schedule: A `LambdaSchedule`, which lowers the noises' weights until the gate is right.
        stop: When a start ends.
        halving: When poor starts are dropped.
        engine: The engine of the search and of its budget.
        precision: That of the search's propagation. The result's budget is in double precision.
        executor: `Threads()`, `Devices()` or `Dask(client)`.
        callbacks: Such as `ProgressBar()` and `Checkpoint(path)`.

    The search ends with a short Monte Carlo check, `result.check`, and warns if that disagrees with
    the budget. Ctrl-C ends it early, with the best pulse so far and the status "interrupted".

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> result = roc.optimize(problem, starts=2, iterations=100)
        >>> result.success, result.pulse.amplitudes.shape
        (True, (25, 2))
        >>> bool(result.check.infidelity < 1e-2)
        True
    """
    began = time.perf_counter()
    arguments = checked_arguments(
        problem,
        starts=starts,
        seed=seed,
        iterations=iterations,
        initial=initial,
        optimizer=optimizer,
        halving=halving,
        executor=executor,
        callbacks=callbacks,
    )
    job = job_of(problem, objective, arguments.optimizer, schedule, stop, engine, precision)
    refuse_uncheckable(problem)
    start = starts_of(problem, job.shaping, arguments.initial, arguments.seed)
    race = Race(problem, job, arguments.rungs, start)

    stores = [each for each in arguments.callbacks if isinstance(each, AbstractStore)]
    identity = identity_of(race, problem, arguments.seed, engine) if stores else {}
    resume(race, identity, stores)
    progress = Progress(race, identity)
    interrupted = _run_race(race, arguments.executor, arguments.callbacks, progress)

    played = as_played(problem, race.pulse(race.leader()), engine)
    # After Ctrl-C the user is waiting, so the check is then the shortest one.
    effort = 0 if interrupted else progress.iterations
    checked = final_check(problem, played.pulse, played.budget, effort, arguments.callbacks)
    result = result_of(race, played, checked, interrupted, began)
    if result.check and result.check.cause:
        warnings.warn(result.check._warning(), DisagreementWarning, stacklevel=2)
    if result.status in ("missed", "failed"):
        warnings.warn(result.message, stacklevel=2)
    return result


def _run_race(
    race: Race, executor: AbstractExecutor, callbacks: Sequence, progress: Progress
) -> bool:
    """Run the starts, and tell whether the user interrupted them."""
    last_call = -np.inf
    with held_signals() as deliver, contextlib.ExitStack() as stack:
        for callback in callbacks:
            if isinstance(callback, AbstractCallback):
                stack.callback(callback.close, progress)
        try:
            for _ in race.run(stack.enter_context(executor.open(race.job))):
                if time.perf_counter() - last_call > _SECONDS_BETWEEN_CALLBACKS:
                    for callback in callbacks:
                        callback(progress)
                    last_call = time.perf_counter()
                deliver()  # Between chunks the state is whole, so a signal may now act.
        except KeyboardInterrupt:
            if not np.isfinite(race.objectives()).any():
                raise  # There is no pulse to return yet.
            return True
    return False
