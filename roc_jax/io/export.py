"""Pulses for other programs: OpenQASM 3 with OpenPulse, and QuTiP."""

import functools
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis.budget import known_amplitudes
from ..analysis.simulate import felt_amplitudes
from ..spec import checks
from ..spec.problem import Problem, grid_of
from ..spec.pulse import Pulse
from ..spec.rounding import full_scales
from . import units


def to_openqasm(problem: Problem, pulse: Pulse | Any, qubits: Sequence[int] | None = None) -> str:
    """Return a program that defines the gate `robust_gate` on physical `qubits`, by OpenPulse.

    Each control has a port, a frame at its carrier, and a waveform in units of its full scale. An
    I/Q pair under a `Modulus` is one complex waveform. The ports must play at the stated rate.
    """
    amplitudes = known_amplitudes(problem, pulse)
    if problem.time_unit is None:
        raise ValueError("OpenPulse needs real times: give the problem a time_unit")
    if qubits is None:
        qubits = range(max(1, (problem.system.subspace.shape[1] - 1).bit_length()))
    targets = ", ".join(f"${checks.as_count(qubit, 'each of qubits', 0)}" for qubit in qubits)
    if not targets:
        raise ValueError("qubits must name at least one qubit")
    instrument, controls = problem.instrument, problem.system.controls
    if instrument and instrument.sample_rate:
        repeats = instrument.samples(problem.duration) // problem.slices
        amplitudes = np.repeat(amplitudes, repeats, axis=0)
    seconds = units.factor(problem.time_unit, "s")
    pairs = [p for p in grid_of(problem).discs if controls[p[0]].carrier == controls[p[1]].carrier]
    single = [(i,) for i in range(len(controls)) if not any(i in pair for pair in pairs)]

    notes, declarations, plays = [], [], []
    for number, channel in enumerate(sorted([*pairs, *single])):
        drive = amplitudes[:, channel] @ np.array([1, 1j])[: len(channel)]
        scale = np.nan_to_num(full_scales(problem)[list(channel)], posinf=0).max()
        scale = (scale if abs(drive).max() <= scale * (1 + 1e-9) else abs(drive).max()) or 1.0
        names = [controls[index].name for index in channel]
        label = f"c{number}_" + re.sub(r"[^A-Za-z0-9]+", "_", "_".join(names))[:40]
        carrier = controls[channel[0]].carrier
        frequency, phase = (carrier.frequency, carrier.phase) if carrier else (0.0, 0.0)
        samples = ", ".join(
            f"{z.real!r} {'-' if z.imag < 0 else '+'} {abs(z.imag)!r}im"
            for z in (drive / scale).tolist()
        )
        hertz = float(scale / (2 * np.pi * seconds))
        notes.append(f"// {label} plays {json.dumps(names)}, and 1.0 stands for {hertz!r} Hz.")
        declarations += [
            f"    port {label}_port;",
            f"    frame {label}_frame = newframe({label}_port, "
            f"{frequency / (2 * np.pi * seconds)!r}, {phase!r});",
            f"    waveform {label}_wave = {{{samples}}};",
        ]
        plays.append(f"    play({label}_frame, {label}_wave);")
    period = problem.duration / len(amplitudes) * units.factor(problem.time_unit, "ns")
    lines = [
        "OPENQASM 3.0;",
        'defcalgrammar "openpulse";',
        *notes,
        "// Each sample is held for this time.",
        f"const duration sample_period = {period!r}ns;",
        *("cal {", *declarations, "}"),
        *(f"defcal robust_gate {targets} {{", *plays, "}"),
    ]
    return "\n".join(lines) + "\n"


def _cosine(frequency: float, phase: float, t: float) -> float:
    return np.cos(frequency * t + phase)


def to_qutip(problem: Problem, pulse: Pulse | Any, dims: Sequence[int] | None = None) -> Any:
    """Return the noiseless Hamiltonian as a `qutip.QobjEvo`, with the line's response and carriers.

    The amplitudes are held over each step, not interpolated. The gate ends at
    `problem.steps * problem.step`. Give the solver the option `max_step=problem.step`, or it may
    step over a part of the pulse. `dims` are the sizes of the tensor factors.
    """
    try:
        import qutip
    except ImportError:
        raise ImportError("to_qutip needs QuTiP: install roc-jax with the extra 'qutip'") from None
    felt, system = felt_amplitudes(problem, known_amplitudes(problem, pulse)), problem.system
    sizes = [system.dimension] if dims is None else list(dims)
    if np.prod(sizes) != system.dimension:
        raise ValueError(f"dims must multiply to the dimension {system.dimension}, got {sizes}")
    # Times are rounded, so the pulse ends a little late and holds its last value at its end.
    edges = np.r_[-1, np.arange(problem.steps) - 1e-9, problem.steps + 1e-9] * problem.step
    terms = [qutip.Qobj(system.drift, dims=[sizes, sizes])]
    for control, values in zip(system.controls, felt.T, strict=True):
        coefficient = qutip.coefficient(np.r_[0, values, 0], tlist=edges, order=0)
        if carrier := control.carrier:
            wave = functools.partial(_cosine, carrier.frequency, carrier.phase)
            coefficient = coefficient * qutip.coefficient(wave, function_style="pythonic")
        terms.append([qutip.Qobj(control.operator, dims=[sizes, sizes]), coefficient])
    return qutip.QobjEvo(terms)
