"""The reset of a qubit through a lossy two-level system, replayed by `qutip.mesolve`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import qutip
from common import example_options, example_pulse, table

import roc_jax as roc

# The ground state comes first. The qubit is the first factor, and the lossy system the second.
LOWERING, ONE = np.array([[0, 1], [0, 0]]), np.eye(2)
QUBIT, LOSSY = np.kron(LOWERING, ONE), np.kron(ONE, LOWERING)
EXCITED = QUBIT.T @ QUBIT
ENERGY = EXCITED + 3 * LOSSY.T @ LOSSY
DRIFT = ENERGY + 0.1 * (QUBIT.T @ LOSSY + LOSSY.T @ QUBIT)
QUANTA = 1 / np.expm1(3)
JUMPS = [np.sqrt(0.04 * (QUANTA + 1)) * LOSSY, np.sqrt(0.04 * QUANTA) * LOSSY.T]
BOLTZMANN = np.exp(-ENERGY.diagonal())
THERMAL = np.diag(BOLTZMANN / BOLTZMANN.sum())
RESET = roc.Problem(
    roc.System(DRIFT, [roc.Control("u", EXCITED, bounds=(0, 3))], jumps=JUMPS),
    roc.Observable(THERMAL, np.eye(4) - EXCITED),
    duration=25.0,
    slices=50,
)
EDGES = np.linspace(0, RESET.duration, RESET.slices + 1)


def excited_population(pulse: roc.Pulse) -> np.ndarray:
    """Return the qubit's excited population at the edge of each slice, by QuTiP."""
    states, jumps = [qutip.Qobj(THERMAL)], [qutip.Qobj(jump) for jump in JUMPS]
    for shift in pulse.amplitudes[:, 0]:
        hamiltonian = qutip.Qobj(DRIFT + shift * EXCITED)
        run = qutip.mesolve(hamiltonian, states[-1], [0, RESET.step], c_ops=jumps)
        states.append(run.final_state)
    return np.real(qutip.expect(qutip.Qobj(EXCITED), states))


def row(name: str, pulse: roc.Pulse) -> list[str]:
    return [name, f"{roc.budget(RESET, pulse).total:.5f}", f"{excited_population(pulse)[-1]:.5f}"]


def draw(pulses: dict[str, roc.Pulse], folder: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    for name, pulse in pulses.items():
        left.stairs(pulse.amplitudes[:, 0], EDGES, baseline=None, linewidth=1.5)
        right.plot(EDGES, excited_population(pulse), label=name)
    right.axhline(1 / (1 + np.exp(3)), color="0.5", linestyle=":", label="the lossy system's")
    left.set(xlabel="time", ylabel="shift u of the qubit", ylim=(0, 3.1))
    right.set(xlabel="time", ylabel="excited population", ylim=(0, None))
    right.legend()
    figure.savefig(folder / "reset.png", dpi=100)


if __name__ == "__main__":
    options = example_options(__doc__)
    pulses = {
        "held on resonance": roc.Pulse(np.full((RESET.slices, 1), 2.0), RESET.duration),
        "searched": example_pulse("reset", RESET, lambda: roc.optimize(RESET), options.search),
    }
    table(["pulse", "budget", "`qutip.mesolve`"], (row(*each) for each in pulses.items()))
    draw(pulses, options.out)
