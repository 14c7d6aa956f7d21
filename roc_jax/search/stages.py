"""A whole search: a race on a coarse model, one on the problem, and a polish (docs/searching.md).

The first and the last run only where they pay. Each stage starts from the best pulses of the one
before it.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from ..problem.problem import Problem
from ..problem.pulse import Pulse
from .arguments import Arguments
from .check import CheckPlan, plan_timed_check
from .coarse import coarsened, on_slices
from .job import Job
from .polish import Correction, corrected, needed_correction, possible_correction
from .race import Race
from .starts import starts_of
from .tournament import Allowance, Tournament

# The shares of a search's time at which the coarse stage ends, and at which the pulse is checked.
_COARSE_UNTIL, _CHECK_AT = 0.55, 0.65
# Without a clock, a race gets the iterations that are estimated to take so long on one core.
_USUAL_MICROSECONDS = 60e6
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 3000, 40_000
# The shares of that for a race that has its starts already.
_AFTER_COARSE, _POLISH = 0.3, 0.15
# A coarse model pays if the problem affords fewer iterations than this, and it is this much faster.
_PLENTY, _LEAST_SPEED_UP = 25_000, 2.5
# To cut levels changes the optimum more than to cut slices does, so it needs a greater want.
_PLENTY_FOR_ALL_LEVELS = 4000

JobMaker = Callable[[Problem, Any], Job]


class Search:
    """The races of one search, of which `current` is running.

    Attributes:
        job_for: Makes the job for a model of the problem, with an engine or with the user's.
        check: The size of the final check, once a timed search has planned it.
    """

    def __init__(
        self, problem: Problem, arguments: Arguments, job_for: JobMaker, began: float
    ) -> None:
        self.problem, self.arguments, self.job_for, self.began = problem, arguments, job_for, began
        self.main = self._race(problem, job_for(problem, None), arguments.initial)
        self.coarse: Race | None = None
        self.polish: Race | None = None
        self.cuts_levels, self.correction = False, Correction()
        self.check: CheckPlan | None = None
        self._tournament: Tournament | None = None

    def _race(self, model: Problem, job: Job, initial: np.ndarray | None = None) -> Race:
        return Race(model, job, starts_of(model, job.shaping, initial, self.arguments.seed))

    @property
    def races(self) -> dict[str, Race]:
        """The races that have begun, in their order, by the prefix of their stored arrays."""
        races = {"coarse:": self.coarse, "": self.main, "polish:": self.polish}
        return {prefix: race for prefix, race in races.items() if race and race.runs}

    @property
    def current(self) -> Race:
        """The last race that has a pulse."""
        races = self.races.values()
        has_pulse = [race for race in races if race.objective(race.leader()) < np.inf]
        return (has_pulse or [self.main if self.main.runs else self.coarse or self.main])[-1]

    @property
    def iterations(self) -> int:
        return sum(race.iterations for race in self.races.values())

    @property
    def planned(self) -> int:
        """The iterations up to the end of the stage that is running, as far as they are known."""
        if self._tournament is None:
            rungs = self.arguments.rungs
            lengths = np.diff([rung.until for rung in rungs], prepend=0)
            return int(lengths @ [rung.starts for rung in rungs])
        left = max(0, self._tournament.planned - self._tournament.race.iterations)
        return self.iterations + left

    def pulse(self) -> Pulse:
        race = self.current
        if race is not self.coarse:
            return race.pulse(race.leader())
        amplitudes = self.main.job.shaping.amplitudes(self._carried(race, race.leader(), self.main))
        return Pulse(amplitudes, self.problem.duration)

    # ---- Running.

    def run(self) -> Generator[None, None, None]:
        """Run all stages that are left, and yield after each chunk."""
        if self.polish is None:
            if not self.main.runs:
                yield from self._explore_coarsely()
            yield from self._search_the_problem()
        if self.polish is not None:
            if self.arguments.seconds and self.check is None:
                self._plan_check()
            with self._opened(self.polish) as (tournament, runner):
                yield from tournament.run(runner, self._allowance(self.polish, _POLISH))

    def _explore_coarsely(self) -> Iterator[None]:
        self.coarse = self.coarse or self._coarse_race()
        if self.coarse is not None:
            with self._opened(self.coarse) as (tournament, runner):
                allowance = self._allowance(self.coarse, until=_COARSE_UNTIL)
                yield from tournament.run(runner, allowance)
            self._seed(self.main, self.coarse)

    def leave_coarse_model(self) -> None:
        """After an interrupt, score the coarse model's best pulse on the problem itself."""
        if self.current is self.coarse:
            if not self.main.runs:
                self._seed(self.main, self.coarse)
            with self.arguments.executor.open(self.main.job) as runner:
                list(self.main.advance(runner, {0: 1}))

    def _search_the_problem(self) -> Iterator[None]:
        arguments, main = self.arguments, self.main
        if not arguments.is_tournament:
            with arguments.executor.open(main.job) as runner:
                yield from main.run(runner, arguments.rungs)
            self._begin_polish()
            return
        share = _AFTER_COARSE if self.coarse and self.coarse.runs else 1.0
        with self._opened(main) as (tournament, runner):
            allowance = self._allowance(main, share)
            if not arguments.seconds:
                yield from tournament.run(runner, allowance)
                self._begin_polish()
                return
            # The check comes early enough to act on what it finds, and to learn how long it takes.
            left = allowance.deadline - time.perf_counter()
            pause = max(self._time_at(_CHECK_AT), allowance.deadline - left / 2)
            yield from tournament.run(runner, dataclasses.replace(allowance, pause=pause))
            self._plan_check()
            self._begin_polish()
            if self.polish is None:
                yield from tournament.run(runner, self._allowance(main))

    @contextlib.contextmanager
    def _opened(self, race: Race) -> Iterator[tuple[Tournament, Any]]:
        arguments = self.arguments
        # Without a clock the pulse must not depend on the number of workers.
        width = (arguments.halving.least if arguments.halving else 0) or 2
        width = max(width, arguments.executor.width) if arguments.seconds else width
        is_seeded = race is not next(iter(self.races.values()), race)
        # In a fixed race every start is counted, so a polish adds none.
        is_closed = arguments.most_starts or not arguments.seconds
        self._tournament = Tournament(
            race,
            arguments.halving,
            width,
            most_starts=len(race.runs) if is_seeded and is_closed else arguments.most_starts,
            most_iterations=arguments.most_iterations,
            is_seeded=is_seeded,
        )
        with arguments.executor.open(race.job) as runner:
            yield self._tournament, runner

    # ---- Time and work.

    def _time_at(self, share: float) -> float:
        assert self.arguments.seconds is not None
        return self.began + share * self.arguments.seconds

    def _allowance(self, race: Race, share: float = 1.0, until: float = 1.0) -> Allowance:
        """Return a `share` of the usual work, or the time `until` a share of the search's."""
        if self.arguments.seconds:
            return Allowance(
                deadline=self._time_at(until) - (self.check.seconds if self.check else 0)
            )
        return Allowance(iterations=int(share * _usual_iterations(race.job)))

    def _affordable(self, job: Job) -> float:
        if not self.arguments.seconds:
            return _USUAL_MICROSECONDS / job.microseconds
        return 1e6 * self.arguments.seconds * self.arguments.executor.width / job.microseconds

    def _plan_check(self) -> None:
        assert self.arguments.seconds is not None
        has_time = time.perf_counter() < self._time_at(1)
        if has_time and self.current.objective(self.current.leader()) < np.inf:
            self.check = plan_timed_check(self.problem, self.pulse(), self.arguments)

    # ---- From stage to stage.

    def _coarse_race(self) -> Race | None:
        affordable = self._affordable(self.main.job)
        if not self.arguments.may_coarsen or self.problem.proposal or affordable > _PLENTY:
            return None
        race = self.coarse_race(
            affordable < _PLENTY_FOR_ALL_LEVELS and self.arguments.engine is None
        )
        is_faster = race and _LEAST_SPEED_UP * race.job.microseconds <= self.main.job.microseconds
        return race if is_faster else None

    def coarse_race(self, may_cut_levels: bool) -> Race | None:
        self.cuts_levels = may_cut_levels
        coarse = coarsened(self.problem, may_cut_levels)
        return coarse and self._race(coarse.problem, self.job_for(coarse.problem, coarse.engine))

    def _begin_polish(self) -> None:
        main, leader = self.main, self.main.leader()
        if not (self.arguments.polish and possible_correction(self.problem)):
            return
        if not main.objective(leader) < np.inf:
            return
        if self.arguments.seconds and self._tournament:
            time_left = self._allowance(main).deadline - time.perf_counter()
            if time_left < 2 * self._tournament.compiling_seconds:
                return
        try:
            correction = needed_correction(self.problem, main.pulse(leader), main.objective(leader))
            polish = self.polish_race(correction) if correction else None
        except ValueError:  # The final check tells why a pulse cannot be checked, or disagrees.
            return
        if polish is not None:
            self._seed(polish, main)
            self.polish, self.correction = polish, correction

    def polish_race(self, correction: Correction) -> Race:
        model = corrected(self.problem, correction)
        return self._race(model, self.job_for(model, None))

    def _seed(self, race: Race, earlier: Race) -> None:
        count = max(2, self.arguments.executor.width) if self.arguments.seconds else 2
        for index, parent in enumerate(earlier.best_families(count) or [earlier.leader()]):
            race.begin(index, parameters=self._carried(earlier, parent, race))

    def _carried(self, race: Race, index: int, onto: Race) -> np.ndarray:
        """Return the best parameters of a start, for another model of the problem."""
        if race.problem.slices == onto.problem.slices:
            return np.asarray(race.runs[index].best)
        amplitudes = on_slices(race.pulse(index).amplitudes, onto.problem.slices)
        return np.asarray(onto.problem.shape.guess(amplitudes, onto.job.shaping.grid), float)

    # ---- The state, as a checkpoint holds it.

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            prefix + name: array
            for prefix, race in self.races.items()
            for name, array in race.arrays().items()
        }
        choices = np.array([self.cuts_levels, *self.correction])
        return arrays and arrays | {"choices": choices}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Take the state from what `arrays` returned."""

        def of_race(prefix: str) -> dict[str, np.ndarray]:
            own = {name.removeprefix(prefix) for name in arrays if name.startswith(prefix)}
            return {name: arrays[prefix + name] for name in own if ":" not in name}

        cuts_levels, *correction = map(bool, arrays["choices"])
        self.correction = Correction(*correction)
        self.coarse = self.coarse_race(cuts_levels) if of_race("coarse:") else None
        self.polish = self.polish_race(self.correction) if of_race("polish:") else None
        for prefix, race in (("coarse:", self.coarse), ("", self.main), ("polish:", self.polish)):
            if race is not None:
                race.restore(of_race(prefix))


def _usual_iterations(job: Job) -> int:
    affordable = _USUAL_MICROSECONDS / job.microseconds
    return int(np.clip(affordable, _FEWEST_ITERATIONS, _MOST_ITERATIONS))
