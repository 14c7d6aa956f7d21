"""A pulse as a section of an experiment in Zurich Instruments' LabOne Q.

LabOne Q turns its samples by exp(−i(ωt + φ)). So on a qubit whose state 1 lies above its state 0, a
sample w drives (Re w σx + Im w σy)/2, and rz(θ) adds θ to the oscillator's phase.
"""

from collections.abc import Sequence
from typing import Any

from ...problem.problem import Problem
from ...problem.pulse import Pulse
from .generators import Levels, Outputs, frames_of, output_samples, outputs_of
from .optional import imported
from .waveforms import to_waveforms

_GRANULARITY, _SHORTEST = 16, 32
_RATES_HZ = (2e9, 2.4e9)


def to_laboneq(
    problem: Problem,
    pulse: Pulse | Any,
    signals: Outputs | None = None,
    *,
    amplitudes: Levels = 1.0,
    sample_rate_hz: float = 2e9,
    baseband: Sequence[str] = (),
    inverted: bool = False,
) -> Any:
    """Return a LabOne Q `Section` that plays the gate, with its virtual Z phases.

    Add it to an experiment with `experiment.add(section)`. The frequencies and the output ranges
    are those of your own calibration. This needs the extra `laboneq`.

    Args:
        problem: The problem, which needs a `time_unit`.
        pulse: The pulse, or its amplitudes.
        signals: The experiment's signal for each control, as in `{"x": "drive"}`, where one name of
            an I/Q pair is enough. By default it is the control's name, or "x_y" for a pair. A qubit
            with a free phase that the gate does not drive has its own by number: "q0_drive".
        amplitudes: The share of the output range that gives a channel's full scale, as your
            calibration finds it. It is one number, or one for each control by name.
        sample_rate_hz: 2e9, or 2.4e9 for an HDAWG that runs without an SHF instrument.
        baseband: The controls that are on no oscillator, although their operator is not diagonal.
        inverted: For a qubit whose state 1 lies below its state 0, or a mixer that takes the lower
            sideband. It reverses the sign of Q and of the phase shifts.

    Example:
        >>> problem = roc.models.qubit(duration_ns=200, slices=25)
        >>> pulse = roc.models.square(np.pi, rabi=np.pi / 200, slices=25)
        >>> roc.to_laboneq(problem, pulse, {"x": "drive"}, amplitudes=0.8).children[0].signal
        'drive'
    """
    if sample_rate_hz not in _RATES_HZ:
        raise ValueError(f"sample_rate_hz must be 2e9 or 2.4e9, got {sample_rate_hz!r}")
    laboneq = imported("laboneq.dsl.experiment", "laboneq")
    gate = to_waveforms(
        problem,
        pulse,
        sample_rate_hz=sample_rate_hz,
        granularity=_GRANULARITY,
        shortest=_SHORTEST,
        frequencies_hz=frames_of(problem, baseband),
        conjugate=inverted,
    )
    outputs, rotations = outputs_of(gate, signals, "signals")
    emitted = output_samples(gate, amplitudes, [1.0] * len(outputs), "amplitudes")

    section = laboneq.Section(name="robust_gate")
    for signal, channel, samples in zip(outputs, gate.channels, emitted, strict=True):
        own = samples.real if channel.frame_hz == 0 else samples
        section.play(signal, laboneq.PulseSampled(samples=own))
    for signal, angle in rotations.items():
        if signal not in outputs:
            section.delay(signal, gate.seconds)
        section.play(signal, None, increment_oscillator_phase=-angle if inverted else angle)
    return section
