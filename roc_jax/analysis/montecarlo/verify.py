"""The independent check of a budget, by Monte Carlo on the finer model."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...problem import checks
from ...problem.problem import Problem
from ...problem.pulse import Pulse
from ...problem.refine import refined
from ...problem.size import MAX_SAMPLES, check_memory, check_size
from ..budget import Budget, budget, known_amplitudes
from .disagreement import likely_cause
from .noises import BATCHES, experiment_for
from .phases import phases_of_goal
from .scoring import Quiet, quiet_run, simulated_changes
from .verification import DisagreementWarning, Replay, Verification

# The relative accuracy of a shot: where all are counted, and where sampling errs far more anyway.
_ACCURACY_IF_COUNTED, _ACCURACY_IF_SAMPLED = 1e-5, 2e-3
# Smaller infidelities are simulated as accurately as one of this size, and no better.
_SMALLEST_RESOLVED = 1e-10


def verify(
    problem: Problem,
    pulse: Pulse | Any,
    *,
    samples: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], Any] | None = None,
) -> Verification:
    """Check a pulse by simulating noise trajectories, to all orders and on the finer model.

    It shares no propagator with the engines, and warns if the budget disagrees. `samples` is
    rounded up to a multiple of 16; by default it is 256 to 4096, by the size of the problem.
    `progress(done, total)` is called as the work goes on.

    The figure is the mean of 1 − |Tr(W† M)|²/k² over the trajectories, for the target W and the
    block M of each trajectory's propagator. Every member of the ensembles is simulated without
    noise, and the trajectories are spread over the members by their weights. Jumps are exact.

    Args:
        problem: The problem.
        pulse: A `Pulse`, or its amplitudes.
        samples: The number of noise trajectories.
        seed: The seed of the trajectories. The same seed repeats a check exactly.
        progress: A function of the work done and the total.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> check = roc.verify(problem, pulse, samples=256)
        >>> check.agrees
        True
    """
    amplitudes, seed = known_amplitudes(problem, pulse), checks.as_count(seed, "seed", 0)
    fine = refined(problem)
    size = fine.target.inputs(fine.system.subspace).size
    if samples is None:
        samples = 2 ** int(np.clip(np.log2(1e7 / (size * fine.steps)), 8, 12))
    samples = checks.as_count(samples, "samples")
    memory = samples * (16.0 * size + 100.0 * fine.steps * len(fine.noise))
    check_size(samples, MAX_SAMPLES, "samples", memory)
    check_memory(memory, f"a check with {samples:,} samples", "Use fewer samples.")
    lines = budget(problem, amplitudes)
    check = simulated_check(problem, amplitudes, lines, samples, seed, progress)
    if check.cause:
        warnings.warn(check._warning(), DisagreementWarning, stacklevel=2)
    return check


class Simulated(NamedTuple):
    """A model's run without noise, and the mean errors of its shots with noise."""

    quiet: Quiet
    infidelity: float
    leakage: float
    stderr: float
    samples: int


def simulated(
    model: Problem,
    amplitudes: np.ndarray,
    expected: float,
    samples: int,
    seed: int = 0,
    progress: Callable[[int, int], Any] | None = None,
) -> Simulated:
    """Simulate a model as it is, accurately enough for an infidelity of the `expected` size."""
    quiet = quiet_run(model, amplitudes, mixture=True)
    cases, shots, weights = experiment_for(model, amplitudes, quiet, samples, seed)
    changes = np.zeros((2, len(cases)))
    if shots.signals or shots.exact:
        accuracy = _ACCURACY_IF_SAMPLED if weights is None else _ACCURACY_IF_COUNTED
        size = max(abs(expected), _SMALLEST_RESOLVED)
        changes[:] = simulated_changes(
            model, amplitudes, quiet, cases, shots, accuracy, size, progress
        )
    elif progress is not None:
        progress(1, 1)
    if weights is None:
        batches = changes.reshape(2, 2, BATCHES, -1).mean((1, 3))
        mean_changes, stderr = batches.mean(1), batches[0].std(ddof=1) / np.sqrt(BATCHES)
    else:
        mean_changes, stderr = changes @ weights, 0.0

    without_noise = (np.array(quiet.errors) + quiet.forbidden) @ quiet.weights
    infidelity, leakage = without_noise + mean_changes
    return Simulated(quiet, float(infidelity), float(leakage), float(stderr), len(cases))


def simulated_check(
    problem: Problem,
    amplitudes: np.ndarray,
    lines: Budget,
    samples: int,
    seed: int,
    progress: Callable[[int, int], Any] | None,
) -> Verification:
    """Return what `verify` does, for a budget that is known, and without a warning."""
    fine = refined(problem)
    found = simulated(fine, amplitudes, lines.total, samples, seed, progress)
    quiet, k = found.quiet, found.quiet.inputs.shape[1]
    replayed = quiet.noiseless_error(fine)
    check = Verification(
        infidelity=found.infidelity,
        stderr=found.stderr,
        average=(k * found.infidelity + found.leakage) / (k + 1),
        samples=found.samples,
        budget=lines,
        replay=Replay(
            lines["noiseless"], replayed, problem.system.dimension, fine.system.dimension
        ),
        virtual_z=phases_of_goal(fine, quiet.goal),
    )
    return dataclasses.replace(check, cause=likely_cause(check, problem, fine, amplitudes, quiet))
