"""The short check to all orders with which every search ends."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..analysis.budget import Budget
from ..analysis.montecarlo.scoring import member_inputs
from ..analysis.montecarlo.verification import Verification
from ..analysis.montecarlo.verify import simulated_check
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ..problem.refine import refined
from .callbacks import AbstractCallback

_FEWEST_SAMPLES, _MOST_SAMPLES = 16, 256
# While all samples together hold fewer numbers than this, Python's overhead sets the time.
_NUMBERS_FOR_FREE = 1024
# Past that, a sample costs about as much as one to three gradients.
_GRADIENTS_PER_SAMPLE = 40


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
    return 2 ** int(np.log2(np.clip(affordable, _FEWEST_SAMPLES, _MOST_SAMPLES)))


def final_check(
    problem: Problem, pulse: Pulse, budget: Budget, iterations: int, callbacks: Sequence[Any]
) -> Checked:
    """Check a search's pulse. Whatever goes wrong here, the pulse must not be lost."""
    watchers = [each for each in callbacks if isinstance(each, AbstractCallback)]
    progress = functools.partial(_show, watchers)
    try:
        samples = _samples(problem, iterations)
        return Checked(simulated_check(problem, pulse.amplitudes, budget, samples, 0, progress))
    except KeyboardInterrupt:
        return Checked(None, interrupted=True)
    except ValueError as error:
        warnings.warn(f"The pulse could not be checked: {error}.", stacklevel=3)
        return Checked(None)
    finally:
        progress(1, 1)


def _show(watchers: list[AbstractCallback], done: int, total: int) -> None:
    for watcher in watchers:
        watcher.checking(done, total)
