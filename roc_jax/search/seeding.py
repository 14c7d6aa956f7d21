"""Beginning a race with the best pulses of an earlier one, which ran on another model."""

import numpy as np

from .arguments import Arguments
from .coarse import on_slices
from .race import Race

# A start with so many times the best objective does not go on to the next race.
_HOPELESS = 5.0


def seed(race: Race, earlier: Race, arguments: Arguments) -> None:
    count = max(2, arguments.executor.width) if arguments.seconds else 2
    best, *others = earlier.best_families(count) or [earlier.leader()]
    hopeless = _HOPELESS * abs(earlier.objective(best))
    hopeful = [index for index in others if earlier.objective(index) < hopeless]
    for index, parent in enumerate([best, *hopeful]):
        race.begin(index, parameters=carried(earlier, parent, race))


def carried(race: Race, index: int, onto: Race) -> np.ndarray:
    """Return the best parameters of a start, for another model of the problem."""
    if race.problem.slices == onto.problem.slices:
        return np.asarray(race.runs[index].best)
    amplitudes = on_slices(race.pulse(index).amplitudes, onto.problem.slices)
    return np.asarray(onto.problem.shape.guess(amplitudes, onto.job.shaping.grid), float)
