"""A Hadamard gate on a singlet–triplet qubit, whose exchange is exponential in the control."""

import functools
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import TAU, example_options, example_pulse, table

import roc_jax as roc

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
IDLE_EXCHANGE = TAU * 0.002  # Time is in ns.
DOTS = roc.Problem(
    roc.System(
        TAU * 0.04 * X / 2,
        [roc.Control("eps", None, bounds=(0, 5))],
        terms=[roc.Term(Z / 2, lambda u, t: IDLE_EXCHANGE * jnp.exp(u["eps"]))],
    ),
    roc.Gate((X + Z) / np.sqrt(2)),
    [
        roc.Static("slow charge", roc.ControlShift("eps"), rms=0.02),
        roc.Correlated("fast charge", roc.ControlShift("eps"), roc.PowerLaw(0.005, 1e-3, 1.0)),
        roc.Static("nuclei", X / 2, rms=TAU * 5e-4),
    ],
    duration=40.0,
    slices=40,
    time_unit="ns",
    line=roc.Line(roc.LowPass(0.5), oversample=4, settle=3.0),
)
SEARCHED = {"plain": DOTS.replace(noise=[]), "robust": DOTS}


def row(name: str, pulse: roc.Pulse) -> list[str]:
    check = roc.verify(DOTS, pulse)
    lines = (f"{check.budget[noise.name]:.1e}" for noise in DOTS.noise)
    return [name, *lines, f"{check.infidelity:.2e} ± {check.stderr:.0e}"]


def draw(pulses: dict[str, roc.Pulse], folder: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    edges = np.linspace(0, DOTS.duration, DOTS.slices + 1)
    for name, pulse in pulses.items():
        axes[0].stairs(pulse.amplitudes[:, 0], edges, label=name, linewidth=1.5)
        for ax, noise in zip(axes[1:], (DOTS.noise[0], DOTS.noise[2]), strict=True):
            shifts = float(noise.rms) * np.linspace(-3, 3, 40)
            roc.plot.sweep(roc.sweep(DOTS, pulse, {noise.name: shifts}), ax=ax, label=name)
    axes[0].set(xlabel="time (ns)", ylabel="detuning ε, as programmed")
    figure.savefig(folder / "singlet_triplet.png", dpi=100)


if __name__ == "__main__":
    options = example_options(__doc__)
    pulses = {}
    for name, problem in SEARCHED.items():
        search = functools.partial(roc.optimize, problem, starts=8, iterations=500)
        pulses[name] = example_pulse(f"singlet_triplet_{name}", problem, search, options.search)
    header = ["pulse", *(noise.name for noise in DOTS.noise), "Monte Carlo"]
    table(header, (row(name, pulse) for name, pulse in pulses.items()))
    draw(pulses, options.out)
