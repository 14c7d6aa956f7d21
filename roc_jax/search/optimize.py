"""The search, from its arguments to its result."""

import contextlib
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from ..analysis.budget import budget
from ..analysis.verify import replay
from ..cost.model import model_of, models_for
from ..cost.objectives import AbstractObjective, Infidelity, layout_of
from ..cost.terms import Terms
from ..engines.choice import LARGEST_ALWAYS_DENSE
from ..engines.columns import ColumnEngine
from ..engines.task import AbstractEngine
from ..spec import checks
from ..spec.problem import Problem, amplitudes_of, proposed_orders
from ..spec.pulse import Pulse
from ..spec.rounding import rounded
from ..spec.size import MAX_STARTS, check_memory, check_size
from .diagnosis import diagnose
from .executors import AbstractExecutor, default_executor
from .field import AbstractCallback, AbstractStore, Field, Progress
from .interrupts import held_signals
from .optimizers import LBFGS, as_optimizer
from .result import History, Result
from .resume import resumed
from .run import Job
from .shaping import Shaping
from .strategies import Halving, LambdaSchedule, Stop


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

    Ctrl-C ends the search, and returns the best pulse so far with the status "interrupted".
    """
    began = time.perf_counter()
    checks.as_instance(problem, Problem, "problem", "a Problem")
    effort = {"starts": 8, "iterations": 10_000, "memory": 30, "first": 60}
    effort |= problem.proposal.effort if problem.proposal else {}
    if initial is not None:
        initial, effort["starts"] = np.asarray(amplitudes_of(problem, initial, "initial")), 1
    starts = checks.as_count(effort["starts"] if starts is None else starts, "starts")
    iterations = effort["iterations"] if iterations is None else iterations
    iterations, seed = checks.as_count(iterations, "iterations"), checks.as_count(seed, "seed", 0)
    per_start = 8.0 * (
        problem.slices * len(problem.system.controls) * (2 * effort["memory"] + 8) + 1e3
    )
    check_size(starts, MAX_STARTS, "starts", starts * per_start)
    check_memory(starts * per_start, f"a search of {starts:,} starts", "Use fewer starts.")
    halving = _or_default(halving, Halving(effort["first"]), "halving")
    executor = checks.as_instance(
        executor or default_executor(),
        AbstractExecutor,
        "executor",
        "an executor such as Threads()",
    )
    callbacks = checks.as_tuple(callbacks, Callable, "callbacks", "a function of the progress")
    optimizer = LBFGS(effort["memory"]) if optimizer is None else optimizer
    job = job_of(problem, objective, optimizer, schedule, stop, engine, precision)

    def start(index: int) -> np.ndarray:
        rng, shaping = np.random.default_rng([seed, index]), job.shaping
        if initial is not None and index == 0:
            return shaping.closest(initial)
        if problem.proposal is None:
            return np.asarray(problem.shape.random(rng, shaping.grid), float)
        proposed = amplitudes_of(problem, problem.proposal(rng, problem), "the proposed start")
        return np.asarray(problem.shape.guess(proposed, shaping.grid), float)

    def on_columns() -> Field:
        other = job_of(problem, objective, optimizer, schedule, stop, ColumnEngine(), precision)
        return Field(other, rungs, start)

    # Stored searches exist for which the default was the column engine, and now is the dense one.
    either = engine is None and problem.system.dimension > LARGEST_ALWAYS_DENSE
    rungs = halving.rungs(starts, iterations)
    stores = [each for each in callbacks if isinstance(each, AbstractStore)]
    field, identity = resumed(
        Field(job, rungs, start), seed, stores, on_columns if either else None
    )
    interrupted = _race(field, executor, callbacks, Progress(field, identity))

    leader = field.leader()
    pulse, rows = field.pulse(leader), field.history(leader)
    pulse, unrounded = _played(problem, pulse, engine)
    lines, names = budget(problem, pulse, engine), job.names
    weights = job.weights * np.where(job.governs > 0, rows[:, 1:2], 1)
    status, message = diagnose(field, leader, pulse, lines, interrupted)
    result = Result(
        problem=problem,
        pulse=pulse,
        budget=lines,
        replay=replay(problem, pulse, lines),
        history=History(
            rows[:, 0], *(dict(zip(names, x.T, strict=True)) for x in (rows[:, 2:], weights))
        ),
        unrounded=unrounded,
        status=status,
        message=message,
        seed=seed,
        objectives=field.objectives(),
        seconds=time.perf_counter() - began,
    )
    if status in ("missed", "failed"):
        warnings.warn(message, stacklevel=2)
    return result


def _played(problem: Problem, pulse: Pulse, engine: Any) -> tuple[Pulse, float | None]:
    """Round a pulse for the instrument, if there is one, and return its total before that."""
    if problem.instrument is None or problem.instrument.bits is None:
        return pulse, None
    try:
        return rounded(problem, pulse), budget(problem, pulse, engine).total
    except ValueError as error:
        warnings.warn(f"The pulse is not rounded: {error}.", stacklevel=3)
        return pulse, None


def _or_default(value: Any, default: Any, what: str) -> Any:
    kind = type(default)
    return default if value is None else checks.as_instance(value, kind, what, f"a {kind.__name__}")


def job_of(
    problem: Problem,
    objective: Any = None,
    optimizer: Any = None,
    schedule: Any = None,
    stop: Any = None,
    engine: Any = None,
    precision: str = "double",
) -> Job:
    """Check a search's strategies, and plan its engine."""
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
        objective = Infidelity(proposed | objective.weights, dict(objective.terms))
    shaping, (view, rows) = Shaping(problem), layout_of(objective, problem)
    names, factors, weights = zip(*rows, strict=True)
    if np.isfinite([shaping.grid.lower, shaping.grid.upper]).all():
        models: tuple = (model_of(problem, view, engine, "search"),)
    else:
        models = models_for(problem, None, view, engine, "search")
    if precision == "single":
        models = tuple(model.in_single_precision() for model in models)
    return Job(
        terms=Terms(problem, models, view, objective.terms),
        names=names,
        shaping=shaping,
        optimizer=as_optimizer(LBFGS() if optimizer is None else optimizer),
        factors=np.array(factors, float),
        weights=np.array(weights, float),
        governs=np.isin(np.arange(len(weights)), 1 + np.arange(len(problem.noise))).astype(float),
        stop=_or_default(stop, Stop(), "stop"),
        schedule=schedule,
    )


def _race(
    field: Field, executor: AbstractExecutor, callbacks: Sequence, progress: Progress
) -> bool:
    """Run the starts, and tell whether the user interrupted them."""
    last = -np.inf
    with held_signals() as deliver, contextlib.ExitStack() as stack:
        for callback in callbacks:
            if isinstance(callback, AbstractCallback):
                stack.callback(callback.close, progress)
        try:
            for _ in field.race(stack.enter_context(executor.open(field.job))):
                if time.perf_counter() - last > 0.2:
                    for callback in callbacks:
                        callback(progress)
                    last = time.perf_counter()
                deliver()
        except KeyboardInterrupt:
            if not np.isfinite(field.objectives()).any():
                raise
            return True
    return False
