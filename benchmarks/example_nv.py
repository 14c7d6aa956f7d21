"""An X gate on an NV centre beside its ¹⁴N, over a band of offsets and under 1/f noise."""

import functools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import TAU, example_options, example_pulse, table

import roc_jax as roc

# The electron's states 0 and −1, times the nucleus's three. Time is in µs.
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
SX, SY, SZ = (np.kron(pauli, np.eye(3)) / 2 for pauli in (X, Y, Z))
HYPERFINE = TAU * 2.16 * np.kron(np.diag([0, 1]), np.diag([1, 0, -1]))
FIELD = roc.Correlated("field", SZ, roc.PowerLaw(TAU * 0.2, low=TAU * 0.01, high=TAU * 10))


def band(count: int, width_mhz: float = 2.0) -> roc.Ensemble:
    return roc.Ensemble.uniform("offset", SZ, -TAU * width_mhz, TAU * width_mhz, count)


def centre(*noise: roc.Ensemble | roc.Correlated) -> roc.Problem:
    return roc.Problem(
        roc.System(HYPERFINE, [roc.Control("x", SX), roc.Control("y", SY)]),
        roc.BesideSpectators(roc.Gate(X), spectators=1, levels=3),
        noise,
        duration=0.3,
        slices=30,
        time_unit="us",
        limits=[roc.Modulus("x", "y", TAU * 15)],
    )


SEARCHED = {"band": centre(band(9)), "spectrum": centre(FIELD), "both": centre(band(9), FIELD)}
# The judge has offsets between those that the searches knew.
JUDGE = centre(band(17), FIELD)


def row(name: str, pulse: roc.Pulse) -> list[str]:
    check = roc.verify(JUDGE, pulse, samples=1024)
    lines = (f"{check.budget[line]:.2e}" for line in ("noiseless", "field"))
    return [name, *lines, f"{check.infidelity:.2e} ± {check.stderr:.0e}"]


def draw(pulses: dict[str, roc.Pulse], folder: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    roc.plot.waveform(JUDGE, pulses["both"], ax=left).set_title("searched on both")
    for name, pulse in pulses.items():
        profile = roc.budget(centre(band(49, width_mhz=3.0), FIELD), pulse).profile
        right.semilogy(profile.values["offset"] / TAU, profile.infidelity, label=name)
    right.axvspan(-2, 2, color="0.92", zorder=0)
    right.set(xlabel="offset (MHz)", ylabel="infidelity, with the 1/f noise")
    figure.legend(*right.get_legend_handles_labels(), title="search", loc="outside right upper")
    figure.savefig(folder / "nv.png", dpi=100)


if __name__ == "__main__":
    options = example_options(__doc__)
    warnings.simplefilter("ignore", roc.DisagreementWarning)  # The table shows both figures.
    pulses = {}
    for name, problem in SEARCHED.items():
        search = functools.partial(roc.optimize, problem, starts=4, iterations=300)
        pulses[name] = example_pulse(f"nv_{name}", problem, search, options.search)
    header = ["searched on", "the band's error", "the 1/f line", "Monte Carlo"]
    table(header, (row(name, pulse) for name, pulse in pulses.items()))
    draw(pulses, options.out)
