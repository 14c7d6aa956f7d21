"""The search, from its arguments to its result."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from ..analysis.budget import budget
from ..analysis.montecarlo.verification import DisagreementWarning
from ..cost.lowering import View
from ..cost.objectives import AbstractObjective, Infidelity, is_guarded, layout_of
from ..cost.planning import Evolution, evolution_of, evolutions_for
from ..cost.terms import UsersCost, terms_of, users_cost
from ..engines.task import AbstractEngine, Purpose
from ..problem import checks
from ..problem.content import code_digest
from ..problem.problem import Problem, amplitudes_of, proposed_orders
from ..problem.pulse import Pulse
from ..problem.rounding import rounded
from ..problem.shapes import CustomShape
from ..problem.size import MAX_STARTS, check_memory, check_size
from .check import final_check, refuse_uncheckable
from .diagnosis import Played, diagnose
from .executors import AbstractExecutor, default_executor
from .interrupts import held_signals
from .optimizers import LBFGS, as_optimizer
from .race import AbstractCallback, AbstractStore, Progress, Race
from .result import History, Result
from .resume import identity_of, resume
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

    The search ends with a short Monte Carlo check, `result.check`, and warns if that disagrees with
    the budget. Ctrl-C ends it early, with the best pulse so far and the status "interrupted".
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
    refuse_uncheckable(problem)
    first_start = None if initial is None else _starting_from(initial, job.shaping)

    def start(index: int) -> np.ndarray:
        rng, shaping = np.random.default_rng([seed, index]), job.shaping
        if first_start is not None and index == 0:
            return first_start
        if problem.proposal is None:
            return np.asarray(problem.shape.random(rng, shaping.grid), float)
        proposed = amplitudes_of(problem, problem.proposal(rng, problem), "the proposed start")
        if isinstance(problem.shape, CustomShape):  # Only a fit can invert a user's function.
            return shaping.closest(proposed)
        return np.asarray(problem.shape.guess(proposed, shaping.grid), float)

    race = Race(problem, job, halving.rungs(starts, iterations), start)
    stores = [each for each in callbacks if isinstance(each, AbstractStore)]
    identity = identity_of(race, problem, seed, engine) if stores else {}
    resume(race, identity, stores)
    progress = Progress(race, identity)
    interrupted = _run_race(race, executor, callbacks, progress)

    leader = race.leader()
    played = _played(problem, race.pulse(leader), engine)
    # After Ctrl-C the user is waiting, so the check is then the shortest one.
    effort_to_match = 0 if interrupted else progress.iterations
    check, cut_short = final_check(problem, played.pulse, played.budget, effort_to_match, callbacks)
    status, message = diagnose(race, played, check, interrupted or cut_short)
    rows, names = race.history(leader), job.names
    weights = job.weights * np.where(job.governs > 0, rows[:, 1:2], 1)
    result = Result(
        problem=problem,
        pulse=played.pulse,
        budget=played.budget,
        check=check,
        replay=check.replay if check else None,
        history=History(
            rows[:, 0], *(dict(zip(names, x.T, strict=True)) for x in (rows[:, 2:], weights))
        ),
        unrounded=played.unrounded.total if played.unrounded else None,
        status=status,
        message=message,
        seed=seed,
        objectives=race.objectives(),
        seconds=time.perf_counter() - began,
    )
    if check and check.cause:
        warnings.warn(check._warning(), DisagreementWarning, stacklevel=2)
    if status in ("missed", "failed"):
        warnings.warn(message, stacklevel=2)
    return result


def _starting_from(initial: np.ndarray, shaping: Shaping) -> np.ndarray:
    """Return the parameters for a user's pulse, and warn if the shape cannot hold it."""
    parameters = shaping.closest(initial)
    change = np.linalg.norm((shaping.amplitudes(parameters) - initial) / shaping.grid.scale)
    size = np.linalg.norm(initial / shaping.grid.scale)
    if change > 0.02 * size + 1e-3 * np.sqrt(initial.size):
        warnings.warn(
            "The initial pulse does not fit the problem's shape, bounds and limits. The search "
            f"starts from the nearest pulse that does, {change / (size or change):.0%} away.",
            stacklevel=3,
        )
    return parameters


def _played(problem: Problem, pulse: Pulse, engine: Any) -> Played:
    """Round a pulse for the instrument, if there is one, and give its budget."""
    exact = budget(problem, pulse, engine)
    if problem.instrument is None or problem.instrument.bits is None:
        return Played(pulse, exact)
    try:
        pulse = rounded(problem, pulse)
    except ValueError as error:
        return Played(pulse, exact, unplayable=str(error))
    return Played(pulse, budget(problem, pulse, engine), unrounded=exact)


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

    def plan(problem: Problem, view: View) -> tuple[Evolution, ...]:
        if np.isfinite([shaping.grid.lower, shaping.grid.upper]).all():
            models: tuple[Evolution, ...] = (evolution_of(problem, view, engine, Purpose.SEARCH),)
        else:
            models = evolutions_for(problem, None, view, engine, Purpose.SEARCH)
        if precision == "single":
            return tuple(model.in_single_precision() for model in models)
        return models

    terms = terms_of(problem, view, is_guarded(objective, problem), plan)
    amplitudes = np.zeros((problem.slices, len(problem.system.controls)))
    custom = tuple(
        UsersCost(name, function, code_digest(partial(users_cost, name, function), amplitudes))
        for name, function in objective.terms
    )
    parameters = np.asarray(problem.shape.guess(amplitudes, shaping.grid), float)
    return Job(
        terms=dataclasses.replace(terms, custom=custom),
        names=names,
        shaping=shaping,
        optimizer=as_optimizer(LBFGS() if optimizer is None else optimizer, parameters),
        factors=np.array(factors, float),
        weights=np.array(weights, float),
        governs=np.isin(np.arange(len(weights)), 1 + np.arange(len(problem.noise))).astype(float),
        stop=_or_default(stop, Stop(), "stop"),
        schedule=schedule,
    )


def _run_race(
    race: Race, executor: AbstractExecutor, callbacks: Sequence, progress: Progress
) -> bool:
    """Run the starts, and tell whether the user interrupted them."""
    last = -np.inf
    with held_signals() as deliver, contextlib.ExitStack() as stack:
        for callback in callbacks:
            if isinstance(callback, AbstractCallback):
                stack.callback(callback.close, progress)
        try:
            for _ in race.run(stack.enter_context(executor.open(race.job))):
                if time.perf_counter() - last > 0.2:
                    for callback in callbacks:
                        callback(progress)
                    last = time.perf_counter()
                deliver()
        except KeyboardInterrupt:
            if not np.isfinite(race.objectives()).any():
                raise
            return True
    return False
