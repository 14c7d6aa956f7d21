"""The independent check of a budget, by Monte Carlo on the finer model."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...cost.lowering import View
from ...cost.planning import lowered_of
from ...engines.rates import moments_needed
from ...engines.task import Reach
from ...problem import checks
from ...problem.couplings import as_coupling
from ...problem.noise import Correlated, Joint, Lindblad, Static
from ...problem.problem import Problem
from ...problem.pulse import Pulse
from ...problem.refine import refined
from ...problem.size import MAX_SAMPLES, check_memory, check_size
from ...problem.spectra import White
from ..budget import Budget, budget, known_amplitudes
from . import sampling
from .disagreement import likely_cause
from .phases import phases_of
from .scoring import quiet_run, simulated_changes
from .simulate import Drive
from .verification import DisagreementWarning, Replay, Verification

_BATCHES = 8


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
    block M of each trajectory's propagator.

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


def simulated_check(
    problem: Problem,
    amplitudes: np.ndarray,
    lines: Budget,
    samples: int,
    seed: int,
    progress: Callable[[int, int], Any] | None,
) -> Verification:
    """Return what `verify` does, for a budget that is known, and without a warning."""
    fine, rng = refined(problem), np.random.default_rng(seed)
    rows = -(-samples // (2 * _BATCHES))
    quiet = quiet_run(fine, amplitudes, mixture=True)
    sizes = problem.system.dimension, fine.system.dimension
    replay = Replay(lines["noiseless"], float(quiet.errors[0]), *sizes)

    statics = [noise for noise in fine.noise if isinstance(noise, Static)]
    drives = _fluctuations(fine, amplitudes, rng, rows)
    exact = not drives and len(quiet.weights) * 2 ** len(statics) <= 2 * _BATCHES * rows
    if exact:
        corners = np.array(list(itertools.product([1.0, -1.0], repeat=len(statics))))
        used = np.flatnonzero(quiet.weights)
        members, signs = np.repeat(used, len(corners)), np.tile(corners, (len(used), 1))
    else:  # The second half of the samples mirrors the first, which cancels the odd orders.
        shares = np.concatenate([sampling.strata(rng, rows) for _ in range(_BATCHES)])
        members = np.tile(np.searchsorted(np.cumsum(quiet.weights)[:-1], shares), 2)
        signs = sampling.signs(rng, _BATCHES, rows, len(statics))
        signs = np.r_[signs, -signs]
    drives += [
        Drive(noise.couplings[0], noise.rms * column[None, None])
        for noise, column in zip(statics, signs.T, strict=True)
    ]

    # An error δ of the state moves an infidelity I by at most 2δ√I.
    tolerance = np.clip((1e-5 if exact else 2e-3) * np.sqrt(lines.total), 1e-10, 2e-4)
    change = simulated_changes(fine, amplitudes, quiet, members, drives, tolerance, progress)
    if exact:
        means, stderr = change @ quiet.weights[members] / len(corners), 0.0
    else:
        batches = change.reshape(2, 2, _BATCHES, rows).mean((1, 3))
        means, stderr = batches.mean(1), batches[0].std(ddof=1) / np.sqrt(_BATCHES)
    infidelity, leakage = means + [quiet.errors @ quiet.weights, quiet.leaks @ quiet.weights]
    k = quiet.inputs.shape[1]
    average = float((k * infidelity + leakage) / (k + 1))
    check = Verification(
        infidelity=float(infidelity),
        stderr=float(stderr),
        average=average,
        samples=len(members),
        budget=lines,
        replay=replay,
        virtual_z=phases_of(fine, quiet.goals[..., 0]),
    )
    return dataclasses.replace(check, cause=likely_cause(check, fine, amplitudes, quiet))


def _fluctuations(
    problem: Problem, amplitudes: np.ndarray, rng: np.random.Generator, rows: int
) -> list[Drive]:
    """Draw the noises that change in time.

    A jump operator L is unravelled as the term i √rate ξ(t) L − i rate L†L/2, with complex white
    noise ξ. The mean of |ψ⟩⟨ψ| then obeys Lindblad's equation.
    """
    lowered, drives = lowered_of(problem, View.COST), []
    angles = np.concatenate(lowered.drive.angles(amplitudes, np))
    reach = Reach(angles.min(0), angles.max(0))
    for noise, recipe in zip(problem.noise, lowered.recipes, strict=True):
        if not isinstance(noise, Correlated | Joint | Lindblad):
            continue
        channels = (lowered.task.integrals[index] for index in recipe.integrals)
        moments = max(moments_needed(lowered.task, reach, channel) for channel in channels)
        spectrum = White(noise.rate / 2) if isinstance(noise, Lindblad) else noise.spectrum

        def draw(spectrum: Any = spectrum, moments: int = moments) -> np.ndarray:
            grid = problem.step, problem.steps, moments
            values = sampling.trajectories(rng, _BATCHES, rows, spectrum, *grid)
            return np.sqrt(spectrum.power) * values

        if isinstance(noise, Lindblad):
            jump = np.asarray(noise.operator)
            loss = np.full((1, 1, 2 * _BATCHES * rows), -0.5j * noise.rate)
            drives.append(Drive(noise.couplings[0], draw()[0] + 1j * draw()[0]))
            drives.append(Drive(as_coupling(jump.conj().T @ jump, None, noise.name), loss))
            continue
        if noise.correlation is None:
            values = draw()
        else:
            shares, modes = np.linalg.eigh(noise.correlation)
            values = np.tensordot(modes * np.sqrt(shares.clip(0)), [draw()[0] for _ in shares], 1)
        drives += map(Drive, noise.couplings, values)
    return drives
