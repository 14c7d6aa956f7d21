"""Broadband excitation and inversion, against Kobzar et al., J. Magn. Reson. 170, 236."""

import functools
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import TAU, example_options, example_pulse, table

import roc_jax as roc

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
KHZ = TAU * 1e-3  # Time is in µs.
RABI, BAND, SLICE = 10 * KHZ, 10 * KHZ, 0.5
COARSENING = 5


class Task(NamedTuple):
    name: str
    final: np.ndarray
    component: str
    slices: int
    published: float
    swept: bool = False


TASKS = [
    Task("excitation", np.array([1, 1]) / np.sqrt(2), "Mx", 675, 0.99666),
    Task("inversion", np.array([0, 1]), "−Mz", 615, 0.99840, swept=True),
]


class Sweeps(roc.AbstractProposal):
    """Starts at full power, whose phase is a chirp through the band and a few slow waves."""

    def __call__(self, rng: np.random.Generator, problem: roc.Problem) -> np.ndarray:
        times = (np.arange(problem.slices) + 0.5) / problem.slices
        chirp = rng.uniform(0, 3) * BAND * problem.duration * (times - 0.5) ** 2
        harmonics = np.arange(1, rng.integers(4, 20))
        sizes = rng.normal(0, rng.uniform(0.1, 1), len(harmonics))
        phase = chirp + np.cos(np.pi * np.outer(times, harmonics)) @ sizes
        return RABI * np.c_[np.cos(phase), np.sin(phase)]


def broadband(task: Task, offsets: int = 100, gains: int = 5) -> roc.Problem:
    return roc.Problem(
        roc.System(0 * Z, [roc.Control("x", X / 2), roc.Control("y", Y / 2)]),
        roc.StateTransfer([1, 0], task.final),
        [
            roc.Ensemble.uniform("offset", Z / 2, -BAND, BAND, offsets),
            roc.Ensemble.uniform("gain", roc.ControlGain(), -0.2, 0.2, gains),
        ],
        duration=SLICE * task.slices,
        slices=task.slices,
        time_unit="us",
        limits=[roc.Modulus("x", "y", RABI)],
    )


def search(task: Task) -> roc.Result:
    """Race many starts on a fifth of the slices and a third of the offsets, and polish the best."""
    coarse = broadband(task, offsets=34).replace(slices=task.slices // COARSENING)
    if task.swept:  # From random starts the inversion ends near a mean of 0.993.
        coarse = at_full_power(coarse).replace(proposal=Sweeps())
        rough = roc.optimize(coarse, starts=16, iterations=500, halving=roc.Halving(first=120))
        initial = np.repeat(rough.pulse.amplitudes, COARSENING, axis=0)
        return roc.optimize(at_full_power(broadband(task)), initial=initial, iterations=200)
    patient, halving = roc.Stop(gain=1e-4), roc.Halving(first=125)
    rough = roc.optimize(coarse, starts=32, seed=1, iterations=1000, halving=halving, stop=patient)
    # Just inside the limit, where the modulus still has a gradient.
    initial = 0.99 * np.repeat(rough.pulse.amplitudes, COARSENING, axis=0)
    return roc.optimize(broadband(task), initial=initial, iterations=800, stop=patient)


def at_full_power(problem: roc.Problem) -> roc.Problem:
    return problem.replace(shape=roc.PhaseOnly("x", "y", RABI), limits=[])


def row(task: Task, pulse: roc.Pulse) -> list[str]:
    check = roc.verify(broadband(task), pulse)
    between = roc.budget(broadband(task, offsets=201, gains=21), pulse)
    errors = check.infidelity, check.budget.worst, between.total
    published = f"{task.published:.5f}"
    return [f"{task.name}, {task.component}", published, *(f"{1 - 2 * e:.5f}" for e in errors)]


def draw(pulses: list[roc.Pulse], folder: Path) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(10, 5.6), sharex="col", layout="constrained")
    for task, pulse, (left, right) in zip(TASKS, pulses, axes, strict=True):
        x, y = pulse.amplitudes.T
        edges = SLICE * np.arange(task.slices + 1)
        left.stairs(np.degrees(np.unwrap(np.arctan2(y, x))), edges, baseline=None)
        left.set(title=task.name, ylabel="phase (degrees)")
        profile = roc.budget(broadband(task), pulse).profile
        for gain, errors in zip(profile.values["gain"], profile.infidelity.T, strict=True):
            right.plot(profile.values["offset"] / KHZ, 1 - 2 * errors, label=f"{1 + gain:.0%}")
        right.set_ylabel(task.component)
    axes[1, 0].set_xlabel("time (µs)")
    axes[1, 1].set_xlabel("offset (kHz)")
    figure.legend(*axes[0, 1].get_legend_handles_labels(), title="gain", loc="outside right upper")
    figure.savefig(folder / "nmr.png", dpi=100)


if __name__ == "__main__":
    options = example_options(__doc__)
    pulses = [
        example_pulse(
            f"nmr_{task.name}", broadband(task), functools.partial(search, task), options.search
        )
        for task in TASKS
    ]
    header = ["pulse", "published mean", "our mean", "our worst member", "our mean on 201 × 21"]
    table(header, map(row, TASKS, pulses))
    draw(pulses, options.out)
