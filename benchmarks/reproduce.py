"""Tables I and II and the four figures of arXiv:2403.00298, from the stored pulses."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.special
from common import PULSES, TAU, table

import roc_jax as roc

Gate = tuple[roc.Problem, roc.Pulse]
PAPER = {
    "ms": {
        "original": [0.9830, 0.9770, 0.9697, 0.9612, 0.9518],
        "robust": [0.9999, 0.9999, 0.9997, 0.9995, 0.9993],
    },
    "cz": {
        "original": [0.9734, 0.9711, 0.9685, 0.9658, 0.9628],
        "robust": [0.9999, 0.9997, 0.9994, 0.9989, 0.9982],
    },
}
SAMPLES = {"ms": 64, "cz": 256}
SHIFTS = {
    "ms": {"gain": 0.03, "mode shift": TAU * 0.02},
    "cz": {"coupling": TAU * 1e-3, "anharmonicity": TAU * 0.01},
}


def erf_baseline() -> Gate:
    """Return a flat top on the 11–20 crossing, tuned without noise."""
    problem = roc.models.transmon_cz()

    def shape(parameters: np.ndarray) -> np.ndarray:
        depth, width, length = parameters
        offsets = (np.arange(220) + 0.5) * 0.1 - 11
        edges = scipy.special.erf((offsets[:, None] + [length / 2, -length / 2]) / (2**0.5 * width))
        return TAU * depth * (edges[:, 0] - edges[:, 1]) / 2

    quiet = problem.replace(noise=[])
    cost = jax.jit(lambda amplitudes: roc.cost(quiet, amplitudes))
    fit = scipy.optimize.minimize(
        lambda parameters: np.log(cost(shape(parameters))),
        [-0.7, 0.5, 16.0],
        method="Nelder-Mead",
        bounds=[(-0.8, -0.6), (0.15, 0.8), (13, 17.5)],
    )
    depth, width, length = fit.x
    print(
        f"\nThe erf pulse: {depth:.4f} GHz for {length:.2f} ns, with edges of σ = {width:.2f} ns."
    )
    return problem, roc.Pulse(shape(fit.x), 22.0)


def gates_of(name: str) -> dict[str, Gate]:
    if name == "ms":
        problem = roc.models.ion_ms()
        square = roc.Pulse(np.full((600, 2), TAU * 0.1275), 60.0)
        found = {"square": (problem, square)}
        files = {"robust": "ms.csv"}
    else:
        found = {"tuned erf": erf_baseline()}
        problem = found["tuned erf"][0]
        files = {"robust": "cz.csv", "paper's objective": "cz_paper_objective.csv"}
    return found | {k: (problem, roc.read_pulse(PULSES / v, problem)) for k, v in files.items()}


def rows(name: str, gates: dict[str, Gate], samples: int) -> Iterator[list[str]]:
    for label, values in PAPER[name].items():
        yield [f"the paper's {label}", *(f"{value:.4f}" for value in values), "", ""]
    for label, (problem, pulse) in gates.items():
        checks = []
        for level in range(1, 6):
            # The leaves of a noise are its strengths.
            noise = jax.tree.map(lambda rms, share=level / 5: rms * share, problem.noise)
            count = samples * (4 if level == 5 else 1)
            checks.append(roc.verify(problem.replace(noise=noise), pulse, samples=count))
        last = checks[-1]
        measured = f"{last.infidelity:.3e} ± {last.stderr:.0e}"
        fidelities = (f"{1 - check.infidelity:.5f}" for check in checks)
        yield [label, *fidelities, measured, f"{last.budget.total:.3e}"]


def figures(name: str, gates: dict[str, Gate], folder: Path) -> None:
    compared = list(gates.items())[:2]
    figure, axes = plt.subplots(2, sharex=True, figsize=(12, 4.8), layout="constrained")
    for ax, (label, gate) in zip(axes, compared, strict=True):
        roc.plot.waveform(*gate, ax=ax, label=label).label_outer()
    figure.savefig(folder / f"{name}_waveform.png", dpi=100)

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for label, gate in compared:
        for ax, (noise, largest) in zip(axes, SHIFTS[name].items(), strict=False):
            sweep = roc.sweep(*gate, {noise: np.linspace(-largest, largest, 25)})
            roc.plot.sweep(sweep, ax=ax, label=label)
        roc.plot.filter_function(*gate, "dephasing", ax=axes[2], label=label)
    figure.savefig(folder / f"{name}_robustness.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gates", nargs="*", default=["ms", "cz"])
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs/images")
    parser.add_argument(
        "--samples", type=int, help="noise trajectories; k = 5 gets four times as many"
    )
    parser.add_argument("--only", choices=["tables", "figures"])
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # The square pulse's errors are too large for a budget of leading order.
    warnings.simplefilter("ignore", roc.DisagreementWarning)
    for name in options.gates:
        gates = gates_of(name)
        if options.only != "tables":
            figures(name, gates, options.out)
        levels = [f"k = {level}" for level in range(1, 6)]
        header = [f"{name.upper()} pulse", *levels, "infidelity at k = 5", "its budget"]
        if options.only != "figures":
            table(header, rows(name, gates, options.samples or SAMPLES[name]))
