"""The rivals' side of `solution_races.py`, which runs this file under each rival's own Python.

It prints one line of JSON for each seed. The first seed's time includes compilation.
"""

import contextlib
import json
import sys
import time
from typing import Any

import numpy as np

GOAL = 1e-7
SEEDS = range(3)
# Qubits, and the slices that they get.
FOURIER_SLICES = {3: 12, 4: 60}


def fourier_transform(qubits: int) -> np.ndarray:
    return np.fft.ifft(np.eye(2**qubits), norm="ortho")


def by_rydopt(seed: int, setting: str) -> dict[str, Any]:
    """Search its two-parameter phase, its detuning and the duration, from ranges of its manual."""
    import rydopt

    pulses = rydopt.pulses
    search = rydopt.optimization.multi_start_optimize(
        rydopt.gates.TwoQubitGate(phi=None, theta=np.pi, Vnn=float("inf"), decay=0.0),
        pulses.SinglePhotonPulseAnsatz(pulses.Const(), pulses.SinCrab(2)),
        pulses.PulseParams(6, [-2], [-2, -2], []),
        pulses.PulseParams(8, [2], [2, 2], []),
        num_steps=1000,  # It ends as soon as one start has converged.
        tol=GOAL,
        num_initializations=int(setting),
        min_converged_initializations=1,
        num_processes=1,
        seed=seed,
    )
    return {"error": float(search.infidelity)}


def by_geope(seed: int, setting: str) -> dict[str, Any]:
    """Search x and z on each qubit of a chain, whose neighbours have a fixed zz coupling."""
    import geope

    count, line_search = setting.split(",")
    qubits = int(count)
    parameters = geope.Parameters(
        basis=geope.construct_full_pauli_basis(qubits),
        control={site: ["x", "z"] for site in range(1, qubits + 1)},
        drift={(site, site + 1): ["zz"] for site in range(1, qubits)},
        drift_values={(site, site + 1): {"zz": 1.0} for site in range(1, qubits)},
        target=fourier_transform(qubits),
        piecewise_steps=FOURIER_SLICES[qubits],
        seed=seed,
    )
    # Its fidelity is |Tr|/d, and ours the square of that.
    geope.Geope(parameters).optimize(
        max_steps=2000, precision=1 - GOAL / 2, line_search=getattr(geope, line_search)()
    )
    return {"error": 1 - float(parameters.fidelity) ** 2}


if __name__ == "__main__":
    search, setting = {"rydopt": by_rydopt, "geope": by_geope}[sys.argv[1]], sys.argv[2]
    __import__(sys.argv[1])  # Importing is not timed, on either side.
    for seed in SEEDS:
        began = time.perf_counter()
        with contextlib.redirect_stdout(sys.stderr):
            found = search(seed, setting)
        print(json.dumps(found | {"seconds": time.perf_counter() - began}), flush=True)
