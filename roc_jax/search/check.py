"""The short check to all orders with which every search ends."""

import functools
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..analysis.budget import Budget, budget
from ..analysis.montecarlo.scoring import member_inputs
from ..analysis.montecarlo.verification import RESOLUTION, Verification
from ..analysis.montecarlo.verify import Simulated, simulated, simulated_check
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ..problem.refine import refined
from .arguments import Arguments
from .callbacks import AbstractCallback

_FEWEST_SAMPLES, _MOST_SAMPLES = 16, 256
# From this many on, the samples balance each other, and their error falls by far more than half.
_FEWEST_BALANCED = 64
# While all samples together hold fewer numbers than this, Python's overhead sets the time.
_NUMBERS_FOR_FREE = 1024
# Past that, a sample costs about as much as one to three gradients.
_GRADIENTS_PER_SAMPLE = 40
# A figure that is less certain than this gets more samples, for up to a larger share of the work.
_WANTED_PRECISION, _FEWEST_GRADIENTS_PER_SAMPLE, _SHARE_OF_TIME = 0.02, 4, 0.06


class CheckPlan(NamedTuple):
    """The samples of a timed search's final check, and the seconds to leave for it."""

    samples: int
    seconds: float


class Checked(NamedTuple):
    """The check, which is `None` if it failed or if Ctrl-C cut it short."""

    check: Verification | None
    interrupted: bool = False


def refuse_uncheckable(problem: Problem) -> None:
    """Raise now, and not after the search, if the finer model cannot be built."""
    member_inputs(refined(problem))


def _samples(problem: Problem, iterations: int) -> int:
    """Return a number of samples that takes a small share of a search of so many iterations.

    It follows from counts and not from the clock, so that the same seed gives the same check.
    """
    fine = refined(problem)
    numbers = fine.target.inputs(fine.system.subspace).size
    affordable = max(_NUMBERS_FOR_FREE / numbers, iterations / _GRADIENTS_PER_SAMPLE)
    return _power_of_two(affordable)


def _power_of_two(samples: float) -> int:
    return 2 ** int(np.log2(np.clip(samples, _FEWEST_SAMPLES, _MOST_SAMPLES)))


def _samples_wanted(check: Verification | Simulated) -> float:
    """Twice the estimate, since it is rounded down to a power of two."""
    allowed = _WANTED_PRECISION * abs(check.infidelity) + RESOLUTION / 100
    return 2 * check.samples * (check.stderr / allowed) ** 2


def plan_timed_check(problem: Problem, pulse: Pulse, arguments: Arguments) -> CheckPlan | None:
    """Time short checks. That also compiles the budget, which the result needs anyway."""
    assert arguments.seconds is not None
    allowed, samples = _SHARE_OF_TIME * arguments.seconds, _FEWEST_SAMPLES
    try:
        lines = budget(problem, pulse, arguments.engine)
        while True:
            began = time.perf_counter()
            found = simulated(refined(problem), pulse.amplitudes, lines.total, samples)
            seconds = time.perf_counter() - began
            wanted = _samples_wanted(found)
            # The shortest check is mostly overhead, and tells little of the time of a longer one.
            if samples > _FEWEST_SAMPLES or wanted < 2 * samples or 1.5 * seconds > allowed:
                break
            samples = _FEWEST_BALANCED
    except ValueError:  # The final check will say why.
        return None
    planned = max(samples, _power_of_two(min(samples * allowed / seconds, wanted)))
    # The margin is for the last chunks, the budget and the diagnosis.
    return CheckPlan(planned, 1.3 * seconds * planned / samples + 0.01 * arguments.seconds)


def final_check(
    problem: Problem,
    pulse: Pulse,
    lines: Budget,
    iterations: int,
    plan: CheckPlan | None,
    callbacks: Sequence[Any],
) -> Checked:
    """Check a search's pulse. Whatever goes wrong here, the pulse must not be lost."""
    watchers = [each for each in callbacks if isinstance(each, AbstractCallback)]
    progress = functools.partial(_show, watchers)

    def with_samples(samples: int) -> Verification:
        return simulated_check(problem, pulse.amplitudes, lines, samples, 0, progress)

    check = None
    try:
        if plan is not None:
            return Checked(with_samples(plan.samples))
        check = with_samples(_samples(problem, iterations))
        more = _power_of_two(min(_samples_wanted(check), iterations / _FEWEST_GRADIENTS_PER_SAMPLE))
        # Balanced samples may need far fewer, but to find that out must cost less than it saves.
        if check.samples < _FEWEST_BALANCED and more > 2 * _FEWEST_BALANCED:
            check = with_samples(_FEWEST_BALANCED)
            more = min(more, _power_of_two(_samples_wanted(check)))
        return Checked(with_samples(more) if more > check.samples else check)
    except KeyboardInterrupt:
        return Checked(check, interrupted=True)
    except ValueError as error:
        warnings.warn(f"The pulse could not be checked: {error}.", stacklevel=3)
        return Checked(None)
    finally:
        progress(1, 1)


def _show(watchers: list[AbstractCallback], done: int, total: int) -> None:
    for watcher in watchers:
        watcher.checking(done, total)
