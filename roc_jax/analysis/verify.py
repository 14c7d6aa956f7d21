"""The independent check of a budget, by Monte Carlo on the finer model."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..cost.model import lowered_of
from ..engines.rates import channel_moments
from ..spec import checks
from ..spec.noise import Correlated, Joint, Lindblad, Static, as_coupling
from ..spec.problem import Problem
from ..spec.pulse import Pulse
from ..spec.refine import refined
from ..spec.size import MAX_SAMPLES, check_memory, check_size
from ..spec.spectra import White
from . import sampling
from .budget import Budget, budget, known_amplitudes
from .display import Table
from .scoring import Quiet, quiet_run, simulated_changes
from .simulate import Drive, felt_amplitudes

_BATCHES = 8
_AGREEMENT = 0.1


class DisagreementWarning(UserWarning):
    """An independent simulation does not confirm the budget."""


class Replay(NamedTuple):
    """A pulse's noiseless error by the engine, and by independent simulation of the finer model."""

    noiseless: float
    finer: float
    dimension: int
    finer_dimension: int

    def rows(self) -> list[tuple[str, str]]:
        return [
            ("noiseless", f"{self.noiseless:.3e} on the model, of dimension {self.dimension}"),
            ("replayed", f"{self.finer:.3e} with finer steps, at dimension {self.finer_dimension}"),
        ]


def _replay(problem: Problem, fine: Problem, quiet: Quiet, lines: Budget) -> Replay:
    sizes = problem.system.dimension, fine.system.dimension
    result = Replay(lines["noiseless"], float(quiet.errors[0]), *sizes)
    if abs(result.finer - result.noiseless) > _AGREEMENT * lines.total + 1e-8:
        cause = (
            "the model has too few levels" if sizes[0] < sizes[1] else "its steps are too coarse"
        )
        warnings.warn(
            f"The noiseless error is {result.noiseless:.3e} on the model, but {result.finer:.3e} "
            f"when replayed at dimension {sizes[1]} with finer steps: {cause} for this pulse.",
            DisagreementWarning,
            stacklevel=4,
        )
    return result


def replay(problem: Problem, pulse: Pulse, lines: Budget) -> Replay:
    fine = refined(problem)
    return _replay(problem, fine, quiet_run(fine, pulse.amplitudes, mixture=False), lines)


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """The mean infidelity over noise trajectories, with its standard error, beside the budget.

    `average` is the same mean as an average gate infidelity. The standard error is zero where all
    cases could be counted, as for a few static noises.
    """

    infidelity: float
    stderr: float
    average: float
    samples: int
    budget: Budget
    replay: Replay

    @property
    def agrees(self) -> bool:
        """Whether the budget lies within 10 %, and three standard errors, of the simulation."""
        allowed = _AGREEMENT * self.infidelity + 3 * self.stderr + 1e-8
        return abs(self.infidelity - self.budget.total) <= allowed

    def _table(self) -> Table:
        verdict = "agrees" if self.agrees else "DISAGREES"
        header = (
            "Monte Carlo",
            f"{self.infidelity:.3e} ± {self.stderr:.1e} ({self.samples} samples)",
        )
        rows = [
            ("budget", f"{self.budget.total:.3e} ({verdict})"),
            ("average gate", f"{self.average:.3e} by Monte Carlo"),
            *self.replay.rows(),
        ]
        return Table(header, rows, numeric=False)

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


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
    """
    amplitudes, fine = known_amplitudes(problem, pulse), refined(problem)
    rng = np.random.default_rng(checks.as_count(seed, "seed", 0))
    size = fine.target.inputs(fine.system.subspace).size
    if samples is None:
        samples = 2 ** int(np.clip(np.log2(1e7 / (size * fine.steps)), 8, 12))
    rows = -(-checks.as_count(samples, "samples") // (2 * _BATCHES))
    memory = samples * (16.0 * size + 100.0 * fine.steps * len(fine.noise))
    check_size(samples, MAX_SAMPLES, "samples", memory)
    check_memory(memory, f"a check with {samples:,} samples", "Use fewer samples.")
    lines = budget(problem, amplitudes)
    quiet = quiet_run(fine, amplitudes, mixture=True)
    replayed = _replay(problem, fine, quiet, lines)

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
    result = Verification(float(infidelity), float(stderr), average, len(members), lines, replayed)
    if not result.agrees:
        cause = "the mixture of initial states, " if fine.system.mixture else ""
        warnings.warn(
            f"Monte Carlo gives {infidelity:.3e} ± {stderr:.1e}, but the budget {lines.total:.3e}. "
            f"Trust Monte Carlo: the budget leaves out {cause}higher orders and higher levels.",
            DisagreementWarning,
            stacklevel=2,
        )
    return result


def _fluctuations(
    problem: Problem, amplitudes: np.ndarray, rng: np.random.Generator, rows: int
) -> list[Drive]:
    """Draw the noises that change in time.

    A jump operator L is unravelled as the term i √rate ξ(t) L − i rate L†L/2, with complex white
    noise ξ. The mean of |ψ⟩⟨ψ| then obeys Lindblad's equation.
    """
    lowered, drives = lowered_of(problem, "cost"), []
    angles = felt_amplitudes(problem, amplitudes) * lowered.gains
    reach = np.array([angles.min(0), angles.max(0)])
    for noise, recipe in zip(problem.noise, lowered.recipes, strict=True):
        if not isinstance(noise, Correlated | Joint | Lindblad):
            continue
        channels = (lowered.task.channels[index] for index in recipe.channels)
        moments = max(channel_moments(lowered.task, reach, channel) for channel in channels)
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
