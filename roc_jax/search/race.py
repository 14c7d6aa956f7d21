"""The race of starts: their states, their histories, and which of them go on."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ..problem.problem import Problem
from ..problem.pulse import Pulse
from .executors import Runner, going
from .run import Job, Run, Status, begin

Identity = dict[str, Any]


@dataclass
class Race:
    """All the state of a search. Each rung's starts follow from the histories alone."""

    problem: Problem
    job: Job
    rungs: list[tuple[int, int]]
    start: Callable[[int], np.ndarray]
    runs: dict[int, Run] = dataclasses.field(default_factory=dict)
    rows: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    alive: list[int] = dataclasses.field(default_factory=list)

    def fresh(self, index: int) -> Run:
        return jax.device_get(begin(self.job, self.start(index)))

    def run(self, runner: Runner) -> Iterator[None]:
        """Run all rungs, and yield after each chunk."""
        self.alive, before = list(range(self.rungs[0][0])), 0
        for size, until in self.rungs:
            if before:
                ranked = sorted(self.alive, key=lambda index: self._objective(index, before))
                for index in ranked[size:]:
                    self.runs[index] = self.runs[index]._replace(optimizer=None)
                self.alive = sorted(ranked[:size])
            for index in self.alive:
                if index not in self.runs:
                    self.rows[index] = np.zeros((0, 2 + len(self.job.weights)))
                    self.runs[index] = self.fresh(index)
            waiting = {i: self.runs[i] for i in self.alive if going(self.runs[i], until)}
            for report in runner(waiting, until):
                if report is not None:
                    index, run, rows = report
                    # An interrupt may come between these lines: spare rows are cut off when read.
                    self.rows[index] = np.r_[self.history(index), rows]
                    self.runs[index] = run
                yield
            ended = (self.runs[index] for index in self.alive)
            if any(run.status == Status.REACHED and run.count <= until for run in ended):
                return
            before = until

    def history(self, index: int) -> np.ndarray:
        return self.rows[index][: self.runs[index].count]

    def _objective(self, index: int, count: int | None = None) -> float:
        """Return a start's best objective at the first weights, which all starts share."""
        rows = self.history(index)[:count]
        if not len(rows) or not np.isfinite(rows[-1]).all():
            return np.inf
        return float(rows[-1, 2:] @ self.job.weights)

    def objectives(self) -> np.ndarray:
        return np.array([self._objective(index) for index in sorted(self.runs)])

    def leader(self) -> int:
        """Return the best start. With a schedule, those that meet its floor come first."""
        schedule = self.job.schedule

        def rank(index: int) -> tuple[bool, float]:
            short = schedule is not None and not schedule.met(self.runs[index].terms[0])
            return short, self._objective(index)

        return min(sorted(self.runs), key=rank)

    def pulse(self, index: int) -> Pulse:
        amplitudes = self.job.shaping.amplitudes(self.runs[index].best)
        return Pulse(np.nan_to_num(amplitudes, nan=0, posinf=0, neginf=0), self.problem.duration)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {f"{index}/rows": self.history(index) for index in self.runs}
        for index, run in self.runs.items():
            arrays |= {f"{index}/{n}": leaf for n, leaf in enumerate(jax.tree.leaves(run))}
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        whole = self.fresh(0)
        shapes: Any = [jax.tree.structure(run) for run in (whole, whole._replace(optimizer=None))]
        for index in (int(name[:-5]) for name in arrays if name.endswith("/rows")):
            shape = shapes[f"{index}/{shapes[0].num_leaves - 1}" not in arrays]
            leaves = [arrays[f"{index}/{n}"] for n in range(shape.num_leaves)]
            self.runs[index], self.rows[index] = shape.unflatten(leaves), arrays[f"{index}/rows"]


class Progress:
    """What a callback sees of a running search."""

    def __init__(self, race: Race, identity: Identity) -> None:
        self._race, self._identity = race, identity

    @property
    def iterations(self) -> int:
        """The iterations so far, of all starts together."""
        return sum(int(run.count) for run in self._race.runs.values())

    @property
    def planned(self) -> int:
        """The most iterations that the search can take."""
        sizes, counts = np.transpose(self._race.rungs)
        return int(sizes @ np.diff(counts, prepend=0))

    @property
    def starts(self) -> int:
        """The number of starts that have not been dropped."""
        return len(self._race.alive)

    @property
    def objective(self) -> float:
        """The best objective so far."""
        return self._race._objective(self._race.leader())

    @property
    def pulse(self) -> Pulse:
        """The best pulse so far."""
        return self._race.pulse(self._race.leader())


class AbstractCallback(abc.ABC):
    """Is called with the `Progress` about once a second. A plain function does as well."""

    @abc.abstractmethod
    def __call__(self, progress: Progress) -> None: ...

    def close(self, progress: Progress) -> None:  # noqa: B027
        """Is called once, when the search ends or is interrupted."""

    def checking(self, done: int, total: int) -> None:  # noqa: B027
        """Is called while the pulse is checked, after `close`. The last call has done == total."""


class Stored(NamedTuple):
    """A search as a checkpoint of some format `version` holds it."""

    version: int
    identity: Identity
    arrays: dict[str, np.ndarray]


class ForeignSearch(Exception):
    """What is stored belongs to another search. The message names what differs."""


class AbstractStore(AbstractCallback):
    """A callback that keeps a search's state, and hands it back when the search runs again."""

    @abc.abstractmethod
    def restore(self, adopt: Callable[[Stored], None]) -> None:
        """Call `adopt` with what is stored, if anything is. It may raise `ForeignSearch`."""

    @abc.abstractmethod
    def for_search(self, number: int) -> "AbstractStore":
        """Return the store for one of the searches of a scan, which count from zero."""


def state_of(progress: Progress) -> tuple[Identity, dict[str, np.ndarray]]:
    """Return what identifies a search, and its state."""
    return progress._identity, progress._race.arrays()
