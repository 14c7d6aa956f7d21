"""Searched pulses against the textbook's, by Monte Carlo, at equal duration and peak amplitude."""

import argparse
import functools
import time
import warnings
from collections.abc import Iterator

import numpy as np
from common import TAU, table

import roc_jax as roc

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
Contest = tuple[str, str, roc.Problem, roc.Pulse]
NOISE = [
    roc.Static("amplitude", roc.ControlGain("x", "y"), 0.03),
    roc.Static("detuning", Z / 2, 0.03),
    roc.Correlated("dephasing", Z / 2, roc.PowerLaw(0.02, 1e-3, 0.3)),
]


def on(site: int, operator: np.ndarray, count: int) -> np.ndarray:
    return functools.reduce(np.kron, [operator if n == site else np.eye(2) for n in range(count)])


def driven(
    drift: np.ndarray, target: roc.AbstractTarget, noise: list, pulse: roc.Pulse
) -> roc.Problem:
    """Return a problem with an I/Q drive on its first qubit, of modulus one at most."""
    count = len(drift).bit_length() - 1
    controls = [roc.Control("x", on(0, X, count) / 2), roc.Control("y", on(0, Y, count) / 2)]
    timing = {"duration": pulse.duration, "slices": pulse.slices}
    limits = [roc.Modulus("x", "y", 1.0)]
    return roc.Problem(roc.System(drift, controls), target, noise, limits=limits, **timing)


def targets() -> Iterator[Contest]:
    bb1, cpmg = roc.models.bb1(np.pi, 1.0, 60), roc.models.cpmg(4, 16 * np.pi, 1.0, 128)
    yield "state transfer", "BB1", driven(0 * Z, roc.StateTransfer([1, 0], [0, 1]), NOISE, bb1), bb1
    yield "decoupling", "CPMG", driven(0 * Z, roc.Memory(), NOISE, cpmg), cpmg
    signal = roc.Sensing(np.array([1, 1]) / 2**0.5, Z / 2, roc.Carrier(4 * np.pi / cpmg.duration))
    hum = roc.Correlated("hum", Z / 2, roc.Lorentzian(0.05, 0.01, 3 * signal.carrier.frequency))
    yield "sensing", "CPMG", driven(0 * Z, signal, [*NOISE, hum], cpmg), cpmg
    crosstalk = 0.05 * np.kron(Z, Z) / 4
    noise = [NOISE[0], roc.Static("detuning", on(0, Z, 2) / 2, 0.03)]
    yield "spectator", "BB1", driven(crosstalk, roc.BesideSpectators(roc.Gate(X)), noise, bb1), bb1


def models() -> Iterator[Contest]:
    for name in ("square", "BB1", "CORPSE"):
        yield (
            "qubit",
            name,
            roc.models.qubit(),
            getattr(roc.models, name.lower())(np.pi, TAU * 0.01),
        )
    drag = roc.models.drag(np.pi, 16.0, -TAU * 0.3, 80)
    peak = 1e3 * np.hypot(*drag.amplitudes.T).max() / TAU
    yield "transmon", "DRAG", roc.models.transmon(max_rabi_mhz=peak), drag


def compared(contests: Iterator[Contest]) -> Iterator[list[str]]:
    for task, name, problem, pulse in contests:
        found = roc.optimize(problem).pulse
        theirs = roc.verify(problem.replace(duration=pulse.duration, slices=pulse.slices), pulse)
        yield row(task, name, theirs, roc.verify(problem, found))


def row(task: str, name: str, theirs: roc.Verification, ours: roc.Verification) -> list[str]:
    ratio = theirs.infidelity / ours.infidelity
    return [task, name, f"{theirs.infidelity:.2e}", f"{ours.infidelity:.2e}", f"{ratio:.1f}"]


def chain(count: int) -> roc.Problem:
    """Return an X gate on the middle of a ZZ-coupled chain, with an I/Q drive on each qubit."""
    drift = 0.02 * sum(on(n, Z, count) @ on(n + 1, Z, count) for n in range(count - 1))
    controls = [
        roc.Control(f"{name}{n}", on(n, pauli, count) / 2, (-1, 1))
        for n in range(count)
        for name, pauli in (("x", X), ("y", Y))
    ]
    common = sum(on(n, Z, count) for n in range(count)) / 2
    noise = [
        roc.Static("amplitude", roc.ControlGain(), 0.01),
        *(roc.Static(f"detuning {n}", on(n, Z, count) / 2, 0.01) for n in range(count)),
        roc.Correlated("dephasing", common, roc.PowerLaw(0.003, 1e-3, 0.3)),
    ]
    target = roc.Gate(on(count // 2, X, count))
    return roc.Problem(roc.System(drift, controls), target, noise, duration=20.0, slices=40)


def chained(count: int, limit: float) -> Iterator[list[str]]:
    problem = chain(count)
    quiet = roc.optimize(problem.replace(noise=[]), starts=1, stop=roc.Stop(cost=1e-6))
    began = time.perf_counter()

    def stop(progress: roc.Progress) -> None:
        if time.perf_counter() - began > limit:
            raise KeyboardInterrupt

    found = roc.optimize(problem, initial=quiet.pulse, callbacks=[stop, roc.ProgressBar()])
    task = f"{count} qubits, {len(found.history)} iterations in {found.seconds:.0f} s"
    yield row(task, "no noise", *(roc.verify(problem, each.pulse) for each in (quiet, found)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["targets", "models", "chain"])
    parser.add_argument("--qubits", type=int, default=5, help="of the chain")
    parser.add_argument("--seconds", type=float, default=600, help="of the chain's search")
    options = parser.parse_args()
    warnings.simplefilter("ignore", roc.DisagreementWarning)  # The table shows Monte Carlo alone.
    parts = {
        "targets": compared(targets()),
        "models": compared(models()),
        "chain": chained(options.qubits, options.seconds),
    }
    header = ["task", "against", "its infidelity", "searched", "ratio"]
    table(header, (each for part in options.parts for each in parts[part]))
