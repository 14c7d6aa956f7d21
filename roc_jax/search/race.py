"""The race of starts: their states, their histories, and which of them go on."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..problem.problem import Problem
from ..problem.pulse import Pulse
from .executors import Runner
from .history import HistoryEntry, row_width
from .job import Job
from .run import Run, Status, begin
from .starts import Starts
from .strategies import Rung


@dataclass
class Race:
    """All the state of a search. Each rung's starts follow from the histories alone."""

    problem: Problem
    job: Job
    rungs: list[Rung]
    start: Starts
    runs: dict[int, Run] = dataclasses.field(default_factory=dict)
    rows: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    alive: list[int] = dataclasses.field(default_factory=list)

    def fresh(self, index: int) -> Run:
        return jax.device_get(begin(self.job, self.start(index)))

    def run(self, runner: Runner) -> Iterator[None]:
        """Run all rungs, and yield after each chunk."""
        self.alive = list(range(self.rungs[0].starts))
        previous: Rung | None = None
        for rung in self.rungs:
            if previous is not None:
                self._keep_best(rung.starts, at=previous.until)
            for index in self.alive:
                if index not in self.runs:
                    self.rows[index] = np.zeros((0, row_width(len(self.job.weights))))
                    self.runs[index] = self.fresh(index)
            waiting = {i: self.runs[i] for i in self.alive if self.runs[i].is_short_of(rung.until)}
            for chunk in runner(waiting, rung.until):
                if chunk is not None:
                    # An interrupt may come between these lines: spare rows are cut off when read.
                    self.rows[chunk.start] = np.r_[self.history(chunk.start), chunk.rows]
                    self.runs[chunk.start] = chunk.run
                yield
            # A resumed start may be past this rung, and what it reached later must not count yet.
            runs = (self.runs[index] for index in self.alive)
            if any(run.status == Status.REACHED and run.iterations <= rung.until for run in runs):
                return
            previous = rung

    def _keep_best(self, starts: int, at: int) -> None:
        """Drop all but the best starts, as they stood `at` an iteration.

        They are not ranked as they stand now, since a resumed race must choose as it did before.
        """
        ranked = sorted(self.alive, key=lambda index: self.objective(index, at))
        for index in ranked[starts:]:  # The optimiser's memory is most of a state.
            self.runs[index] = self.runs[index]._replace(optimizer=None)
        self.alive = sorted(ranked[:starts])

    def history(self, index: int) -> np.ndarray:
        """Return a start's rows, which `HistoryEntry.from_rows` reads."""
        return self.rows[index][: int(self.runs[index].iterations)]

    def objective(self, index: int, at: int | None = None) -> float:
        """Return a start's best objective at the first weights, which all starts share."""
        rows = self.history(index)[:at]
        if not len(rows) or not np.isfinite(rows[-1]).all():
            return np.inf
        return float(HistoryEntry.from_rows(rows[-1]).terms @ self.job.weights)

    def objectives(self) -> np.ndarray:
        return np.array([self.objective(index) for index in sorted(self.runs)])

    def leader(self) -> int:
        """Return the best start. With a schedule, those that meet its floor come first."""
        schedule = self.job.schedule

        def rank(index: int) -> tuple[bool, float]:
            short = schedule is not None and not schedule.met(self.runs[index].terms[0])
            return short, self.objective(index)

        return min(sorted(self.runs), key=rank)

    def pulse(self, index: int) -> Pulse:
        amplitudes = self.job.shaping.amplitudes(self.runs[index].best)
        return Pulse(np.nan_to_num(amplitudes, nan=0, posinf=0, neginf=0), self.problem.duration)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the state as it is stored: "3/rows", and "3/0", "3/1", … for the leaves."""
        arrays = {f"{index}/rows": self.history(index) for index in self.runs}
        for index, run in self.runs.items():
            arrays |= {f"{index}/{n}": leaf for n, leaf in enumerate(jax.tree.leaves(run))}
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Take the state from what `arrays` returned."""
        example = self.fresh(0)
        alive: Any = jax.tree.structure(example)
        dropped: Any = jax.tree.structure(example._replace(optimizer=None))
        for index in stored_starts(arrays):
            has_optimizer = f"{index}/{alive.num_leaves - 1}" in arrays
            structure = alive if has_optimizer else dropped
            leaves = [arrays[f"{index}/{n}"] for n in range(structure.num_leaves)]
            self.runs[index] = structure.unflatten(leaves)
            self.rows[index] = arrays[f"{index}/rows"]


def stored_starts(arrays: dict[str, np.ndarray]) -> list[int]:
    """Return the indices of the starts that a stored state holds."""
    return [int(name.removesuffix("/rows")) for name in arrays if name.endswith("/rows")]
