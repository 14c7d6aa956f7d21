"""From a finished race to its `Result`."""

import time
from typing import Any

import numpy as np

from ..analysis.budget import budget
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ..problem.rounding import rounded
from .check import Checked
from .diagnosis import Played, diagnose
from .history import HistoryEntry
from .race import Race
from .result import History, Result


def as_played(problem: Problem, pulse: Pulse, engine: Any) -> Played:
    """Round a pulse for the instrument, if there is one, and give its budget."""
    exact = budget(problem, pulse, engine)
    if problem.instrument is None or problem.instrument.bits is None:
        return Played(pulse, exact)
    try:
        pulse = rounded(problem, pulse)
    except ValueError as error:
        return Played(pulse, exact, unplayable=str(error))
    return Played(pulse, budget(problem, pulse, engine), unrounded=exact)


def result_of(
    race: Race, played: Played, checked: Checked, interrupted: bool, began: float
) -> Result:
    """Return the result of a search that `began` at that time of `time.perf_counter`."""
    check = checked.check
    verdict = diagnose(race, played, check, interrupted or checked.interrupted)
    return Result(
        problem=race.problem,
        pulse=played.pulse,
        budget=played.budget,
        check=check,
        replay=check.replay if check else None,
        history=_leaders_history(race),
        unrounded=played.unrounded.total if played.unrounded else None,
        status=verdict.status,
        message=verdict.message,
        seed=race.start.seed,
        objectives=race.objectives(),
        seconds=time.perf_counter() - began,
    )


def _leaders_history(race: Race) -> History:
    entries = HistoryEntry.from_rows(race.history(race.leader()))
    weights = np.asarray(race.job.weights_at(entries.scale, np))
    return History(
        objective=entries.objective,
        terms=dict(zip(race.job.names, entries.terms.T, strict=True)),
        weights=dict(zip(race.job.names, weights.T, strict=True)),
    )
