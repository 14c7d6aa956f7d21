"""Pulses for other programs, with one file for each. `waveforms.py` is what instruments share."""

from .laboneq import to_laboneq
from .openqasm import to_openqasm
from .pulse_files import write_pulse
from .pulser import to_pulser
from .qua import to_qua
from .qutip import to_qutip
from .waveforms import PlayedGate, Waveform, to_waveforms

__all__ = [
    "PlayedGate",
    "Waveform",
    "to_laboneq",
    "to_openqasm",
    "to_pulser",
    "to_qua",
    "to_qutip",
    "to_waveforms",
    "write_pulse",
]
