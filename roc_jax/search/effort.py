"""How many iterations a race gets. That follows from estimates of work, not from the clock."""

import numpy as np

from .arguments import Arguments
from .job import Job
from .race import Race

# Without `seconds`, a race gets the iterations that are estimated to take so long on one core.
_USUAL_MICROSECONDS = 60e6
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 3000, 40_000
# The shares of that for a race that has its starts already.
_AFTER_COARSE, _POLISH = 0.3, 0.15


def usual_iterations(job: Job, is_seeded: bool) -> int:
    affordable = _USUAL_MICROSECONDS / job.microseconds
    usual = int(np.clip(affordable, _FEWEST_ITERATIONS, _MOST_ITERATIONS))
    return int(_AFTER_COARSE * usual) if is_seeded else usual


def polish_iterations(job: Job, main: Race) -> int:
    microseconds = max(_USUAL_MICROSECONDS, main.iterations * main.job.microseconds)
    return int(_POLISH * min(microseconds / job.microseconds, _MOST_ITERATIONS))


def affordable_iterations(job: Job, arguments: Arguments) -> float:
    """Return those that the whole search could take, if it ran only this job."""
    if not arguments.seconds:
        return _USUAL_MICROSECONDS / job.microseconds
    return 1e6 * arguments.seconds * arguments.executor.width / job.microseconds
