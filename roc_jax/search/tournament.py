"""A race that fits an allowance of work or time (docs/searching.md, "How the effort is spent").

It goes in rounds. Each gives a share of its iterations to the leaders, and the rest to successive
halving without barriers (Li et al., arXiv:1810.05934): a start that is among the best at its rung
goes on to the next, and if none is, a new one begins. Half of the later ones are bred.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .executors import Runner
from .optimizers import LevenbergMarquardt
from .race import Race
from .run import Status
from .strategies import Halving

_ROUNDS = 40
# Exploring pays from this many first rungs of work on, and takes its full share at the square.
_RUNGS_BEFORE_EXPLORING, _MOST_EXPLORING, _LEAST_EXPLORING = 30, 0.8, 0.2
# The shares of the allowance until which a little is explored anyway, and from which none is.
_EARLY, _LATE = 0.3, 0.88
_FRESH_BEFORE_BREEDING, _PARENTS = 24, 6
_MOST_STARTS = 2000
# So many waiting starts keep their optimiser's memory, which is most of a start's state.
_MOST_WAITING = 96
# Without a clock, the race ends once the best has stood, to this share, for half of all the work.
_SAME, _LEAST_WORK = 0.01, 8000


@dataclass(frozen=True)
class Allowance:
    """So many `iterations` of all starts together, or else the time until a `deadline`.

    At the time `pause` the race returns, as it would at the deadline, and it can then go on.
    """

    iterations: int | None = None
    deadline: float = math.inf
    pause: float = math.inf

    @property
    def end(self) -> float:
        return min(self.deadline, self.pause)


@dataclass
class Tournament:
    """Plans the rounds of a race.

    Attributes:
        width: How many leaders go on in each round.
        most_starts, most_iterations: The user's limits, the second for each start.
        is_seeded: Whether the race has its starts already, so that new ones only fill idle time.
        rate: The iterations per second, of all workers together.
        planned: The iterations of all starts that the allowance is expected to hold.
    """

    race: Race
    halving: Halving | None
    width: int
    most_starts: int | None = None
    most_iterations: int | None = None
    is_seeded: bool = False
    rate: float = 0.0
    planned: int = 1
    compiling_seconds: float = 0.0

    def run(self, runner: Runner, allowance: Allowance) -> Iterator[None]:
        """Run rounds, and yield after each chunk. A round that was cut short is finished first."""
        race = self.race
        while True:
            self.planned = max(1, self._total(allowance))
            if not race.pending:
                if self._is_over(allowance):
                    return
                race.pending = self._next_round(allowance)
                if not race.pending:
                    return
            began, spent = time.perf_counter(), race.iterations
            race.alive = sorted(race.pending)
            for _ in race.advance(runner, race.pending, allowance.end):
                if not self.compiling_seconds:  # The first chunk must not spoil the rate.
                    self.compiling_seconds = time.perf_counter() - began
                    began, spent = time.perf_counter(), race.iterations
                yield
                if allowance.iterations is None and race.has_reached():
                    race.pending = {}
                    return
            if race.iterations > spent:
                self.rate = (race.iterations - spent) / (time.perf_counter() - began)
            if time.perf_counter() >= allowance.end:
                return
            race.pending = {}
            race.records.append((race.iterations, race.objective(race.leader())))
            self._forget_the_hopeless()

    def _total(self, allowance: Allowance) -> int:
        if allowance.iterations is not None:
            return allowance.iterations
        # Before anything has been timed, the plan's estimate stands in.
        rate = self.rate or self.width * 1e6 / self.race.job.microseconds
        return self.race.iterations + int(rate * max(0, allowance.deadline - time.perf_counter()))

    def _is_over(self, allowance: Allowance) -> bool:
        race = self.race
        if not race.iterations:
            return False
        best = race.objective(race.leader())
        if race.has_reached() or (len(race.runs) >= _FRESH_BEFORE_BREEDING and best == np.inf):
            return True
        if allowance.iterations is None:
            return time.perf_counter() >= allowance.end
        has_stood = race.record_at(0.5) <= best + _SAME * abs(best)
        is_settled = has_stood and race.iterations >= _LEAST_WORK and not self._leaders()
        return race.iterations >= allowance.iterations or is_settled

    # ---- One round.

    def _first_rung(self) -> int:
        """Shorter where the work is scarce, and longer where there would be too many starts."""
        if self.halving is not None:
            return self.halving.first
        # Least squares accepts about every fourth trial.
        usual = 120 if isinstance(self.race.job.optimizer, LevenbergMarquardt) else 60
        wanted = np.clip(usual, self.planned / (3 * _MOST_STARTS), self.planned / 20)
        return max(4, round(usual * 2 ** round(math.log2(wanted / usual))))

    def _exploring_share(self, first: int) -> float:
        done = self.race.iterations / self.planned
        if self.is_seeded or done > _LATE:
            return 0.0
        plenty = math.log(self.planned / first, _RUNGS_BEFORE_EXPLORING) - 1
        return float(np.clip(plenty, _LEAST_EXPLORING * (done < _EARLY), _MOST_EXPLORING))

    def _next_round(self, allowance: Allowance) -> dict[int, int]:
        """Return the iteration up to which each start is to run, with the longest runs first."""
        race, first = self.race, self._first_rung()
        left = self.planned - race.iterations
        # Rounds grow, so that an easy problem ends soon, and a hard one seldom waits for a core.
        work = np.clip(race.iterations / 3, 4 * self.width * first, None)
        work = min(work, max(self.planned / _ROUNDS, 2 * self.width * first), max(left, self.width))
        exploring = self._exploring_share(first)
        longest = math.ceil(work / self.width)

        leaders = self._leaders(hopeful_only=exploring > 0)
        each = math.ceil((1 - exploring) * longest)
        until = {index: self._capped(race.age(index) + each) for index in leaders}
        work -= each * len(leaders)
        for index, rung_end in self._promotions(first):
            if work <= 0:
                break
            if index not in until:
                until[index] = self._capped(min(rung_end, race.age(index) + longest))
                work -= until[index] - race.age(index)
        may_begin = not self.is_seeded or len(leaders) < self.width
        while work > 0 and may_begin and len(race.runs) < (self.most_starts or math.inf):
            until[self._begin_one()] = self._capped(first)
            work -= first
        if not until:  # No start may begin, so those that had no hope go on.
            rest = self._leaders(hopeful_only=False)
            until = {index: self._capped(race.age(index) + longest) for index in rest}
        return dict(sorted(until.items(), key=lambda item: race.age(item[0]) - item[1]))

    def _capped(self, iteration: int) -> int:
        return int(min(iteration, self.most_iterations or math.inf))

    def _can_go_on(self, index: int) -> bool:
        run = self.race.runs[index]
        return run.optimizer is not None and run.is_short_of(self.most_iterations or 2**62)

    def _hope(self, index: int) -> float:
        """Return the objective that a start would have, if it gained once more as it lately has."""
        race = self.race
        now, earlier = race.objective(index), race.objective(index, race.age(index) // 2 + 1)
        if not race.age(index):
            return -np.inf
        return now * max(now / earlier, 0.3) if 0 < now <= earlier < np.inf else now

    def _leaders(self, hopeful_only: bool = True) -> list[int]:
        """Return the running starts with the best hopes, perhaps only those that may yet win."""
        race = self.race
        running = sorted(filter(self._can_go_on, race.runs), key=self._hope)[: self.width]
        if not running or not hopeful_only:
            return running
        best = race.objective(race.leader())
        return [index for index in running if self._hope(index) <= best]

    def _promotions(self, first: int) -> Iterator[tuple[int, int]]:
        """Yield each start that has earned the next rung, and that rung's end, highest first."""
        race, keep = self.race, (self.halving or Halving()).keep
        ages = {index: race.age(index) for index in race.runs}
        highest = int(math.log2(max(first, *ages.values(), 0) / first))
        field, rungs = list(race.runs), []
        for rung in (first * 2**level for level in range(highest + 1)):
            # A start that has ended stands at its last value on every rung that it earned.
            field = [i for i in field if ages[i] >= rung or race.runs[i].status != Status.RUNNING]
            field.sort(key=lambda index, rung=rung: race.objective(index, rung))  # type: ignore[misc]
            field = field[: int(keep * len(field))]
            rungs.append([(index, 2 * rung) for index in field if ages[index] < 2 * rung])
        rungs.append([(index, first) for index in race.runs if ages[index] < first])
        for earned in reversed(rungs):
            yield from (each for each in earned if self._can_go_on(each[0]))

    def _begin_one(self) -> int:
        race, index = self.race, len(self.race.runs)
        is_bred = self.is_seeded or (index >= _FRESH_BEFORE_BREEDING and index % 2 == 1)
        race.begin(index, parents=race.best_families(_PARENTS) if is_bred else [])
        return index

    def _forget_the_hopeless(self) -> None:
        race = self.race
        running = sorted(filter(self._can_go_on, race.runs), key=self._hope)
        kept = set(running[: max(_MOST_WAITING, 4 * self.width)])
        for index in race.runs.keys() - kept:
            race.drop(index)
