"""The time to an error of 1e-7, against rydopt on the Rydberg CZ and geope on Fourier transforms.

Each rival needs an environment of its own, whose Python a flag names. It runs in each of several
settings. Every search of roc-jax has default settings, and its time includes the final check.
"""

import argparse
import json
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from common import TAU, describe_machine, duration, table
from other_devices import PAULI, on_site
from rival_searches import FOURIER_SLICES, GOAL, SEEDS, fourier_transform

import roc_jax as roc

# rydopt searches the duration too. This one is within 0.2 % of the shortest, 7.611/Ω.
RYDBERG_ANGLE = 7.62


def rydberg() -> roc.Problem:
    return roc.models.rydberg_cz(rabi_mhz=1 / TAU, duration_us=RYDBERG_ANGLE).replace(noise=[])


def fourier(qubits: int) -> roc.Problem:
    """geope's step is exp(+iH), so the drift takes the other sign."""

    def pauli(axis: str, site: int) -> np.ndarray:
        return on_site(PAULI[axis], site, (2,) * qubits)

    drift = -sum(pauli("z", site) @ pauli("z", site + 1) for site in range(qubits - 1))
    controls = [roc.Control(f"{a}{site}", pauli(a, site)) for site in range(qubits) for a in "xz"]
    slices, gate = FOURIER_SLICES[qubits], roc.Gate(fourier_transform(qubits))
    return roc.Problem(roc.System(drift, controls), gate, [], duration=slices, slices=slices)


def ours(problem: roc.Problem) -> Iterator[dict]:
    jax.clear_caches()
    for seed in SEEDS:
        began = time.perf_counter()
        result = roc.optimize(problem, seed=seed, stop=roc.Stop(cost=GOAL))
        yield {"seconds": time.perf_counter() - began, "error": result.check.infidelity}


def theirs(python: str, rival: str, setting: str) -> Iterator[dict]:
    command = [python, str(Path(__file__).with_name("rival_searches.py")), rival, setting]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return map(json.loads, output.splitlines())


def cells(runs: Iterator[dict]) -> list[str]:
    first, *later = every = list(runs)
    solved = sum(run["error"] <= 1.01 * GOAL for run in every)
    typical = np.median([run["seconds"] for run in later])
    return [duration(first["seconds"]), duration(typical), f"{solved} of {len(every)}"]


def rows(rydopt: str | None, geope: str | None) -> Iterator[list[str]]:
    if rydopt:
        yield ["Rydberg CZ", "roc-jax", *cells(ours(rydberg()))]
        for starts in ("2", "8"):
            yield ["", f"rydopt, {starts} starts", *cells(theirs(rydopt, "rydopt", starts))]
    if geope:
        for qubits in FOURIER_SLICES:
            yield [f"Fourier transform of {qubits}", "roc-jax", *cells(ours(fourier(qubits)))]
            for search in ("GoldenSection", "Armijo"):
                yield ["", f"geope, {search}", *cells(theirs(geope, "geope", f"{qubits},{search}"))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rydopt", metavar="PYTHON")
    parser.add_argument("--geope", metavar="PYTHON")
    options = parser.parse_args()
    describe_machine()
    header = ["problem", "package", "first search", "later ones, median", "solved"]
    table(header, rows(options.rydopt, options.geope))
