"""A pulse as OpenQASM 3 with OpenPulse.

Three rules of the OpenPulse grammar shape the program:

- A frame made in `cal` accrues phase from time zero, as a qubit's rotating frame does.
- A frame made in `defcal` starts with each call of the gate, as a `Carrier` does.
- The rotation rz(θ) is a shift of the qubit's frame by −θ. So a sample w on that frame drives
  Re(w) σx/2 + Im(w) σy/2.
"""

import dataclasses
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ...analysis.budget import known_amplitudes
from ...problem import checks
from ...problem.amplitude_units import is_frequency
from ...problem.problem import Problem
from ...problem.pulse import Pulse
from ...problem.rounding import full_scales
from ...problem.size import require_dense
from ..reading import units
from .channels import Channel, channels_of, sizes_of
from .frame_changes import FrameChange, frame_changes


def to_openqasm(
    problem: Problem,
    pulse: Pulse | Any,
    qubits: Sequence[int] | None = None,
    *,
    frequencies_hz: Mapping[str, float] | None = None,
    conjugate: bool = False,
    extern: bool = True,
) -> str:
    """Return an OpenPulse program that defines the gate `robust_gate`.

    The gate holds the pulse, the line's settling time and the virtual Z phases. Each control, or
    I/Q pair, has a port and a waveform in units of its full scale. The ports must play at the
    stated rate. A constant control stays on while the line settles.

    Args:
        problem: The problem, which needs a `time_unit`.
        pulse: The pulse, or its amplitudes.
        qubits: The physical qubits, in the order of the target's. By default 0, 1 and so on.
        frequencies_hz: By control name, the frequency of the rotating frame in which that control
            is written, or 0 for one at baseband. One name of an I/Q pair is enough. Without an
            entry, a control with a carrier is played at that carrier, and one that is diagonal or
            has no operator at 0 Hz. The frequency of any other is an `input` of the program.
        conjugate: Reverse the sign of Q and of the virtual Z shifts, for a backend on which a
            sample i drives −σy/2. A port that emits Re(w exp(iωt)) does that to a qubit whose state
            1 lies above its state 0.
        extern: Declare the backend's ports and frames `extern`, as the specification does. The
            Python parser `openpulse` 1.0 takes them only without that word.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> program = roc.to_openqasm(problem, pulse, [3], frequencies_hz={"x": 5.1e9})
        >>> "defcal robust_gate $3" in program
        True
    """
    amplitudes = np.asarray(known_amplitudes(problem, pulse))
    what = "to_openqasm, which reads the ports and frames off the operators,"
    require_dense(problem.system.dimension, what, "Use write_pulse.")
    if problem.time_unit is None:
        raise ValueError("OpenPulse needs real times: give the problem a time_unit")
    checks.as_instance(conjugate, bool, "conjugate", "True or False")
    checks.as_instance(extern, bool, "extern", "True or False")
    channels = channels_of(problem, frequencies_hz)
    changes = frame_changes(problem, amplitudes, channels)
    physical = _physical_qubits(problem, qubits, changes)

    program = _Program(problem, units.factor(problem.time_unit, "ns"), conjugate, extern)
    samples = np.repeat(amplitudes, program.samples_per_slice, axis=0)
    for number, channel in enumerate(channels):
        program.add_channel(number, channel, samples)
    for change in changes:
        program.add_frame_change(change, physical[change.qubit])
    return program.text(physical)


def _physical_qubits(
    problem: Problem, qubits: Sequence[int] | None, changes: list[FrameChange]
) -> list[int]:
    count = len(sizes_of(problem)) or max(1, (problem.system.subspace.shape[1] - 1).bit_length())
    given = range(count) if qubits is None else qubits
    physical = [checks.as_count(qubit, "each of qubits", 0) for qubit in given]
    if not physical:
        raise ValueError("qubits must name at least one qubit")
    if len(set(physical)) < len(physical):
        raise ValueError(f"qubits must all differ, got {physical}")
    if changes and len(physical) < count:
        raise ValueError(
            f"qubits must name all {count} qubits of the target, which has virtual Z phases: "
            f"got {physical}"
        )
    return physical


def _full_scale(
    problem: Problem, channel: Channel, envelope: Complex[np.ndarray, " samples"]
) -> float:
    """Return the amplitude that the sample 1.0 stands for: the bound, or else the pulse's peak."""
    bound = np.nan_to_num(full_scales(problem)[list(channel.columns)], posinf=0).max()
    instrument = problem.instrument
    if instrument is not None and (instrument.bits or instrument.full_scale):
        # I and Q have a converter each, and another scale would move them off its levels.
        peak = max(abs(envelope.real).max(), abs(envelope.imag).max())
    else:
        peak = abs(envelope).max()
    return float(bound if peak <= bound * (1 + 1e-9) else peak) or 1.0


def _complex_literal(value: complex) -> str:
    return f"{value.real + 0.0!r} {'-' if value.imag < 0 else '+'} {abs(value.imag)!r}im"


@dataclasses.dataclass
class _Program:
    """The statements of a program, gathered by the place where they stand."""

    problem: Problem
    ns_per_time_unit: float
    conjugate: bool
    extern: bool

    notes: list[str] = dataclasses.field(default_factory=list)
    inputs: list[str] = dataclasses.field(default_factory=list)
    calibration: list[str] = dataclasses.field(default_factory=list)
    # In the gate, in this order:
    carriers: list[str] = dataclasses.field(default_factory=list)
    plays: list[str] = dataclasses.field(default_factory=list)
    shifts: list[str] = dataclasses.field(default_factory=list)

    # The frames that must wait while the line settles, and those that play nothing at all.
    playing_frames: list[str] = dataclasses.field(default_factory=list)
    silent_frames: list[str] = dataclasses.field(default_factory=list)
    drive_frames: dict[int, list[str]] = dataclasses.field(default_factory=dict)

    @property
    def samples_per_slice(self) -> int:
        instrument = self.problem.instrument
        if instrument is None or instrument.sample_rate is None:
            return 1
        return instrument.samples(self.problem.duration) // self.problem.slices

    @property
    def settling_slices(self) -> int:
        problem = self.problem
        slice_length = problem.duration / problem.slices
        return round(problem.steps * problem.step / slice_length) - problem.slices

    def add_channel(
        self, number: int, channel: Channel, samples: Float[np.ndarray, "samples controls"]
    ) -> None:
        """Declare a port with its frames and its waveform, and play it."""
        names = [self.problem.system.names[column] for column in channel.columns]
        label = f"c{number}_" + re.sub(r"[^A-Za-z0-9]+", "_", "_".join(names))[:40]
        controls = self.problem.system.controls
        stays_on = any(controls[column].constant for column in channel.columns)
        if stays_on:
            settings = samples[-1] * [control.constant for control in controls]
            settling_samples = self.settling_slices * self.samples_per_slice
            samples = np.vstack([samples, np.tile(settings, (settling_samples, 1))])
        envelope = samples[:, channel.columns] @ np.array(channel.weights, complex)
        if self.conjugate:
            envelope = envelope.conj()
        scale = _full_scale(self.problem, channel, envelope)
        full_scale = f"the plain number {scale!r}"
        if is_frequency(controls[channel.columns[0]]):
            full_scale = f"{self._hertz(scale)!r} Hz"
        # A name is printable text, so it cannot end the line of its comment.
        self.notes.append(f"{label} plays {json.dumps(names)}, and 1.0 stands for {full_scale}.")
        self._declare("port", f"{label}_port")

        if channel.rotates:
            frames = self._rotating_frames(label, channel)
        elif channel.carrier is not None:
            frequency, phase = self._hertz(channel.carrier.frequency), channel.carrier.phase
            frames = [f"{label}_frame"]
            self.carriers.append(
                f"frame {label}_frame = newframe({label}_port, {frequency!r}, {phase!r});"
            )
        else:
            frames = [f"{label}_frame"]
            self.calibration.append(f"frame {label}_frame = newframe({label}_port, 0.0, 0.0);")

        # Two sidebands share the amplitude, as cos x = (exp(ix) + exp(−ix))/2.
        waveform = envelope / scale / len(frames)
        literals = ", ".join(map(_complex_literal, waveform.tolist()))
        self.calibration.append(f"waveform {label}_wave = {{{literals}}};")
        self.plays += [f"play({frame}, {label}_wave);" for frame in frames]
        if not stays_on:
            self.playing_frames += frames

    def _rotating_frames(self, label: str, channel: Channel) -> list[str]:
        """Declare a drive's phase-continuous frame, and return the frames that play its pulse."""
        frame, frequency = f"{label}_frame", repr(channel.frame_hz)
        if channel.frame_hz is None:
            frequency = f"{label}_frequency"
            self.inputs.append(f"input float[64] {frequency};")
            self.notes.append(
                f"{frequency} is that of the problem's rotating frame, in Hz. "
                "For a control at baseband, export again with the frequency 0."
            )
        self.calibration.append(f"frame {frame} = newframe({label}_port, {frequency}, 0.0);")
        if channel.qubit is not None:
            self.drive_frames.setdefault(channel.qubit, []).append(frame)
        if channel.carrier is None:
            return [frame]

        # The mean phase of the sidebands follows the rotating frame, and their beat starts anew.
        beat, phase = self._hertz(channel.carrier.frequency), channel.carrier.phase
        sidebands = {f"{label}_upper": "+", f"{label}_lower": "-"}
        for sideband, sign in sidebands.items():
            self.carriers.append(
                f"frame {sideband} = newframe({label}_port, {frequency} {sign} {beat!r}, "
                f"get_phase({frame}) {sign} ({phase!r}));"
            )
        self.silent_frames.append(frame)
        return list(sidebands)

    def add_frame_change(self, change: FrameChange, physical: int) -> None:
        """Shift the frames that drive a qubit: this pulse's, or else the backend's own."""
        sign = 1 if self.conjugate else -1
        self.shifts.append(f"// The virtual Z gate rz({change.angle!r}) on ${physical}.")
        if change.qubit in self.drive_frames:
            for frame in self.drive_frames[change.qubit]:
                self.shifts.append(f"shift_phase({frame}, {sign * change.angle!r});")
            return
        frame = f"q{physical}_drive_frame"
        self.notes.append(
            f"{frame} is the backend's frame for rotations of ${physical}, at its idle frequency."
        )
        self._declare("frame", frame)
        self.silent_frames.append(frame)
        self.shifts.append(f"shift_phase({frame}, {sign * change.angle!r});")
        if change.idle_angle:
            self.shifts += [
                "// Take off the part of it that this frame has accrued by itself during the gate.",
                f"shift_phase({frame}, {-sign * change.idle_angle!r});",
            ]

    def text(self, physical: list[int]) -> str:
        problem = self.problem
        slice_length = problem.duration / problem.slices

        gate = [*self.carriers, *self.plays]
        # A frame that plays nothing must still keep time with the others.
        gate += [f"delay[{self._ns(problem.duration)}] {frame};" for frame in self.silent_frames]
        if self.settling_slices:
            settling = self._ns(self.settling_slices * slice_length)
            gate.append("// The line rings down.")
            gate += [f"delay[{settling}] {f};" for f in self.playing_frames + self.silent_frames]
        gate += self.shifts

        sign = "-" if self.conjugate else "+"
        convention = f"On a qubit's frame, a sample w drives (Re(w) X {sign} Im(w) Y)/2."
        qubits = ", ".join(f"${qubit}" for qubit in physical)
        lines = [
            "OPENQASM 3.0;",
            'defcalgrammar "openpulse";',
            *(f"// {note}" for note in [*self.notes, convention]),
            *self.inputs,
            "// Each sample is held for this time.",
            f"const duration sample_period = {self._ns(slice_length / self.samples_per_slice)};",
            "cal {",
            *(f"    {statement}" for statement in self.calibration),
            "}",
            f"defcal robust_gate {qubits} {{",
            *(f"    {statement}" for statement in gate),
            "}",
        ]
        return "\n".join(lines) + "\n"

    def _declare(self, kind: str, name: str) -> None:
        """Declare a port or a frame that the backend provides."""
        self.calibration.append(f"{'extern ' if self.extern else ''}{kind} {name};")

    def _hertz(self, angular: float) -> float:
        return float(angular / (2 * np.pi) / self.ns_per_time_unit * 1e9)

    def _ns(self, time: float) -> str:
        # Fifteen digits drop the rounding error, which would make a delay miss the sample grid.
        return f"{float(f'{time * self.ns_per_time_unit:.15g}')!r}ns"
